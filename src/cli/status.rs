//! `status`, which asks the ledger and Kafka, and so works from any machine and while the job is down.

use std::collections::BTreeMap;
use std::time::Duration;

use clap::Args;
use serde_json::{Value, json};

use super::output::{Output, Table, printable};
use crate::engine::{Input, Layout, Plan};
use crate::kafka::{Cluster, Place};
use crate::ledger::Database;
use crate::ledger::inspect::{self, Instance, LockWait, Overview};
use crate::observe::Arrivals;
use crate::record::PartitionId;
use crate::runner::Services;
use crate::{Offsets, Result, Timestamp};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow status job.toml
  onceflow status job.toml --format json | jq .lag";

/// A shorter wait for a lock is part of any busy database's day.
const NOTABLE_WAIT_SECONDS: f64 = 0.5;

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    output: Output,
}

#[derive(Default)]
struct Partition {
    stage: usize,
    committed: Option<i64>,
    end: Option<i64>,
    lag_seconds: Option<u64>,
    unreadable: Option<i64>,
}

impl Partition {
    fn lag(&self) -> Option<i64> {
        Some((self.end? - self.committed?).max(0))
    }
}

struct Report<'a> {
    plan: &'a Plan,
    /// Absent if the job has never run, or keeps its offsets in Kafka.
    ledger: Option<Overview>,
    group_is_active: Option<bool>,
    partitions: BTreeMap<PartitionId, Partition>,
}

/// If only Kafka is away, it prints what the ledger knows before it fails.
pub(super) fn status(plan: &Plan, options: &Options) -> Result<()> {
    let mut report = Report { plan, ledger: None, group_is_active: None, partitions: BTreeMap::new() };
    if plan.settings.offsets == Offsets::Kafka {
        report.ask_kafka()?;
        return options.output.either(report.text(), &report.json());
    }
    report.ask_ledger()?;
    let asked = report.ask_kafka();
    options.output.either(report.text(), &report.json())?;
    asked.map_err(|error| error.context("the lag is unknown"))
}

impl Report<'_> {
    fn ask_ledger(&mut self) -> Result<()> {
        let job = &self.plan.settings.name;
        self.ledger =
            super::ledger_of(self.plan, "status")?.call(Database::QUICK, async |connection| match inspect::has_run(
                connection, job,
            )
            .await?
            {
                true => inspect::overview(connection, job).await.map(Some),
                false => Ok(None),
            })?;
        for stored in self.ledger.iter().flat_map(|ledger| &ledger.partitions) {
            let committed = Some(stored.progress.position.offset);
            self.partitions
                .insert(stored.id.clone(), Partition { stage: stored.stage, committed, ..Default::default() });
        }
        Ok(())
    }

    fn ask_kafka(&mut self) -> Result<()> {
        let plan = self.plan;
        let Some(cluster) = Services::cluster(plan)?.filter(|_| plan.reads_kafka()) else { return Ok(()) };
        let mut ids = Vec::new();
        for (source, log) in plan.graph.sources.iter().zip(Services::logs(plan, Some(&cluster))?) {
            let exists = match &source.input {
                Input::Kafka { .. } => true,
                // The job's first run creates it.
                Input::Regroup { topic, .. } => !cluster.describe(std::slice::from_ref(topic))?.is_empty(),
                Input::Other(_) => false,
            };
            for partition in if exists { log.partitions()? } else { Vec::new() } {
                self.partitions.entry(partition.id.clone()).or_default().stage = source.stage;
                ids.push(partition.id);
            }
        }
        if plan.settings.offsets == Offsets::Kafka {
            self.group_is_active = Some(cluster.group_is_active()?);
            for (id, (offset, _)) in cluster.committed(&ids)? {
                self.partitions.entry(id).or_default().committed = Some(offset);
            }
        }
        let written = Cluster::connect_uncommitted(&plan.settings)?.offsets(&ids, Place::End)?;
        let ends = cluster.offsets(&ids, Place::End)?;
        let committed = ids.iter().filter_map(|id| Some((id.clone(), self.partitions[id].committed?))).collect();
        let (arrivals, now) = (Arrivals::of_backlog(&cluster, &committed)?, Timestamp::now());
        for ((id, end), written) in ids.into_iter().zip(ends).zip(written) {
            let wait = |offset| arrivals.get(&id).map_or(0, |arrivals| arrivals.wait(offset, now).as_secs());
            let partition = self.partitions.entry(id.clone()).or_default();
            (partition.end, partition.unreadable) = (Some(end), Some((written - end).max(0)));
            partition.lag_seconds = partition.committed.map(wait);
        }
        Ok(())
    }

    fn instances(&self) -> &[Instance] {
        self.ledger.as_ref().map_or(&[], |ledger| &ledger.instances)
    }

    /// The worst that can be said of any instance.
    fn status(&self) -> &'static str {
        let worst_first = ["stuck", "retrying", "throttled", "stopping", "restoring", "running", "starting", "standby"];
        let is_any = |status: &&str| self.instances().iter().any(|instance| instance.status == *status);
        let has_run = self.ledger.is_some() || self.partitions.values().any(|partition| partition.committed.is_some());
        match worst_first.into_iter().find(is_any) {
            Some(status) => status,
            None if self.group_is_active == Some(true) || !self.instances().is_empty() => "running",
            None if has_run => "stopped",
            None => "never run",
        }
    }

    fn problems(&self) -> Vec<String> {
        let waits = self.ledger.iter().flat_map(|ledger| &ledger.lock_waits);
        let reported = self.instances().iter().filter_map(|it| Some(format!("{}: {}", name(it), it.problem.as_ref()?)));
        waits.filter(|wait| wait.seconds >= NOTABLE_WAIT_SECONDS).map(describe_wait).chain(reported).collect()
    }

    fn lag(&self) -> Option<i64> {
        self.partitions.values().filter_map(Partition::lag).reduce(|sum, lag| sum + lag)
    }

    fn instance_table(&self) -> Table {
        let mut table = Table::new(["instance", "status", "lanes", "version", "started", "address"]);
        for it in self.instances() {
            let (lanes, version) = (json!(it.lanes.len()), json!(it.version));
            table.push([json!(name(it)), json!(it.status), lanes, version, json!(it.started), json!(it.address)]);
        }
        table
    }

    fn partition_table(&self) -> Table {
        let layout = Layout::of(&self.plan.graph);
        let known = ["topic", "partition", "current_offset", "log_end_offset", "lag"];
        let mut table = Table::new(known.into_iter().chain(["lag_seconds", "unreadable", "owner"]));
        for (id, it) in &self.partitions {
            // The ledger may hold the offsets of a stage that the job no longer has.
            let lane = (it.stage < layout.0.len()).then(|| layout.lane(it.stage, id.number));
            let owner =
                self.instances().iter().find(|instance| lane.is_some_and(|lane| instance.lanes.contains(&lane)));
            let known = [json!(id.topic), json!(id.number), json!(it.committed), json!(it.end), json!(it.lag())];
            table.push(known.into_iter().chain([json!(it.lag_seconds), json!(it.unreadable), json!(owner.map(name))]));
        }
        table
    }

    fn json(&self) -> Value {
        let ledger = self.ledger.as_ref();
        let last_batch = ledger.and_then(|ledger| ledger.last_batch);
        json!({
            "job": self.plan.settings.name,
            "status": self.status(),
            "problems": self.problems(),
            "lag": self.lag(),
            "last_batch": last_batch.map(|(id, _)| id),
            "last_commit": last_batch.map(|(_, time)| time),
            "watermark": ledger.and_then(|ledger| ledger.watermark),
            "dead_letters": ledger.map(|ledger| ledger.dead_letters),
            "outbox_bytes": ledger.map(|ledger| ledger.outbox_bytes),
            "instances": self.instance_table().to_json(),
            "partitions": self.partition_table().to_json(),
        })
    }

    fn text(&self) -> String {
        let mut lines = vec![format!("job {}: {}", self.plan.settings.name, self.status())];
        lines.extend(self.problems().iter().map(|problem| format!("problem: {}", printable(problem))));
        lines.extend(self.lag().map(|lag| format!("lag: {lag}")));
        if let Some(ledger) = &self.ledger {
            lines.extend(ledger.last_batch.map(|(id, time)| {
                let age = Duration::from_secs(Timestamp::now().since(time).as_secs());
                format!("last batch: {id}, committed {} ago", humantime::format_duration(age))
            }));
            lines.extend(ledger.watermark.map(|watermark| format!("watermark: {watermark}")));
            if ledger.dead_letters > 0 {
                let command = self.plan.settings.command("dead-letters list");
                lines.push(format!("dead letters: {}; `{command}` shows them", ledger.dead_letters));
            }
            if ledger.outbox_bytes > 0 {
                lines.push(format!("outbox: {} to deliver", bytesize::ByteSize(ledger.outbox_bytes.unsigned_abs())));
            }
        }
        let tables = [self.instance_table(), self.partition_table()];
        lines.extend(tables.iter().filter(|table| !table.is_empty()).map(|table| format!("\n{table}")));
        lines.join("\n")
    }
}

/// An instance as its operator finds it: the host, and the process on it.
pub(super) fn name(instance: &Instance) -> String {
    format!("{}/{}", instance.host, instance.pid)
}

fn describe_wait(wait: &LockWait) -> String {
    let table = wait.table.as_ref().map(|table| format!(" on table {table}")).unwrap_or_default();
    let holders: Vec<_> = wait.holders.iter().map(i32::to_string).collect();
    format!("a commit is waiting on a lock{table}, behind Postgres process {}", holders.join(", "))
}
