//! The outbox's tables.

use sqlx::PgConnection;

use super::{Database, PgLedger, parse_token, run};
use crate::Result;
use crate::engine::LaneId;
use crate::engine::outbox::{Channel, DELIVERY_BYTES, Delivery, Destination, LastDelivery, Outbox, Receipt, Verdict};

impl Outbox for PgLedger {
    fn waiting(&self) -> Result<Vec<Channel>> {
        let query =
            sqlx::query_as("SELECT DISTINCT destination, channel FROM onceflow.outbox WHERE job = $1 ORDER BY 1, 2");
        let rows: Vec<(String, i32)> = self
            .database
            .call(Database::QUICK, async |connection| Ok(query.bind(self.job()).fetch_all(connection).await?))?;
        Ok(rows
            .into_iter()
            .map(|(destination, lane)| Channel { destination: Destination::parse(&destination), lane: LaneId(lane) })
            .collect())
    }

    fn next_delivery(&self, channel: &Channel, held: Option<Receipt>) -> Result<Option<Delivery>> {
        self.database.call(Database::QUICK * 2, async |connection| {
            let Some(receipt) = self.number_delivery(connection, channel, held).await? else { return Ok(None) };
            // Read after the commit, so that a frozen reader of large payloads holds no lock.
            let parcels = sqlx::query_as(
                "SELECT address, payload FROM onceflow.outbox
                 WHERE job = $1 AND destination = $2 AND channel = $3 AND delivery = $4 ORDER BY id",
            );
            let parcels = parcels
                .bind(self.job())
                .bind(channel.destination.to_string())
                .bind(channel.lane.0)
                .bind(receipt.number);
            let parcels = parcels.fetch_all(connection).await?;
            Ok((!parcels.is_empty()).then_some(Delivery { receipt, parcels }))
        })
    }
}

impl PgLedger {
    async fn number_delivery(
        &self,
        connection: &mut PgConnection,
        channel: &Channel,
        held: Option<Receipt>,
    ) -> Result<Option<Receipt>> {
        let (job, destination, lane) = (self.job(), channel.destination.to_string(), channel.lane.0);
        run(connection, "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '10s'; SET LOCAL idle_in_transaction_session_timeout = '5s'").await?;
        let (series, number, nonce, pending, had_receipt): (String, i64, String, bool, bool) = sqlx::query_as(
            "INSERT INTO onceflow.deliveries AS d (job, destination, channel) VALUES ($1, $2, $3)
             ON CONFLICT (job, destination, channel) DO UPDATE SET number = d.number
             RETURNING (SELECT series::text FROM onceflow.jobs WHERE name = $1), number, nonce::text, pending, had_receipt",
        )
        .bind(job)
        .bind(&destination)
        .bind(lane)
        .fetch_one(&mut *connection)
        .await?;
        let last = LastDelivery {
            receipt: Receipt { series: parse_token(&series)?, number, nonce: parse_token(&nonce)? },
            pending,
            had_receipt,
        };
        let held = held.filter(|held| held.series == last.receipt.series);
        if let Verdict::Repeat = last.judge(channel, held, &self.plan.settings)? {
            run(connection, "COMMIT").await?;
            return Ok(Some(last.receipt));
        }

        let next = Receipt { number: number + 1, nonce: uuid::Uuid::new_v4(), ..last.receipt };
        let numbered: bool = sqlx::query_scalar(
            "WITH delivered AS (
                 DELETE FROM onceflow.outbox WHERE job = $1 AND destination = $2 AND channel = $3 AND delivery IS NOT NULL),
             waiting AS (
                 SELECT id, sum(size) OVER (ORDER BY id) - size AS before FROM (
                     SELECT id, octet_length(payload) AS size FROM onceflow.outbox
                     WHERE job = $1 AND destination = $2 AND channel = $3 AND delivery IS NULL ORDER BY id LIMIT 10000) AS first),
             numbered AS (
                 UPDATE onceflow.outbox SET delivery = $4
                 WHERE job = $1 AND destination = $2 AND channel = $3 AND id = ANY (ARRAY(SELECT id FROM waiting WHERE before < $7))
                 RETURNING 1),
             outcome AS (SELECT EXISTS (SELECT FROM numbered) AS found)
             UPDATE onceflow.deliveries
             SET pending = found, had_receipt = $6, number = CASE WHEN found THEN $4 ELSE number END,
                 nonce = CASE WHEN found THEN $5::text::uuid ELSE nonce END
             FROM outcome WHERE job = $1 AND destination = $2 AND channel = $3 RETURNING found",
        )
        .bind(job)
        .bind(&destination)
        .bind(lane)
        .bind(next.number)
        .bind(next.nonce.to_string())
        .bind(held.is_some())
        .bind(DELIVERY_BYTES as i64)
        .fetch_one(&mut *connection)
        .await?;
        run(connection, "COMMIT").await?;
        Ok(numbered.then_some(next))
    }
}
