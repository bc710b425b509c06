//! What happened in a run, by which the tests know that every fault was tried.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::faults::{Call, Fault, Side};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Happening {
    Fault(Fault, Side, Call),
    Started,
    Killed,
    Rebalance,
    /// An instance does not hear of a rebalance, and goes on with its old lanes.
    StaleOwner,
    Committed,
    Fenced,
    Refused,
    /// A commit is given up on while it is still on its way.
    CommitDelayed,
    /// It arrives later, and is taken.
    DelayedCommitTaken,
    DelayedCommitFenced,
    OffsetGap,
    PartitionAdded,
    /// The database forgets its last commits.
    Failover,
    Rewind,
    /// After a failover, the job stops rather than deliver messages twice.
    StoppedForItsOutbox,
}

impl Happening {
    pub const OTHERS: [Self; 15] = [
        Self::Started,
        Self::Killed,
        Self::Rebalance,
        Self::StaleOwner,
        Self::Committed,
        Self::Fenced,
        Self::Refused,
        Self::CommitDelayed,
        Self::DelayedCommitTaken,
        Self::DelayedCommitFenced,
        Self::OffsetGap,
        Self::PartitionAdded,
        Self::Failover,
        Self::Rewind,
        Self::StoppedForItsOutbox,
    ];
}

/// How often each thing happened, and a digest of their order.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    counts: BTreeMap<Happening, u64>,
    digest: u64,
}

impl Tally {
    pub fn note(&mut self, what: Happening, instance: usize) {
        let mut hasher = DefaultHasher::new();
        (self.digest, what, instance).hash(&mut hasher);
        self.digest = hasher.finish();
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn count(&self, what: Happening) -> u64 {
        self.counts.get(&what).copied().unwrap_or(0)
    }

    pub fn add(&mut self, other: Self) {
        other.counts.into_iter().for_each(|(what, count)| *self.counts.entry(what).or_default() += count);
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for fault in Fault::ALL {
            let own = self.counts.iter().filter(|(what, _)| matches!(what, Happening::Fault(own, ..) if *own == fault));
            write!(f, "\n  {fault:?} {}", own.map(|(_, count)| count).sum::<u64>())?;
        }
        Happening::OTHERS.iter().try_for_each(|what| write!(f, "\n  {what:?} {}", self.count(*what)))
    }
}
