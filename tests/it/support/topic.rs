//! A topic of one test's own.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Headers;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::{PATIENCE, Producer, Record, block_on, brokers, eventually, eventually_some, unique};

/// How long one request that is retried may take.
const ATTEMPT: Duration = Duration::from_secs(5);

/// A record that was read back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Received {
    pub partition: i32,
    pub offset: i64,
    pub timestamp: Option<i64>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Received {
    /// The value, which must be text.
    pub fn text(&self) -> &str {
        str::from_utf8(self.value.as_deref().expect("a value")).expect("a UTF-8 value")
    }

    /// The value, which must be JSON.
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(self.text()).expect("a JSON value")
    }
}

/// A topic that is deleted on drop. It displays as its name.
pub struct Topic {
    name: String,
    brokers: String,
    admin: AdminClient<DefaultClientContext>,
}

impl Topic {
    /// Creates a topic with a unique name on the shared broker.
    pub fn new(partitions: i32) -> Self {
        Self::with_config(partitions, &[])
    }

    /// The same, with settings such as `("cleanup.policy", "compact")`.
    pub fn with_config(partitions: i32, config: &[(&str, &str)]) -> Self {
        Self::on(&brokers(), &unique("topic"), partitions, config)
    }

    /// Creates a topic of a given name on the shared broker.
    pub fn named(name: &str, partitions: i32) -> Self {
        Self::on(&brokers(), name, partitions, &[])
    }

    /// Creates a topic on any cluster, with that cluster's default number of replicas.
    pub fn on(brokers: &str, name: &str, partitions: i32, config: &[(&str, &str)]) -> Self {
        let topic = Self::adopt(brokers, name);
        topic.create(partitions, config);
        topic
    }

    /// Takes charge of a topic that something else creates.
    pub fn adopt(brokers: &str, name: &str) -> Self {
        Self {
            name: name.to_owned(),
            brokers: brokers.to_owned(),
            admin: client_config(brokers).create().expect("an admin client"),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of partitions, which is 0 if the topic does not exist.
    pub fn partitions(&self) -> i32 {
        self.leaders().len() as i32
    }

    /// The broker that leads each partition.
    pub fn leaders(&self) -> Vec<i32> {
        let metadata =
            eventually_some("the broker answers", || self.admin.inner().fetch_metadata(Some(&self.name), ATTEMPT).ok());
        metadata.topics()[0].partitions().iter().map(|p| p.leader()).collect()
    }

    /// Adds partitions, up to `total`.
    pub fn grow(&self, total: i32) {
        let request = NewPartitions::new(&self.name, total as usize);
        let replies = block_on(self.admin.create_partitions([&request], &options()));
        replies.expect("a reply").remove(0).expect("the topic grows");
        self.await_partitions(total);
    }

    pub fn delete(&self) {
        let replies = block_on(self.admin.delete_topics(&[&self.name], &options()));
        replies.expect("a reply").remove(0).expect("the topic is deleted");
        eventually("the topic is gone", || self.partitions() == 0);
    }

    /// Deletes the topic and creates an empty one of the same name.
    pub fn recreate(&self, partitions: i32) {
        self.delete();
        self.create(partitions, &[]);
    }

    /// Creates the topic, after [`delete`](Self::delete) or [`adopt`](Self::adopt).
    pub fn create(&self, partitions: i32, config: &[(&str, &str)]) {
        let mut request = NewTopic::new(&self.name, partitions, TopicReplication::Fixed(-1));
        request.config = config.to_vec();
        eventually("enough brokers are up for the topic", || {
            let replies = block_on(self.admin.create_topics([&request], &options()));
            match replies.expect("a reply").remove(0) {
                Ok(_) => true,
                Err((_, RDKafkaErrorCode::InvalidReplicationFactor)) => false,
                Err((name, code)) => panic!("creating {name}: {code}"),
            }
        });
        self.await_partitions(partitions);
    }

    /// Deletes the records of `partition` whose offsets are below `offset`.
    pub fn delete_records(&self, partition: i32, offset: i64) {
        let request = self.list([(partition, Offset::Offset(offset))]);
        let reply = block_on(self.admin.delete_records(&request, &options())).expect("a reply");
        reply.elements()[0].error().expect("the records are deleted");
    }

    /// Replaces the topic's settings. Those left out return to their defaults.
    pub fn set_config(&self, config: &[(&str, &str)]) {
        let mut request = AlterConfig::new(ResourceSpecifier::Topic(&self.name));
        request.entries.extend(config.iter().copied());
        let replies = block_on(self.admin.alter_configs([&request], &options()));
        replies.expect("a reply").remove(0).expect("the settings are accepted");
    }

    /// Produces `records` in order, and returns once the broker has them.
    pub fn produce(&self, records: impl IntoIterator<Item = impl Into<Record>>) {
        self.producer(&[]).send(records);
    }

    /// A producer with extra properties, such as `("compression.type", "zstd")`.
    pub fn producer(&self, properties: &[(&str, &str)]) -> Producer {
        let mut config = client_config(&self.brokers);
        config
            .set("partitioner", "murmur2_random")
            .set("max.in.flight", "1")
            .set("message.max.bytes", "100000000")
            .set("delivery.report.only.error", "true");
        for (name, value) in properties {
            config.set(*name, *value);
        }
        Producer::new(&config, &self.name, self.partitions())
    }

    /// Opens a transaction: `topic.begin().send(records).commit()`, or `.abort()`.
    pub fn begin(&self) -> Producer {
        let id = unique("transaction");
        self.producer(&[("transactional.id", &id), ("transaction.timeout.ms", "300000")]).begin()
    }

    /// Every committed record, by partition and offset.
    pub fn read(&self) -> Vec<Received> {
        let mut records = Vec::new();
        self.for_each(|record| records.push(record));
        records.sort_by_key(|record| (record.partition, record.offset));
        records
    }

    /// The text of every committed record, by partition and offset.
    pub fn values(&self) -> Vec<String> {
        self.read().iter().map(|record| record.text().to_owned()).collect()
    }

    /// Visits every committed record, without keeping them.
    pub fn for_each(&self, mut visit: impl FnMut(Received)) {
        let consumer = self.consumer(&unique("reader"));
        let mut unfinished: BTreeSet<i32> = (0..self.partitions()).collect();
        let starts = self.list(unfinished.iter().map(|&p| (p, Offset::Beginning)));
        consumer.assign(&starts).expect("partitions are assigned");
        let mut progress = Instant::now();
        while !unfinished.is_empty() {
            assert!(progress.elapsed() < PATIENCE, "{self} cannot be read to its end");
            match consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    progress = Instant::now();
                    let headers = message.headers().into_iter().flat_map(Headers::iter);
                    visit(Received {
                        partition: message.partition(),
                        offset: message.offset(),
                        timestamp: message.timestamp().to_millis(),
                        key: message.key().map(Vec::from),
                        value: message.payload().map(Vec::from),
                        headers: headers.map(|h| (h.key.into(), h.value.map(Vec::from))).collect(),
                    });
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    unfinished.remove(&partition);
                }
                // The client reconnects by itself.
                Some(Err(error)) => eprintln!("reading {self}: {error}"),
                None => {}
            }
        }
    }

    /// The offset of partition 0's first record from `offset` on, even if that was aborted.
    pub fn first_uncommitted_offset_from(&self, offset: i64) -> Option<i64> {
        let mut config = client_config(&self.brokers);
        config.set("group.id", unique("reader")).set("isolation.level", "read_uncommitted");
        let consumer: BaseConsumer = config.create().expect("a consumer");
        consumer.assign(&self.list([(0, Offset::Offset(offset))])).expect("the partition is assigned");
        Some(consumer.poll(ATTEMPT)?.ok()?.offset())
    }

    /// Each partition's end offset, short of any open transaction.
    pub fn end_offsets(&self) -> Vec<i64> {
        let client = self.admin.inner();
        let end = |p| Some(client.fetch_watermarks(&self.name, p, ATTEMPT).ok()?.1);
        (0..self.partitions())
            .map(|partition| eventually_some("the partition has a leader", || end(partition)))
            .collect()
    }

    /// The offsets that `group` has committed, by partition.
    pub fn group_offsets(&self, group: &str) -> BTreeMap<i32, i64> {
        let consumer = self.consumer(group);
        let all = self.list((0..self.partitions()).map(|p| (p, Offset::Invalid)));
        let committed = eventually_some("the group's coordinator answers", || {
            consumer.committed_offsets(all.clone(), ATTEMPT).ok()
        });
        let elements = committed.elements();
        let offsets = elements.iter().filter_map(|element| match element.offset() {
            Offset::Offset(offset) => Some((element.partition(), offset)),
            _ => None,
        });
        offsets.collect()
    }

    /// Commits `(partition, offset)` pairs for `group`, which must have no members.
    pub fn set_group_offsets(&self, group: &str, offsets: &[(i32, i64)]) {
        let offsets = self.list(offsets.iter().map(|&(p, offset)| (p, Offset::Offset(offset))));
        let consumer = self.consumer(group);
        eventually("the group takes the offsets", || consumer.commit(&offsets, CommitMode::Sync).is_ok());
    }

    fn await_partitions(&self, partitions: i32) {
        eventually("the partitions exist", || self.partitions() == partitions);
        // Metadata names a leader a moment before that leader serves the partition.
        self.end_offsets();
    }

    fn consumer(&self, group: &str) -> BaseConsumer {
        client_config(&self.brokers)
            .set("group.id", group)
            .set("isolation.level", "read_committed")
            .set("enable.auto.commit", "false")
            .set("enable.partition.eof", "true")
            .set("fetch.wait.max.ms", "10")
            .set("fetch.queue.backoff.ms", "10")
            .create()
            .expect("a consumer")
    }

    fn list(&self, offsets: impl IntoIterator<Item = (i32, Offset)>) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets {
            list.add_partition_offset(&self.name, partition, offset).expect("a valid offset");
        }
        list
    }
}

impl std::fmt::Display for Topic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Topic {
    fn drop(&mut self) {
        // A test's own broker may be gone already.
        let brief = AdminOptions::new().request_timeout(Some(ATTEMPT));
        let _ = block_on(self.admin.delete_topics(&[&self.name], &brief));
    }
}

fn client_config(brokers: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", brokers)
        .set("allow.auto.create.topics", "false")
        .set("retry.backoff.ms", "20")
        .set("reconnect.backoff.max.ms", "500");
    config
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE / 2))
}
