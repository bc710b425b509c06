//! Brings the ledger in line with the receipts that the outbox's destinations hold.

use std::collections::BTreeMap;

use super::{StoredJob, parse_token};
use crate::Result;
use crate::engine::LaneId;
use crate::engine::outbox::{Channel, Destination, LastDelivery, Receipt};

/// The job's side of its deliveries.
#[derive(Default)]
pub(crate) struct Deliveries {
    series: uuid::Uuid,
    pub lanes: Vec<LaneId>,
    /// The channels that have made a delivery or hold parcels.
    pub channels: BTreeMap<Channel, LastDelivery>,
}

impl Deliveries {
    pub fn last(&self, channel: &Channel) -> LastDelivery {
        let receipt = Receipt { series: self.series, number: 0, nonce: uuid::Uuid::nil() };
        self.channels.get(channel).copied().unwrap_or(LastDelivery { receipt, pending: false, had_receipt: false })
    }
}

impl StoredJob {
    pub fn deliveries(&self) -> Result<Deliveries> {
        self.read(async |connection| {
            let job = sqlx::query_as(
                "SELECT series::text, ARRAY(SELECT lane FROM onceflow.lanes WHERE job = $1) FROM onceflow.jobs WHERE name = $1",
            );
            let (series, lanes): (String, Vec<i32>) = job.bind(self.name()).fetch_one(&mut *connection).await?;
            let series = parse_token(&series)?;
            let query = sqlx::query_as(
                "SELECT destination, channel, coalesce(number, 0), coalesce(nonce, gen_random_uuid())::text,
                        coalesce(pending, false), coalesce(had_receipt, false)
                 FROM (SELECT * FROM onceflow.deliveries WHERE job = $1) AS made
                 FULL JOIN (SELECT DISTINCT destination, channel FROM onceflow.outbox WHERE job = $1) AS waiting
                 USING (destination, channel)",
            );
            let channel = |(destination, lane, number, nonce, pending, had_receipt): (String, _, _, String, _, _)| {
                let receipt = Receipt { series, number, nonce: parse_token(&nonce)? };
                let channel = Channel { destination: Destination::parse(&destination), lane: LaneId(lane) };
                Ok((channel, LastDelivery { receipt, pending, had_receipt }))
            };
            let channels = query.bind(self.name()).fetch_all(connection).await?.into_iter().map(channel);
            Ok(Deliveries { series, lanes: lanes.into_iter().map(LaneId).collect(), channels: channels.collect::<Result<_>>()? })
        })
    }

    /// Takes what each destination holds for its last delivery. Whatever is in these channels is then
    /// delivered anew, so a record may arrive twice, and none is lost.
    pub fn accept_receipts(&self, held: &BTreeMap<Channel, Option<Receipt>>, description: &str) -> Result<()> {
        self.amend(description, async |connection| {
            for (channel, receipt) in held {
                let query = sqlx::query(
                    "WITH waiting AS (UPDATE onceflow.outbox SET delivery = NULL WHERE job = $1 AND destination = $2 AND channel = $3)
                     INSERT INTO onceflow.deliveries AS d (job, destination, channel, number, nonce)
                     VALUES ($1, $2, $3, $4, $5::text::uuid)
                     ON CONFLICT (job, destination, channel) DO UPDATE
                     SET number = greatest(d.number, excluded.number), nonce = excluded.nonce, pending = false, had_receipt = false",
                );
                let (number, nonce) = receipt.map_or((0, uuid::Uuid::new_v4()), |receipt| (receipt.number, receipt.nonce));
                let query = query.bind(self.name()).bind(channel.destination.to_string()).bind(channel.lane.0);
                query.bind(number).bind(nonce.to_string()).execute(&mut *connection).await?;
            }
            Ok(())
        })
    }
}
