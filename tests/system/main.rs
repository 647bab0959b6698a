//! System tests, which drive real `qu` processes as a user would. `tests/run` installs the tools that they need.

mod support;

// These need nothing but the binary.
mod ca_trust;
mod channels;
mod commands;
mod config_file;
mod credential_erasure;
mod cron_jobs;
mod delivery;
mod deploy_gate;
mod dissent;
mod domains;
mod enrolment;
mod go_migration;
mod history;
mod hooks;
mod incidents;
mod joining;
mod lint;
mod locations;
mod logging;
mod membership;
mod partial_outages;
mod peer_port;
mod promises;
mod push;
mod recovery;
mod replaced_alerts;
mod routing;
mod security;
mod serving;
mod strict_mail;
mod web;

// These need tools, or root as well.
mod access;
mod addresses;
mod alertmanager;
mod browser;
mod chart;
mod clocks;
mod common_cause;
mod databases;
mod disks;
mod dns_discovery;
mod etcd_consul;
mod faults;
mod flows;
mod kubernetes;
mod mail;
mod manifests;
mod manual;
mod more_channels;
mod odd_tls;
mod packages;
mod plain_hosts;
mod pods;
mod prometheus;
mod real_targets;
mod rolling_upgrade;
mod self_monitoring;
mod status_pages;
mod terminal;
mod vip;
mod websocket;
