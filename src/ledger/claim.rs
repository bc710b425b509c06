//! Taking lanes over, and reading what they hold.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use sqlx::PgConnection;
use sqlx::types::Json;

use super::register::is_current;
use super::{parse_token, run, sqlstate};
use crate::engine::{Claim, ClaimedLane, Clocks, LaneId, Plan, Progress, StoredPartition, Token};
use crate::record::PartitionId;
use crate::state::Blob;
use crate::{Error, Result, Timestamp};

type LaneRow = (i32, String, String, Option<i64>, Option<i64>);
type OffsetRow = (String, i32, i32, Option<String>, Json<Progress>);

/// Locking a lane's row waits out any commit that has passed the fence, so the token found is that
/// of the lane's last commit. Replacing it stops every commit that has not.
pub(super) async fn claim(
    connection: &mut PgConnection,
    plan: &Plan,
    instance: &str,
    lanes: &BTreeSet<LaneId>,
) -> Result<Claim> {
    let (job, numbers) = (&plan.settings.name, lanes.iter().map(|lane| lane.0).collect::<Vec<_>>());
    // Its own transaction, since a new row that a frozen claimer had not committed could not be seen.
    sqlx::query(
        "INSERT INTO onceflow.lanes (job, lane) SELECT $1, lane FROM unnest($2::int[]) AS lane
         WHERE lane NOT IN (SELECT lane FROM onceflow.lanes WHERE job = $1) ON CONFLICT DO NOTHING",
    )
    .bind(job)
    .bind(&numbers)
    .execute(&mut *connection)
    .await?;

    let mut evictions = 0;
    let rows = loop {
        run(connection, "BEGIN; SET LOCAL lock_timeout = '1s'; SET LOCAL idle_in_transaction_session_timeout = '5s'")
            .await?;
        if !is_current(connection, plan).await? {
            return Err(Error::failed(
                "another version of the job has started, with other lanes or state; this instance stops. Run one version only",
            ));
        }
        match replace_tokens(connection, job, instance, &numbers).await {
            Err(error) if sqlstate(&error) == Some("55P03") && evictions < 3 => {
                evictions += 1;
                run(connection, "ROLLBACK").await?;
                evict(connection, job, &numbers).await?;
            }
            rows => break rows?,
        }
    };
    run(connection, "COMMIT").await?;
    if rows.len() != lanes.len() {
        return Err(Error::unavailable("the job's lanes changed as they were being claimed"));
    }
    let lane = |(lane, found, token, time, watermark): LaneRow| {
        let clocks =
            Clocks { time: time.map(Timestamp::from_micros), watermark: watermark.map(Timestamp::from_micros) };
        Ok(ClaimedLane { lane: LaneId(lane), found: parse_token(&found)?, token: parse_token(&token)?, clocks })
    };
    // If another claim comes between, what is read here is newer than our tokens, which cannot commit.
    Ok(Claim {
        lanes: rows.into_iter().map(lane).collect::<Result<_>>()?,
        partitions: partitions(connection, job).await?,
    })
}

async fn replace_tokens(
    connection: &mut PgConnection,
    job: &str,
    instance: &str,
    lanes: &[i32],
) -> sqlx::Result<Vec<LaneRow>> {
    sqlx::query_as(
        "WITH found AS MATERIALIZED (
             SELECT lane, token FROM onceflow.lanes WHERE job = $1 AND lane = ANY ($2) ORDER BY lane FOR UPDATE)
         UPDATE onceflow.lanes l SET token = gen_random_uuid(), owner = $3::text::uuid
         FROM found WHERE l.job = $1 AND l.lane = found.lane
         RETURNING l.lane, found.token::text, l.token::text, l.time, l.watermark",
    )
    .bind(job)
    .bind(lanes)
    .bind(instance)
    .fetch_all(connection)
    .await
}

/// Ends the backends whose transactions hold these lanes. No timeout of Postgres's would evict an
/// owner that is frozen in the middle of a COPY.
pub(super) async fn evict(connection: &mut PgConnection, job: &str, lanes: &[i32]) -> Result<()> {
    let evicted = sqlx::query(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
         WHERE backend_xid::text IN (SELECT xmax::text FROM onceflow.lanes WHERE job = $1 AND lane = ANY ($2))",
    )
    .bind(job)
    .bind(lanes)
    .execute(connection)
    .await
    .map_err(|error| {
        Error::unavailable(Error::from(error).context("cannot end the transaction of a lane's earlier owner"))
    })?;
    if evicted.rows_affected() > 0 {
        tracing::warn!("ended the transaction of an earlier owner, which still held a lane");
    }
    Ok(())
}

pub(crate) async fn partitions(connection: &mut PgConnection, job: &str) -> Result<Vec<StoredPartition>> {
    let rows: Vec<OffsetRow> = sqlx::query_as(
        "SELECT topic, partition, stage, identity, progress FROM onceflow.offsets WHERE job = $1 ORDER BY 1, 2",
    )
    .bind(job)
    .fetch_all(connection)
    .await?;
    let stored = rows.into_iter().map(|(topic, number, stage, identity, Json(progress))| StoredPartition {
        id: PartitionId { topic, number },
        stage: stage as usize,
        identity,
        progress,
    });
    Ok(stored.collect())
}

/// A token that is there after the read was there throughout it. The transaction keeps a pooler
/// from sending the two statements to different servers.
pub(super) async fn claimed_state(
    connection: &mut PgConnection,
    job: &str,
    lane: LaneId,
    token: Token,
    name: &str,
) -> Result<Vec<Blob>> {
    run(connection, "BEGIN ISOLATION LEVEL READ COMMITTED").await?;
    let blobs = state_as_of(connection, job, lane, name, i64::MAX).await?;
    let ours = sqlx::query("SELECT FROM onceflow.lanes WHERE job = $1 AND lane = $2 AND token = $3::text::uuid");
    if ours.bind(job).bind(lane.0).bind(token.to_string()).fetch_optional(&mut *connection).await?.is_none() {
        return Err(Error::fenced(format!("lane {lane} was taken over while its state was being loaded")));
    }
    run(connection, "COMMIT").await?;
    Ok(blobs)
}

/// A lane's log of one state as of a batch: for each shard, its last snapshot and the deltas since.
pub(crate) async fn state_as_of(
    connection: &mut PgConnection,
    job: &str,
    lane: LaneId,
    name: &str,
    batch: i64,
) -> Result<Vec<Blob>> {
    let rows = sqlx::query_as(
        "SELECT s.shard, s.snapshot, s.blob
         FROM generate_series(0, (SELECT max(shard) FROM onceflow.state WHERE job = $1 AND name = $2 AND lane = $3)) AS shards (n),
         LATERAL (
             SELECT shard, batch, snapshot, blob FROM onceflow.state
             WHERE job = $1 AND name = $2 AND lane = $3 AND shard = n AND batch <= $4 AND batch >= (
                 SELECT coalesce(max(batch), 0) FROM onceflow.state
                 WHERE job = $1 AND name = $2 AND lane = $3 AND shard = n AND batch <= $4 AND snapshot)
             OFFSET 0) AS s
         ORDER BY s.shard, s.batch",
    );
    let rows = rows.bind(job).bind(name).bind(lane.0).bind(batch).fetch(connection);
    Ok(rows
        .map_ok(|(shard, snapshot, bytes): (i32, _, _)| Blob { shard: shard as usize, snapshot, bytes })
        .try_collect()
        .await?)
}
