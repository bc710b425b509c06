//! What the engine needs of a ledger. Postgres, memory and a Kafka group each provide it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Cause, Fault, LaneId, Position, Write};
use crate::record::{OwnedRecord, PartitionId};
use crate::state::Blob;
use crate::{Error, Result, Timestamp};

/// Stands for all that a lane has committed, and for who may commit next. Every claim and every
/// commit replaces it with a random one, because a failover can issue a counter's value twice.
pub(crate) type Token = uuid::Uuid;

/// How far a job has come in one partition.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    #[serde(flatten)]
    pub position: Position,
    /// The newest event time read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newest: Option<Timestamp>,
    /// Whether it has stopped holding windows open.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub idle: bool,
    /// In a regroup topic: the last watermark from each lane of the stage before, by number.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub upstream: Vec<Option<Timestamp>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct StoredPartition {
    pub id: PartitionId,
    pub stage: usize,
    pub identity: Option<String>,
    pub progress: Progress,
}

/// A lane's clocks after a batch. Both are absent before the first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Clocks {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watermark: Option<Timestamp>,
}

/// One partition's part in a batch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Move {
    #[serde(flatten)]
    pub partition: PartitionId,
    pub from: Progress,
    pub until: Progress,
    pub records: u64,
}

/// One lane's part in a batch: all that replaying it or taking it back needs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LaneHistory {
    pub lane: LaneId,
    pub before: Clocks,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watermark: Option<Timestamp>,
    pub ranges: Vec<Move>,
}

pub(crate) struct LaneCommit {
    pub history: LaneHistory,
    /// The commit fails unless the lane still has this token.
    pub token: Token,
    pub next_token: Token,
    /// Each blob with its state's name.
    pub state: Vec<(String, Blob)>,
}

/// A record that a batch stores instead of processing it.
#[derive(Debug, Clone)]
pub(crate) struct SetAside {
    pub partition: PartitionId,
    pub record: OwnedRecord,
    pub cause: Cause,
    pub reason: String,
}

/// Everything that takes effect together, or not at all.
pub(crate) struct Commit {
    pub time: Timestamp,
    pub lanes: Vec<LaneCommit>,
    pub writes: Vec<Write>,
    pub set_aside: Vec<SetAside>,
    /// The dead letters that this batch has processed again.
    pub retried: Vec<i64>,
}

pub(crate) enum CommitError {
    /// Nothing was committed, because tables refuse these records' rows.
    Refused(Vec<Fault>),
    /// The commit may or may not have happened. The lanes' tokens tell.
    Other(Error),
}

impl From<Error> for CommitError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

pub(crate) struct ClaimedLane {
    pub lane: LaneId,
    /// The token that the claim replaced.
    pub found: Token,
    pub token: Token,
    pub clocks: Clocks,
}

pub(crate) struct Claim {
    pub lanes: Vec<ClaimedLane>,
    /// Read after the claim. Includes at least the claimed lanes' partitions.
    pub partitions: Vec<StoredPartition>,
}

/// What a job has begun to read.
#[derive(Default)]
pub(crate) struct Started {
    pub sources: BTreeSet<String>,
    pub partitions: Vec<StoredPartition>,
}

/// What other instances have done, as of a moment ago.
#[derive(Debug, Clone, Default)]
pub(crate) struct View {
    pub tokens: BTreeMap<LaneId, Token>,
    pub progress: BTreeMap<PartitionId, Progress>,
    pub outbox_bytes: u64,
}

/// One job's ledger. Every call returns within a bounded time.
pub(crate) trait Ledger: Send + Sync {
    fn started(&self) -> Result<Started>;

    /// Stores, together, that these sources have begun and where these partitions begin.
    /// A partition that is already stored is left alone.
    fn start(&self, sources: &[String], partitions: &[StoredPartition]) -> Result<()>;

    /// Takes lanes over, creating them if need be. When it returns, no earlier token can commit.
    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim>;

    /// For each shard, its last snapshot and the deltas since, oldest first. Fails unless the lane
    /// still has `token`, which a failover could otherwise bring back beside a later owner's state.
    fn state(&self, lane: LaneId, token: Token, name: &str) -> Result<Vec<Blob>>;

    /// Returns the batch's id.
    fn commit(&self, commit: Commit) -> Result<i64, CommitError>;

    fn view(&self) -> Result<View>;
}
