//! Appends values to one partition outside any transaction, as to a write-ahead log.

use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};

use super::client::{Complaints, Discarding, code_of, create, failure};
use super::config::{Role, client_config};
use crate::Result;
use crate::settings::Settings;

pub(crate) struct Appender {
    producer: Discarding<BaseProducer<Deliveries>>,
    topic: String,
}

impl Appender {
    pub fn new(settings: &Settings, topic: &str) -> Result<Self> {
        let mut config = client_config(settings, Role::Producer)?;
        let producer = create(config.set("enable.idempotence", "true"), Deliveries::default())?;
        Ok(Self { producer: Discarding::new(producer), topic: topic.into() })
    }

    /// Returns when partition 0 has the values. An outage is waited out for `message.timeout.ms`.
    pub fn append(&self, values: &[Vec<u8>]) -> Result<()> {
        let deliveries = self.producer.context();
        let failed =
            |code| failure(&format!("cannot write to topic {}", self.topic), code, deliveries.complaints.take());
        for value in values {
            let record = BaseRecord::<(), _>::to(&self.topic).partition(0).payload(value);
            self.producer.send(record).map_err(|(error, _)| failed(code_of(&error)))?;
        }
        while self.producer.in_flight_count() > 0 {
            self.producer.poll(Duration::from_millis(1));
        }
        deliveries.failure.lock().take().map_or(Ok(()), |code| Err(failed(code)))
    }
}

#[derive(Default)]
struct Deliveries {
    failure: Mutex<Option<Code>>,
    complaints: Complaints,
}

impl ClientContext for Deliveries {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.complaints.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.complaints.error(error, reason);
    }
}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.failure.lock().get_or_insert(code_of(error));
        }
    }
}
