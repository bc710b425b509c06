//! The read path: a consumer that is assigned partitions, and whose records are taken in batches
//! and lent to the thread that decodes and frees them.
//!
//! A reader never seeks once it has delivered a record. To go back, the engine opens a new one,
//! so that nothing prefetched for an earlier position can be mistaken for what follows.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ffi::CString;
use std::sync::Arc;

use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode as Code;

use super::client::{Complaints, Discarding, code_of, create, failure};
use super::cluster::{TIMEOUT, list};
use super::config::{Role, client_config};
use super::raw::{self, BatchQueue, Message};
use super::{Cluster, Place};
use crate::engine::{Epoch, Position, Reader, Receiver, Wake};
use crate::record::PartitionId;
use crate::{Error, Record, Result};

/// Few enough to stay in the processor's cache between being taken and being freed.
const POLL_MESSAGES: usize = 2048;
/// What a message costs in memory beside its key and value.
const MESSAGE_BYTES: usize = 400;
/// Beyond this, messages that were not taken are dropped, to be fetched again by a new reader.
const MAX_KEPT_BYTES: usize = 48 << 20;
/// A smaller distance to the end may be only markers, or an open transaction.
const BACKLOG_OFFSETS: i64 = 1000;
/// librdkafka's words for a fetch outside the log.
const OUT_OF_RANGE: &str = "Offset out of range";

struct Slot {
    id: PartitionId,
    topic: CString,
    /// After what the receiver has taken.
    position: Position,
    /// Whether the last thing taken was the partition's end.
    at_end: bool,
    /// Whether messages have been dropped, so that no later one may be delivered.
    dropped: bool,
}

pub(super) struct KafkaReader {
    // Fields drop in this order: messages, then the queue, then the consumer.
    kept: BTreeMap<usize, VecDeque<Message>>,
    queue: BatchQueue<Complaints>,
    consumer: Discarding<Arc<BaseConsumer<Complaints>>>,
    cluster: Arc<Cluster>,
    slots: Vec<Slot>,
    slot_of: HashMap<String, HashMap<i32, usize>>,
    kept_bytes: usize,
}

impl KafkaReader {
    pub fn open(cluster: &Arc<Cluster>, partitions: &[(PartitionId, Position)], wake: &Arc<Wake>) -> Result<Self> {
        let mut consumer: BaseConsumer<_> =
            create(&client_config(&cluster.settings, Role::Reader)?, Complaints::default())?;
        let wake = wake.clone();
        consumer.set_nonempty_callback(move || wake.ring());
        let consumer = Discarding::new(Arc::new(consumer));
        let queue =
            BatchQueue::of(&consumer).ok_or_else(|| Error::failed("librdkafka gave a consumer without a queue"))?;
        let mut slot_of: HashMap<_, HashMap<_, _>> = HashMap::new();
        let mut slots = Vec::new();
        for (id, position) in partitions {
            slot_of.entry(id.topic.clone()).or_default().insert(id.number, slots.len());
            let topic = CString::new(id.topic.as_str()).unwrap_or_default();
            slots.push(Slot { id: id.clone(), topic, position: position.clone(), at_end: false, dropped: false });
        }
        let reader =
            Self { kept: BTreeMap::new(), queue, consumer, cluster: cluster.clone(), slots, slot_of, kept_bytes: 0 };
        reader.assign()?;
        Ok(reader)
    }

    fn assign(&self) -> Result<()> {
        let ids: Vec<_> = self.slots.iter().map(|slot| slot.id.clone()).collect();
        let starts = self.cluster.offsets(&ids, Place::Start)?;
        if let Some((slot, start)) = self.slots.iter().zip(&starts).find(|(slot, start)| slot.position.offset < **start)
        {
            return Err(self.lost(slot, *start));
        }
        let failed = |error| failure("cannot start reading", code_of(&error), None);
        let offsets = list(self.slots.iter().map(|slot| (&slot.id, Offset::Offset(slot.position.offset))));
        self.consumer.assign(&offsets).map_err(failed)?;

        // librdkafka checks a leader epoch on a seek, but not on an assignment. The seek goes to
        // just after the epoch's record; only markers lie between there and the position.
        let with_epoch = self.slots.iter().zip(starts).filter_map(|(slot, start)| {
            slot.position.epoch.filter(|epoch| epoch.offset + 1 >= start).map(|epoch| (slot, epoch))
        });
        let with_epoch: Vec<_> = with_epoch.collect();
        if with_epoch.is_empty() {
            return Ok(());
        }
        let mut seeks = list(with_epoch.iter().map(|(slot, epoch)| (&slot.id, Offset::Offset(epoch.offset + 1))));
        raw::set_leader_epochs(&mut seeks, &with_epoch.iter().map(|(_, epoch)| epoch.leader).collect::<Vec<_>>());
        for sought in self.consumer.seek_partitions(seeks, TIMEOUT).map_err(failed)?.elements() {
            if let Err(error) = sought.error() {
                let slot = &self.slots[self.slot_of[sought.topic()][&sought.partition()]];
                return Err(self.out_of_range(slot)?.unwrap_or_else(|| failed(error)));
            }
        }
        Ok(())
    }

    fn reset_command(&self, slot: &Slot, how: &str) -> String {
        format!(
            "`{} --topic {}:{} {how} --execute`",
            self.cluster.settings.command("offsets reset"),
            slot.id.topic,
            slot.id.number
        )
    }

    fn lost(&self, slot: &Slot, start: i64) -> Error {
        Error::failed(format!(
            "{}: offsets {}..{start} were deleted from Kafka before the job read them. To skip them and go on at {start}, run {}",
            slot.id,
            slot.position.offset,
            self.reset_command(slot, "--to-earliest")
        ))
    }

    /// `at` is the first offset at which the log differs from what was read, if that is known.
    fn diverged(&self, slot: &Slot, how: &str, at: Option<i64>) -> Error {
        let at = at.map_or("OFFSET".into(), |offset| offset.to_string());
        Error::failed(format!(
            "{}: the log was truncated after the job had read up to offset {}, so records that it has counted are gone \
             from Kafka: {how}. To go on from where the logs diverge, run {}",
            slot.id,
            slot.position.offset,
            self.reset_command(slot, &format!("--to-offset {at}"))
        ))
    }

    /// The error for a position that the partition does not have, if that is so.
    fn out_of_range(&self, slot: &Slot) -> Result<Option<Error>> {
        let offset = |place| self.cluster.offsets(std::slice::from_ref(&slot.id), place).map(|offsets| offsets[0]);
        let (start, end) = (offset(Place::Start)?, offset(Place::End)?);
        Ok(match slot.position.offset {
            position if position < start => Some(self.lost(slot, start)),
            position if position > end => {
                Some(self.diverged(slot, &format!("it now ends at {end}, or the topic was recreated"), Some(end)))
            }
            _ => None,
        })
    }

    fn fault(&self, slot: Option<&Slot>, code: Code, message: &Message) -> Error {
        let text = message.error_text();
        match (slot, code) {
            (Some(slot), Code::AutoOffsetReset) => match (divergence(&text), self.out_of_range(slot)) {
                (Some(at), _) => self.diverged(slot, &format!("the log differs from offset {at} on"), Some(at)),
                // A reader may begin before its position, among markers that have just been trimmed.
                // The next reader checks the leader epoch again.
                (None, Ok(None)) if text.contains(OUT_OF_RANGE) => Error::unavailable(format!("{}: {text}", slot.id)),
                (None, Ok(error)) => error.unwrap_or_else(|| self.diverged(slot, &text, None)),
                (None, Err(error)) => error,
            },
            (Some(slot), Code::BadMessage | Code::BadCompression | Code::NotImplemented | Code::InvalidMessage) => {
                Error::failed(format!(
                    "{}, after offset {}: Kafka's data cannot be read: {text}. Mend the broker's log, or skip it with {}",
                    slot.id,
                    slot.position.offset,
                    self.reset_command(slot, "--to-offset OFFSET")
                ))
            }
            (Some(slot), _) => failure(&format!("cannot read {}", slot.id), code, Some((code, text))),
            (None, _) => failure("cannot read from Kafka", code, Some((code, text))),
        }
    }

    /// Offers one partition's messages, and returns how many of the first are done with.
    fn offer(&mut self, index: usize, messages: &[Message], receiver: &mut dyn Receiver) -> Result<usize> {
        let mut done = 0;
        while let Some(first) = messages.get(done) {
            let slot = &self.slots[index];
            let position = match first.error() {
                Some(Code::PartitionEOF) => {
                    done += 1;
                    receiver.caught_up(index);
                    Position { offset: first.offset().max(slot.position.offset), ..slot.position.clone() }
                }
                Some(code) => return Err(self.fault(Some(slot), code, first)),
                None if first.offset() < slot.position.offset => {
                    let how = format!("there is a new record at offset {}", first.offset());
                    return Err(self.diverged(slot, &how, Some(first.offset())));
                }
                None => {
                    let run = messages[done..].iter().take_while(|message| message.error().is_none());
                    let mut records = Vec::with_capacity(messages.len() - done);
                    records.extend(run.map(|message| lend(&slot.id, message)));
                    let taken = receiver.records(index, &records);
                    let Some(last) = messages[done..done + taken].last() else { break };
                    done += taken;
                    let epoch = last.leader_epoch().map(|leader| Epoch { leader, offset: last.offset() });
                    Position { offset: last.offset() + 1, epoch, cursor: None }
                }
            };
            receiver.advanced(index, position.clone());
            (self.slots[index].position, self.slots[index].at_end) = (position, first.error().is_some());
        }
        Ok(done)
    }

    /// Offers what earlier polls left over, and returns whether any was taken.
    fn offer_kept(&mut self, receiver: &mut dyn Receiver) -> Result<bool> {
        let mut any = false;
        for (index, mut messages) in std::mem::take(&mut self.kept) {
            let (front, _) = messages.as_slices();
            let done = self.offer(index, &front[..front.len().min(POLL_MESSAGES)], receiver)?;
            self.kept_bytes -= messages.drain(..done).map(|message| size(&message)).sum::<usize>();
            any |= done > 0;
            if !messages.is_empty() {
                self.kept.insert(index, messages);
            }
        }
        Ok(any)
    }

    fn drop_largest_kept(&mut self) {
        let Some(index) = self.kept.iter().max_by_key(|(_, messages)| messages.len()).map(|(index, _)| *index) else {
            return;
        };
        self.kept_bytes -= self.kept.remove(&index).iter().flatten().map(size).sum::<usize>();
        self.slots[index].dropped = true;
        // Pausing only saves fetching, so its failure does not matter.
        let _ = self.consumer.pause(&list([(&self.slots[index].id, Offset::Invalid)]));
    }
}

/// Where the leader's log parts from the epoch that was read. librdkafka tells that only in words.
fn divergence(text: &str) -> Option<i64> {
    let (_, rest) = text.split_once("truncation detected")?.1.split_once("broker end offset is ")?;
    rest.split(' ').next()?.parse().ok().filter(|offset| *offset >= 0)
}

fn size(message: &Message) -> usize {
    MESSAGE_BYTES + message.key().map_or(0, <[u8]>::len) + message.value().map_or(0, <[u8]>::len)
}

#[inline]
fn lend<'a>(id: &'a PartitionId, message: &'a Message) -> Record<'a> {
    Record {
        topic: &id.topic,
        partition: id.number,
        offset: message.offset(),
        timestamp: message.timestamp(),
        key: message.key(),
        value: message.value(),
        headers: message,
    }
}

impl Reader for KafkaReader {
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        if self.offer_kept(receiver)? {
            return Ok(());
        }
        // Messages that are only kept are no news, and the queue rings only once it has been empty.
        let mut news = false;
        while !news && self.kept_bytes <= MAX_KEPT_BYTES {
            let mut messages = self.queue.take(POLL_MESSAGES).into_iter();
            if messages.as_slice().is_empty() {
                break;
            }
            while let Some(first) = messages.as_slice().first() {
                let length =
                    messages.as_slice().iter().take_while(|message| message.is_of_same_partition(first)).count();
                let Some(&index) = self.slot_of.get(&*first.topic()).and_then(|slots| slots.get(&first.partition()))
                else {
                    return Err(self.fault(None, first.error().unwrap_or(Code::UnknownPartition), first));
                };
                let done = match (self.slots[index].dropped, self.kept.contains_key(&index)) {
                    (true, _) => length,
                    (_, true) => 0,
                    _ => self.offer(index, &messages.as_slice()[..length], receiver)?,
                };
                news |= done > 0;
                messages.by_ref().take(done).for_each(drop);
                for message in messages.by_ref().take(length - done) {
                    self.kept_bytes += size(&message);
                    self.kept.entry(index).or_default().push_back(message);
                }
            }
        }
        if !news && self.kept_bytes > MAX_KEPT_BYTES {
            self.drop_largest_kept();
        }
        Ok(())
    }

    fn expects_more(&self) -> bool {
        let reading = self
            .slots
            .iter()
            .enumerate()
            .filter(|(index, slot)| !slot.at_end && !slot.dropped && !self.kept.contains_key(index));
        reading.into_iter().any(|(_, slot)| {
            raw::last_seen_end(&self.consumer, &slot.topic, slot.id.number)
                .is_some_and(|end| end - slot.position.offset > BACKLOG_OFFSETS)
        })
    }

    fn spent(&self) -> bool {
        self.slots.iter().any(|slot| slot.dropped)
    }
}
