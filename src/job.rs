//! A library job: its settings, its inputs, and how it is started.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use crate::engine::Plan;
use crate::settings::{Secret, Settings};
use crate::stream::{Builder, Source, Topics};
use crate::{JobHandle, Offsets, Result};

/// The whole of a job's `main`: it gives the program the commands of the `onceflow` binary, such as
/// `run`, `validate` and `status`. Without a command the job runs until SIGTERM or Ctrl-C.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     let job = onceflow::Job::new("echo");
///     job.kafka("lines").text().print();
///     onceflow::main(job)
/// }
/// ```
pub fn main(job: Job) -> ExitCode {
    crate::cli::main_for_plan(job.into_plan())
}

/// A job being described: Spark's `StreamingContext`.
///
/// Give it its settings, add inputs and lead their streams to outputs. Then hand it to
/// [`main`](crate::main), [`start`](Self::start) it, or try it in a
/// [`TestDriver`](crate::testing::TestDriver).
#[must_use = "a job does nothing until it is started"]
pub struct Job {
    pub(crate) builder: Builder,
}

impl Job {
    /// `name` names the job's rows in the ledger and its consumer group, so keep it for good.
    pub fn new(name: impl Into<String>) -> Self {
        Self { builder: Builder::new(Settings::new(name)) }
    }

    /// Kafka's bootstrap servers. The default is the environment's `KAFKA_BROKERS`.
    pub fn brokers(self, brokers: impl Into<String>) -> Self {
        self.set(|settings| settings.kafka.brokers = Some(brokers.into()))
    }

    /// Sets one of librdkafka's properties. Those that would break exactly-once are refused.
    pub fn kafka_property(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.set(|settings| drop(settings.kafka.properties.insert(name.into(), Secret::new(value))))
    }

    /// The database of the ledger and the tables. The default is the environment's `DATABASE_URL`.
    pub fn postgres_url(self, url: impl Into<String>) -> Self {
        self.set(|settings| settings.postgres_url = Some(Secret::new(url)))
    }

    /// Where the job keeps its offsets. The default is [`Offsets::Postgres`].
    pub fn offsets(self, offsets: Offsets) -> Self {
        self.set(|settings| settings.offsets = offsets)
    }

    /// Runs one batch at each multiple of `interval`, also an empty one. Batch-time windows need
    /// it. Without one, a batch starts as soon as there is input. Set it before adding inputs.
    pub fn interval(self, interval: Duration) -> Self {
        if self.builder.edit(|draft| !draft.graph.sources.is_empty()) {
            self.builder.mistake("the interval is set after an input was added; set it first");
        }
        self.set(|settings| settings.interval = Some(interval))
    }

    /// The most records in one batch. The default is 2,000,000.
    pub fn max_records(self, records: u64) -> Self {
        self.set(|settings| settings.max_records = records)
    }

    /// The most bytes in one batch. The default is 256 MiB.
    pub fn max_bytes(self, bytes: u64) -> Self {
        self.set(|settings| settings.max_bytes = bytes)
    }

    /// How far back `replay` and `rewind` reach. The default is a day.
    pub fn history(self, history: Duration) -> Self {
        self.set(|settings| settings.history = history)
    }

    /// The bytes of state in one instance beyond which the job stops. The default is 4 GiB.
    pub fn state_limit(self, bytes: u64) -> Self {
        self.set(|settings| settings.state_limit = bytes)
    }

    /// The share of recent records that may be dead-lettered before the job stops. The default is 0.5.
    pub fn max_reject_rate(self, share: f64) -> Self {
        self.set(|settings| settings.max_reject_rate = share)
    }

    /// How many threads read and compute. The default is one for each core.
    pub fn workers(self, workers: usize) -> Self {
        self.set(|settings| settings.workers = workers)
    }

    /// How long a graceful stop may take. The default is 25 seconds.
    pub fn shutdown_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.shutdown_timeout = timeout)
    }

    /// Stops the job gracefully when this file appears.
    pub fn stop_file(self, path: impl Into<PathBuf>) -> Self {
        self.set(|settings| settings.stop_file = Some(path.into()))
    }

    /// Turns on `POST /stop`, for callers that present this token.
    pub fn stop_token(self, token: impl Into<String>) -> Self {
        self.set(|settings| settings.stop_token = Some(Secret::new(token)))
    }

    /// Serves metrics, health checks and the status page at this address.
    pub fn listen(self, address: SocketAddr) -> Self {
        self.set(|settings| settings.listen = Some(address))
    }

    /// Reads Kafka topics.
    pub fn kafka(&self, topics: impl Into<Topics>) -> Source {
        Source::kafka(&self.builder, topics.into())
    }

    /// Starts the job on threads of its own, so it may be called inside a tokio runtime too. Only a
    /// mistake in the job is reported here; a service's failure comes from the handle.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let job = onceflow::Job::new("ticks").interval(Duration::from_secs(1));
    /// job.constant(["tick"]).print();
    /// let running = job.start()?;
    /// running.stop();
    /// running.await_termination()?;
    /// # Ok::<(), onceflow::Error>(())
    /// ```
    pub fn start(self) -> Result<JobHandle> {
        crate::runner::start(self.into_plan()?, false)
    }

    /// Checks the job, and takes the services that it does not name from the environment.
    pub(crate) fn into_plan(self) -> Result<Plan> {
        self.builder.edit(|draft| draft.settings.fill_from_environment());
        self.builder.finish()
    }

    fn set(self, change: impl FnOnce(&mut Settings)) -> Self {
        self.builder.edit(|draft| change(&mut draft.settings));
        self
    }
}
