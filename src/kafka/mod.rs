//! Kafka as input, as output and as the dealer of lanes. This is the only user of rdkafka.

mod appender;
mod client;
mod cluster;
mod config;
mod courier;
mod group_ledger;
mod log;
mod member;
mod producer;
mod raw;
mod reader;

pub(crate) use appender::Appender;
pub(crate) use cluster::{Cluster, Place, TopicInfo};
pub(crate) use config::check_properties;
#[cfg(feature = "sql")]
pub(crate) use config::is_secret;
pub(crate) use courier::KafkaCourier;
pub(crate) use group_ledger::GroupLedger;
pub(crate) use log::{KafkaLog, topic_pattern};
pub(crate) use member::Member;
