//! `stop`, which reaches every instance through the ledger.

use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::output::{Output, Table};
use crate::engine::Plan;
use crate::ledger::Database;
use crate::ledger::inspect::{self, Instance};
use crate::{Error, Result};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow stop job.toml
  onceflow stop job.toml --no-wait

Each instance commits its batch and exits with 0. One that starts later is not affected.";

/// Beyond the job's shutdown timeout: the time for an instance to notice, and to be missed.
const GRACE: Duration = Duration::from_secs(15);
const LOOK: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(super) struct Options {
    /// Return once the instances are asked, before they have stopped
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    output: Output,
}

pub(super) fn stop(plan: &Plan, options: &Options) -> Result<()> {
    let (job, database) = (&plan.settings.name, super::ledger_of(plan, "stop")?);
    let asked = database.call(Database::QUICK, async |connection| {
        if !inspect::has_run(connection, job).await? {
            return Ok(Vec::new());
        }
        let running = inspect::instances(connection, job).await?;
        inspect::request_stop(connection, job).await.map(|()| running)
    })?;
    if asked.is_empty() {
        return options.output.either(format!("job {job} is not running"), &json!([]));
    }
    let outcomes = if options.no_wait { vec!["asked"; asked.len()] } else { wait(plan, &database, &asked)? };
    let mut table = Table::new(["instance", "outcome"]);
    for (instance, outcome) in asked.iter().zip(&outcomes) {
        table.push([json!(super::status::name(instance)), json!(outcome)]);
    }
    options.output.table(&table)?;
    if options.no_wait || outcomes.iter().all(|outcome| *outcome == "stopped") {
        return Ok(());
    }
    Err(Error::failed(
        "not every instance has said that it stopped. A silent one has died, or stops when it next reaches the ledger; \
         killing its process loses nothing that Kafka still has",
    ))
}

fn wait(plan: &Plan, database: &Database, asked: &[Instance]) -> Result<Vec<&'static str>> {
    let (job, started) = (&plan.settings.name, Instant::now());
    loop {
        let left = database.call(Database::QUICK, async |connection| inspect::yet_to_stop(connection, job).await)?;
        let outcome = |instance: &Instance| match left.iter().find(|(id, _)| *id == instance.id) {
            None => "stopped",
            Some((_, true)) => "still running",
            Some((_, false)) => "silent",
        };
        let outcomes: Vec<_> = asked.iter().map(outcome).collect();
        if !outcomes.contains(&"still running")
            || started.elapsed() > plan.settings.shutdown_timeout.saturating_add(GRACE)
        {
            return Ok(outcomes);
        }
        std::thread::sleep(LOOK);
    }
}
