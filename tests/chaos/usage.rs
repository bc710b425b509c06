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
/// Vacuum visits once a minute, so a shorter run says nothing about the ledger's size.
const SECONDS_TO_JUDGE: u64 = 600;
/// Steady growth from nothing would multiply the peak by 1.5 in the last third.
const LEVEL: f64 = 1.2;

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
                let ledger = job.shape.server().map_or(0, |server| ledgers[server]);
                writeln!(self.csv, "{seconds},{},{index},{age},{memory},{ledger}", name(&job.shape))?;
                memory_kib = memory_kib.max(memory);
            }
        }
        self.samples.push(Sample { seconds, memory_kib, ledger_kib: ledgers.iter().sum() });
        Ok(())
    }

    /// A Markdown table of the highest figures in each part of the run, and whether they level off.
    pub fn summary(&self) -> String {
        let periods = self.samples.chunks(self.samples.len().div_ceil(PERIODS).max(1));
        let rows = periods.map(|period| {
            let most = |field: fn(&Sample) -> u64| period.iter().map(field).max().unwrap_or(0);
            let [memory, ledger] = [most(|s| s.memory_kib), most(|s| s.ledger_kib)].map(|kib| kib as f64 / 1024.0);
            format!("| {} | {memory:.0} | {ledger:.1} |\n", most(|s| s.seconds))
        });
        format!(
            "| until, s | largest instance, MiB | ledgers, MiB |\n|---|---|---|\n{}\nMemory {}.\nThe ledgers' size {}.",
            rows.collect::<String>(),
            self.trend(|sample| sample.memory_kib),
            self.trend(|sample| sample.ledger_kib),
        )
    }

    fn trend(&self, field: fn(&Sample) -> u64) -> String {
        let length = self.samples.last().map_or(0, |sample| sample.seconds);
        if length < SECONDS_TO_JUDGE {
            return format!("is not judged in a run of under {SECONDS_TO_JUDGE} s");
        }
        let peak = |until| self.samples.iter().filter(|sample| sample.seconds <= until).map(field).max().unwrap_or(0);
        let ratio = peak(length) as f64 / peak(length * 2 / 3).max(1) as f64;
        let verdict = if ratio <= LEVEL { "levels off" } else { "is still GROWING" };
        format!("{verdict}: the last third of the run raised its peak by {:.0}%", (ratio - 1.0) * 100.0)
    }
}
