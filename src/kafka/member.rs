//! The instance's place in the consumer group. The member reads nothing: the group deals out the
//! partitions of one topic, the anchor, and each stage's lane goes with the partition of its number.
//! With a topic for each stage, the group would even out only their sum.
//!
//! It has a thread of its own, so neither a slow database nor a long restore gets it expelled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{
    BaseConsumer, CommitMode, Consumer, ConsumerContext, ConsumerGroupMetadata, RebalanceProtocol,
};
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use super::client::{code_of, create, failure, is_refusal};
use super::cluster::list;
use super::config::{Role, client_config};
use super::raw;
use crate::engine::{Input, LaneId, Parts};
use crate::record::PartitionId;
use crate::settings::Settings;
use crate::{Offsets, Result};

const POLL: Duration = Duration::from_millis(200);
/// How long a revocation waits for the batch loop to let go. The fence makes going on safe.
const HANDOVER: Duration = Duration::from_secs(2);
/// Unchanged offsets are copied again this soon after a copy that failed, and otherwise this often.
const MIRROR_AGAIN: Duration = Duration::from_secs(5);
const MIRROR_ANYWAY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Context {
    /// What the group has dealt us; `None` before the first deal.
    dealt: Mutex<Option<BTreeSet<PartitionId>>>,
    /// Whether a rebalance waits to be acknowledged, and if it is an assignment.
    unacknowledged: Mutex<Option<bool>>,
    /// When a copy of the offsets last failed.
    mirror_failed: Mutex<Option<Instant>>,
}

impl Context {
    fn note_failed_mirror(&self, why: impl std::fmt::Display) {
        if self.mirror_failed.lock().replace(Instant::now()).is_none_or(|last| last.elapsed() > MIRROR_ANYWAY) {
            tracing::info!("offsets were not copied to the consumer group, so its lag is stale for now: {why}");
        }
    }
}

impl ClientContext for Context {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("Kafka: {facility}: {message}");
        // librdkafka reports the failure of an asynchronous commit in no other way.
        if facility == "COMMITFAIL" {
            self.note_failed_mirror(message);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("Kafka: {error}: {reason}");
    }
}

impl ConsumerContext for Context {
    fn rebalance(&self, _: &BaseConsumer<Self>, event: RDKafkaRespErr, partitions: &mut TopicPartitionList) {
        let named: BTreeSet<_> =
            partitions.elements().iter().map(|named| PartitionId::new(named.topic(), named.partition())).collect();
        let mut dealt = self.dealt.lock();
        let dealt = dealt.get_or_insert_default();
        match event {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS => dealt.extend(named),
            RDKafkaRespErr::RD_KAFKA_RESP_ERR__REVOKE_PARTITIONS => dealt.retain(|id| !named.contains(id)),
            _ => dealt.clear(),
        }
        *self.unacknowledged.lock() = Some(event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS);
    }
}

/// The lanes that are ours, with the group's generation in which they were.
#[derive(Clone)]
pub(super) struct Deal {
    /// The topic whose partitions were dealt.
    pub anchor: Option<String>,
    pub lanes: Arc<BTreeSet<LaneId>>,
    pub generation: Arc<ConsumerGroupMetadata>,
}

pub(crate) struct Member {
    pub(super) consumer: BaseConsumer<Context>,
    /// Kept only for offsets in Kafka, which the generation fences.
    pub(super) deal: Mutex<Option<Deal>>,
}

impl Member {
    pub fn new(settings: &Settings) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            consumer: create(&client_config(settings, Role::Member)?, Context::default())?,
            deal: Mutex::default(),
        }))
    }

    /// Takes part in the group until `finished` is set, and then leaves it.
    pub fn run(&self, parts: &Parts, finished: &AtomicBool) {
        let mut subscribed = Vec::new();
        let mut mirrored = (Instant::now(), BTreeMap::new());
        while !finished.load(Ordering::Acquire) {
            let directory = parts.shared.news().directory;
            let last = anchor(directory.iter().filter(|(_, source)| is_kafka(parts, **source)).map(|(id, _)| id));
            let stuck = parts.shared.facts.lock().is_stuck(&parts.plan.settings);
            let topics: Vec<_> = last.iter().map(|last| last.topic.clone()).filter(|_| !stuck).collect();
            if topics != subscribed && self.subscribe(&topics, stuck) {
                subscribed = topics;
            }
            if let Some(Err(error)) = self.consumer.poll(POLL) {
                let code = self.consumer.client().fatal_error().map_or(code_of(&error), |(code, _)| code);
                if is_refusal(code) || self.consumer.client().fatal_error().is_some() {
                    let error = failure(
                        &format!("cannot take part in consumer group {}", parts.plan.settings.name),
                        code,
                        None,
                    );
                    parts.shared.fail(crate::Error::failed(error));
                }
            }
            self.publish(parts, last);
            self.acknowledge(Some(parts));
            self.mirror(parts, &mut mirrored, CommitMode::Async);
        }
        mirrored.1.clear();
        self.mirror(parts, &mut mirrored, CommitMode::Sync);
        self.leave();
    }

    fn subscribe(&self, topics: &[String], stuck: bool) -> bool {
        if stuck {
            tracing::error!("a step has not returned within max.poll.interval.ms; this instance gives up its lanes");
        }
        if topics.is_empty() {
            self.consumer.unsubscribe();
            return true;
        }
        self.consumer.subscribe(&topics.iter().map(String::as_str).collect::<Vec<_>>()).is_ok()
    }

    /// Tells the batch loop which lanes are ours. `last` is the anchor's last partition.
    fn publish(&self, parts: &Parts, last: Option<&PartitionId>) {
        // With no topic yet there is nothing to wait for.
        let Some(dealt) = self.consumer.context().dealt.lock().clone().or_else(|| last.is_none().then(BTreeSet::new))
        else {
            return;
        };
        let ours = |lane: &LaneId| {
            last.is_some_and(|last| dealt.contains(&PartitionId::new(&last.topic, lane.number() % (last.number + 1))))
        };
        let lanes: Arc<BTreeSet<_>> = Arc::new(parts.all_lanes().into_iter().filter(ours).collect());
        if parts.plan.settings.offsets == Offsets::Kafka {
            // No new generation can have lost us a lane without a rebalance that this thread has seen.
            let generation = self.consumer.group_metadata().filter(|_| raw::has_generation(&self.consumer));
            let anchor = last.map(|last| last.topic.clone());
            *self.deal.lock() =
                generation.map(|generation| Deal { anchor, lanes: lanes.clone(), generation: Arc::new(generation) });
        }
        if parts.shared.news().assigned.as_ref() != Some(&lanes) {
            parts.shared.tell(|news| news.assigned = Some(lanes));
        }
    }

    /// Lets a rebalance go on, with an empty assignment since the member fetches nothing.
    fn acknowledge(&self, parts: Option<&Parts>) {
        let Some(assigning) = self.consumer.context().unacknowledged.lock().take() else { return };
        if let (Some(parts), false) = (parts, assigning) {
            let (ours, deadline) = (parts.shared.news().assigned.unwrap_or_default(), Instant::now() + HANDOVER);
            while !parts.shared.facts.lock().lanes.is_subset(&ours) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        let none = TopicPartitionList::new();
        let acknowledged = match (self.consumer.rebalance_protocol(), assigning) {
            (RebalanceProtocol::Cooperative, true) => self.consumer.incremental_assign(&none),
            (RebalanceProtocol::Cooperative, false) => self.consumer.incremental_unassign(&none),
            _ => self.consumer.unassign(),
        };
        if let Err(error) = acknowledged {
            tracing::debug!("Kafka: a rebalance was not acknowledged: {error}");
        }
    }

    /// Copies committed offsets to the group, for lag tools. Nothing reads them back.
    fn mirror(&self, parts: &Parts, (when, last): &mut (Instant, BTreeMap<PartitionId, i64>), mode: CommitMode) {
        if parts.plan.settings.offsets == Offsets::Kafka {
            return;
        }
        let directory = parts.shared.news().directory;
        let in_kafka = |id: &PartitionId| directory.get(id).is_some_and(|source| is_kafka(parts, *source));
        let offsets: BTreeMap<_, _> = {
            let facts = parts.shared.facts.lock();
            facts
                .committed
                .iter()
                .filter(|(id, _)| in_kafka(id))
                .map(|(id, position)| (id.clone(), position.offset))
                .collect()
        };
        let failed = self.consumer.context().mirror_failed.lock().is_some_and(|failed| failed >= *when);
        let again = if failed { MIRROR_AGAIN } else { MIRROR_ANYWAY };
        if !offsets.is_empty() && (offsets != *last || when.elapsed() > again) {
            (*when, *last) = (Instant::now(), offsets);
            let offsets = list(last.iter().map(|(id, offset)| (id, Offset::Offset(*offset))));
            if let Err(error) = self.consumer.commit(&offsets, mode) {
                self.consumer.context().note_failed_mirror(error);
            }
        }
    }

    /// Leaves at once, so that the others need not wait for the session to end.
    fn leave(&self) {
        let deadline = Instant::now() + Duration::from_secs(10);
        if self.consumer.close_queue().is_ok() {
            while !self.consumer.closed() && Instant::now() < deadline {
                self.consumer.poll(Duration::from_millis(10));
                self.acknowledge(None);
            }
        }
    }
}

fn is_kafka(parts: &Parts, source: usize) -> bool {
    !matches!(parts.plan.graph.sources[source].input, Input::Other(_))
}

/// The last partition of the topic that has the most, and among those topics the first by name.
pub(super) fn anchor<'a>(partitions: impl Iterator<Item = &'a PartitionId>) -> Option<&'a PartitionId> {
    partitions.min_by_key(|id| (-id.number, &id.topic))
}
