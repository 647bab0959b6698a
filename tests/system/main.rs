//! Real `qu` processes, driven as a user would drive them. `tests/run` installs what the modules need.

mod support;

// These need nothing but the binary.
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
mod serving;
mod webhooks;

// These need tools, or root as well.
mod chart;
mod discovery;
mod kubernetes;
mod mail;
mod namespaces;
mod pods;
mod servers;
