//! `batches`

use clap::Args;
use serde_json::{Value, json};

use super::output::{Output, Table};
use crate::engine::Plan;
use crate::ledger::Database;
use crate::ledger::inspect::{self, CommittedBatch};
use crate::{Error, Result};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow batches job.toml
  onceflow batches job.toml --from-batch 120 --to-batch 125 --format json

A range covers the offsets from FROM up to, but without, UNTIL.";

const DEFAULT_LIMIT: u32 = 20;
const MAX_LIMIT: u32 = 100_000;

#[derive(Args)]
pub(super) struct Options {
    /// Begin with this batch, and not with the latest ones
    #[arg(long, value_name = "ID")]
    from_batch: Option<i64>,
    /// End with this batch
    #[arg(long, value_name = "ID")]
    to_batch: Option<i64>,
    /// List at most this many batches [default: 20, or up to 100000 between two ids]
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_LIMIT)))]
    limit: Option<u32>,
    #[command(flatten)]
    output: Output,
}

pub(super) fn batches(plan: &Plan, options: &Options) -> Result<()> {
    let (job, &Options { from_batch, to_batch, limit, output }) = (&plan.settings.name, options);
    let ids = from_batch.unwrap_or(i64::MIN)..=to_batch.unwrap_or(i64::MAX);
    if ids.is_empty() {
        return Err(Error::config("--from-batch is after --to-batch; swap them"));
    }
    let most = limit.unwrap_or(if from_batch.and(to_batch).is_some() { MAX_LIMIT } else { DEFAULT_LIMIT });
    let batches = super::ledger_of(plan, "batches")?.call(Database::QUICK * 6, async |connection| {
        match inspect::has_run(connection, job).await? {
            true => inspect::batches(connection, job, ids, most.into(), from_batch.is_some()).await,
            false => Ok(Vec::new()),
        }
    })?;
    if from_batch.is_some() && limit.is_none() && batches.len() == most as usize {
        tracing::info!("these are the first {most} batches; --limit or a later --from-batch shows more");
    }
    match batches.is_empty() {
        true => output.either(format!("the ledger holds no such batch of job {job}"), &json!([])),
        false => output.either(table(&batches), &batches.iter().map(to_json).collect()),
    }
}

/// A line for each range, and one for a batch that read nothing, such as a timer's.
fn table(batches: &[CommittedBatch]) -> Table {
    let mut table = Table::new(["batch", "time", "topic", "partition", "from", "until", "records"]);
    for batch in batches {
        let (head, mut ranges) = ([json!(batch.id), json!(batch.time)], ranges(batch));
        if ranges.is_empty() {
            ranges.push(json!({"records": 0}));
        }
        for range in ranges {
            let cells = ["topic", "partition", "from", "until", "records"].map(|key| range[key].clone());
            table.push(head.iter().cloned().chain(cells));
        }
    }
    table
}

fn to_json(batch: &CommittedBatch) -> Value {
    json!({
        "batch": batch.id,
        "time": batch.time,
        "committed_at": batch.committed_at,
        "watermark": batch.lanes.iter().filter_map(|lane| lane.watermark).min(),
        "records": batch.lanes.iter().flat_map(|lane| &lane.ranges).map(|range| range.records).sum::<u64>(),
        "ranges": ranges(batch),
    })
}

fn ranges(batch: &CommittedBatch) -> Vec<Value> {
    let ranges = batch.lanes.iter().flat_map(|lane| &lane.ranges).map(|range| {
        json!({
            "topic": range.partition.topic,
            "partition": range.partition.number,
            "from": range.from.position.offset,
            "until": range.until.position.offset,
            "records": range.records,
        })
    });
    ranges.collect()
}
