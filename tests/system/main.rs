//! Real `qu` processes, driven as a user would drive them. `tests/run` installs what the modules need.

mod support;

// These need nothing but the binary.
mod channels;
mod commands;
mod edits;
mod enrolment;
mod erasure;
mod exposure;
mod guards;
mod history;
mod hooks;
mod joining;
mod locations;
mod logging;
mod members;
mod pages;
mod promises;
mod push;
mod recovery;
mod replaced_alerts;
mod routing;
mod serving;
mod strict_mail;
mod trust;
mod upgrade;
mod webhooks;

// These need tools, or root as well.
mod alertmanager;
mod browser;
mod chart;
mod clocks;
mod discovery;
mod disks;
mod floating;
mod hosts;
mod kubernetes;
mod mail;
mod manifests;
mod manual;
mod namespaces;
mod on_call;
mod packages;
mod pods;
mod prometheus;
mod registries;
mod rolling_upgrade;
mod servers;
mod terminal;
