//! Deliberate breaches of the protocol, which show that the simulation can fail. They wrap the
//! ledger, so the engine holds no switch for them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::faults::Faulty;
use crate::Result;
use crate::engine::{
    Claim, Commit, CommitError, LaneCommit, LaneHistory, LaneId, Ledger, Started, StoredPartition, Token, View,
};
use crate::memory::MemoryLedger;
use crate::state::Blob;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mutation {
    /// A commit is taken whatever its lanes' tokens are. Its offsets are still compared.
    NoFence,
    /// Results and state commit first, and offsets in a second transaction.
    OffsetsApart,
    /// After a failed commit, the engine keeps that batch's changes to its state.
    KeepMemory,
}

pub(super) struct Mutant {
    mutation: Mutation,
    ledger: Arc<Faulty<MemoryLedger>>,
    /// The tokens that failed commits would have left.
    failed: Mutex<BTreeMap<LaneId, Token>>,
}

impl Mutant {
    pub fn new(mutation: Mutation, ledger: Arc<Faulty<MemoryLedger>>) -> Self {
        Self { mutation, ledger, failed: Mutex::default() }
    }
}

impl Ledger for Mutant {
    fn started(&self) -> Result<Started> {
        self.ledger.started()
    }

    fn start(&self, sources: &[String], partitions: &[StoredPartition]) -> Result<()> {
        self.ledger.start(sources, partitions)
    }

    /// A claim that finds a commit's token tells the engine to keep what that batch did.
    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim> {
        let mut claim = self.ledger.claim(lanes)?;
        for claimed in &mut claim.lanes {
            claimed.found = self.failed.lock().remove(&claimed.lane).unwrap_or(claimed.found);
        }
        Ok(claim)
    }

    fn state(&self, lane: LaneId, token: Token, name: &str) -> Result<Vec<Blob>> {
        self.ledger.state(lane, token, name)
    }

    fn commit(&self, mut commit: Commit) -> Result<i64, CommitError> {
        match self.mutation {
            Mutation::NoFence => {
                let tokens = self.ledger.inner.view()?.tokens;
                for lane in &mut commit.lanes {
                    lane.token = tokens.get(&lane.history.lane).copied().unwrap_or(lane.token);
                }
                self.ledger.commit(commit)
            }
            Mutation::OffsetsApart => {
                let split = |lane: &mut LaneCommit| {
                    let history =
                        LaneHistory { ranges: std::mem::take(&mut lane.history.ranges), ..lane.history.clone() };
                    LaneCommit { history, token: lane.next_token, next_token: lane.next_token, state: Vec::new() }
                };
                let (time, lanes) = (commit.time, commit.lanes.iter_mut().map(split).collect());
                self.ledger.commit(commit)?;
                self.ledger.commit(Commit { time, lanes, writes: vec![], set_aside: vec![], retried: vec![] })
            }
            Mutation::KeepMemory => {
                let tokens: Vec<_> = commit.lanes.iter().map(|lane| (lane.history.lane, lane.next_token)).collect();
                self.ledger.commit(commit).inspect_err(|_| self.failed.lock().extend(tokens))
            }
        }
    }

    fn view(&self) -> Result<View> {
        self.ledger.view()
    }
}
