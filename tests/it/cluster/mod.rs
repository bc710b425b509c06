//! Many instances, Kafka outputs, secured services, and services that lose what they had.

mod failover;
mod fleet;
mod outputs;
mod ownership;
mod payments;
mod regroup;
mod security;
mod truncation;

use std::sync::LazyLock;

use parking_lot::RwLock;

use crate::support::Kafka;

/// A broker that these tests share, because starting one is costly. Lock it for writing to restart it.
static SECURE_KAFKA: LazyLock<RwLock<Kafka>> = LazyLock::new(|| RwLock::new(Kafka::secure()));
