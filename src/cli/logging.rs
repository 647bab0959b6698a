//! The log of the two long-running commands.

use anyhow::Result;
use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{os::console, server::settings::env_var};

#[derive(Args)]
pub struct Logging {
    /// How to write the log [env: QUPTIME_LOG_FORMAT] [default: text]
    #[arg(long, value_enum)]
    log_format: Option<LogFormat>,
    /// error, warn, info, debug or trace [env: QUPTIME_LOG_LEVEL] [default: info]
    #[arg(long)]
    log_level: Option<LevelFilter>,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl std::str::FromStr for LogFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        ValueEnum::from_str(text, true).map_err(|_| "use text or json")
    }
}

impl Logging {
    pub fn start(&self) -> Result<()> {
        let level = self.log_level.or(env_var("QUPTIME_LOG_LEVEL")?).unwrap_or(LevelFilter::INFO);
        // Other libraries stay off, because they log URLs and messages, and with them secrets.
        let raft = if level == LevelFilter::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
        let targets = Targets::new().with_target("quptime", level).with_target("openraft", raft);
        let lines =
            tracing_subscriber::fmt::layer().with_writer(console::stderr).with_target(false).log_internal_errors(false);
        let lines = match self.log_format.or(env_var("QUPTIME_LOG_FORMAT")?) {
            Some(LogFormat::Json) => lines.json().flatten_event(true).boxed(),
            Some(LogFormat::Text) | None => lines.boxed(),
        };
        tracing_subscriber::registry().with(lines).with(targets).try_init()?;
        Ok(console::start()?)
    }
}
