//! `replay`

use std::collections::BTreeSet;
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::change::Report;
use super::input::{Inputs, check_job};
use super::progress::Progress;
use crate::cli::output::{Output, Table};
use crate::engine::{Engine, Layout, Parts, Plan, Script};
use crate::ledger::{Missed, ReplayLedger, Replayed, Span, StoredBatch, StoredJob};
use crate::runner::Services;
use crate::sink::SinkKind;
use crate::sink::table::TableName;
use crate::{Error, Result};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow replay job.toml --from-batch 4100 --to-batch 4200 --into trial
  onceflow replay mended.toml --into whole_history --format json";

/// How many stored batches are read at once.
const PAGE: i64 = 200;

#[derive(Args)]
pub(in crate::cli) struct Options {
    /// The first batch to run again. By default, the oldest in the job's history
    #[arg(long, value_name = "A", value_parser = clap::value_parser!(i64).range(0..))]
    from_batch: Option<i64>,
    /// The last. By default, the newest
    #[arg(long, value_name = "B", value_parser = clap::value_parser!(i64).range(0..))]
    to_batch: Option<i64>,
    /// The schema that gets a copy of each of the job's tables. It is created if need be
    #[arg(long, value_name = "SCHEMA", value_parser = schema)]
    into: String,
    /// Also try the records whose rows a table refused at the time
    #[arg(long)]
    with_refused: bool,
    #[command(flatten)]
    output: Output,
}

/// A schema's name is spelled as in SQL, like a table's.
fn schema(text: &str) -> Result<String, &'static str> {
    let name = text.parse::<TableName>().ok().filter(|name| name.schema.is_none());
    name.map(|name| name.table).ok_or("write a schema's name, like trial or \"Trial 2\"")
}

pub(super) fn replay(plan: &Arc<Plan>, options: &Options) -> Result<()> {
    let job = super::open(plan, "replay")?;
    check_job(plan, &job)?;
    if !plan.graph.sinks.iter().any(|sink| matches!(sink.kind, SinkKind::Table(_))) {
        return Err(Error::config("a replay writes only tables, and the job has none; add a sink with a table"));
    }
    let after = options.from_batch.map_or(job.history_from, |first| (first - 1).max(0));
    let span = job.span(after, options.to_batch.unwrap_or(i64::MAX))?;
    let Some((first, last)) = span.ids else {
        return Err(Error::failed(format!(
            "the job has no batch in that range; `{}` lists them",
            plan.settings.command("batches")
        )));
    };
    let mut notes = check_fit(plan, &job, after)?;
    let inputs = Inputs::open(plan)?;
    notes.extend(inputs.check(plan, &span)?);

    let ledger = Arc::new(ReplayLedger::open(&job, after, &job.span(after, i64::MAX)?, &options.into)?);
    let mut parts = Parts::new(plan.clone(), inputs.logs, ledger.clone(), Arc::default());
    (parts.database, parts.runs_effects) = (Services::database(plan)?, false);
    let mut replay = Replay { job: &job, ledger: &ledger, options, last, records: 0, left_out: 0 };
    replay.run(parts, after, &span).map_err(|error| {
        error.context(format_args!("the replay stopped, and the tables in schema {} are incomplete", options.into))
    })?;

    let replayed = ledger.replayed();
    let mut report = report(plan, &replayed);
    report.fact("batches", span.batches);
    report.note(format!(
        "Replayed {} batch(es), from {first} to {last}, with {} record(s).",
        span.batches, replayed.records
    ));
    if replayed.records < replay.records {
        let gone = replay.records - replayed.records;
        report
            .note(format!("{gone} record(s) that these batches read are no longer in Kafka, so the rows may differ."));
    }
    if replay.left_out > 0 {
        report.note(format!(
            "{} record(s) were left out because a table had refused them; --with-refused tries them.",
            replay.left_out
        ));
    }
    notes.into_iter().for_each(|note| report.note(note));
    report.print(options.output)
}

/// Refuses a job that cannot go on from the lanes and the state as they were, and returns notes.
fn check_fit(plan: &Plan, job: &StoredJob, after: i64) -> Result<Vec<String>> {
    let layout = Layout::of(&plan.graph);
    if let Some(was) = job.layout.as_ref().filter(|was| **was != layout) {
        return Err(Error::config(format!(
            "the stored batches ran as {was}, and this version of the job runs as {layout}, so it cannot replay them; \
             run it under another name and with other tables instead"
        )));
    }
    let (stored, mut notes) = (job.states(after)?, Vec::new());
    for (_, spec) in &plan.graph.states {
        match stored.iter().find(|stored| stored.name == spec.name) {
            None => notes.push(format!("The state {:?} is new, so it started from nothing.", spec.name)),
            Some(stored) if stored.lanes.is_empty() => {}
            Some(stored) => spec.fits(&stored.signature).map_err(|why| {
                Error::config(format!(
                    "the state {:?} as of batch {after} does not fit this version of the job, which can replay only from \
                     before that state began: {why}",
                    spec.name
                ))
            })?,
        }
    }
    Ok(notes)
}

struct Replay<'a> {
    job: &'a StoredJob,
    ledger: &'a ReplayLedger,
    options: &'a Options,
    last: i64,
    /// How many records the batches read from the input when they first ran.
    records: u64,
    /// How many were left out because a table had refused them.
    left_out: u64,
}

impl Replay<'_> {
    fn run(&mut self, parts: Parts, mut after: i64, span: &Span) -> Result<()> {
        let rewound = || Error::failed("the job's history has been changed meanwhile; replay again");
        let lanes = Arc::new(span.clocks.keys().copied().collect::<BTreeSet<_>>());
        let mut engine = Engine::threaded(Arc::new(parts))?;
        let progress = Progress::new(span.batches, "batches");
        while after < self.last {
            let page = self.job.batches(after, self.last, PAGE)?;
            after = page.last().ok_or_else(rewound)?.id;
            let mut missed = self.job.missed_in(&page.iter().map(|batch| batch.id).collect::<Vec<_>>())?;
            for batch in page {
                let mut ranges = batch.lanes.iter().flat_map(|lane| &lane.ranges);
                if ranges.any(|range| self.ledger.offset(&range.partition) != Some(range.from.position.offset)) {
                    return Err(rewound());
                }
                let script = self.script(&batch, missed.remove(&batch.id).unwrap_or_default())?;
                self.ledger.begin_batch(batch.id);
                engine
                    .run_script(&lanes, &script)
                    .map_err(|error| error.context(format_args!("batch {}", batch.id)))?;
                progress.add(1);
            }
        }
        Ok(())
    }

    /// A record that one of the replayed batches retried is left out until then, so that it lands once.
    fn script(&mut self, batch: &StoredBatch, mut missed: Vec<Missed>) -> Result<Script> {
        let lands_later = |missed: &Missed| missed.retried_in.is_some_and(|retry| retry <= self.last);
        missed.retain(|missed| lands_later(missed) || (missed.refused && !self.options.with_refused));
        self.left_out += missed.iter().filter(|missed| !lands_later(missed)).count() as u64;
        let left_out: BTreeSet<_> = missed.into_iter().map(|missed| (missed.partition, missed.offset)).collect();

        let lanes = batch.lanes.iter().map(|lane| (lane.lane, lane.watermark)).collect();
        let mut script = Script { time: Some(batch.time), lanes, ..Script::default() };
        let mut is_retry = false;
        for range in batch.lanes.iter().flat_map(|lane| &lane.ranges) {
            if range.from.position.offset < range.until.position.offset {
                script.until.insert(range.partition.clone(), range.until.position.offset);
                self.records += range.records;
            } else {
                is_retry |= range.records > 0;
            }
        }
        if is_retry {
            let letters = self.job.retried_in(batch.id)?.into_iter().map(|letter| (letter.partition, letter.record));
            script.add_records(letters.filter(|(id, record)| !left_out.contains(&(id.clone(), record.offset))));
        } else {
            script.left_out = left_out.into_iter().collect();
        }
        Ok(script)
    }
}

fn report(plan: &Plan, replayed: &Replayed) -> Report {
    let mut tables = Table::new(["table", "rows_written"]);
    replayed.rows.iter().for_each(|(table, rows)| tables.push([json!(table.to_string()), json!(rows)]));
    let mut set_aside = Table::new(["cause", "records", "first"]);
    replayed
        .set_aside
        .iter()
        .for_each(|(cause, (count, first))| set_aside.push([json!(cause), json!(count), json!(first)]));
    let mut report = Report::default();
    report.table("tables", &tables);
    report.table("set_aside", &set_aside);
    report.fact("records", replayed.records);
    for sink in plan.graph.sinks.iter().filter(|sink| !matches!(sink.kind, SinkKind::Table(_))) {
        report.note(format!("Output {} is not a table, and was skipped.", sink.name));
    }
    for lookup in &plan.graph.lookups {
        report.note(format!("Lookup {} was read as it is today, and may have changed.", lookup.name()));
    }
    report
}
