//! Real `qu` processes, driven as a user would drive them. `tests/run` installs what the modules need.

mod support;

// These need nothing but the binary.
mod channels;
mod commands;
mod edits;
mod enrolment;
mod exposure;
mod guards;
mod joining;
mod locations;
mod members;
mod push;
mod recovery;
mod routing;
mod serving;
mod strict_mail;
mod upgrade;
mod webhooks;

// These need tools, or root as well.
mod alertmanager;
mod chart;
mod discovery;
mod kubernetes;
mod mail;
mod manifests;
mod namespaces;
mod on_call;
mod pods;
mod servers;
