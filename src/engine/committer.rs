//! Commits one batch while the next is computed.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;

use super::{BatchReport, Commit, CommitError, Parts, Write};
use crate::error::panic_text;
use crate::{Error, Result};

type Job = (Commit, BatchReport);
type Outcome = Result<BatchReport, CommitError>;

enum Place {
    Thread {
        jobs: SyncSender<Job>,
        outcomes: Receiver<Outcome>,
    },
    /// The commit happens when its outcome is asked for, which overlaps batches without a thread.
    Deferred(Option<Box<Job>>),
}

/// Holds at most one commit at a time.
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
        spawned.map_err(|error| Error::failed(format!("cannot start a thread: {error}")))?;
        Ok(committer)
    }

    pub fn is_outstanding(&self) -> bool {
        self.outstanding
    }

    /// Whether [`Committer::wait`] would return without waiting for another thread.
    pub fn has_finished(&self) -> bool {
        self.outstanding && matches!(self.place, Place::Thread { .. }) && !self.busy.load(Ordering::Acquire)
    }

    pub fn submit(&mut self, commit: Commit, report: BatchReport) {
        assert!(!self.outstanding, "a batch commits only after the one before it");
        self.outstanding = true;
        match &mut self.place {
            Place::Deferred(slot) => *slot = Some(Box::new((commit, report))),
            Place::Thread { jobs, .. } => {
                self.busy.store(true, Ordering::Release);
                // If the thread is gone, `wait` says so.
                let _ = jobs.send((commit, report));
            }
        }
    }

    /// The outcome of the outstanding commit, if there is one.
    pub fn wait(&mut self) -> Option<Outcome> {
        if !std::mem::take(&mut self.outstanding) {
            return None;
        }
        match &mut self.place {
            Place::Deferred(slot) => slot.take().map(|job| commit(&self.parts, *job)),
            Place::Thread { outcomes, .. } => {
                Some(outcomes.recv().unwrap_or_else(|_| Err(Error::failed("the committing thread has ended").into())))
            }
        }
    }
}

fn commit(parts: &Parts, (commit, mut report): Job) -> Outcome {
    let started = Instant::now();
    let outcome = catch_unwind(AssertUnwindSafe(|| run_effects_and_commit(parts, commit)));
    let mut facts = parts.shared.facts.lock();
    facts.effects_since = None;
    let panicked =
        |panic: Box<_>| Error::failed(format!("an output {}; nothing of the batch was committed", panic_text(&*panic)));
    let Some(id) = outcome.map_err(panicked)?? else { return Ok(report) };

    (report.id, report.committing) = (id, started.elapsed());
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
    tracing::debug!(batch = id, records, reading_us, computing_us, committing_us, "committed");
    parts.shared.announce(&report);
    Ok(report)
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
