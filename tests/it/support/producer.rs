//! Records, and a producer that waits until the broker has them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Header;
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};

use super::PATIENCE;

/// A record to produce. Text, bytes and `json!` values convert into one.
///
/// With a key it goes where Java's producer would put it. With neither key nor partition,
/// a producer's records go to each partition in turn, starting at 0.
#[derive(Clone, Debug, Default)]
pub struct Record {
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    partition: Option<i32>,
    timestamp: Option<i64>,
    headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Record {
    pub fn new(value: impl Into<Vec<u8>>) -> Self {
        Self { value: Some(value.into()), ..Self::default() }
    }

    pub fn json(value: &impl serde::Serialize) -> Self {
        Self::new(serde_json::to_vec(value).expect("a value that JSON can hold"))
    }

    /// A record with a key and no value.
    pub fn tombstone(key: impl Into<Vec<u8>>) -> Self {
        Self::default().key(key)
    }

    pub fn key(mut self, key: impl Into<Vec<u8>>) -> Self {
        self.key = Some(key.into());
        self
    }

    pub fn partition(mut self, partition: i32) -> Self {
        self.partition = Some(partition);
        self
    }

    /// Milliseconds since the Unix epoch. librdkafka takes 0 to mean now.
    pub fn timestamp(mut self, millis: i64) -> Self {
        self.timestamp = Some(millis);
        self
    }

    pub fn header(mut self, name: &str, value: impl Into<Vec<u8>>) -> Self {
        self.headers.push((name.to_owned(), Some(value.into())));
        self
    }

    pub fn null_header(mut self, name: &str) -> Self {
        self.headers.push((name.to_owned(), None));
        self
    }
}

impl From<&str> for Record {
    fn from(value: &str) -> Self {
        Self::new(value)
    }
}

impl From<String> for Record {
    fn from(value: String) -> Self {
        Self::new(value)
    }
}

impl From<Vec<u8>> for Record {
    fn from(value: Vec<u8>) -> Self {
        Self::new(value)
    }
}

impl From<serde_json::Value> for Record {
    fn from(value: serde_json::Value) -> Self {
        Self::json(&value)
    }
}

/// Keeps the first failed delivery.
#[derive(Clone, Default)]
struct Failure(Arc<Mutex<Option<KafkaError>>>);

impl ClientContext for Failure {}

impl ProducerContext for Failure {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.0.lock().get_or_insert_with(|| error.clone());
        }
    }
}

/// A producer for one topic, from [`Topic::producer`](super::Topic::producer) or
/// [`Topic::begin`](super::Topic::begin).
pub struct Producer {
    client: BaseProducer<Failure>,
    failure: Failure,
    topic: String,
    partitions: i32,
    next_partition: i32,
}

impl Producer {
    pub(super) fn new(config: &ClientConfig, topic: &str, partitions: i32) -> Self {
        let failure = Failure::default();
        Self {
            client: config.create_with_context(failure.clone()).expect("a producer"),
            failure,
            topic: topic.to_owned(),
            partitions,
            next_partition: 0,
        }
    }

    pub(super) fn begin(self) -> Self {
        self.client.init_transactions(PATIENCE).expect("transactions start");
        self.client.begin_transaction().expect("a transaction begins");
        self
    }

    /// Returns once the broker has all of `records`.
    pub fn send(&mut self, records: impl IntoIterator<Item = impl Into<Record>>) -> &mut Self {
        for record in records {
            self.enqueue(&record.into());
        }
        self.flush();
        self
    }

    /// Queues a record without waiting for the broker.
    pub fn enqueue(&mut self, record: &Record) {
        let mut message = BaseRecord::<[u8], [u8]>::to(&self.topic);
        message.key = record.key.as_deref();
        message.payload = record.value.as_deref();
        message.timestamp = record.timestamp;
        message.partition = record.partition;
        if record.key.is_none() && record.partition.is_none() {
            message.partition = Some(self.next_partition);
            self.next_partition = (self.next_partition + 1) % self.partitions;
        }
        for (key, value) in &record.headers {
            let headers = message.headers.take().unwrap_or_default();
            message.headers = Some(headers.insert(Header { key, value: value.as_ref() }));
        }
        // A full queue drains within the delivery timeout, one way or the other.
        while let Err((error, unsent)) = self.client.send(message) {
            assert_eq!(error.rdkafka_error_code(), Some(RDKafkaErrorCode::QueueFull), "{error}");
            self.client.poll(Duration::from_millis(5));
            message = unsent;
        }
    }

    /// Waits for every queued record.
    pub fn flush(&self) {
        let deadline = Instant::now() + PATIENCE;
        while self.client.in_flight_count() > 0 {
            assert!(Instant::now() < deadline, "{} takes no records", self.topic);
            self.client.poll(Duration::from_millis(2));
        }
        if let Some(error) = self.failure.0.lock().take() {
            panic!("producing to {}: {error}", self.topic);
        }
    }

    /// Commits the transaction. Its markers reach the partitions a moment later.
    pub fn commit(&mut self) {
        self.flush();
        self.client.commit_transaction(PATIENCE).expect("the transaction commits");
    }

    /// Aborts the transaction. Its markers reach the partitions a moment later.
    pub fn abort(&mut self) {
        self.flush();
        self.client.abort_transaction(PATIENCE).expect("the transaction aborts");
    }
}
