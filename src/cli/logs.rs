//! Logs, which go to stderr as text or JSON.

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Args, ValueEnum};
use tracing_subscriber::EnvFilter;

use crate::Result;

/// Kafka's troubles reach us as errors. What rdkafka logs beside them is only about closing clients.
const DEFAULT_LEVEL: &str = "info,sqlx=warn,rdkafka=off";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args)]
#[group(id = "logs")]
#[command(next_help_heading = "Logs")]
pub(super) struct Options {
    /// How logs are written to stderr
    #[arg(long, global = true, value_enum, env = "ONCEFLOW_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: Format,
    /// What is logged: error, warn, info or debug, or a filter such as warn,onceflow=debug
    #[arg(long, global = true, env = "ONCEFLOW_LOG", default_value = DEFAULT_LEVEL, value_name = "LEVEL")]
    log_level: String,
}

impl Options {
    pub fn install(&self) {
        // rdkafka logs an error when it drops a consumer that has been closed, as ours are at every stop.
        let filter = format!("rdkafka::consumer::base_consumer=off,{}", self.log_level);
        let logs = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(filter))
            .with_writer(std::io::stderr)
            .with_target(false);
        // A program that has installed its own subscriber keeps it.
        let _ = match self.log_format {
            Format::Text => logs.with_ansi(std::io::stderr().is_terminal()).try_init(),
            Format::Json => logs.json().flatten_event(true).try_init(),
        };
    }

    /// Reports a command's error, and gives its exit code.
    pub fn exit(&self, outcome: Result<()>) -> ExitCode {
        let Err(error) = outcome else { return ExitCode::SUCCESS };
        match self.log_format {
            Format::Text => drop(writeln!(std::io::stderr(), "error: {error}")),
            Format::Json => tracing::error!("{error}"),
        }
        super::exit_code(&error)
    }
}
