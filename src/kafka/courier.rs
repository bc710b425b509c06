//! Delivers the outbox to Kafka. A delivery's receipt commits in the same transaction as its
//! messages, as the metadata of an offset in a group that has no members.

use std::sync::Arc;

use rdkafka::Offset;
use rdkafka::consumer::{Consumer, ConsumerGroupMetadata};

use super::Cluster;
use super::cluster::list;
use super::producer::Transactions;
use crate::engine::LaneId;
use crate::engine::outbox::{Courier, Delivery, Receipt};
use crate::record::PartitionId;
use crate::{Error, Result, Timestamp};

pub(crate) struct KafkaCourier {
    transactions: Transactions,
    group: Arc<ConsumerGroupMetadata>,
    /// The first partition of every topic that the job writes. Each gets every receipt, so that an
    /// edit which keeps any of the topics keeps the receipt.
    keys: Vec<PartitionId>,
    opened_at: Option<Receipt>,
}

impl KafkaCourier {
    pub fn open(cluster: &Arc<Cluster>, topics: &[String], channel: LaneId) -> Result<Self> {
        let name = format!("{}.outbox.{channel}", cluster.settings.name);
        if topics.is_empty() {
            return Err(Error::config(
                "the outbox holds messages, but the job no longer writes to Kafka; run its earlier version until they are delivered",
            ));
        }
        // The order matters: once earlier producers are fenced, the receipt can change no more.
        let transactions = Transactions::open(cluster, &name)?;
        let receipts = Cluster::connect_as_group(&cluster.settings, &name)?;
        let keys: Vec<_> = topics.iter().map(|topic| PartitionId::new(topic, 0)).collect();
        let newest = receipts.committed(&keys)?.into_values().max();
        let group = receipts
            .consumer()
            .group_metadata()
            .map(Arc::new)
            .ok_or_else(|| Error::unavailable("librdkafka gave no group metadata"))?;
        Ok(Self { transactions, group, keys, opened_at: newest.map(|(_, receipt)| receipt.parse()).transpose()? })
    }
}

impl Courier for KafkaCourier {
    fn receipt(&mut self) -> Result<Option<Receipt>> {
        Ok(self.opened_at)
    }

    fn deliver(&mut self, delivery: &Delivery) -> Result<()> {
        // The offset is the time, which tells a receipt from one left on a topic by an older edit.
        let now = Offset::Offset(Timestamp::now().millis());
        let offsets = list(self.keys.iter().map(|key| (key, now)));
        offsets.elements().iter_mut().for_each(|offset| offset.set_metadata(delivery.receipt.to_string()));
        self.transactions.commit(&delivery.parcels, &offsets, &self.group)
    }
}
