//! Kafka as input, as output and as the dealer of lanes. This is the only user of rdkafka.

mod config;

pub(crate) use config::check_properties;
