//! Commits one batch while the next is computed.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;

use super::{BatchReport, Commit, CommitError, Parts, Write};
use crate::error::panic_text;
use crate::{Error, Result};

/// A batch, whole or in pieces that have no lane in common.
type Job = Vec<(BatchReport, Commit)>;
/// How each piece ended.
type Outcome = Vec<Result<BatchReport, CommitError>>;

enum Place {
    Thread {
        jobs: SyncSender<Job>,
        outcomes: Receiver<Outcome>,
    },
    /// The commit happens when its outcome is asked for, which overlaps batches without a thread.
    Deferred(Option<Job>),
}

/// Holds at most one batch at a time.
pub(super) struct Committer {
    parts: Arc<Parts>,
    place: Place,
    outstanding: bool,
    /// Set from when a commit is handed over until it has an outcome.
    pub busy: Arc<AtomicBool>,
}

impl Committer {
    pub fn deferred(parts: Arc<Parts>) -> Self {
        Self { parts, place: Place::Deferred(None), outstanding: false, busy: Arc::default() }
    }

    pub fn threaded(parts: Arc<Parts>) -> Result<Self> {
        let ((jobs, inbox), (outbox, outcomes)) = (sync_channel::<Job>(1), sync_channel(1));
        let committer = Self { place: Place::Thread { jobs, outcomes }, ..Self::deferred(parts.clone()) };
        let busy = committer.busy.clone();
        let work = move || {
            for job in inbox {
                let outcome = commit(&parts, job);
                // Cleared first, because the loop may hand over the next commit at once.
                busy.store(false, Ordering::Release);
                let _ = outbox.send(outcome);
                parts.shared.wake.ring();
            }
        };
        let spawned = std::thread::Builder::new().name("committer".into()).spawn(work);
        spawned.map_err(no_thread)?;
        Ok(committer)
    }

    pub fn is_outstanding(&self) -> bool {
        self.outstanding
    }

    /// Whether [`Committer::wait`] would return without waiting for another thread.
    pub fn has_finished(&self) -> bool {
        self.outstanding && matches!(self.place, Place::Thread { .. }) && !self.busy.load(Ordering::Acquire)
    }

    pub fn submit(&mut self, job: Job) {
        assert!(!self.outstanding, "a batch commits only after the one before it");
        self.outstanding = true;
        match &mut self.place {
            Place::Deferred(slot) => *slot = Some(job),
            Place::Thread { jobs, .. } => {
                self.busy.store(true, Ordering::Release);
                // If the thread is gone, `wait` says so.
                let _ = jobs.send(job);
            }
        }
    }

    /// The outcome of the outstanding commit, if there is one.
    pub fn wait(&mut self) -> Option<Outcome> {
        if !std::mem::take(&mut self.outstanding) {
            return None;
        }
        match &mut self.place {
            Place::Deferred(slot) => slot.take().map(|job| commit(&self.parts, job)),
            Place::Thread { outcomes, .. } => Some(
                outcomes.recv().unwrap_or_else(|_| vec![Err(Error::failed("the committing thread has ended").into())]),
            ),
        }
    }
}

fn no_thread(error: std::io::Error) -> Error {
    Error::failed(format!("cannot start a thread: {error}"))
}

/// Commits the pieces side by side, and returns only when each has an outcome.
fn commit(parts: &Parts, job: Job) -> Outcome {
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let mut pieces = job.into_iter();
        let own = pieces.next();
        let start = |piece| {
            std::thread::Builder::new().name("committer".into()).spawn_scoped(scope, move || commit_piece(parts, piece))
        };
        let others: Vec<_> = pieces.map(start).collect();
        let own = own.map(|piece| commit_piece(parts, piece));
        let others = others.into_iter().map(|thread| thread.map_err(no_thread)?.join().map_err(panicked)?);
        own.into_iter().chain(others).collect()
    });
    let mut committed: Vec<_> = outcomes.iter().flatten().filter(|report| !report.lanes.is_empty()).collect();
    committed.sort_by_key(|report| report.id);
    committed.into_iter().for_each(|report| publish(parts, report));
    outcomes
}

fn panicked(panic: Box<dyn Any + Send>) -> Error {
    Error::failed(format!("an output {}; nothing of the batch was committed", panic_text(&*panic)))
}

fn commit_piece(parts: &Parts, (report, commit): (BatchReport, Commit)) -> Result<BatchReport, CommitError> {
    let started = Instant::now();
    let outcome = catch_unwind(AssertUnwindSafe(|| run_effects_and_commit(parts, commit)));
    parts.shared.facts.lock().effects_since = None;
    let id = outcome.map_err(panicked)??.unwrap_or(report.id);
    Ok(BatchReport { id, committing: started.elapsed(), ..report })
}

fn publish(parts: &Parts, report: &BatchReport) {
    let mut facts = parts.shared.facts.lock();
    for range in report.lanes.iter().flat_map(|lane| &lane.ranges) {
        if let Some(position) = facts.committed.get_mut(&range.partition) {
            position.clone_from(&range.until.position);
        }
    }
    parts.logs.iter().for_each(|log| log.committed(&facts.committed));
    drop(facts);
    let records: u64 = report.lanes.iter().flat_map(|lane| &lane.ranges).map(|range| range.records).sum();
    let [reading_us, computing_us, committing_us] =
        [report.reading, report.computing, report.committing].map(|phase| phase.as_micros() as u64);
    tracing::debug!(batch = report.id, records, reading_us, computing_us, committing_us, "committed");
    parts.shared.announce(report);
}

/// Returns the batch's id, or `None` if it had only effects and so changed no lane.
fn run_effects_and_commit(parts: &Parts, mut commit: Commit) -> Result<Option<i64>, CommitError> {
    if commit.lanes.iter().any(|lane| !lane.history.ranges.is_empty()) {
        parts.logs.iter().try_for_each(|log| log.confirm_identity())?;
    }
    for write in commit.writes.extract_if(.., |write| matches!(write, Write::Effect(_))) {
        if let (Write::Effect(effect), true) = (write, parts.runs_effects) {
            let name = &parts.plan.graph.sinks[effect.sink.0].name;
            parts.shared.facts.lock().effects_since = Some(Instant::now());
            (effect.code)().map_err(|error| error.context(format_args!("output {name}")))?;
            parts.shared.facts.lock().effects_since = None;
        }
    }
    if commit.lanes.is_empty() { Ok(None) } else { parts.ledger.commit(commit).map(Some) }
}
