//! Runs a random scenario for many seeds, on all cores.
//!
//! `QU_SEEDS=0..10000` chooses the seeds, and `QU_SEEDS=42 QU_SIM_LOG=1` replays one with the nodes' logs.

use std::{
    panic::catch_unwind,
    sync::atomic::{AtomicU64, Ordering},
};

pub fn for_each_seed(default_seeds: &str, run: fn(u64)) {
    if std::env::var_os("QU_SIM_LOG").is_some() {
        use tracing_subscriber::prelude::*;
        let only_ours = tracing_subscriber::filter::Targets::new().with_target("quptime", tracing::Level::DEBUG);
        tracing_subscriber::fmt()
            .without_time()
            .with_target(false)
            .with_max_level(tracing::Level::DEBUG)
            .finish()
            .with(only_ours)
            .try_init()
            .ok();
    }
    let seeds = std::env::var("QU_SEEDS").unwrap_or_else(|_| default_seeds.into());
    let (first, end) = match seeds.split_once("..") {
        Some((first, end)) => (first.parse().unwrap(), end.parse().unwrap()),
        None => (seeds.parse().unwrap(), seeds.parse::<u64>().unwrap() + 1),
    };
    let next = AtomicU64::new(first);
    let first_failure = || {
        let mut seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|seed| *seed < end);
        seeds.find(|seed| catch_unwind(|| run(*seed)).is_err()).inspect(|_| next.store(end, Ordering::Relaxed))
    };
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(first_failure)).collect();
        workers.into_iter().filter_map(|worker| worker.join().unwrap()).collect()
    });
    assert!(failed.is_empty(), "seeds {failed:?} failed; replay one with QU_SEEDS={} QU_SIM_LOG=1", failed[0]);
}
