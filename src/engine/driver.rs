//! The batch loop, as a state machine that a runner, a test or a simulation steps.
//!
//! Memory is ahead of the ledger by at most two batches: one that is committing, and one that is
//! being computed. After any error the engine trusts neither. It claims its lanes again, which
//! settles what the ledger holds, undoes the rest, and reopens its readers at the stored offsets.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use super::batch::{Batch, Computed, Scope};
use super::committer::Committer;
use super::holdings::Holdings;
use super::intake::{Bounds, Cut, Intake, Request};
use super::rejects::Rejects;
use super::split::split;
use super::trigger::{Due, Trigger};
use super::{Activity, Cause, CommitError, LaneId, News, Parts, Threads, View};
use crate::record::PartitionId;
use crate::{Error, Result, Timestamp};

/// Reading pauses while the outbox is larger.
const MAX_OUTBOX_BYTES: u64 = 256 << 20;
/// After a failed commit this many are left whole, since Postgres may have had no more connections to give.
const UNSPLIT_AFTER_FAILURE: u32 = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// Step again at once.
    Worked,
    /// Nothing is to be done before the wake is rung, or before this time.
    Idle(Option<Timestamp>),
}

pub(crate) struct Engine {
    pub(super) parts: Arc<Parts>,
    pub(super) threads: Threads,
    pub(super) held: Holdings,
    pub(super) intake: Option<Intake>,
    pub(super) rejects: Rejects,
    /// Whether memory may differ from the ledger by more than the outstanding commit.
    pub(super) in_doubt: bool,
    committer: Committer,
    /// The lanes of the outstanding commit.
    committing: Vec<LaneId>,
    /// How many commits are still to be left whole.
    unsplit: u32,
    trigger: Trigger,
    /// Offsets at which reading ends for good.
    ends: Bounds,
    /// When each lookup was loaded.
    lookups: BTreeMap<usize, Timestamp>,
}

impl Engine {
    /// An engine with threads of its own.
    pub fn threaded(parts: Arc<Parts>) -> Result<Self> {
        Ok(Self::new(Threads::pool(parts.plan.settings.workers)?, Committer::threaded(parts.clone())?, parts))
    }

    /// An engine that does everything within [`Engine::step`], repeatably.
    pub fn inline(parts: Arc<Parts>) -> Self {
        Self::new(Threads::inline(), Committer::deferred(parts.clone()), parts)
    }

    fn new(threads: Threads, committer: Committer, parts: Arc<Parts>) -> Self {
        Self {
            trigger: Trigger::new(parts.plan.settings.interval, (parts.clock)()),
            parts,
            threads,
            held: Holdings::default(),
            intake: None,
            rejects: Rejects::default(),
            in_doubt: true,
            committer,
            committing: Vec::new(),
            unsplit: 0,
            ends: Bounds::new(),
            lookups: BTreeMap::new(),
        }
    }

    /// Reads these partitions no further than the given offsets.
    pub fn end_at(&mut self, ends: Bounds) {
        self.ends.extend(ends);
    }

    /// Whether a held partition's reader has said that it has no more.
    pub fn is_caught_up(&self, id: &PartitionId) -> bool {
        self.held.partitions.iter().any(|partition| partition.id == *id && partition.caught_up)
    }

    /// Whether all that has been computed is known to be in the ledger.
    pub fn is_settled(&self) -> bool {
        !self.in_doubt && !self.committer.is_outstanding()
    }

    /// Whether a lane is still to run its first batch.
    pub fn owes_a_batch(&self) -> bool {
        self.held.lanes.values().any(|lane| lane.owes_a_batch)
    }

    /// Runs at most one batch. After an error that passes, back off and step again.
    pub fn step(&mut self) -> Result<Step> {
        self.doubt_on_error(|engine| engine.try_step(false))
    }

    /// Runs a batch now, whatever the interval, and commits it. Returns whether it read anything.
    pub fn drain(&mut self) -> Result<bool> {
        self.doubt_on_error(|engine| {
            let before = engine.parts.shared.facts.lock().committed.clone();
            let settled = engine.is_settled();
            engine.try_step(true)?;
            engine.settle()?;
            Ok(!settled || engine.in_doubt || before != engine.parts.shared.facts.lock().committed)
        })
    }

    /// Waits for the outstanding commit.
    pub fn finish(&mut self) -> Result<()> {
        self.doubt_on_error(Self::settle)
    }

    pub(super) fn doubt_on_error<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = work(self);
        self.parts.shared.facts.lock().computing_since = None;
        self.in_doubt |= result.is_err();
        result
    }

    fn try_step(&mut self, hurry: bool) -> Result<Step> {
        if self.committer.has_finished() {
            self.settle()?;
        }
        let news = self.parts.shared.news();
        if let Some(failure) = news.failure {
            return Err(failure);
        }
        let Some(assigned) = &news.assigned else { return Ok(Step::Idle(None)) };
        if self.in_doubt || *assigned != self.held.assigned || news.directory != self.held.directory {
            self.reconcile(assigned.clone())?;
            let opened = Intake::open(&self.parts, &self.held, self.threads.count(), &self.ends);
            self.intake = Some(opened.or_else(|error| self.fail_if_owner(error))?);
            return Ok(Step::Worked);
        }
        if let Some((asked, view)) = &news.view {
            self.check_ownership(*asked, view)?;
        }
        if self.held.lanes.is_empty() {
            return self.rest(Activity::Standby, None);
        }
        if news.view.as_ref().is_some_and(|(_, view)| view.outbox_bytes > MAX_OUTBOX_BYTES) {
            return self.rest(Activity::Throttled, None);
        }

        let now = (self.parts.clock)();
        let (time, scope) = match self.trigger.due(&self.parts, &self.held, now, hurry) {
            Due::Batch { time, scope } => (time, scope),
            Due::NotBefore(time) => return self.rest(Activity::Running, Some(time)),
        };
        self.load_lookups()?;
        let mut batch = Batch::new(time);
        batch.report.delay = now.since(time);
        if !matches!(scope, Scope::MissedTick) {
            let (busy, ends) = (self.committer.busy.clone(), std::mem::take(&mut self.ends));
            let read = self.read(
                &mut batch,
                &ends,
                &ends,
                Cut::Limits { deadline: self.trigger.reading_deadline(), busy: &busy },
            );
            self.ends = ends;
            read.or_else(|error| self.fail_if_owner(error))?;
            batch.note_idle_partitions(&self.parts, &mut self.held, &news);
            let (rejects, example) = batch.rejects();
            self.rejects.check_rate(&self.parts, batch.records, rejects, example)?;
        }
        if self.compute_and_submit(batch, &news, scope, Vec::new())? || !self.trigger.is_continuous() {
            return Ok(Step::Worked);
        }
        self.rest(Activity::Running, self.trigger.next_timer(&self.parts, &self.held))
    }

    fn check_ownership(&self, asked: u64, view: &View) -> Result<()> {
        self.held.disagrees_with(asked, view).map_or(Ok(()), |lane| {
            Err(Error::fenced(format!("lane {lane} has been taken over, or the ledger has lost commits")))
        })
    }

    /// Lets a reader's error stop the job only if the lanes are still ours. A stale owner may miss
    /// records that were rightly deleted after its successor had read them.
    fn fail_if_owner<T>(&mut self, error: Error) -> Result<T> {
        if !error.passes() {
            self.settle()?;
            let asked = self.parts.shared.moment();
            self.check_ownership(asked, &self.parts.ledger.view()?)?;
        }
        Err(error)
    }

    /// With nothing to compute, there is time to see the outstanding commit through.
    fn rest(&mut self, activity: Activity, until: Option<Timestamp>) -> Result<Step> {
        if self.committer.is_outstanding() {
            self.settle()?;
            return Ok(Step::Worked);
        }
        self.parts.shared.facts.lock().activity = activity;
        Ok(Step::Idle(until))
    }

    pub(super) fn reconcile(&mut self, assigned: Arc<BTreeSet<LaneId>>) -> Result<()> {
        self.intake = None;
        self.settle()?;
        self.rejects.undo();
        let doubted = std::mem::replace(&mut self.in_doubt, true);
        if assigned != self.held.assigned {
            let mut facts = self.parts.shared.facts.lock();
            facts.activity = Activity::Restoring;
            facts.rebalances += 1;
        }
        if doubted {
            self.parts.discover(true)?;
        }
        let before: BTreeSet<_> = self.held.lanes.keys().copied().collect();
        self.held.reconcile(&self.parts, &self.threads, assigned)?;
        if before != *self.held.assigned {
            let lanes: Vec<_> = self.held.lanes.keys().map(LaneId::to_string).collect();
            tracing::info!(lanes = lanes.join(","), "holding {} lane(s)", lanes.len());
        }
        self.in_doubt = false;
        Ok(())
    }

    pub(super) fn load_lookups(&mut self) -> Result<()> {
        let now = (self.parts.clock)();
        for (index, lookup) in self.parts.plan.graph.lookups.iter().enumerate() {
            let fresh = |loaded: &Timestamp| lookup.refresh().is_none_or(|refresh| now < *loaded + refresh);
            if !self.lookups.get(&index).is_some_and(fresh) {
                lookup
                    .load(self.parts.database.as_ref())
                    .map_err(|error| error.context(format_args!("lookup {}", lookup.name())))?;
                self.lookups.insert(index, now);
            }
        }
        Ok(())
    }

    /// Partitions that have reached `ends` get no reader.
    pub(super) fn read(&mut self, batch: &mut Batch, bounds: &Bounds, ends: &Bounds, cut: Cut<'_>) -> Result<()> {
        let started = Instant::now();
        let intake = match self.intake.take().filter(|intake| !intake.is_spent()) {
            Some(intake) => intake,
            None => Intake::open(&self.parts, &self.held, self.threads.count(), ends)?,
        };
        self.parts.shared.facts.lock().computing_since = Some(started);
        let request =
            Request { parts: &self.parts, held: &self.held, rejects: &self.rejects, time: batch.time, bounds, cut };
        for (index, harvest) in self.intake.insert(intake).read(&request, &self.threads)? {
            batch.add(index, &mut self.held.partitions[index], harvest);
        }
        batch.report.reading = started.elapsed();
        Ok(())
    }

    /// Returns whether the batch did anything. If it leaves the engine in doubt, it was dropped.
    pub(super) fn compute_and_submit(
        &mut self,
        mut batch: Batch,
        news: &News,
        scope: Scope<'_>,
        retried: Vec<i64>,
    ) -> Result<bool> {
        let started = Instant::now();
        self.parts.shared.facts.lock().computing_since.get_or_insert(started);
        let computed = batch.compute(&self.parts, &self.threads, &mut self.held, news, scope)?;
        self.parts.shared.facts.lock().computing_since = None;
        batch.report.computing = started.elapsed();
        let mut commit = match computed {
            Computed::Nothing => return Ok(false),
            Computed::Ready(commit) => commit,
            Computed::Faults(faults) => {
                // If the batch before was refused, this one has seen its culprits and proves nothing.
                self.settle()?;
                if !std::mem::replace(&mut self.in_doubt, true) {
                    self.rejects.blame(&self.parts, &self.held.keys, faults, Cause::Failed)?;
                }
                return Ok(true);
            }
        };
        self.check_state_limit()?;
        self.settle()?;
        if self.in_doubt {
            return Ok(true);
        }
        for lane in &mut commit.lanes {
            let held = self.held.lanes.get_mut(&lane.history.lane).expect("a batch runs only held lanes");
            (lane.token, held.pending) = (held.token, Some(lane.next_token));
        }
        self.committing = commit.lanes.iter().map(|lane| lane.history.lane).collect();
        commit.retried = retried;
        // A scripted batch must stay the one batch that it stands for.
        let is_whole = matches!(scope, Scope::Given(_)) || self.unsplit > 0;
        self.unsplit = self.unsplit.saturating_sub(1);
        let pieces = split(commit, &self.parts.plan, if is_whole { 1 } else { self.threads.count() });
        self.committer.submit(pieces.into_iter().map(|piece| (batch.describe(&piece), piece)).collect());
        Ok(true)
    }

    /// Takes the outcome of the outstanding commit, waiting for it if need be.
    pub(super) fn settle(&mut self) -> Result<()> {
        let Some(pieces) = self.committer.wait() else { return Ok(()) };
        pieces.iter().flatten().for_each(|report| self.rejects.count_commit(report));
        // If one piece has failed, the next claim tells which lanes have committed.
        match pieces.into_iter().collect::<Result<Vec<_>, _>>() {
            Err(CommitError::Other(error)) => {
                self.unsplit = UNSPLIT_AFTER_FAILURE;
                Err(error)
            }
            Err(CommitError::Refused(faults)) => {
                self.in_doubt = true;
                self.rejects.blame(&self.parts, &self.held.keys, faults, Cause::Refused)
            }
            Ok(reports) => {
                let moment = self.parts.shared.moment();
                for id in self.committing.drain(..) {
                    self.held.lanes.entry(id).and_modify(|lane| lane.confirm(moment));
                }
                for range in reports
                    .iter()
                    .flat_map(|report| &report.lanes)
                    .flat_map(|lane| &lane.ranges)
                    .filter(|range| range.until.position.offset > range.from.position.offset)
                {
                    if let Some(key) = self.held.keys.get_index_of(&range.partition) {
                        self.rejects.forget_before(key as u32, range.until.position.offset);
                    }
                }
                self.parts.shared.facts.lock().activity = Activity::Running;
                Ok(())
            }
        }
    }

    fn check_state_limit(&self) -> Result<()> {
        let sizes = self.held.state_sizes(&self.parts);
        let (total, limit) = (sizes.iter().map(|size| size.bytes).sum::<u64>(), self.parts.plan.settings.state_limit);
        if let Some(largest) = sizes.iter().max_by_key(|size| size.bytes).filter(|_| total > limit) {
            return Err(Error::failed(format!(
                "the job's state takes {}, above its limit of {}; the largest is {:?}, with {} keys. Nothing of this batch \
                 was committed. Raise state.max_size (in Rust, Job::state_limit), or let old keys expire",
                bytesize::ByteSize(total),
                bytesize::ByteSize(limit),
                largest.name,
                largest.keys
            )));
        }
        self.parts.shared.facts.lock().states = sizes;
        Ok(())
    }
}
