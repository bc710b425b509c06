//! `offsets = "kafka"`: the consumer group as a ledger that holds only offsets.
//!
//! Outputs come first and offsets after them, which is at least once. Messages for Kafka go into
//! one transaction with the offsets, which is exactly once: the broker refuses it unless the group
//! is still in the generation in which the lanes were claimed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::consumer::{CommitMode, Consumer, ConsumerGroupMetadata};
use rdkafka::{Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::client::{code_of, failure, within};
use super::cluster::list;
use super::member::{Deal, anchor};
use super::producer::Transactions;
use super::{Cluster, KafkaLog, Member};
use crate::engine::{
    Claim, ClaimedLane, Clocks, Commit, CommitError, Epoch, Input, LaneId, Layout, Ledger, Log, Plan, Position,
    Progress, Started, StoredPartition, Token, View, Write,
};
use crate::record::PartitionId;
use crate::sink::SinkKind;
use crate::sink::directory::write_atomically;
use crate::state::Blob;
use crate::{Error, Result};

/// Kafka expires the offsets of topics that no member subscribes to, so they are stored again this often.
const RENEWAL: Duration = Duration::from_secs(3600);
/// How long a commit outside a transaction may take.
const COMMIT: Duration = Duration::from_secs(15);

/// What is kept with an offset.
#[derive(Default, Serialize, Deserialize)]
struct Metadata {
    identity: Option<String>,
    epoch: Option<Epoch>,
}

#[derive(Default)]
struct Session {
    generation: Option<Arc<ConsumerGroupMetadata>>,
    transactions: Option<Transactions>,
    /// Whether a transaction may have been left open.
    unsettled: bool,
    batches: i64,
}

pub(crate) struct GroupLedger {
    plan: Arc<Plan>,
    cluster: Arc<Cluster>,
    /// Reads offsets without waiting for transactions, of which busy instances always have one open.
    glance: Arc<Cluster>,
    member: Arc<Member>,
    logs: Vec<Arc<dyn Log>>,
    transactional_id: String,
    /// Every partition known, with where it begins if the group has no offset for it.
    known: Mutex<BTreeMap<PartitionId, StoredPartition>>,
    tokens: Mutex<BTreeMap<LaneId, Token>>,
    session: Mutex<Session>,
    renewed: Mutex<Instant>,
}

impl GroupLedger {
    pub fn new(plan: Arc<Plan>, cluster: Arc<Cluster>, member: Arc<Member>, logs: Vec<Arc<dyn Log>>) -> Result<Self> {
        let transactional_id = format!("{}.instance.{}", plan.settings.name, Token::new_v4());
        Ok(Self {
            glance: Cluster::connect_uncommitted(&plan.settings)?,
            plan,
            cluster,
            member,
            logs,
            transactional_id,
            known: Mutex::default(),
            tokens: Mutex::default(),
            session: Mutex::default(),
            renewed: Mutex::new(Instant::now()),
        })
    }

    /// The member's deal, once it is certain that no other member has the same lanes in its generation.
    /// One could, by subscribing to another topic that it has seen grow or appear before we have.
    fn deal(&self) -> Result<Deal> {
        let deal = self.member.deal.lock().clone().ok_or_else(rebalancing)?;
        let mut partitions = Vec::new();
        for source in &self.plan.graph.sources {
            if let Input::Kafka { topics, start } = &source.input {
                // A new log has no list of topics cached.
                let log = KafkaLog::new(self.cluster.clone(), topics, start.clone())?;
                partitions.extend(log.partitions().map_err(Error::unavailable)?);
            }
        }
        let current = anchor(partitions.iter().map(|partition| &partition.id)).map(|id| &id.topic);
        if current == deal.anchor.as_ref() { Ok(deal) } else { Err(rebalancing()) }
    }

    /// Reads the offsets of these lanes, and stores them again, with those of new partitions.
    fn take_over(
        &self,
        session: &mut Session,
        lanes: &BTreeSet<LaneId>,
        generation: &Arc<ConsumerGroupMetadata>,
    ) -> Result<Vec<StoredPartition>> {
        let layout = Layout::of(&self.plan.graph);
        let mut ours = self.known.lock().clone();
        ours.retain(|id, _| lanes.contains(&layout.lane(0, id.number)));
        let found = self.cluster.stored_in_group(&ours.keys().cloned().collect::<Vec<_>>())?;
        ours.extend(found.into_iter().map(|partition| (partition.id.clone(), partition)));
        if !ours.is_empty() {
            let offsets = self.offsets(ours.iter().map(|(id, partition)| (id, &partition.progress.position)));
            self.store(session, &[], &offsets, generation)?;
        }
        Ok(ours.into_values().collect())
    }

    fn renew(&self) -> Result<()> {
        let mut renewed = self.renewed.lock();
        if renewed.elapsed() > RENEWAL {
            let (mut session, deal) = (self.session.lock(), self.deal()?);
            self.settle(&mut session)?;
            self.take_over(&mut session, &deal.lanes, &deal.generation)?;
            *renewed = Instant::now();
        }
        Ok(())
    }

    /// Ends a transaction that may have been left open.
    fn settle(&self, session: &mut Session) -> Result<()> {
        if session.unsettled {
            (session.transactions, session.unsettled) = (Some(self.transactions(session)?), false);
        }
        Ok(())
    }

    fn offsets<'a>(
        &self,
        positions: impl Iterator<Item = (&'a PartitionId, &'a Position)> + Clone,
    ) -> TopicPartitionList {
        let offsets = list(positions.clone().map(|(id, position)| (id, Offset::Offset(position.offset))));
        let known = self.known.lock();
        for (mut offset, (id, position)) in offsets.elements().into_iter().zip(positions) {
            let metadata =
                Metadata { identity: known.get(id).and_then(|known| known.identity.clone()), epoch: position.epoch };
            offset.set_metadata(serde_json::to_string(&metadata).unwrap_or_default());
        }
        offsets
    }

    fn store(
        &self,
        session: &mut Session,
        messages: &[(String, Vec<u8>)],
        offsets: &TopicPartitionList,
        generation: &Arc<ConsumerGroupMetadata>,
    ) -> Result<()> {
        // Once a job writes to Kafka, every offset must pass the generation's fence.
        if !self.plan.graph.sinks.iter().any(|sink| matches!(sink.kind, SinkKind::Kafka { .. })) {
            let (member, offsets) = (self.member.clone(), offsets.clone());
            let committed = within(COMMIT, move || member.consumer.commit(&offsets, CommitMode::Sync));
            return committed.map_err(|error| failure("cannot commit offsets to the group", code_of(&error), None));
        }
        let mut transactions = self.transactions(session)?;
        session.unsettled = true;
        transactions.commit(messages, offsets, generation)?;
        (session.transactions, session.unsettled) = (Some(transactions), false);
        Ok(())
    }

    fn transactions(&self, session: &mut Session) -> Result<Transactions> {
        session.transactions.take().map_or_else(|| Transactions::open(&self.cluster, &self.transactional_id), Ok)
    }
}

fn rebalancing() -> Error {
    Error::unavailable("the consumer group is rebalancing")
}

impl Ledger for GroupLedger {
    fn started(&self) -> Result<Started> {
        let mut existing = BTreeMap::new();
        for log in &self.logs {
            existing.extend(log.partitions()?.into_iter().map(|partition| (partition.id, partition.identity)));
        }
        let stored = self.glance.stored_in_group(&existing.keys().cloned().collect::<Vec<_>>())?;
        let mut known = self.known.lock();
        for mut partition in stored {
            partition.identity = partition.identity.or_else(|| existing.get(&partition.id).cloned().flatten());
            known.entry(partition.id.clone()).or_insert(partition);
        }
        let sources = self.plan.graph.sources.iter().filter(|_| !known.is_empty()).map(|source| source.name.clone());
        Ok(Started { sources: sources.collect(), partitions: known.values().cloned().collect() })
    }

    fn start(&self, _: &[String], partitions: &[StoredPartition]) -> Result<()> {
        let mut known = self.known.lock();
        for partition in partitions {
            known.entry(partition.id.clone()).or_insert_with(|| partition.clone());
        }
        Ok(())
    }

    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim> {
        let mut session = self.session.lock();
        session.generation = None;
        self.settle(&mut session)?;
        let mut partitions = Vec::new();
        if !lanes.is_empty() {
            let deal = Some(self.deal()?).filter(|deal| lanes.is_subset(&deal.lanes)).ok_or_else(rebalancing)?;
            partitions = self.take_over(&mut session, lanes, &deal.generation)?;
            session.generation = Some(deal.generation);
        }
        let tokens: BTreeMap<_, _> = lanes.iter().map(|lane| (*lane, Token::new_v4())).collect();
        let claimed = tokens.iter().map(|(lane, token)| ClaimedLane {
            lane: *lane,
            found: Token::nil(),
            token: *token,
            clocks: Clocks::default(),
        });
        let claim = Claim { lanes: claimed.collect(), partitions };
        *self.tokens.lock() = tokens;
        Ok(claim)
    }

    fn state(&self, _: LaneId, _: Token, _: &str) -> Result<Vec<Blob>> {
        Ok(Vec::new())
    }

    fn commit(&self, commit: Commit) -> Result<i64, CommitError> {
        let mut messages = Vec::new();
        for write in commit.writes {
            let Write::Parcel(parcel) = write else { continue };
            match &self.plan.graph.sinks[parcel.sink.0].kind {
                SinkKind::Files { directory } => write_atomically(directory, &parcel.address, &parcel.payload)?,
                _ => messages.push((parcel.address, parcel.payload)),
            }
        }
        let ranges = commit.lanes.iter().flat_map(|lane| &lane.history.ranges);
        let offsets = self.offsets(ranges.map(|range| (&range.partition, &range.until.position)));
        let mut session = self.session.lock();
        if offsets.count() > 0 || !messages.is_empty() {
            let generation =
                session.generation.clone().ok_or_else(|| Error::fenced("the lanes have not been claimed"))?;
            self.store(&mut session, &messages, &offsets, &generation)?;
        }
        self.tokens.lock().extend(commit.lanes.iter().map(|lane| (lane.history.lane, lane.next_token)));
        session.batches += 1;
        Ok(session.batches)
    }

    fn view(&self) -> Result<View> {
        self.renew()?;
        let (tokens, ids) = (self.tokens.lock().clone(), self.known.lock().keys().cloned().collect::<Vec<_>>());
        let progress = self.glance.stored_in_group(&ids)?.into_iter().map(|stored| (stored.id, stored.progress));
        Ok(View { tokens, progress: progress.collect(), outbox_bytes: 0 })
    }
}

impl Cluster {
    /// What the job's group holds for these partitions.
    pub fn stored_in_group(&self, partitions: &[PartitionId]) -> Result<Vec<StoredPartition>> {
        let stored = self.committed(partitions)?.into_iter().map(|(id, (offset, metadata))| {
            // Other tools write other metadata, or none.
            let Metadata { identity, epoch } = serde_json::from_str(&metadata).unwrap_or_default();
            let progress = Progress { position: Position { offset, epoch, cursor: None }, ..Progress::default() };
            StoredPartition { id, stage: 0, identity, progress }
        });
        Ok(stored.collect())
    }

    /// Replaces what the group holds, which Kafka allows only while it has no members.
    pub fn store_in_group(&self, partitions: &[StoredPartition]) -> Result<()> {
        let offsets = list(partitions.iter().map(|new| (&new.id, Offset::Offset(new.progress.position.offset))));
        for (mut offset, new) in offsets.elements().into_iter().zip(partitions) {
            let metadata = Metadata { identity: new.identity.clone(), epoch: new.progress.position.epoch };
            offset.set_metadata(serde_json::to_string(&metadata).unwrap_or_default());
        }
        let committed = self.consumer().commit(&offsets, CommitMode::Sync);
        committed.map_err(|error| failure("cannot set the group's offsets", code_of(&error), None))
    }
}
