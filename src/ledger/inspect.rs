//! What `status`, `batches` and `stop` read of a job, from outside it.

use std::ops::RangeInclusive;

use sqlx::PgConnection;
use sqlx::types::Json;

use super::presence::PRESENCE;
use super::{claim, version};
use crate::engine::{LaneHistory, LaneId, StoredPartition};
use crate::{Result, Timestamp};

/// An instance that has been seen lately.
pub(crate) struct Instance {
    pub id: String,
    pub host: String,
    pub pid: i64,
    pub version: String,
    pub started: Timestamp,
    pub status: String,
    pub problem: Option<String>,
    pub address: Option<String>,
    pub lanes: Vec<LaneId>,
}

/// A commit that waits for another session.
pub(crate) struct LockWait {
    pub seconds: f64,
    pub table: Option<String>,
    pub holders: Vec<i32>,
}

#[derive(Default)]
pub(crate) struct Overview {
    pub instances: Vec<Instance>,
    pub partitions: Vec<StoredPartition>,
    /// Its id, and when it was committed.
    pub last_batch: Option<(i64, Timestamp)>,
    pub watermark: Option<Timestamp>,
    /// Those not retried yet, without late records.
    pub dead_letters: i64,
    pub outbox_bytes: i64,
    pub lock_waits: Vec<LockWait>,
}

pub(crate) struct CommittedBatch {
    pub id: i64,
    pub time: Timestamp,
    pub committed_at: Timestamp,
    pub lanes: Vec<LaneHistory>,
}

/// Whether the job has ever run on this database. The other functions need that.
pub(crate) async fn has_run(connection: &mut PgConnection, job: &str) -> Result<bool> {
    let known = sqlx::query_scalar("SELECT EXISTS (SELECT FROM onceflow.jobs WHERE name = $1)").bind(job);
    Ok(version(connection).await? > 0 && known.fetch_one(connection).await?)
}

pub(crate) async fn overview(connection: &mut PgConnection, job: &str) -> Result<Overview> {
    let (batch, committed_at, watermark, dead_letters, outbox_bytes): (Option<i64>, Option<i64>, Option<i64>, _, _) =
        sqlx::query_as(
            "SELECT max(batch), (extract(epoch FROM max(committed_at)) * 1e6)::bigint, min(watermark),
                 (SELECT count(*) FROM onceflow.dead_letters WHERE job = $1 AND retried_in IS NULL AND cause <> 'late'),
                 (SELECT coalesce(sum(octet_length(payload)), 0) FROM onceflow.outbox WHERE job = $1)
             FROM onceflow.lanes WHERE job = $1",
        )
        .bind(job)
        .fetch_one(&mut *connection)
        .await?;
    Ok(Overview {
        instances: instances(connection, job).await?,
        partitions: claim::partitions(connection, job).await?,
        last_batch: batch.zip(committed_at.map(Timestamp::from_micros)),
        watermark: watermark.map(Timestamp::from_micros),
        dead_letters,
        outbox_bytes,
        lock_waits: lock_waits(connection, job).await?,
    })
}

pub(crate) async fn instances(connection: &mut PgConnection, job: &str) -> Result<Vec<Instance>> {
    type Row = (String, String, i64, String, i64, String, Option<String>, Option<String>, Vec<i32>);
    let rows: Vec<Row> = sqlx::query_as(
        "SELECT id::text, host, pid, version, extract(epoch FROM started_at)::bigint, status, problem, address,
             ARRAY(SELECT lane FROM onceflow.lanes WHERE job = $1 AND owner = instances.id ORDER BY lane)
         FROM onceflow.instances WHERE job = $1 AND seen_at > now() - make_interval(secs => $2) ORDER BY started_at",
    )
    .bind(job)
    .bind(PRESENCE.as_secs_f64())
    .fetch_all(connection)
    .await?;
    let instance = |(id, host, pid, version, started, status, problem, address, lanes): Row| Instance {
        id,
        host,
        pid,
        version,
        started: Timestamp::from_millis(started * 1000),
        status,
        problem,
        address,
        lanes: lanes.into_iter().map(LaneId).collect(),
    };
    Ok(rows.into_iter().map(instance).collect())
}

/// A commit's first statement updates its lanes, which leaves its transaction's id on their rows.
async fn lock_waits(connection: &mut PgConnection, job: &str) -> Result<Vec<LockWait>> {
    let rows: Vec<(f64, Option<String>, Vec<i32>)> = sqlx::query_as(
        "SELECT coalesce(extract(epoch FROM clock_timestamp() - waitstart), 0)::float8, relation::regclass::text,
             pg_blocking_pids(pid)
         FROM pg_locks JOIN pg_stat_activity USING (pid)
         WHERE NOT granted AND backend_xid::text IN (SELECT xmax::text FROM onceflow.lanes WHERE job = $1)",
    )
    .bind(job)
    .fetch_all(connection)
    .await?;
    Ok(rows.into_iter().map(|(seconds, table, holders)| LockWait { seconds, table, holders }).collect())
}

/// Up to `limit` batches with these ids, oldest first: the first ones, or else the last.
pub(crate) async fn batches(
    connection: &mut PgConnection,
    job: &str,
    ids: RangeInclusive<i64>,
    limit: i64,
    first_ones: bool,
) -> Result<Vec<CommittedBatch>> {
    let query = format!(
        "SELECT id, time, (extract(epoch FROM committed_at) * 1e6)::bigint, lanes FROM onceflow.batches
         WHERE job = $1 AND id BETWEEN $2 AND $3 ORDER BY id {} LIMIT $4",
        if first_ones { "ASC" } else { "DESC" }
    );
    let query = sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(job).bind(*ids.start()).bind(*ids.end()).bind(limit);
    let mut rows: Vec<(i64, i64, i64, Json<Vec<LaneHistory>>)> = query.fetch_all(connection).await?;
    rows.sort_by_key(|(id, ..)| *id);
    let batches = rows.into_iter().map(|(id, time, committed_at, Json(lanes))| CommittedBatch {
        id,
        time: Timestamp::from_micros(time),
        committed_at: Timestamp::from_micros(committed_at),
        lanes,
    });
    Ok(batches.collect())
}

/// Asks every instance to stop, also one that is silent now and may come back.
pub(crate) async fn request_stop(connection: &mut PgConnection, job: &str) -> Result<()> {
    let query = sqlx::query("UPDATE onceflow.instances SET stop_requested = true WHERE job = $1").bind(job);
    Ok(query.execute(connection).await.map(drop)?)
}

/// The instances that were asked to stop and have not left, each with whether it has been seen lately.
pub(crate) async fn yet_to_stop(connection: &mut PgConnection, job: &str) -> Result<Vec<(String, bool)>> {
    let query = sqlx::query_as(
        "SELECT id::text, seen_at > now() - make_interval(secs => $2) FROM onceflow.instances
         WHERE job = $1 AND stop_requested",
    );
    Ok(query.bind(job).bind(PRESENCE.as_secs_f64()).fetch_all(connection).await?)
}
