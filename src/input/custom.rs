//! A user's own source.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{OnePartition, offer};
use crate::engine::{Position, Reader, Receiver, Wake};
use crate::error::panic_text;
use crate::record::{OwnedRecord, PartitionId};
use crate::{BoxError, Error, Result};

/// An input of your own, for [`Job::custom`](crate::Job::custom).
///
/// Each record has a cursor, which commits with the batch. If reading from a cursor yields all the
/// records after it, also in a later process, then each takes effect exactly once.
///
/// ```
/// use onceflow::{BoxError, CustomRecord, CustomSource};
///
/// struct Numbers;
///
/// impl CustomSource for Numbers {
///     fn read(&self, after: Option<&str>) -> Result<Vec<CustomRecord>, BoxError> {
///         let last: u32 = after.map_or(Ok(0), str::parse)?;
///         Ok((last + 1..=5000).take(1000).map(|n| CustomRecord::new(n.to_string(), n.to_string())).collect())
///     }
/// }
/// ```
pub trait CustomSource: Send + Sync + 'static {
    /// The next few thousand records at most, after a cursor or from the start. Return none rather
    /// than wait: it is called again soon. An error is retried with backoff, and a panic stops the job.
    fn read(&self, after: Option<&str>) -> Result<Vec<CustomRecord>, BoxError>;

    /// Everything up to this cursor has taken effect, and will not be asked for again. It must not block.
    fn committed(&self, _cursor: &str) {}
}

/// One record of a [`CustomSource`].
#[derive(Debug, Clone)]
pub struct CustomRecord {
    record: OwnedRecord,
    cursor: Arc<str>,
}

impl CustomRecord {
    /// A record, and the cursor from which reading goes on after it.
    pub fn new(value: impl Into<Vec<u8>>, cursor: impl Into<String>) -> Self {
        Self {
            record: OwnedRecord { value: Some(value.into()), ..OwnedRecord::default() },
            cursor: cursor.into().into(),
        }
    }

    /// Sets the record's key.
    #[must_use]
    pub fn key(mut self, key: impl Into<Vec<u8>>) -> Self {
        self.record.key = Some(key.into());
        self
    }
}

#[derive(Clone)]
pub(super) struct Custom {
    id: PartitionId,
    source: Arc<dyn CustomSource>,
}

impl Custom {
    pub fn new(name: &str, source: impl CustomSource) -> Self {
        Self { id: PartitionId::new(name, 0), source: Arc::new(source) }
    }

    fn read(&self, after: Option<&str>) -> Result<Vec<CustomRecord>> {
        let records = match catch_unwind(AssertUnwindSafe(|| self.source.read(after))) {
            Ok(Ok(records)) if records.iter().any(|record| record.cursor.contains('\0')) => {
                Err(Error::failed("a cursor holds a NUL character, which the ledger cannot store; encode it"))
            }
            Ok(result) => result.map_err(Error::unavailable),
            Err(panic) => Err(Error::failed(panic_text(&*panic))),
        };
        records.map_err(|error| error.context(format_args!("source {}", self.id.topic)))
    }
}

impl OnePartition for Custom {
    fn id(&self) -> &PartitionId {
        &self.id
    }

    fn read_from(&self, position: &Position, _: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        Ok(Box::new(CustomReader { log: self.clone(), position: position.clone(), pending: VecDeque::new() }))
    }

    fn release(&self, committed: &Position) {
        // The panic has been printed, and the batch has committed whatever this does.
        let notify = || committed.cursor.iter().for_each(|cursor| self.source.committed(cursor));
        drop(catch_unwind(AssertUnwindSafe(notify)));
    }
}

struct CustomReader {
    log: Custom,
    position: Position,
    pending: VecDeque<CustomRecord>,
}

impl Reader for CustomReader {
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        if self.pending.is_empty() {
            self.pending = self.log.read(self.position.cursor.as_deref())?.into();
            (self.position.offset..).zip(&mut self.pending).for_each(|(offset, next)| next.record.offset = offset);
        }
        if self.pending.is_empty() {
            receiver.caught_up(0);
        }
        let taken = offer(receiver, &self.log.id, self.pending.iter().map(|next| &next.record));
        if let Some(last) = self.pending.drain(..taken).next_back() {
            self.position = Position { cursor: Some(last.cursor), ..Position::at(last.record.offset + 1) };
            receiver.advanced(0, self.position.clone());
        }
        Ok(())
    }
}
