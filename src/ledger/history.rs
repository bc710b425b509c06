//! Reads a job's stored batches.

use std::collections::BTreeMap;

use sqlx::PgConnection;
use sqlx::types::Json;

use super::written::{OutputKind, Written};
use super::{StoredJob, claim, run};
use crate::engine::{Clocks, LaneHistory, LaneId, Progress, StoredPartition};
use crate::record::PartitionId;
use crate::{Error, Result, Timestamp};

/// What the batches in some span of ids add up to.
#[derive(Default)]
pub(crate) struct Span {
    pub batches: u64,
    /// The ids of the first and the last.
    pub ids: Option<(i64, i64)>,
    /// Every partition, as it is now.
    pub stored: Vec<StoredPartition>,
    /// The partitions that took part.
    pub ranges: BTreeMap<PartitionId, SpannedRange>,
    /// The lanes that took part, each as it was before.
    pub clocks: BTreeMap<LaneId, Clocks>,
    /// Tables are in the order in which they are written.
    pub outputs: Vec<Written>,
}

pub(crate) struct SpannedRange {
    pub from: Progress,
    pub until: i64,
    pub records: u64,
}

pub(crate) struct StoredBatch {
    pub id: i64,
    pub time: Timestamp,
    pub lanes: Vec<LaneHistory>,
}

impl StoredJob {
    /// The batches with ids above `after`, up to and including `last`.
    pub fn span(&self, after: i64, last: i64) -> Result<Span> {
        self.read(async |connection| {
            // A running job must not move between these statements.
            run(connection, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off").await?;
            self.check_history(connection, after).await?;
            let span = read_span(connection, self.name(), after, last).await?;
            run(connection, "COMMIT").await?;
            Ok(span)
        })
    }

    /// Up to `limit` batches, oldest first.
    pub fn batches(&self, after: i64, last: i64, limit: i64) -> Result<Vec<StoredBatch>> {
        self.read(async |connection| {
            let query = sqlx::query_as(
                "SELECT id, time, lanes FROM onceflow.batches WHERE job = $1 AND id > $2 AND id <= $3 ORDER BY id LIMIT $4",
            );
            let rows = query.bind(self.name()).bind(after).bind(last).bind(limit).fetch_all(&mut *connection).await?;
            self.check_history(connection, after).await?;
            let batch = |(id, time, Json(lanes))| StoredBatch { id, time: Timestamp::from_micros(time), lanes };
            Ok(rows.into_iter().map(batch).collect())
        })
    }

    /// The last batch before any whose time is after `time`; 0 if that is the job's first.
    pub fn batch_at(&self, time: Timestamp) -> Result<i64> {
        let query = sqlx::query_as(
            "WITH later AS (SELECT min(id) AS id FROM onceflow.batches WHERE job = $1 AND time > $2)
             SELECT (SELECT max(b.id) FROM onceflow.batches b WHERE job = $1 AND (b.id < later.id OR later.id IS NULL)),
                    (SELECT max(time) FROM onceflow.lanes WHERE job = $1)
             FROM later",
        );
        let (batch, newest): (Option<i64>, Option<i64>) = self
            .read(async |connection| Ok(query.bind(self.name()).bind(time.micros()).fetch_one(connection).await?))?;
        let batch = batch.unwrap_or(0);
        // An idle job's last batch may have been trimmed.
        Ok(if newest.is_some_and(|newest| newest <= time.micros()) { batch.max(self.history_from) } else { batch })
    }

    pub fn require_history(&self, batch: i64) -> Result<()> {
        self.read(async |connection| self.check_history(connection, batch).await)
    }

    /// Called after reading, since trimming moves the mark in the same statement that deletes.
    pub(super) async fn check_history(&self, connection: &mut PgConnection, batch: i64) -> Result<()> {
        let query = sqlx::query_scalar("SELECT history_from FROM onceflow.jobs WHERE name = $1").bind(self.name());
        let from: i64 = query.fetch_one(connection).await?;
        if batch >= from {
            return Ok(());
        }
        Err(Error::failed(format!(
            "the ledger has the job's history only after batch {from}: what came before has passed its retention, or \
             preceded an offsets reset, a dropped state or a change of lanes. Choose a later batch, or rebuild from the \
             topic with `{} --to-earliest --clear-state`",
            self.plan.settings.command("offsets reset")
        )))
    }
}

async fn read_span(connection: &mut PgConnection, job: &str, after: i64, last: i64) -> Result<Span> {
    let (batches, first_id, last_id): (i64, Option<i64>, Option<i64>) = sqlx::query_as(
        "SELECT count(*), min(id), max(id) FROM onceflow.batches WHERE job = $1 AND id > $2 AND id <= $3",
    )
    .bind(job)
    .bind(after)
    .bind(last)
    .fetch_one(&mut *connection)
    .await?;
    let ranges: Vec<(String, i32, Json<Progress>, i64, i64)> = sqlx::query_as(
        "SELECT DISTINCT ON (topic, partition) topic, partition, \"from\",
                max((until ->> 'offset')::bigint) OVER whole, (sum(records) OVER whole)::bigint
         FROM onceflow.batches, json_array_elements(lanes) AS lane,
              json_to_recordset(lane -> 'ranges') AS r (topic text, partition int, \"from\" json, until json, records bigint)
         WHERE job = $1 AND id > $2 AND id <= $3
         WINDOW whole AS (PARTITION BY topic, partition) ORDER BY topic, partition, id",
    )
    .bind(job)
    .bind(after)
    .bind(last)
    .fetch_all(&mut *connection)
    .await?;
    let clocks: Vec<(i32, Json<Clocks>)> = sqlx::query_as(
        "SELECT DISTINCT ON (lane) lane, before FROM onceflow.batches, json_to_recordset(lanes) AS l (lane int, before json)
         WHERE job = $1 AND id > $2 AND id <= $3 ORDER BY lane, id",
    )
    .bind(job)
    .bind(after)
    .bind(last)
    .fetch_all(&mut *connection)
    .await?;
    let outputs: Vec<(Json<OutputKind>, String, Option<i64>)> = sqlx::query_as(
        "SELECT to_json(kind), name, rows FROM (
             SELECT output ->> 'kind' AS kind, output ->> 'name' AS name,
                    sum((output ->> 'rows')::bigint)::bigint AS rows, max(place) AS place
             FROM onceflow.batches, json_array_elements(outputs) WITH ORDINALITY AS o (output, place)
             WHERE job = $1 AND id > $2 AND id <= $3 GROUP BY 1, 2) AS summed
         ORDER BY place, name",
    )
    .bind(job)
    .bind(after)
    .bind(last)
    .fetch_all(&mut *connection)
    .await?;
    let range = |(topic, number, Json(from), until, records): (_, _, _, _, i64)| {
        (PartitionId { topic, number }, SpannedRange { from, until, records: records.unsigned_abs() })
    };
    let output =
        |(Json(kind), name, rows): (_, _, Option<i64>)| Written { kind, name, rows: rows.map(i64::unsigned_abs) };
    Ok(Span {
        batches: batches.unsigned_abs(),
        ids: first_id.zip(last_id),
        stored: claim::partitions(connection, job).await?,
        ranges: ranges.into_iter().map(range).collect(),
        clocks: clocks.into_iter().map(|(lane, Json(clocks))| (LaneId(lane), clocks)).collect(),
        outputs: outputs.into_iter().map(output).collect(),
    })
}
