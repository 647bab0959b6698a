//! A prober under strain, on a simulated clock.

use tokio::time::{advance, sleep, timeout};

use super::*;
use crate::{
    fixtures::check,
    model::{Outcome, Period},
};

/// The first `hanging` checks time out, and the rest pass. All are due every ten seconds.
fn prober(checks: u64, hanging: u64, most_probes: usize) -> Prober {
    let probe = |check: Arc<Check>| -> Runner {
        Box::new(move |_| match check.name.as_str() {
            "hangs" => sleep(check.timeout.0).map(|()| Outcome::fail("timeout").into()).boxed(),
            _ => async { Outcome::Pass.into() }.boxed(),
        })
    };
    let turn = Stagger { rank: 0, nodes: 1, leader_millis: 0, at: clock::now() };
    let mut prober = Prober::new(Box::new(probe), most_probes, turn, Arc::new(ProbeQueues::new(1)), 0);
    for key in 0..checks {
        let item = Check { interval: Period::seconds(10), ..check(if key < hanging { "hangs" } else { "answers" }) };
        prober.assign(ItemKey(key), Some(&Entry::new(item.into(), 1)));
    }
    prober
}

/// The latest result of each check that was probed in that time.
async fn run(prober: &mut Prober, seconds: u64) -> BTreeMap<ItemKey, Health> {
    let work = async {
        loop {
            prober.step().await;
            assert!(prober.running.len() <= prober.max_probes);
        }
    };
    let _ = timeout(Duration::from_secs(seconds), work).await;
    let reports = prober.queues.results.value.lock().take_batch(usize::MAX).reports(clock::now());
    reports.into_iter().map(|report| (report.check, report.outcome.health())).collect()
}

#[tokio::test(start_paused = true)]
async fn targets_that_hang_leave_room_for_those_that_answer() {
    let mut prober = prober(200, 100, 32);
    let at_first = run(&mut prober, 5).await;
    assert!(at_first.values().any(|health| *health == Health::Unknown));
    assert!(at_first.range(ItemKey(100)..).all(|(_, health)| *health != Health::Down));
    run(&mut prober, 120).await;
    let later = run(&mut prober, 11).await;
    assert_eq!(later.range(ItemKey(100)..).filter(|(_, health)| **health == Health::Up).count(), 100);
    assert!(prober.queues.is_overloaded(clock::now()));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_counts_only_if_the_node_was_there_to_see_it() {
    let mut prober = prober(1, 1, 32);
    run(&mut prober, 1).await;
    advance(Duration::from_secs(10)).await;
    assert_eq!(run(&mut prober, 1).await[&ItemKey(0)], Health::Unknown);
    assert_eq!(run(&mut prober, 30).await[&ItemKey(0)], Health::Down);
}
