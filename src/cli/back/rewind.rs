//! `rewind`

use std::collections::BTreeMap;
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::change::{Change, Report, mirror_to_group};
use super::input::{Inputs, check_job};
use super::progress::Progress;
use crate::cli::output::Table;
use crate::engine::{Plan, SinkId};
use crate::ledger::{Aftermath, OutputKind, Span, Tables, Written};
use crate::sink::table::{Mode, TableName};
use crate::sink::{Sink, SinkKind};
use crate::{Error, Result, Timestamp};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow rewind job.toml --to-datetime 2026-01-31T09:30:00Z
  onceflow rewind job.toml --to-batch 4100 --execute
  onceflow rewind job.toml --to-batch 0 --accept-irreversible --execute";

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Target {
    /// To just after this batch; 0 is before the job's first
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i64).range(0..))]
    to_batch: Option<i64>,
    /// To just before the first batch whose time is later than this
    #[arg(long, value_name = "TIME")]
    to_datetime: Option<Timestamp>,
}

#[derive(Args)]
pub(in crate::cli) struct Options {
    #[command(flatten)]
    target: Target,
    /// Go back although some outputs cannot be taken back, and will get the same records again
    #[arg(long)]
    accept_irreversible: bool,
    #[command(flatten)]
    change: Change,
}

pub(super) fn rewind(plan: &Arc<Plan>, options: &Options) -> Result<()> {
    let job = super::open(plan, "rewind")?;
    check_job(plan, &job)?;
    options.change.refuse_while_running(&job)?;
    let batch = match options.target.to_datetime {
        Some(time) => job.batch_at(time)?,
        None => options.target.to_batch.unwrap_or_default(),
    };
    let mut span = job.span(batch, i64::MAX)?;
    let Some((first, last)) = span.ids else {
        return Err(Error::failed(format!(
            "the job has no batch after that point, so there is nothing to take back; `{}` lists them",
            plan.settings.command("batches")
        )));
    };
    let inputs = Inputs::open(plan)?;
    let warnings = inputs.check(plan, &span)?;
    // These run outside the transaction, so no batch records them.
    let effects = plan.graph.sinks.iter().filter(|sink| matches!(sink.kind, SinkKind::Effect));
    span.outputs.extend(effects.map(|sink| Written { kind: OutputKind::Code, name: sink.name.clone(), rows: None }));

    let aftermath = job.aftermath(batch, &span)?;
    let is_left = |output: &&Written| !is_reversible(output) && !aftermath.missing_tables.contains(&output.name);
    let irreversible: Vec<_> = span.outputs.iter().filter(is_left).map(title).collect();
    let summary = format!("{} batch(es), from {first} to {last}", span.batches);
    let mut report = report(&span, &aftermath);
    report.fact("to_batch", batch);
    report.note(format!(
        "Offsets, state and the watermark go back to just after batch {batch}, which takes back {summary}."
    ));
    warnings.into_iter().for_each(|warning| report.note(warning));
    let left = irreversible.join(", ");
    if !irreversible.is_empty() {
        report.note(format!("What was written to {left} cannot be taken back, so this needs --accept-irreversible."));
    }

    options.change.carry_out(report, |_| {
        let mut description = format!("rewind: to just after batch {batch}, taking back {summary}");
        if !irreversible.is_empty() {
            if !options.accept_irreversible {
                return Err(Error::config(format!(
                    "{left} cannot be taken back, and would get the same records again, so nothing was changed; to accept \
                     that, add --accept-irreversible"
                )));
            }
            description += &format!("; not taken back: {left}");
        }
        let rows = span.outputs.iter().filter(|output| is_reversible(output)).filter_map(|table| table.rows).sum();
        let progress = Progress::new(rows, "rows taken back");
        job.rewind(batch, &span, &description, &|rows| progress.add(rows))?;
        let offsets: BTreeMap<_, _> = span.ranges.iter().map(|(id, range)| (id.clone(), range.from.position.offset)).collect();
        inputs.cluster.iter().for_each(|cluster| mirror_to_group(cluster, &offsets));
        Ok(())
    })
}

/// What `validate` says in advance of a rewind. `tables` are those that exist.
pub(in crate::cli) fn rewind_limits(plan: &Plan, tables: &Tables) -> Vec<String> {
    if plan.graph.stages.len() > 1 {
        return vec!["the job has a repartition topic, so it can be neither replayed nor rewound".into()];
    }
    let limit = |(index, sink): (usize, &Sink)| {
        let remedy = match &sink.kind {
            SinkKind::Table(table) if table.spec.mode == Mode::Append => {
                let untagged = tables.contains_key(&SinkId(index)) && !table.binding().tagged;
                untagged.then_some(" unless its table has a column _batch bigint")?
            }
            SinkKind::Table(table) if table.spec.before_images => return None,
            SinkKind::Table(_) if plan.settings.file.is_some() => " unless it has rewind = true",
            SinkKind::Table(_) => " unless it keeps before-images",
            _ => "",
        };
        Some(format!("sink {} is irreversible: rewind cannot take it back{remedy}", sink.name))
    };
    plan.graph.sinks.iter().enumerate().filter_map(limit).collect()
}

fn is_reversible(output: &Written) -> bool {
    matches!(output.kind, OutputKind::Tagged | OutputKind::Imaged)
}

fn title(output: &Written) -> String {
    let name = &output.name;
    match output.kind {
        OutputKind::Topic => format!("topic {name}"),
        OutputKind::Files => format!("directory {name}"),
        OutputKind::Code => format!("output {name}"),
        _ => format!("table {}", name.parse::<TableName>().map_or_else(|_| name.clone(), |name| name.to_string())),
    }
}

fn report(span: &Span, aftermath: &Aftermath) -> Report {
    let mut partitions = Table::new(["topic", "partition", "current_offset", "new_offset", "records"]);
    for (id, range) in &span.ranges {
        let (from, until) = (range.from.position.offset, range.until);
        partitions.push([json!(id.topic), json!(id.number), json!(until), json!(from), json!(range.records)]);
    }
    let mut outputs = Table::new(["output", "rows_written", "reversible", "effect"]);
    for output in &span.outputs {
        let is_gone = aftermath.missing_tables.contains(&output.name);
        let effect = match output.kind {
            _ if is_gone => "none: the table no longer exists",
            OutputKind::Tagged => "the appended rows are deleted",
            OutputKind::Imaged => "the rows are restored",
            OutputKind::Untagged => "the rows stay, as the table had no _batch column",
            OutputKind::Unimaged => "the rows stay, as no before-images were kept",
            OutputKind::Topic => "the messages stay",
            OutputKind::Files => "the files stay",
            OutputKind::Code => "whatever its code did stays",
        };
        outputs.push([
            json!(title(output)),
            json!(output.rows),
            json!(is_gone || is_reversible(output)),
            json!(effect),
        ]);
    }
    let mut report = Report::default();
    report.table("partitions", &partitions);
    report.table("outputs", &outputs);
    report.fact("batches", span.batches);
    report.fact("dead_letters", aftermath.dead_letters);
    if aftermath.dead_letters > 0 {
        report.note(format!(
            "{} dead letter(s) are removed, since their records are read again.",
            aftermath.dead_letters
        ));
    }
    if aftermath.retried > 0 {
        report.note(format!(
            "The retry of {} earlier dead letter(s) is taken back, so retry them again.",
            aftermath.retried
        ));
    }
    report
}
