//! Log setup for the two long-running commands, `qu serve` and `qu operator`.

use anyhow::Result;
use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{os::console, server::settings::env_var};

/// The flags that configure the log.
#[derive(Args)]
pub struct Logging {
    /// Log format [env: QUPTIME_LOG_FORMAT] [default: text]
    #[arg(long, value_enum)]
    log_format: Option<LogFormat>,
    /// Log level: error, warn, info, debug or trace [env: QUPTIME_LOG_LEVEL] [default: info]
    #[arg(long)]
    log_level: Option<LevelFilter>,
}

/// The values of `--log-format`.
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
    /// Installs the global subscriber, which writes to standard error.
    pub fn start(&self) -> Result<()> {
        let level = self.log_level.or(env_var("QUPTIME_LOG_LEVEL")?).unwrap_or(LevelFilter::INFO);
        let format = self.log_format.or(env_var("QUPTIME_LOG_FORMAT")?).unwrap_or(LogFormat::Text);

        // Other libraries stay off, because they log URLs and messages, which can contain secrets.
        let raft_level = if level == LevelFilter::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
        let filter = Targets::new().with_target("quptime", level).with_target("openraft", raft_level);
        let output =
            tracing_subscriber::fmt::layer().with_writer(console::stderr).with_target(false).log_internal_errors(false);
        let output = match format {
            LogFormat::Json => output.json().flatten_event(true).boxed(),
            LogFormat::Text => output.boxed(),
        };
        tracing_subscriber::registry().with(output).with(filter).try_init()?;
        Ok(console::start()?)
    }
}
