//! Raises the cluster's feature level once every member has supported a higher one for the configured delay.

use std::convert::Infallible;

use tracing::info;

use super::Executor;
use crate::{
    cluster::{SLOW_TICK, context::Context},
    engine::{membership::upgrade::FinalizeTimer, state::Command},
    model::Period,
};

/// The task that runs the [`FinalizeTimer`], while the cluster is below the level that this node supports.
pub async fn run(context: &Context, executor: &Executor) -> Infallible {
    let can_rise = || context.level() < context.config.release.feature_level;
    match context.config.auto_finalize {
        Some(delay) if can_rise() => {
            let shown = format!("{:#}", Period(delay));
            info!(delay = %shown, "the feature level rises after every member has supported a higher one for the delay");
            let mut timer = FinalizeTimer::new(delay);
            while can_rise() {
                context.ticker.wait(SLOW_TICK).await;
                let view = context.view();
                if let Some(level) = timer.observe(view.member_releases().common_level(), view.now)
                    && level > context.level()
                {
                    // If this is refused, as for lack of disk space, the next tick tries again.
                    let _ = executor.execute(&Command::RaiseLevel(level)).await;
                }
            }
        }
        None if can_rise() => info!("the feature level stays until `qu cluster upgrade finalize`"),
        _ => {}
    }
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{
            fixtures::{AUTO_FINALIZE, WALL_CLOCK, lone_node, run_for},
            leader::Leader,
        },
        engine::state::State,
        fixtures::peer,
        model::FeatureLevel,
    };

    #[tokio::test(start_paused = true)]
    async fn the_level_rises_after_the_delay_and_not_before() {
        let context = lone_node(State::bootstrap(peer("a", 1), "secret".into(), WALL_CLOCK)).await;
        Leader::elect(&context).await;
        let executor = Executor::new(context.clone());
        let mut task = Box::pin(run(&context, &executor));
        run_for(AUTO_FINALIZE - SLOW_TICK, &mut task).await;
        assert_eq!(context.level(), FeatureLevel::V1);
        run_for(SLOW_TICK * 3, &mut task).await;
        assert_eq!(context.level(), FeatureLevel::LATEST);
    }
}
