//! Raises the cluster's feature level on request, or for a change that needs it.

use tokio::time::timeout;

use super::{SLOW_TICK, leader::guards, writes::Writer};
use crate::{
    engine::state::{Command, LevelRequirement, Refusal},
    model::{Alert, Check, FeatureLevel, Item, Silence},
};

/// Raises the level to the highest that this node supports, and returns it. This is `qu cluster upgrade finalize`.
pub async fn finalize(writer: &Writer) -> Result<FeatureLevel, Refusal> {
    let level = writer.context.config.release.feature_level;
    if writer.context.level() < level {
        raise_level(writer, level).await?;
    }
    Ok(level)
}

/// Raises the level for a change that needs it, or says why that is not possible.
pub async fn meet_requirement(writer: &Writer, requirement: LevelRequirement) -> Result<(), Refusal> {
    let LevelRequirement { level, subject } = requirement;
    let is_item = [Check::NOUN, Alert::NOUN, Silence::NOUN].contains(&subject.0.as_str());
    let needs = if is_item { "uses an option of" } else { "needs" };
    reach(writer, level).await.map_err(|refusal| Refusal {
        message: format!("{} {} {needs} feature level {level}: {refusal}", subject.0, subject.1),
        subject: Some(subject),
        ..refusal
    })
}

/// Raises the level if it is below `level`, unless that is left to `qu cluster upgrade finalize`.
pub async fn reach(writer: &Writer, level: FeatureLevel) -> Result<(), Refusal> {
    let context = &writer.context;
    if context.level() >= level {
        return Ok(());
    }
    if context.config.auto_finalize.is_some() {
        return raise_level(writer, level).await;
    }
    guards::check_level(&context.view(), context.level(), level)?;
    Err(Refusal::invalid("run `qu cluster upgrade finalize` first"))
}

async fn raise_level(writer: &Writer, level: FeatureLevel) -> Result<(), Refusal> {
    let context = &writer.context;
    // The leader checks this too, but an old leader could not even decode the request.
    guards::check_level(&context.view(), context.level(), level)?;
    writer.submit(Command::RaiseLevel(level)).await?;
    let _ = timeout(SLOW_TICK, context.replica.wait_until(|state| state.level >= level)).await;
    Ok(())
}
