//! A socket whose lines go to a Kafka topic first, and are read from there.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::lines::{LineReceiver, LineSink};
use crate::engine::{Log, PartitionInfo, Position, Reader, Receiver, TopicSelector, Wake};
use crate::kafka::{Appender, Cluster, KafkaLog};
use crate::record::PartitionId;
use crate::settings::Settings;
use crate::{Error, Record, Result, Start};

/// How long a stop waits for the last lines to come back from Kafka. The next run reads the rest.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct LoggedSocket {
    topic: String,
    /// Known once the job is built.
    settings: Arc<OnceLock<Settings>>,
    receiver: LineReceiver,
    connected: OnceLock<Result<(KafkaLog, Arc<Writer>)>>,
}

struct Writer {
    appender: Appender,
    failure: OnceLock<Error>,
    /// Where the topic ended after the socket was closed.
    end_at_close: AtomicI64,
}

impl LineSink for Writer {
    fn deliver(&self, lines: Vec<Vec<u8>>) -> Result<()> {
        self.appender.append(&lines).map_err(|error| Error::failed(format!("lines from the socket are lost: {error}")))
    }

    fn ended(&self, result: Result<()>) {
        if let Err(error) = result {
            self.failure.get_or_init(|| error);
        }
    }
}

impl LoggedSocket {
    pub fn new(address: &str, topic: &str, settings: Arc<OnceLock<Settings>>) -> Self {
        Self { topic: topic.into(), settings, receiver: LineReceiver::new(address), connected: OnceLock::new() }
    }

    fn connected(&self) -> Result<&(KafkaLog, Arc<Writer>)> {
        let connect = || {
            let settings = self.settings.get().expect("a job is built before it runs");
            let log = KafkaLog::new(
                Cluster::connect(settings)?,
                &TopicSelector::Named(vec![self.topic.clone()]),
                Start::Earliest,
            )?;
            let appender = Appender::new(settings, &self.topic)?;
            Ok((log, Arc::new(Writer { appender, failure: OnceLock::new(), end_at_close: AtomicI64::new(0) })))
        };
        self.connected.get_or_init(connect).as_ref().map_err(Error::clone)
    }
}

impl Log for LoggedSocket {
    fn partitions(&self) -> Result<Vec<PartitionInfo>> {
        let partitions = self.connected()?.0.partitions()?;
        match partitions.len() {
            1 => Ok(partitions),
            count => Err(Error::config(format!(
                "the write-ahead topic {} has {count} partitions; use one with 1",
                self.topic
            ))),
        }
    }

    fn starts(&self, partitions: &[PartitionId], first_run: bool) -> Result<Vec<Position>> {
        self.connected()?.0.starts(partitions, first_run)
    }

    fn ends(&self, partitions: &[PartitionId]) -> Result<Vec<Option<i64>>> {
        self.connected()?.0.ends(partitions)
    }

    fn open(&self, partitions: &[(PartitionId, Position)], wake: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        let (log, writer) = self.connected()?;
        let inner = log.open(partitions, wake)?;
        self.receiver.start(writer);
        let reached = partitions.first().map_or(0, |(_, position)| position.offset);
        Ok(Box::new(LoggedReader { inner, writer: writer.clone(), wake: wake.clone(), reached }))
    }

    fn close(&self) -> bool {
        self.receiver.finish();
        if let Ok((log, writer)) = self.connected()
            && let Ok([Some(end)]) = log.ends(&[PartitionId::new(&self.topic, 0)]).as_deref()
        {
            writer.end_at_close.store(*end, Ordering::Relaxed);
        }
        true
    }

    fn replayable(&self) -> bool {
        false
    }
}

struct LoggedReader {
    inner: Box<dyn Reader>,
    writer: Arc<Writer>,
    wake: Arc<Wake>,
    reached: i64,
}

impl Reader for LoggedReader {
    fn begin_batch(&mut self) {
        self.inner.begin_batch();
    }

    /// While the job stops, this waits for the lines that are known to be on their way.
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        if let Some(failure) = self.writer.failure.get() {
            return Err(failure.clone());
        }
        let began = Instant::now();
        let mut watching = Watching { receiver, reached: &mut self.reached, was_offered: false };
        loop {
            let seen = self.wake.rings();
            self.inner.poll(&mut watching)?;
            let is_behind = *watching.reached < self.writer.end_at_close.load(Ordering::Relaxed);
            if watching.was_offered || !is_behind || began.elapsed() > DRAIN_PATIENCE {
                return Ok(());
            }
            self.wake.wait(seen, Duration::from_millis(50));
        }
    }

    fn expects_more(&self) -> bool {
        self.inner.expects_more()
    }

    fn spent(&self) -> bool {
        self.inner.spent()
    }
}

struct Watching<'a> {
    receiver: &'a mut dyn Receiver,
    reached: &'a mut i64,
    was_offered: bool,
}

impl Receiver for Watching<'_> {
    fn records(&mut self, slot: usize, records: &[Record<'_>]) -> usize {
        self.was_offered = true;
        self.receiver.records(slot, records)
    }

    fn advanced(&mut self, slot: usize, position: Position) {
        *self.reached = position.offset;
        self.receiver.advanced(slot, position);
    }

    fn caught_up(&mut self, slot: usize) {
        self.receiver.caught_up(slot);
    }
}
