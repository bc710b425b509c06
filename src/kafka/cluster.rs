//! Questions to the cluster: topics, their ids, and offsets.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};
use tokio::runtime::Handle;

use super::client::{Complaints, Discarding, code_of, create, failure};
use super::config::{Role, client_config};
use super::raw;
use crate::record::PartitionId;
use crate::settings::Settings;
use crate::{Error, Result, Timestamp};

pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

/// A place in a partition, to be turned into an offset.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Place {
    Start,
    /// The last stable offset: what lies beyond is held back by an open transaction.
    End,
    /// The first record at or after this time, or else the end.
    Time(Timestamp),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TopicInfo {
    pub partitions: i32,
    /// The cluster's id and the topic's.
    pub identity: String,
}

pub(crate) struct Cluster {
    pub(super) settings: Settings,
    probe: Discarding<BaseConsumer<Complaints>>,
}

impl Cluster {
    pub fn connect(settings: &Settings) -> Result<Arc<Self>> {
        Self::with(settings, &client_config(settings, Role::Probe)?)
    }

    /// A view whose [`Place::End`] is the high watermark, beyond any open transaction.
    pub fn connect_uncommitted(settings: &Settings) -> Result<Arc<Self>> {
        Self::with(settings, client_config(settings, Role::Probe)?.set("isolation.level", "read_uncommitted"))
    }

    /// A view whose [`Cluster::committed`] is another group's.
    pub(super) fn connect_as_group(settings: &Settings, group: &str) -> Result<Arc<Self>> {
        Self::with(settings, client_config(settings, Role::Probe)?.set("group.id", group))
    }

    fn with(settings: &Settings, config: &rdkafka::ClientConfig) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            settings: settings.clone(),
            probe: Discarding::new(create(config, Complaints::default())?),
        }))
    }

    pub(super) fn consumer(&self) -> &BaseConsumer<Complaints> {
        &self.probe
    }

    /// The names of all topics.
    pub fn topic_names(&self) -> Result<Vec<String>> {
        let metadata = self.ask("list the topics", self.probe.fetch_metadata(None, TIMEOUT))?;
        Ok(metadata.topics().iter().map(|topic| topic.name().to_owned()).collect())
    }

    /// Those of the topics that exist.
    pub fn describe(&self, topics: &[String]) -> Result<BTreeMap<String, TopicInfo>> {
        let mut names: Vec<_> = topics.iter().filter_map(|name| CString::new(name.as_str()).ok()).collect();
        names.sort();
        names.dedup();
        if names.is_empty() {
            return Ok(BTreeMap::new());
        }
        let described = raw::describe_topics(&self.probe, &names, TIMEOUT);
        let described = self.ask("describe the topics", described.map_err(KafkaError::MetadataFetch))?;
        let cluster =
            self.probe.client().fetch_cluster_id(TIMEOUT).ok_or(KafkaError::MetadataFetch(Code::OperationTimedOut));
        let cluster = self.ask("learn the cluster's id", cluster)?;
        let mut found = BTreeMap::new();
        for topic in described {
            match topic.partitions {
                Ok(partitions) => {
                    let identity = format!("cluster {cluster}, topic id {}", topic.id.as_deref().unwrap_or("none"));
                    found.insert(topic.name, TopicInfo { partitions, identity });
                }
                Err(Code::UnknownTopicOrPartition | Code::UnknownTopic | Code::InvalidTopic) => {}
                Err(code) => return Err(failure(&format!("cannot describe topic {}", topic.name), code, None)),
            }
        }
        Ok(found)
    }

    /// The error for a topic that a job needs and that does not exist.
    pub fn missing(&self, topic: &str) -> Error {
        let names = self.topic_names().unwrap_or_default();
        let closest = names
            .iter()
            .min_by_key(|name| strsim::levenshtein(name, topic))
            .filter(|name| strsim::levenshtein(name, topic) <= 2);
        let hint = closest.map(|name| format!(" (did you mean {name}?)")).unwrap_or_default();
        Error::failed(format!(
            "topic {topic} does not exist in {}{hint}; create it, or correct its name",
            self.address()
        ))
    }

    /// One offset for each partition, in their order.
    pub fn offsets(&self, partitions: &[PartitionId], place: Place) -> Result<Vec<i64>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let asked = match place {
            Place::Start => Offset::Beginning,
            Place::End => Offset::End,
            Place::Time(time) => Offset::Offset((time + Duration::from_micros(999)).millis().max(0)),
        };
        // Taken first, so that a record that arrives in between is not passed over.
        let ends = if matches!(place, Place::Time(_)) { self.offsets(partitions, Place::End)? } else { Vec::new() };
        let answer = self.ask(
            "look up offsets",
            self.probe.offsets_for_times(list(partitions.iter().map(|id| (id, asked))), TIMEOUT),
        )?;
        let answers = answer.elements();
        let offset = |(index, (id, answer)): (
            usize,
            (&PartitionId, &rdkafka::topic_partition_list::TopicPartitionListElem<'_>),
        )| {
            let unanswered = |code| failure(&format!("cannot look up an offset of {id}"), code, None);
            answer.error().map_err(|error| unanswered(code_of(&error)))?;
            match (answer.offset(), ends.get(index)) {
                _ if answer.topic() != id.topic || answer.partition() != id.number => {
                    Err(unanswered(Code::UnknownPartition))
                }
                (Offset::Offset(offset), _) => Ok(offset),
                (Offset::End, Some(end)) => Ok(*end),
                _ => Err(unanswered(Code::LeaderNotAvailable)),
            }
        };
        partitions.iter().zip(&answers).enumerate().map(offset).collect()
    }

    /// The group's offsets with their metadata, for those partitions that have one. It waits for
    /// transactions that hold offsets of the group.
    pub fn committed(&self, partitions: &[PartitionId]) -> Result<BTreeMap<PartitionId, (i64, String)>> {
        let mut found = BTreeMap::new();
        if partitions.is_empty() {
            return Ok(found);
        }
        let asked = list(partitions.iter().map(|id| (id, Offset::Invalid)));
        for answer in self.ask("read the group's offsets", self.probe.committed_offsets(asked, TIMEOUT))?.elements() {
            self.ask("read the group's offsets", answer.error())?;
            if let Offset::Offset(offset) = answer.offset() {
                found.insert(
                    PartitionId::new(answer.topic(), answer.partition()),
                    (offset, answer.metadata().to_owned()),
                );
            }
        }
        Ok(found)
    }

    /// Whether the job's consumer group has members.
    pub fn group_is_active(&self) -> Result<bool> {
        let groups = self.ask("describe the group", self.probe.fetch_group_list(Some(&self.settings.name), TIMEOUT))?;
        Ok(groups.groups().iter().any(|group| group.state() != "Empty" && group.state() != "Dead"))
    }

    /// Sets the offsets of the job's group, which Kafka allows only while it has no members.
    pub fn set_group_offsets(&self, offsets: &BTreeMap<PartitionId, i64>) -> Result<()> {
        let offsets = list(offsets.iter().map(|(id, offset)| (id, Offset::Offset(*offset))));
        self.ask("set the group's offsets", self.probe.commit(&offsets, rdkafka::consumer::CommitMode::Sync))
    }

    /// Creates a topic of our own, which keeps its records until they are trimmed.
    pub fn create_topic(&self, runtime: &Handle, topic: &str, partitions: i32) -> Result<()> {
        let new = NewTopic::new(topic, partitions, TopicReplication::Fixed(-1))
            .set("cleanup.policy", "delete")
            .set("retention.ms", "-1")
            .set("retention.bytes", "-1");
        let doing = format!("create topic {topic}");
        let results = self
            .ask(&doing, self.administer(|admin, options| runtime.block_on(admin.create_topics([&new], options)))?)?;
        match results.into_iter().find_map(Result::err) {
            None | Some((_, Code::TopicAlreadyExists)) => Ok(()),
            Some((_, code)) => Err(failure(&format!("cannot {doing}"), code, None)),
        }
    }

    /// Deletes the records before these offsets.
    pub fn trim(&self, runtime: &Handle, before: &BTreeMap<PartitionId, i64>) -> Result<()> {
        let offsets = list(before.iter().map(|(id, offset)| (id, Offset::Offset(*offset))));
        let trimmed = self.administer(|admin, options| runtime.block_on(admin.delete_records(&offsets, options)))?;
        let trimmed = self.ask("trim a regroup topic", trimmed)?;
        trimmed.elements().iter().try_for_each(|partition| self.ask("trim a regroup topic", partition.error()))
    }

    /// Those of the topics in which a later record may replace an earlier one.
    pub fn compacted(&self, runtime: &Handle, topics: &[String]) -> Result<Vec<String>> {
        let asked: Vec<_> = topics.iter().map(|topic| rdkafka::admin::ResourceSpecifier::Topic(topic)).collect();
        let answers = self.administer(|admin, options| runtime.block_on(admin.describe_configs(&asked, options)))?;
        let policies = self
            .ask("read the topics' settings", answers)?
            .into_iter()
            .map(|answer| answer.ok()?.get("cleanup.policy")?.value.clone());
        let compacted =
            topics.iter().zip(policies).filter(|(_, policy)| policy.as_ref().is_some_and(|it| it.contains("compact")));
        Ok(compacted.map(|(topic, _)| topic.clone()).collect())
    }

    fn administer<T>(&self, work: impl FnOnce(&AdminClient<Complaints>, &AdminOptions) -> T) -> Result<T> {
        let admin = Discarding::new(create(&client_config(&self.settings, Role::Producer)?, Complaints::default())?);
        Ok(work(&admin, &AdminOptions::new().request_timeout(Some(TIMEOUT * 2)).operation_timeout(Some(TIMEOUT))))
    }

    pub fn address(&self) -> String {
        format!("Kafka at {}", self.settings.kafka.brokers.as_deref().unwrap_or_default())
    }

    /// Also serves the client's events, which would otherwise pile up.
    fn ask<T>(&self, doing: &str, result: KafkaResult<T>) -> Result<T> {
        for _ in 0..1000 {
            if self.probe.poll(Duration::from_micros(u64::from(result.is_err()) * 1000)).is_none() {
                break;
            }
        }
        let complaint = self.probe.context().take();
        result.map_err(|error| failure(&format!("cannot {doing} in {}", self.address()), code_of(&error), complaint))
    }
}

pub(super) fn list<'a>(offsets: impl IntoIterator<Item = (&'a PartitionId, Offset)>) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for (id, offset) in offsets {
        // Only a negative offset is refused, and leaves the element without one.
        let _ = list.add_partition(&id.topic, id.number).set_offset(offset);
    }
    list
}
