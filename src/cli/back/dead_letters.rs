//! `dead-letters list`, `retry` and `discard`

use std::collections::BTreeSet;
use std::sync::Arc;

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use clap::Args;
use clap::builder::PossibleValuesParser;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::change::{Change, Report};
use super::progress::Progress;
use crate::cli::output::{Output, Table};
use crate::engine::{Cause, Engine, Plan, Script};
use crate::ledger::{DeadLetter, Selection, StoredJob, Tally};
use crate::observe::Condition;
use crate::runner::Services;
use crate::{Error, Result};

pub(super) const LIST_EXAMPLES: &str = "Examples:
  onceflow dead-letters list job.toml
  onceflow dead-letters list job.toml --cause late --after 500 --limit 1000 --format json";
pub(super) const RETRY_EXAMPLES: &str = "Examples:
  onceflow dead-letters retry job.toml
  onceflow dead-letters retry job.toml --id 17,18 --execute";
pub(super) const DISCARD_EXAMPLES: &str = "Examples:
  onceflow dead-letters discard job.toml --cause late --execute";

/// The most letters that one batch retries.
const LETTERS_PER_BATCH: u64 = 500;
/// How much of a value is shown as text.
const SHOWN_CHARS: usize = 60;
/// While it retries, the command counts as an instance of the job.
const RETRYING: Condition = Condition { status: "running", problem: None };
/// A late or future record may have reached steps that do not use event time, which would count it twice.
const RETRIED: [Cause; 2] = [Cause::Failed, Cause::Refused];

#[derive(Args)]
struct Filter {
    /// Only these letters
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    id: Vec<i64>,
    /// Only those that were set aside for this cause
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(Cause::ALL.map(Cause::name)))]
    cause: Vec<String>,
    /// Only those from this topic
    #[arg(long)]
    topic: Option<String>,
}

impl Filter {
    fn selection(&self, among: &[Cause]) -> Selection {
        let chosen = |name: &&str| self.cause.is_empty() || self.cause.iter().any(|cause| cause == name);
        let causes = among.iter().map(|cause| cause.name()).filter(chosen).collect();
        Selection { ids: self.id.clone(), causes, topic: self.topic.clone(), with_retried: false }
    }
}

#[derive(Args)]
pub(in crate::cli) struct ListOptions {
    #[command(flatten)]
    filter: Filter,
    /// Also those that have been retried
    #[arg(long)]
    all: bool,
    /// Begin after this id
    #[arg(long, value_name = "ID", default_value_t = 0)]
    after: i64,
    /// The most letters to show
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: u64,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub(in crate::cli) struct ChangeOptions {
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    change: Change,
}

pub(super) fn list(plan: &Arc<Plan>, options: &ListOptions) -> Result<()> {
    let job = super::open(plan, "dead-letters")?;
    let selection = Selection { with_retried: options.all, ..options.filter.selection(&Cause::ALL) };
    let letters = job.dead_letters(&selection, options.after, options.limit)?;
    if let Some(last) = letters.last()
        && !job.dead_letters(&selection, last.id, 1)?.is_empty()
    {
        tracing::info!("there are more; go on with --after {}", last.id);
    }
    let mut table =
        Table::new(["id", "batch", "topic", "partition", "offset", "cause", "retried_in", "value", "reason"]);
    for DeadLetter { id, batch, partition, record, cause, reason, retried_in } in &letters {
        let origin = [json!(id), json!(batch), json!(partition.topic), json!(partition.number), json!(record.offset)];
        let value = record.value.as_deref().map(beginning);
        table.push(origin.into_iter().chain([json!(cause), json!(retried_in), json!(value), json!(reason)]));
    }
    options.output.either(table, &letters.iter().map(whole).collect())
}

fn beginning(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    text.char_indices().nth(SHOWN_CHARS).map_or_else(|| text.to_string(), |(end, _)| format!("{}...", &text[..end]))
}

/// Bytes are a string if they are UTF-8, and else `{"base64": ...}`.
fn whole(letter: &DeadLetter) -> Value {
    let DeadLetter { id, batch, partition, record, cause, reason, retried_in } = letter;
    let bytes = |bytes: &Vec<u8>| {
        str::from_utf8(bytes).map_or_else(|_| json!({ "base64": BASE64_STANDARD.encode(bytes) }), |text| json!(text))
    };
    let headers =
        record.headers.iter().map(|(name, value)| json!({ "name": bytes(name), "value": value.as_ref().map(bytes) }));
    json!({
        "id": id, "batch": batch, "topic": partition.topic, "partition": partition.number, "offset": record.offset,
        "cause": cause, "reason": reason, "retried_in": retried_in, "timestamp": record.timestamp,
        "key": record.key.as_ref().map(bytes), "value": record.value.as_ref().map(bytes), "headers": headers.collect::<Value>(),
    })
}

/// The plan's table, and the number of letters.
fn report(tally: &Tally) -> (Report, u64) {
    let mut table = Table::new(["topic", "partition", "cause", "letters"]);
    for ((id, cause), (count, _)) in tally {
        table.push([json!(id.topic), json!(id.number), json!(cause), json!(count)]);
    }
    let mut report = Report::default();
    report.table("dead_letters", &table);
    (report, tally.values().map(|(count, _)| count).sum())
}

pub(super) fn discard(plan: &Arc<Plan>, options: &ChangeOptions) -> Result<()> {
    let job = super::open(plan, "dead-letters")?;
    options.change.refuse_while_running(&job)?;
    let selection = options.filter.selection(&Cause::ALL);
    let (mut report, count) = report(&job.tally_dead_letters(&selection)?);
    report.note(format!("{count} dead letter(s) are deleted, and their records will reach no output."));
    options.change.carry_out(report, |_| match count {
        0 => Ok(()),
        _ => job.discard_dead_letters(&selection, &format!("dead letters: discarded {count}")),
    })
}

pub(super) fn retry(plan: &Arc<Plan>, options: &ChangeOptions) -> Result<()> {
    if let Some(cause) = options.filter.cause.iter().find(|name| RETRIED.iter().all(|cause| cause.name() != *name)) {
        return Err(Error::config(format!(
            "{cause} records cannot be retried, because some steps may have had them already; to count them, rewind \
             and run on with a larger max_delay or max_ahead"
        )));
    }
    let job = super::open(plan, "dead-letters")?;
    options.change.refuse_while_running(&job)?;
    let selection = options.filter.selection(&RETRIED);
    let tally = job.tally_dead_letters(&selection)?;
    let (mut report, count) = report(&tally);
    report.note(format!(
        "{count} record(s) go through the job once more. Any that is rejected again becomes a new dead letter."
    ));
    if count > 0 {
        report
            .note("They count as the newest input, so an upsert replaces whatever later records wrote for their keys.");
    }
    options.change.carry_out(report, |report| {
        let mut again = 0;
        if let Some(last) = tally.values().map(|(_, last)| *last).max() {
            let services = Services::connect(plan, &Arc::default())?;
            let outcome = run(&services, &job, &selection, last, &Progress::new(count, "dead letters"));
            services.postgres.iter().for_each(|ledger| drop(ledger.leave()));
            again =
                outcome.map_err(|error| error.context("the retry stopped; running it again takes up what is left"))?;
        }
        report.fact("retried", count);
        report.fact("set_aside_again", again);
        report.note(format!("{} landed, and {again} were set aside again.", count.saturating_sub(again)));
        Ok(())
    })
}

/// Each batch marks its letters in its own transaction, so none can land twice. Letters above `last`
/// are those that this run rejects. Returns how many it set aside.
fn run(services: &Services, job: &StoredJob, selection: &Selection, last: i64, progress: &Progress) -> Result<u64> {
    let set_aside = Arc::new(Mutex::new(0));
    let counter = set_aside.clone();
    services.parts.shared.listen(move |batch| *counter.lock() += batch.set_aside.values().sum::<u64>());
    let lanes = Arc::new(services.parts.all_lanes());
    let mut engine = Engine::threaded(services.parts.clone())?;
    let mut after = 0;
    loop {
        // Records are told apart by their offsets, which a recreated topic uses a second time.
        let mut origins = BTreeSet::new();
        let letters = job.dead_letters(selection, after, LETTERS_PER_BATCH)?.into_iter();
        let letters: Vec<_> = letters
            .take_while(|letter| letter.id <= last && origins.insert((letter.partition.clone(), letter.record.offset)))
            .collect();
        let Some(newest) = letters.last() else { break };
        after = newest.id;
        let mut script = Script { retried: letters.iter().map(|letter| letter.id).collect(), ..Script::default() };
        script.add_records(letters.into_iter().map(|letter| (letter.partition, letter.record)));
        engine.run_script(&lanes, &script)?;
        services.postgres.iter().try_for_each(|ledger| ledger.heartbeat(&RETRYING, None).map(drop))?;
        progress.add(script.retried.len() as u64);
    }
    if let Some(mut deliverer) = services.deliverer() {
        while deliverer.deliver(&lanes)? {}
    }
    Ok(*set_aside.lock())
}
