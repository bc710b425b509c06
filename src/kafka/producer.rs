//! Kafka transactions that write messages together with a group's offsets.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::Cluster;
use super::client::{Complaints, Discarding, code_of, create, failure, within};
use super::config::{Role, client_config};
use crate::sink::Message;
use crate::sink::messages::{self, Placement};
use crate::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(10);
/// How much longer than its timeout a call may take.
const GRACE: Duration = Duration::from_secs(1);

/// After any error it must be dropped. Opening another with the same id settles its transaction.
pub(super) struct Transactions {
    producer: Discarding<Arc<BaseProducer<Complaints>>>,
    cluster: Arc<Cluster>,
    /// Of regroup topics, which never grow.
    partition_counts: HashMap<String, i32>,
}

impl Transactions {
    /// Fences every earlier producer with this id, and ends the transaction that it left open.
    pub fn open(cluster: &Arc<Cluster>, id: &str) -> Result<Self> {
        let mut config = client_config(&cluster.settings, Role::Producer)?;
        let producer = Discarding::new(Arc::new(create(config.set("transactional.id", id), Complaints::default())?));
        let this = Self { producer, cluster: cluster.clone(), partition_counts: HashMap::new() };
        this.producer.init_transactions(TIMEOUT).map_err(|error| this.failed(&error))?;
        Ok(this)
    }

    /// `parcels` are topics with payloads of the outbox.
    pub fn commit(
        &mut self,
        parcels: &[(String, Vec<u8>)],
        offsets: &TopicPartitionList,
        group: &Arc<ConsumerGroupMetadata>,
    ) -> Result<()> {
        self.producer.begin_transaction().map_err(|error| self.failed(&error))?;
        let deadline = Instant::now() + TIMEOUT * 6;
        for (topic, payload) in parcels {
            for message in messages::decode(payload)? {
                match message.placement {
                    Placement::ByKey => self.send(topic, None, &message, deadline)?,
                    Placement::Everywhere => {
                        for partition in 0..self.partition_count(topic)? {
                            self.send(topic, Some(partition), &message, deadline)?;
                        }
                    }
                }
            }
        }
        // The commit would flush too, but in steps of 100 ms.
        while self.producer.in_flight_count() > 0 {
            self.wait(deadline)?;
        }
        let (producer, offsets, group) = (Arc::clone(&self.producer), offsets.clone(), group.clone());
        let sent = within(TIMEOUT + GRACE, move || producer.send_offsets_to_transaction(&offsets, &group, TIMEOUT));
        sent.and_then(|()| self.producer.commit_transaction(TIMEOUT)).map_err(|error| {
            let failed = self.failed(&error);
            if matches!(error, KafkaError::Transaction(error) if error.txn_requires_abort()) {
                // This only spares the topic's readers the wait for the transaction's timeout.
                let _ = self.producer.abort_transaction(TIMEOUT);
            }
            failed
        })
    }

    fn partition_count(&mut self, topic: &str) -> Result<i32> {
        if !self.partition_counts.contains_key(topic) {
            let described = self.cluster.describe(&[topic.into()])?.remove(topic);
            let described = described.ok_or_else(|| Error::unavailable(self.cluster.missing(topic)))?;
            self.partition_counts.insert(topic.into(), described.partitions);
        }
        Ok(self.partition_counts[topic])
    }

    fn send(&self, topic: &str, partition: Option<i32>, message: &Message<'_>, deadline: Instant) -> Result<()> {
        let headers = (!message.headers.is_empty()).then(|| {
            message.headers.iter().fold(OwnedHeaders::new(), |headers, (name, value)| {
                headers.insert(Header { key: &String::from_utf8_lossy(name), value: value.as_ref() })
            })
        });
        let timestamp = message.timestamp.map(crate::Timestamp::millis);
        let mut record = BaseRecord {
            topic,
            partition,
            payload: message.value,
            key: message.key,
            timestamp,
            headers,
            delivery_opaque: (),
        };
        loop {
            match self.producer.send(record) {
                Ok(()) => return Ok(()),
                Err((error, unsent)) if code_of(&error) == Code::QueueFull => record = unsent,
                Err((error, _)) => return Err(self.failed(&error)),
            }
            self.wait(deadline)?;
        }
    }

    fn wait(&self, deadline: Instant) -> Result<()> {
        self.producer.poll(Duration::from_millis(1));
        if Instant::now() > deadline { Err(self.failed(&KafkaError::Flush(Code::OperationTimedOut))) } else { Ok(()) }
    }

    fn failed(&self, error: &KafkaError) -> Error {
        self.producer.poll(Duration::from_millis(10));
        let complaint = self.producer.context().take().or_else(|| Some((code_of(error), error.to_string())));
        failure(&format!("cannot write to {}", self.cluster.address()), code_of(error), complaint)
    }
}
