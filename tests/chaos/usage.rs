//! Memory and the ledger's size over time, to show that both level off.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use crate::name;
use crate::world::World;

const LEDGER_BYTES: &str = "SELECT coalesce(sum(pg_total_relation_size(oid)), 0) FROM pg_class
    WHERE relkind = 'r' AND relnamespace = to_regnamespace('onceflow')";
const PERIODS: usize = 6;

struct Sample {
    seconds: u64,
    /// Of the instance that has the most.
    memory_kib: u64,
    /// Of both servers together.
    ledger_kib: u64,
}

pub struct Usage {
    csv: File,
    samples: Vec<Sample>,
}

impl Usage {
    pub fn new(path: &Path) -> io::Result<Self> {
        let mut csv = File::create(path)?;
        writeln!(csv, "seconds,job,instance,instance_age_seconds,memory_kib,server_ledger_kib")?;
        Ok(Self { csv, samples: Vec::new() })
    }

    pub fn sample(&mut self, elapsed: Duration, world: &World) -> io::Result<()> {
        let ledgers = world.servers.each_ref().map(|s| s.database.scalar::<u64>(LEDGER_BYTES) / 1024);
        let seconds = elapsed.as_secs();
        let mut memory_kib = 0;
        for job in &world.jobs {
            for (index, instance) in job.instances.iter().enumerate() {
                let memory = instance.process.memory_kib("VmRSS").unwrap_or(0);
                let age = instance.started.elapsed().as_secs();
                let ledger = ledgers[job.shape.server()];
                writeln!(self.csv, "{seconds},{},{index},{age},{memory},{ledger}", name(&job.shape))?;
                memory_kib = memory_kib.max(memory);
            }
        }
        self.samples.push(Sample { seconds, memory_kib, ledger_kib: ledgers.iter().sum() });
        Ok(())
    }

    /// A Markdown table of the highest figures in each part of the run.
    pub fn summary(&self) -> String {
        let periods = self.samples.chunks(self.samples.len().div_ceil(PERIODS).max(1));
        let rows = periods.map(|period| {
            let most = |field: fn(&Sample) -> u64| period.iter().map(field).max().unwrap_or(0);
            let [memory, ledger] = [most(|s| s.memory_kib), most(|s| s.ledger_kib)].map(|kib| kib as f64 / 1024.0);
            format!("| {} | {memory:.0} | {ledger:.1} |\n", most(|s| s.seconds))
        });
        "| until, s | largest instance, MiB | ledgers, MiB |\n|---|---|---|\n".to_owned() + &rows.collect::<String>()
    }
}
