//! The jobs under attack. Each has two instances, and reaches Postgres through a proxy of its own.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use clap::ValueEnum;

use crate::name;
use crate::support::{JobFile, Process, Proxy, Topic};

pub const INSTANCES: usize = 2;

/// A job with a database appends each record to `NAME_rows`. Its shape says what else it does.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Shape {
    /// Nothing else, so each partition is a lane
    Lanes,
    /// Totals by account, in a single lane
    Single,
    /// Totals by account, in a lane for each partition of a topic that is keyed by account
    Keyed,
    /// Totals by account, through a repartition topic
    Regroup,
    /// A copy of each record in a Kafka topic
    Outbox,
    /// Only that copy, with offsets in Kafka and no database
    KafkaOnly,
}

/// The input topic that gains partitions.
pub const GROWING: &str = "growing";
/// The same records in a topic that does not, as `partitioned_by` requires.
pub const FIXED: &str = "fixed";

impl Shape {
    /// Which Postgres server holds its tables. Jobs with an outbox have one of their own, because
    /// they cannot follow a failover that loses commits.
    pub fn server(self) -> Option<usize> {
        match self {
            Self::Lanes | Self::Single | Self::Keyed => Some(0),
            Self::Regroup | Self::Outbox => Some(1),
            Self::KafkaOnly => None,
        }
    }

    /// Whether its first instance is never killed, so that a leak would show in its memory.
    pub fn has_veteran(self) -> bool {
        matches!(self, Self::Keyed | Self::Outbox)
    }

    pub fn rows_table(self) -> String {
        format!("{}_rows", name(&self))
    }

    pub fn totals_table(self) -> Option<String> {
        matches!(self, Self::Single | Self::Keyed | Self::Regroup).then(|| format!("{}_totals", name(&self)))
    }

    fn body(self, output: Option<&Topic>) -> String {
        let source = match self {
            Self::Keyed => format!("topic = \"{FIXED}\"\npartitioned_by = [\"account\"]"),
            _ => format!("topic = \"{GROWING}\""),
        };
        let mut body = format!(
            r#"offsets = "{}"

[history]
retention = "30s"

[sources.payments]
{source}
format = "json"
columns = {{ id = "bigint", account = "text", cents = "bigint" }}
"#,
            if self == Self::KafkaOnly { "kafka" } else { "postgres" }
        );
        let copy = "query = \"SELECT id, account, cents FROM payments\"";
        if self.server().is_some() {
            body += &format!("[sinks.rows]\ntable = \"{}\"\n{copy}\n", self.rows_table());
        }
        if let Some(topic) = output {
            body += &format!("[sinks.copies]\ntopic = \"{topic}\"\n{copy}\n");
        }
        if let Some(table) = self.totals_table() {
            body += &format!(
                r#"[sinks.totals]
table = "{table}"
repartition = {}
query = "SELECT account, count(*) AS n, sum(cents) AS cents FROM payments GROUP BY account"
"#,
                self == Self::Regroup
            );
        }
        body
    }
}

pub struct Instance {
    pub process: Process,
    pub started: Instant,
}

pub struct Job {
    pub shape: Shape,
    pub instances: Vec<Instance>,
    pub proxy: Option<Proxy>,
    pub output: Option<Topic>,
    pub file: JobFile,
    log: File,
}

impl Job {
    pub fn start(shape: Shape, brokers: &str, database_url: Option<&str>, logs: &Path) -> Self {
        let has_output = matches!(shape, Shape::Outbox | Shape::KafkaOnly);
        let output = has_output.then(|| Topic::on(brokers, &name(&shape), 3, &[]));
        let (proxy, body) = (database_url.map(Proxy::new), shape.body(output.as_ref()));
        let file = match &proxy {
            Some(proxy) => JobFile::with_url(proxy.url(), &body),
            None => JobFile::without_database(&body),
        };
        let file = file.on_brokers(brokers);
        let log = File::create(logs.join(name(&shape) + ".log")).expect("a log file");
        let instances = (0..INSTANCES).map(|_| launch(&file)).collect();
        Self { shape, instances, proxy, output, file, log }
    }

    /// Replaces an instance that has ended.
    pub fn restart(&mut self, index: usize) {
        self.keep_log(index);
        self.instances[index] = launch(&self.file);
    }

    /// No fault here may end an instance: that would take an operator to mend.
    pub fn assert_running(&mut self) {
        for Instance { process, .. } in &mut self.instances {
            let status = process.status();
            assert_eq!(status, None, "process {} of {} ended", process.id(), name(&self.shape));
        }
    }

    fn keep_log(&mut self, index: usize) {
        let process = &self.instances[index].process;
        // A log that cannot be kept must not hide the run's outcome.
        let _ = write!(self.log, "--- instance {index}, process {}\n{}", process.id(), process.stderr());
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        (0..INSTANCES).for_each(|index| self.keep_log(index));
    }
}

fn launch(file: &JobFile) -> Instance {
    Instance { process: file.start(), started: Instant::now() }
}
