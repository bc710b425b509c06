//! The jobs under attack. Each has two instances, and reaches Postgres through a proxy of its own.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use clap::ValueEnum;

use crate::name;
use crate::support::{JobFile, Process, Proxy};

pub const INSTANCES: usize = 2;

/// Every job appends each record to `NAME_rows`. Its shape says what else it does.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Shape {
    /// Nothing else, so each partition is a lane
    Lanes,
    /// Totals by account, in a single lane
    Single,
    /// Totals by account, in a lane for each partition of a topic that is keyed by account
    Keyed,
    /// A copy of each record in a Kafka topic
    Outbox,
}

/// The input topic that gains partitions.
pub const GROWING: &str = "growing";
/// The same records in a topic that does not, as `partitioned_by` requires.
pub const FIXED: &str = "fixed";
pub const OUTPUT: &str = "output";

impl Shape {
    pub fn rows_table(self) -> String {
        format!("{}_rows", name(&self))
    }

    pub fn totals_table(self) -> Option<String> {
        matches!(self, Self::Single | Self::Keyed).then(|| format!("{}_totals", name(&self)))
    }

    fn body(self) -> String {
        let source = match self {
            Self::Keyed => format!("topic = \"{FIXED}\"\npartitioned_by = [\"account\"]"),
            _ => format!("topic = \"{GROWING}\""),
        };
        let mut body = format!(
            r#"
[history]
retention = "30s"

[sources.payments]
{source}
format = "json"
columns = {{ id = "bigint", account = "text", cents = "bigint" }}

[sinks.rows]
table = "{}"
query = "SELECT id, account, cents FROM payments"
"#,
            self.rows_table()
        );
        if let Some(table) = self.totals_table() {
            body += &format!(
                r#"
[sinks.totals]
table = "{table}"
query = "SELECT account, count(*) AS n, sum(cents) AS cents FROM payments GROUP BY account"
"#
            );
        }
        if self == Self::Outbox {
            body += &format!(
                r#"
[sinks.copies]
topic = "{OUTPUT}"
query = "SELECT id, account, cents FROM payments"
"#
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
    pub proxy: Proxy,
    file: JobFile,
    log: File,
}

impl Job {
    pub fn start(shape: Shape, brokers: &str, database_url: &str, output: &Path) -> Self {
        let proxy = Proxy::new(database_url);
        let file = JobFile::with_url(proxy.url(), &shape.body()).on_brokers(brokers);
        let log = File::create(output.join(name(&shape) + ".log")).expect("a log file");
        let instances = (0..INSTANCES).map(|_| launch(&file)).collect();
        Self { shape, instances, proxy, file, log }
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
