//! The computing phase of a batch: from what the partitions yielded to what is committed.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::feeding::Harvest;
use super::holdings::{Holdings, Lane, Partition};
use super::task::TaskOutput;
use super::{
    BatchReport, Cause, Clocks, Commit, Fault, LaneCommit, LaneHistory, LaneId, LaneRun, Move, News, Parts, SetAside,
    Threads, Token, Write, watermark,
};
use crate::error::panic_text;
use crate::state::Clock;
use crate::{Error, OffsetRange, Result, Timestamp};

/// Which lanes a batch runs.
#[derive(Clone, Copy)]
pub(super) enum Scope<'a> {
    /// All of them: a tick of the interval.
    All,
    /// Those with input or a timer that is due.
    Active,
    /// Those that asked for a tick which has been missed.
    MissedTick,
    /// These, each with a watermark that is given and not worked out.
    Given(&'a BTreeMap<LaneId, Option<Timestamp>>),
}

/// One lane's part of a batch that is being computed.
#[derive(Default)]
struct Share {
    moves: BTreeMap<usize, Move>,
    output: TaskOutput,
    /// Whether it must commit even if its operators change nothing.
    has_set_aside: bool,
}

pub(super) struct Batch {
    pub time: Timestamp,
    shares: BTreeMap<LaneId, Share>,
    set_aside: Vec<SetAside>,
    /// The size of each lane's records.
    bytes: BTreeMap<LaneId, u64>,
    pub report: BatchReport,
    pub records: u64,
}

pub(super) enum Computed {
    /// No lane ran, or none changed.
    Nothing,
    Faults(Vec<Fault>),
    Ready(Commit),
}

impl Batch {
    pub fn new(time: Timestamp) -> Self {
        let report = BatchReport {
            id: 0,
            time,
            lanes: Vec::new(),
            bytes: 0,
            rows: BTreeMap::new(),
            parcel_bytes: BTreeMap::new(),
            set_aside: BTreeMap::new(),
            oldest_record: None,
            delay: Duration::ZERO,
            reading: Duration::ZERO,
            computing: Duration::ZERO,
            committing: Duration::ZERO,
        };
        Self { time, shares: BTreeMap::new(), set_aside: Vec::new(), bytes: BTreeMap::new(), report, records: 0 }
    }

    /// Adds what a partition has yielded, and moves its progress.
    pub fn add(&mut self, index: usize, partition: &mut Partition, harvest: Harvest) {
        partition.caught_up = harvest.caught_up.unwrap_or(partition.caught_up);
        if harvest.records > 0 {
            partition.quiet_since = self.time;
        } else if harvest.progress == partition.progress && harvest.output.is_sound() {
            return;
        }
        self.records += harvest.records;
        *self.bytes.entry(partition.lane).or_default() += harvest.bytes;
        self.report.oldest_record = self.report.oldest_record.into_iter().chain(harvest.oldest_record).min();
        harvest.causes.iter().for_each(|cause| *self.report.set_aside.entry(*cause).or_default() += 1);

        let moved = self.moved(index, partition);
        (moved.records, moved.until) = (moved.records + harvest.records, harvest.progress.clone());
        partition.progress = harvest.progress;
        let share = self.shares.entry(partition.lane).or_default();
        share.output.absorb(harvest.output);
        share.has_set_aside |= !harvest.set_aside.is_empty();
        self.set_aside.extend(harvest.set_aside);
    }

    pub fn note_idle_partitions(&mut self, parts: &Parts, held: &mut Holdings, news: &News) {
        for (index, partition) in held.partitions.iter_mut().enumerate() {
            let idle = watermark::is_idle(parts, partition, news.ends.as_deref());
            if idle != partition.progress.idle {
                self.moved(index, partition).until.idle = idle;
                partition.progress.idle = idle;
            }
        }
    }

    /// How many records were rejected, and why one was.
    pub fn rejects(&self) -> (u64, Option<&str>) {
        let rejected = || self.set_aside.iter().filter(|aside| matches!(aside.cause, Cause::Failed | Cause::Refused));
        (rejected().count() as u64, rejected().next().map(|aside| aside.reason.as_str()))
    }

    fn moved(&mut self, index: usize, partition: &Partition) -> &mut Move {
        self.shares.entry(partition.lane).or_default().moves.entry(index).or_insert_with(|| Move {
            partition: partition.id.clone(),
            from: partition.progress.clone(),
            until: partition.progress.clone(),
            records: 0,
        })
    }

    /// Runs the operators. After an error or faults, the lanes must be reconciled.
    /// The commit's lanes carry no valid `token` yet, as the batch before may still be committing.
    pub fn compute(
        &mut self,
        parts: &Parts,
        threads: &Threads,
        held: &mut Holdings,
        news: &News,
        scope: Scope<'_>,
    ) -> Result<Computed> {
        if let Some(faults) = faults_of(self.shares.values_mut().map(|share| &mut share.output))? {
            return Ok(Computed::Faults(faults));
        }
        let time = self.time;
        let (first_stage, holding_back) =
            watermark::of_first_stage(parts, held, news.view.as_ref().map(|(_, view)| &**view));
        if first_stage.is_some() || holding_back.is_some() {
            let mut facts = parts.shared.facts.lock();
            (facts.watermark, facts.holding_back) = (facts.watermark.max(first_stage), holding_back.cloned());
        }

        let Holdings { lanes, partitions, directory, .. } = held;
        let mut runs = Vec::new();
        for (id, lane) in lanes.iter_mut() {
            let share = self.shares.remove(id);
            let watermark = match scope {
                Scope::Given(given) => given.get(id).copied().flatten(),
                Scope::MissedTick => None,
                _ if id.stage() == 0 => first_stage,
                _ => watermark::of_regrouped_lane(parts, lane, partitions),
            };
            let watermark = watermark.max(lane.clocks.watermark);
            let due =
                |clock, now: Option<Timestamp>| lane.next_timer(parts, clock).is_some_and(|timer| Some(timer) <= now);
            let takes_part = match scope {
                Scope::All => true,
                Scope::Given(given) => given.contains_key(id),
                Scope::MissedTick => due(Clock::Tick, Some(time)) && lane.clocks.time < Some(time),
                Scope::Active => {
                    let has_news =
                        watermark > lane.clocks.watermark && !parts.plan.graph.stages[id.stage()].regroups.is_empty();
                    lane.owes_a_batch || has_news || due(Clock::Batch, Some(time)) || due(Clock::Event, watermark)
                }
            };
            if takes_part || share.is_some() {
                runs.push(Run {
                    id: *id,
                    lane,
                    share: share.unwrap_or_default(),
                    clocks: Clocks { time: Some(time), watermark },
                });
            }
        }

        let lanes_in = |stage| {
            let of_stage = directory.iter().filter(|(_, source)| parts.plan.graph.sources[**source].stage == stage);
            of_stage.map(|(id, _)| parts.layout.lane(stage, id.number).number() + 1).max().unwrap_or(1)
        };
        let mut runs = threads.map(runs, |mut run| {
            run.operate(parts, threads, partitions, time, &lanes_in);
            run
        });
        if let Some(faults) = faults_of(runs.iter_mut().map(|run| &mut run.share.output))? {
            return Ok(Computed::Faults(faults));
        }

        let mut commit = Commit {
            time,
            lanes: Vec::new(),
            writes: Vec::new(),
            set_aside: std::mem::take(&mut self.set_aside),
            retried: Vec::new(),
        };
        for (lane, writes) in threads.map(runs, |run| run.seal(parts, threads)) {
            commit.lanes.extend(lane);
            commit.writes.extend(writes);
        }
        if commit.lanes.is_empty() && commit.writes.is_empty() {
            return Ok(Computed::Nothing);
        }
        Ok(Computed::Ready(commit))
    }

    /// Reports on the batch's commit, or on a piece of it.
    pub fn describe(&self, commit: &Commit) -> BatchReport {
        let mut report = self.report.clone();
        report.bytes = commit.lanes.iter().filter_map(|lane| self.bytes.get(&lane.history.lane)).sum();
        report.lanes = commit.lanes.iter().map(|lane| lane.history.clone()).collect();
        for write in &commit.writes {
            match write {
                Write::Rows(rows) => *report.rows.entry(rows.sink).or_default() += rows.len() as u64,
                Write::Parcel(parcel) => {
                    *report.parcel_bytes.entry(parcel.sink).or_default() += parcel.payload.len() as u64
                }
                Write::Custom(_) | Write::Effect(_) => {}
            }
        }
        report
    }
}

fn faults_of<'a>(outputs: impl Iterator<Item = &'a mut TaskOutput>) -> Result<Option<Vec<Fault>>> {
    let mut faults = Vec::new();
    for output in outputs {
        if let Some(error) = output.error.take() {
            return Err(error);
        }
        faults.append(&mut output.faults);
    }
    Ok(Some(faults).filter(|faults| !faults.is_empty()))
}

/// A lane that takes part in a batch.
struct Run<'a> {
    id: LaneId,
    lane: &'a mut Lane,
    share: Share,
    /// The lane's clocks after the batch.
    clocks: Clocks,
}

impl Run<'_> {
    fn operate(
        &mut self,
        parts: &Parts,
        threads: &Threads,
        partitions: &[Partition],
        time: Timestamp,
        lanes_in: &impl Fn(usize) -> i32,
    ) {
        let stage = &parts.plan.graph.stages[self.id.stage()];
        let range = |index: &usize| {
            let Partition { id, progress, .. } = &partitions[*index];
            let from = self.share.moves.get(index).map_or(progress, |moved| &moved.from).position.offset;
            OffsetRange { topic: id.topic.clone(), partition: id.number, from, until: progress.position.offset }
        };
        let ranges: Vec<_> = self.lane.partitions.iter().map(range).collect();
        let mut run = LaneRun {
            time,
            lane: self.id,
            watermark: self.clocks.watermark.unwrap_or(Timestamp::MIN),
            ranges: &ranges,
            shards: parts.layout.shards(self.id.stage()),
            stores: &mut self.lane.stores,
            threads,
            output: std::mem::take(&mut self.share.output),
        };
        for operator in &stage.operators {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| operator.run(&mut run))) {
                run.output.error = Some(Error::failed(format!("a step {}", panic_text(&*panic))));
            }
            // What follows a fault has seen the culprit, and might blame the innocent.
            if !run.output.is_sound() {
                break;
            }
        }
        if let Some(watermark) = self.clocks.watermark.filter(|new| Some(*new) > self.lane.clocks.watermark)
            && !stage.regroups.is_empty()
        {
            run.once(|task| watermark::announce(parts, self.id, lanes_in(self.id.stage()), watermark, task));
        }
        self.share.output = run.output;
    }

    fn seal(self, parts: &Parts, threads: &Threads) -> (Option<LaneCommit>, Vec<Write>) {
        let Self { id, lane, share, clocks } = self;
        let before = std::mem::replace(&mut lane.clocks, clocks);
        lane.owes_a_batch = false;
        let writes = share.output.writes;
        let changed = !share.moves.is_empty()
            || share.has_set_aside
            || clocks.watermark != before.watermark
            || writes.iter().any(|write| !matches!(write, Write::Effect(_)))
            || lane.stores_mut().any(|store| store.has_changed());
        if !changed {
            return (None, writes);
        }
        let mut state = Vec::new();
        for (store, (_, spec)) in lane.stores.iter_mut().zip(&parts.plan.graph.states) {
            state.extend(store.iter_mut().flat_map(|store| store.seal(threads)).map(|blob| (spec.name.clone(), blob)));
        }
        let history =
            LaneHistory { lane: id, before, watermark: clocks.watermark, ranges: share.moves.into_values().collect() };
        (Some(LaneCommit { history, token: Token::nil(), next_token: Token::new_v4(), state }), writes)
    }
}
