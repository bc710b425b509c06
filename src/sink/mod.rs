//! A job's outputs, and what each promises.

pub(crate) mod directory;
pub(crate) mod messages;
pub(crate) mod table;

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::PgConnection;

pub(crate) use messages::{Message, Messages};
pub(crate) use table::{Rows, TableSink};

use crate::Result;
use crate::engine::{LaneId, SinkId};

pub(crate) struct Sink {
    pub name: String,
    pub kind: SinkKind,
}

pub(crate) enum SinkKind {
    /// Takes [`Rows`].
    Table(Arc<TableSink>),
    /// Takes [`Custom`] writes.
    Custom,
    /// Takes parcels of [`Messages`].
    Kafka { topic: String },
    /// Like `Kafka`, for a topic of our own between two stages.
    Regroup { topic: String },
    /// Takes parcels made by [`Parcel::file`]. Every file goes directly into `directory`.
    Files { directory: PathBuf },
    /// Takes [`Effect`]s.
    Effect,
}

impl Sink {
    pub fn new(name: impl Into<String>, kind: SinkKind) -> Self {
        Self { name: name.into(), kind }
    }

    pub fn uses_outbox(&self) -> bool {
        matches!(self.kind, SinkKind::Kafka { .. } | SinkKind::Regroup { .. } | SinkKind::Files { .. })
    }

    pub fn regroup(name: &str, topic: &str) -> Self {
        Self::new(name, SinkKind::Regroup { topic: topic.into() })
    }
}

/// User code for the open transaction. It gets the batch's id.
pub(crate) type CustomCode =
    Box<dyn for<'c> FnOnce(&'c mut PgConnection, i64) -> BoxFuture<'c, Result<(), BoxError>> + Send>;

/// Any error of user code.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An error that is a `sqlx::Error`, or has one as its source, is classified by its SQLSTATE.
/// Any other stops the job. The ledger in memory drops these writes.
pub(crate) struct Custom {
    pub sink: SinkId,
    pub code: CustomCode,
}

/// Runs on the committing thread, outside any async runtime, before the transaction begins and in
/// the order of the batches. An `Unavailable` error is retried with the batch; others stop the job.
pub(crate) struct Effect {
    pub sink: SinkId,
    pub code: Box<dyn FnOnce() -> Result<()> + Send>,
}

/// One row of the outbox.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Parcel {
    pub sink: SinkId,
    pub lane: LaneId,
    /// The topic, or the file's name.
    pub address: String,
    pub payload: Vec<u8>,
}

impl Parcel {
    /// A whole file. Its name must be fixed by the batch's time and the lane.
    pub fn file(sink: SinkId, lane: LaneId, name: String, contents: Vec<u8>) -> Self {
        Self { sink, lane, address: name, payload: contents }
    }
}
