//! A job's settings, whether they came from a job file or from code.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::{Error, Result};

/// Text that must reach no log, page or error.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

/// Where a job keeps its offsets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Offsets {
    /// In the ledger, in the same transaction as results and state.
    #[default]
    Postgres,
    /// In the consumer group, after the outputs. There is no database, and so no state.
    Kafka,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct KafkaSettings {
    pub brokers: Option<String>,
    /// By librdkafka's names. Any of them may be a password.
    pub properties: BTreeMap<String, Secret>,
}

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// Names the ledger's rows and the consumer group.
    pub name: String,
    /// The job file, for the commands that messages suggest.
    pub file: Option<PathBuf>,
    pub offsets: Offsets,
    pub kafka: KafkaSettings,
    /// Without one, a job that has no Kafka input and no table keeps its ledger in memory.
    pub postgres_url: Option<Secret>,
    /// Without one, batches run continuously.
    pub interval: Option<Duration>,
    pub max_records: u64,
    pub max_bytes: u64,
    /// How far back `replay` and `rewind` reach.
    pub history: Duration,
    /// The most bytes of state that one instance holds.
    pub state_limit: u64,
    /// The share of recent records that may be dead-lettered before the job stops.
    pub max_reject_rate: f64,
    /// Threads that read and compute; one per core by default.
    pub workers: usize,
    pub shutdown_timeout: Duration,
    /// The job stops gracefully when this file appears.
    pub stop_file: Option<PathBuf>,
    /// Turns on `POST /stop`, for callers that present it.
    pub stop_token: Option<Secret>,
    pub listen: Option<SocketAddr>,
    /// Whether any free port will do if that one is taken.
    pub listen_elsewhere: bool,
}

impl Settings {
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            file: None,
            offsets: Offsets::default(),
            kafka: KafkaSettings::default(),
            postgres_url: None,
            interval: None,
            max_records: 2_000_000,
            max_bytes: 256 << 20,
            history: Duration::from_secs(24 * 3600),
            state_limit: 4 << 30,
            max_reject_rate: 0.5,
            workers: std::thread::available_parallelism().map_or(1, usize::from),
            shutdown_timeout: Duration::from_secs(25),
            stop_file: None,
            stop_token: None,
            listen: None,
            listen_elsewhere: false,
        }
    }

    /// Takes the services that the job does not name from `KAFKA_BROKERS` and `DATABASE_URL`.
    pub fn fill_from_environment(&mut self) {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        self.kafka.brokers = self.kafka.brokers.take().or_else(|| variable("KAFKA_BROKERS"));
        self.postgres_url = self.postgres_url.take().or_else(|| variable("DATABASE_URL").map(Secret));
    }

    pub fn check(&self) -> Result<()> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let whole_millis = |d: Duration| !d.is_zero() && d.subsec_nanos().is_multiple_of(1_000_000);
        let problem = if self.name.is_empty() || self.name.len() > 120 || !self.name.chars().all(allowed) {
            format!(
                "the job's name {:?} also names Kafka groups and topics; use 1 to 120 letters, digits, '.', '_' or '-'",
                self.name
            )
        } else if self.interval.is_some_and(|interval| !whole_millis(interval)) {
            "the batch interval must be a whole number of milliseconds, at least 1".into()
        } else if self.max_records == 0 || self.max_bytes == 0 || self.workers == 0 {
            "max_records, max_bytes and workers must each be at least 1".into()
        } else if self.workers > 1024 {
            "workers may be at most 1024".into()
        } else if !(0.0..=1.0).contains(&self.max_reject_rate) {
            format!("max_reject_rate is {}; give a share from 0 to 1", self.max_reject_rate)
        } else if self.stop_token.as_ref().is_some_and(|token| token.0.is_empty() || token.0.trim() != token.0) {
            "the stop token is empty, or begins or ends with white space, which HTTP cannot carry; give another".into()
        } else {
            return crate::kafka::check_properties(&self.kafka);
        };
        Err(Error::config(problem))
    }

    /// A command for this job as its user would type it, such as `onceflow offsets reset job.toml`.
    pub fn command(&self, verb: &str) -> String {
        match &self.file {
            Some(file) => format!("onceflow {verb} {}", file.display()),
            None => {
                let program = std::env::args_os().next().unwrap_or_else(|| "PROGRAM".into());
                format!("{} {verb}", program.to_string_lossy())
            }
        }
    }
}
