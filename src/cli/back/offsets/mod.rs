//! `offsets reset`

mod moves;
mod target;

use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::change::{Change, Report, mirror_to_group};
use crate::cli::output::Table;
use crate::engine::{Input, Plan};
use crate::kafka::Cluster;
use crate::ledger::Reset;
use crate::sink::SinkKind;
use crate::sink::table::Mode;
use crate::{Error, Offsets, Result};
use moves::{Move, Moves};
use target::{Scope, Target};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow offsets reset job.toml --to-datetime 2026-01-31T09:30:00Z
  onceflow offsets reset job.toml --topic orders:0,1 --shift-by 1 --keep-state --execute
  onceflow offsets reset job.toml --to-earliest --clear-state --execute

To read records again without counting them twice, use `rewind`.";

#[derive(Args)]
pub(in crate::cli) struct Options {
    #[command(flatten)]
    target: Target,
    /// Only this topic, or some of its partitions, as in orders:0,1. May be repeated
    #[arg(long, value_name = "TOPIC[:PARTITIONS]")]
    topic: Vec<Scope>,
    /// Go on with the state as it is
    #[arg(long, conflicts_with = "clear_state")]
    keep_state: bool,
    /// Go on with empty state
    #[arg(long)]
    clear_state: bool,
    #[command(flatten)]
    change: Change,
}

pub(super) fn reset(plan: &Arc<Plan>, options: &Options) -> Result<()> {
    if !plan.graph.sources.iter().any(|source| matches!(source.input, Input::Kafka { .. })) {
        return Err(Error::config("the job reads no Kafka topic, and only Kafka's offsets can be moved"));
    }
    let cluster = Cluster::connect(&plan.settings)?;
    match plan.settings.offsets {
        Offsets::Kafka => reset_in_group(plan, &cluster, options),
        Offsets::Postgres => reset_in_ledger(plan, &cluster, options),
    }
}

fn reset_in_group(plan: &Plan, cluster: &Arc<Cluster>, options: &Options) -> Result<()> {
    if options.change.execute && cluster.group_is_active()? {
        return Err(Error::failed(format!(
            "the job is running, since consumer group {} has members, so nothing was changed; stop it first. An instance \
             that was killed counts until its session times out",
            plan.settings.name
        )));
    }
    let Moves { moves, .. } =
        moves::work_out(plan, cluster, &options.target, &options.topic, |ids| cluster.stored_in_group(ids))?;
    options.change.carry_out(report(plan, &moves, false), |_| {
        cluster.store_in_group(&moves.iter().map(|moved| moved.to.clone()).collect::<Vec<_>>())?;
        // There is no ledger to record it in.
        tracing::info!("{}", description(&moves, ""));
        Ok(())
    })
}

fn reset_in_ledger(plan: &Arc<Plan>, cluster: &Arc<Cluster>, options: &Options) -> Result<()> {
    let job = super::open(plan, "offsets reset")?;
    options.change.refuse_while_running(&job)?;
    let (stored, registration) = (job.partitions()?, job.registration()?);
    let Moves { moves, gone, rekeyed } =
        moves::work_out(plan, cluster, &options.target, &options.topic, |_| Ok(stored.clone()))?;
    let stateful = registration.as_ref().is_some_and(|stored| {
        !stored.states.is_empty() || (!plan.graph.states.is_empty() && !stored.known_states.is_empty())
    });
    if let Some(topic) = rekeyed.filter(|_| stateful && options.keep_state) {
        return Err(Error::config(format!(
            "topic {topic} has another number of partitions than the state was kept for, so its keys have moved; use --clear-state"
        )));
    }

    let read_again = moves.iter().filter_map(|moved| Some((moved.to.id.clone(), moved.offset()..moved.from?)));
    let moves_any = moves.iter().any(|moved| moved.from != Some(moved.offset()));
    let mut reset = Reset {
        partitions: moves.iter().map(|moved| moved.to.clone()).collect(),
        gone,
        read_again: read_again.filter(|(_, range)| !range.is_empty()).collect(),
        clears_state: options.clear_state,
        restarts_history: !stored.is_empty() && (moves_any || (stateful && options.clear_state)),
    };
    if options.clear_state && stored.iter().any(|partition| partition.stage > 0) {
        if registration.is_some_and(|stored| stored.has_parcels) {
            return Err(Error::failed(
                "the outbox still holds records for the job's next stage, which would be counted after the state is \
                 cleared; run the job and stop it gracefully first",
            ));
        }
        let (emptied, gone) = moves::empty_regroups(plan, stored)?;
        reset.partitions.extend(emptied);
        reset.gone.extend(gone);
    }

    let mut report = report(plan, &moves, options.clear_state);
    let (state, note) = match (stateful, options.keep_state, options.clear_state) {
        (false, ..) => ("", None),
        (_, true, _) if reset.read_again.is_empty() => ("kept", Some("The state is kept.")),
        (_, true, _) => ("kept", Some("The state is kept, so records that are read again count twice, or are late.")),
        (.., true) => ("cleared", Some("All state is cleared, and the watermark with it.")),
        _ => ("", Some("The job has state: choose --keep-state or --clear-state.")),
    };
    report.fact("state", Some(state).filter(|state| !state.is_empty()));
    note.into_iter().for_each(|note| report.note(note));
    if !reset.read_again.is_empty() {
        report.note("Dead letters among the records that are read again are removed.");
    }
    if reset.restarts_history {
        report.note("History starts anew: replay and rewind will not reach back past this reset.");
    }
    options.change.carry_out(report, |_| {
        if stateful && state.is_empty() {
            return Err(Error::config(
                "the job has state, which does not move with the offsets, so nothing was changed; add --keep-state to go \
                 on with it, or --clear-state to start from nothing",
            ));
        }
        job.reset(&reset, &description(&moves, state))?;
        let offsets = reset.partitions.iter().map(|moved| (moved.id.clone(), moved.progress.position.offset));
        mirror_to_group(cluster, &offsets.collect());
        Ok(())
    })
}

fn description(moves: &[Move], state: &str) -> String {
    let moves = moves.iter().map(|moved| format!("{} {}", moved.to.id, moved.effect()));
    let state = (!state.is_empty()).then(|| format!("state {state}"));
    format!("offsets reset: {}", moves.chain(state).collect::<Vec<_>>().join("; "))
}

fn report(plan: &Plan, moves: &[Move], clears_state: bool) -> Report {
    let mut table = Table::new([
        "topic",
        "partition",
        "current_offset",
        "new_offset",
        "log_start_offset",
        "log_end_offset",
        "lag",
        "effect",
    ]);
    for moved in moves {
        let (id, to) = (&moved.to.id, moved.offset());
        let numbers =
            [Some(id.number.into()), moved.from, Some(to), Some(moved.start), Some(moved.end), Some(moved.end - to)];
        table.push([json!(id.topic)].into_iter().chain(numbers.map(|n| json!(n))).chain([json!(moved.effect())]));
    }
    let mut report = Report::default();
    report.table("partitions", &table);
    if moves.iter().any(|moved| moved.from.is_some_and(|from| from < moved.offset())) {
        report.note("Skipped records reach no output.");
    }
    let goes_back = moves.iter().any(|moved| moved.from.is_some_and(|from| from > moved.offset()));
    for sink in plan.graph.sinks.iter().filter(|_| goes_back || clears_state) {
        report.note(match &sink.kind {
            SinkKind::Regroup { .. } => continue,
            SinkKind::Table(table) => match (&table.spec.mode, &table.spec.name) {
                (Mode::Upsert { .. }, name) => {
                    format!("Table {name} keeps its rows, and each is replaced when its key is written again.")
                }
                _ if !goes_back => continue,
                (Mode::Append, name) => {
                    format!("Table {name} keeps its rows, so what is read again is appended twice.")
                }
                (Mode::Increment { .. }, name) => {
                    format!("Table {name} keeps its sums, so what is read again is added twice.")
                }
            },
            _ if !goes_back => continue,
            _ => format!("Output {} gets what is read again a second time.", sink.name),
        });
    }
    report
}
