//! Kafka in memory: topics to read, and a destination for the outbox.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::World;
use crate::engine::outbox::{Courier, Delivery, Receipt};
use crate::engine::{LaneId, Log, PartitionInfo, Position, Reader, Receiver, TopicSelector, Wake};
use crate::record::{OwnedRecord, PartitionId};
use crate::sink::messages::{self, Placement};
use crate::{Error, Result, Start};

const POLL_RECORDS: usize = 2048;

#[derive(Default)]
pub(super) struct Partition {
    pub records: Vec<OwnedRecord>,
    /// Beyond the last record, if a gap follows it.
    pub end: i64,
}

impl Partition {
    pub fn append(&mut self, record: OwnedRecord) -> i64 {
        self.records.push(OwnedRecord { offset: self.end, ..record });
        self.end += 1;
        self.end - 1
    }
}

#[derive(Default)]
pub(super) struct Broker {
    pub topics: BTreeMap<String, Vec<Partition>>,
    /// For each channel: how many couriers have opened it, and its last receipt.
    channels: BTreeMap<LaneId, (u64, Option<Receipt>)>,
}

impl Broker {
    /// A topic's partitions, of which there are then at least `count`.
    pub fn partitions(&mut self, topic: &str, count: i32) -> &mut [Partition] {
        let partitions = self.topics.entry(topic.into()).or_default();
        partitions.resize_with(partitions.len().max(count as usize), Partition::default);
        partitions
    }

    fn partition(&self, id: &PartitionId) -> &Partition {
        &self.topics[&id.topic][id.number as usize]
    }
}

pub(super) struct MemoryLog {
    pub world: World,
    pub topics: TopicSelector,
    pub start: Start,
}

impl Log for MemoryLog {
    fn partitions(&self) -> Result<Vec<PartitionInfo>> {
        let broker = self.world.broker.lock();
        let names = match &self.topics {
            TopicSelector::Named(names) => names.clone(),
            TopicSelector::Pattern(pattern) => {
                let pattern = crate::kafka::topic_pattern(pattern)?;
                broker
                    .topics
                    .keys()
                    .filter(|name| pattern.is_match(name) && !name.contains(".regroup."))
                    .cloned()
                    .collect()
            }
        };
        let mut found = Vec::new();
        for name in names {
            let partitions = broker
                .topics
                .get(&name)
                .ok_or_else(|| Error::failed(format!("topic {name} does not exist; create it first")))?;
            found.extend(
                (0..partitions.len())
                    .map(|number| PartitionInfo { id: PartitionId::new(&name, number as i32), identity: None }),
            );
        }
        Ok(found)
    }

    fn starts(&self, partitions: &[PartitionId], first_run: bool) -> Result<Vec<Position>> {
        let broker = self.world.broker.lock();
        let start = |id: &PartitionId| match (&self.start, broker.partition(id)) {
            (Start::Latest, partition) if first_run => partition.end,
            (Start::At(time), partition) if first_run => partition
                .records
                .iter()
                .find(|record| record.timestamp >= Some(*time))
                .map_or(partition.end, |record| record.offset),
            (Start::Offsets(given), _) if first_run => given
                .iter()
                .find(|(topic, number, _)| *topic == id.topic && *number == id.number)
                .map_or(0, |(.., offset)| *offset),
            _ => 0,
        };
        Ok(partitions.iter().map(|id| Position::at(start(id))).collect())
    }

    fn ends(&self, partitions: &[PartitionId]) -> Result<Vec<Option<i64>>> {
        let broker = self.world.broker.lock();
        Ok(partitions.iter().map(|id| Some(broker.partition(id).end)).collect())
    }

    fn open(&self, partitions: &[(PartitionId, Position)], _: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        let slots = partitions.iter().map(|(id, position)| (id.clone(), position.offset)).collect();
        Ok(Box::new(MemoryReader { world: self.world.clone(), slots, turn: 0 }))
    }

    fn replayable(&self) -> bool {
        true
    }
}

struct MemoryReader {
    world: World,
    slots: Vec<(PartitionId, i64)>,
    turn: usize,
}

impl Reader for MemoryReader {
    fn begin_batch(&mut self) {
        self.turn += 1;
    }

    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        let broker = self.world.broker.lock();
        let count = self.slots.len();
        for slot in (0..count).map(|slot| (slot + self.turn - 1) % count) {
            let (id, offset) = &mut self.slots[slot];
            let partition = broker.partition(id);
            let unread = &partition.records[partition.records.partition_point(|record| record.offset < *offset)..];
            let lent: Vec<_> = unread.iter().take(POLL_RECORDS).map(|record| record.lend(id)).collect();
            let taken = if lent.is_empty() { 0 } else { receiver.records(slot, &lent) };
            if taken == unread.len() {
                *offset = partition.end;
                receiver.caught_up(slot);
            } else if taken > 0 {
                *offset = unread[taken - 1].offset + 1;
            }
            receiver.advanced(slot, Position::at(*offset));
        }
        Ok(())
    }
}

/// Like a transactional producer: opening one fences those before it.
pub(super) struct MemoryCourier {
    world: World,
    channel: LaneId,
    epoch: u64,
}

impl MemoryCourier {
    pub fn open(world: &World, channel: LaneId) -> Self {
        let mut broker = world.broker.lock();
        let (epoch, _) = broker.channels.entry(channel).or_default();
        *epoch += 1;
        Self { world: world.clone(), channel, epoch: *epoch }
    }
}

impl Courier for MemoryCourier {
    fn receipt(&mut self) -> Result<Option<Receipt>> {
        Ok(self.world.broker.lock().channels[&self.channel].1)
    }

    fn deliver(&mut self, delivery: &Delivery) -> Result<()> {
        let mut broker = self.world.broker.lock();
        if broker.channels[&self.channel].0 != self.epoch {
            return Err(Error::fenced("another instance delivers this channel"));
        }
        for (topic, payload) in &delivery.parcels {
            let partitions = broker.partitions(topic, 1);
            for message in messages::decode(payload)? {
                let home = crate::state::shard_of(message.key.unwrap_or_default(), partitions.len());
                let record = OwnedRecord {
                    offset: 0,
                    timestamp: message.timestamp.or(Some(self.world.now())),
                    key: message.key.map(<[u8]>::to_vec),
                    value: message.value.map(<[u8]>::to_vec),
                    headers: message.headers,
                };
                let targets = if message.placement == Placement::ByKey { home..home + 1 } else { 0..partitions.len() };
                for partition in &mut partitions[targets] {
                    partition.append(record.clone());
                }
            }
        }
        broker.channels.insert(self.channel, (self.epoch, Some(delivery.receipt)));
        Ok(())
    }
}
