//! Inputs other than Kafka. Each is a log of one partition, named after the source.

mod custom;
mod directory;
mod lines;
mod logged;
mod socket;

use std::path::PathBuf;
use std::sync::Arc;

pub use custom::{CustomRecord, CustomSource};

use crate::engine::{Log, PartitionInfo, Position, Reader, Receiver, Wake};
use crate::record::{OwnedRecord, PartitionId};
use crate::{Job, Result, Source, Stream};

impl Job {
    /// The lines of text that a TCP server sends, such as `nc -lk 9999`. The job connects to
    /// `address`, and again whenever the connection ends. A line may have up to 900,000 bytes.
    ///
    /// A socket cannot be read again, so this is at most once: a crash loses the lines that had
    /// not committed. A graceful stop first processes all that have arrived.
    pub fn socket_text_stream(&self, address: &str) -> Stream<String> {
        self.check_address(address);
        Source::other(&self.builder, address, Arc::new(socket::Socket::new(address))).text()
    }

    /// Like [`socket_text_stream`](Self::socket_text_stream), with a write-ahead log: each line
    /// goes to `topic` as it arrives, and is read from there exactly once. The topic must exist,
    /// with one partition.
    pub fn socket_text_stream_logged(&self, address: &str, topic: &str) -> Stream<String> {
        self.check_address(address);
        if let Err(problem) = crate::stream::check_topic_name(topic) {
            self.builder.mistake(problem);
        }
        let settings = self.builder.edit(|draft| draft.final_settings.clone());
        Source::other(&self.builder, topic, Arc::new(logged::LoggedSocket::new(address, topic, settings))).text()
    }

    /// The lines of the files in a directory, each file exactly once, oldest first. A record's key
    /// is its file's name, and `name` is what the job's progress is stored under.
    ///
    /// Move each file in when it is complete, under a name of its own: changes to a file that has
    /// been read are not seen. Names that start with `.` or `_`, or end in `.tmp`, are left alone.
    /// A line may have up to 16 MiB.
    pub fn directory(&self, name: &str, path: impl Into<PathBuf>) -> Source {
        Source::other(&self.builder, name, Arc::new(directory::Directory::new(name, path.into())))
    }

    /// The records of a source of your own. `name` is what the job's progress is stored under.
    pub fn custom(&self, name: &str, source: impl CustomSource) -> Source {
        Source::other(&self.builder, name, Arc::new(custom::Custom::new(name, source)))
    }

    fn check_address(&self, address: &str) {
        if !address.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()) {
            self.builder.mistake(format!("{address:?} is not a socket's address; write it like localhost:9999"));
        }
    }
}

/// The part of a [`Log`] in which inputs of one partition differ.
trait OnePartition: Send + Sync {
    fn id(&self) -> &PartitionId;

    fn read_from(&self, position: &Position, wake: &Arc<Wake>) -> Result<Box<dyn Reader>>;

    fn release(&self, _committed: &Position) {}

    fn stop_taking(&self) -> bool {
        false
    }
}

impl<T: OnePartition> Log for T {
    fn partitions(&self) -> Result<Vec<PartitionInfo>> {
        Ok(vec![PartitionInfo { id: self.id().clone(), identity: None }])
    }

    fn starts(&self, partitions: &[PartitionId], _: bool) -> Result<Vec<Position>> {
        Ok(vec![Position::default(); partitions.len()])
    }

    fn ends(&self, partitions: &[PartitionId]) -> Result<Vec<Option<i64>>> {
        Ok(vec![None; partitions.len()])
    }

    fn open(&self, partitions: &[(PartitionId, Position)], wake: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        let [(_, position)] = partitions else { unreachable!("the input has one partition") };
        self.read_from(position, wake)
    }

    fn committed(&self, positions: &std::collections::BTreeMap<PartitionId, Position>) {
        if let Some(position) = positions.get(self.id()) {
            self.release(position);
        }
    }

    fn close(&self) -> bool {
        self.stop_taking()
    }

    fn replayable(&self) -> bool {
        false
    }
}

/// Offers a run of records, and returns how many were taken.
fn offer<'a>(
    receiver: &mut dyn Receiver,
    id: &'a PartitionId,
    records: impl Iterator<Item = &'a OwnedRecord>,
) -> usize {
    let lent: Vec<_> = records.map(|record| record.lend(id)).collect();
    if lent.is_empty() { 0 } else { receiver.records(0, &lent) }
}

/// An input that never has a record.
#[derive(Clone)]
pub(crate) struct Silent(PartitionId);

impl Silent {
    pub fn new(name: &str) -> Self {
        Self(PartitionId::new(name, 0))
    }
}

impl OnePartition for Silent {
    fn id(&self) -> &PartitionId {
        &self.0
    }

    fn read_from(&self, _: &Position, _: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        Ok(Box::new(self.clone()))
    }
}

impl Reader for Silent {
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        receiver.caught_up(0);
        Ok(())
    }
}
