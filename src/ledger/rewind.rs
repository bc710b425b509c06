//! The one transaction that takes a job's tables, state and offsets back to just after a batch.

use sqlx::types::Json;
use sqlx::{AssertSqlSafe, PgConnection};

use super::{OutputKind, Span, StoredJob, Written, run};
use crate::sink::table::{BATCH_COLUMN, Undo, attributes_of};
use crate::{Error, Result, Timestamp};

/// How many before-images are listed at once.
const IMAGES_PER_PAGE: i64 = 2000;
/// What one statement restores, as stored and so compressed.
const STATEMENT_BYTES: i64 = 4 << 20;
/// The images whose batches and ids are in `$2` and `$3`, numbered from the oldest.
const CHOSEN_IMAGES: &str = "SELECT row_number() OVER (ORDER BY batch, id) AS place, replaced, created, increments
    FROM unnest($2::bigint[], $3::bigint[]) AS chosen (batch, id) JOIN onceflow.before_images USING (batch, id) WHERE job = $1";

/// An image's batch, id and size, and the key, written columns and added columns of its statement.
type Image = (i64, i64, i64, Vec<String>, Vec<String>, Vec<String>);

/// What else a rewind changes.
#[derive(Default)]
pub(crate) struct Aftermath {
    pub dead_letters: i64,
    /// Earlier dead letters whose retry is taken back.
    pub retried: i64,
    /// Outputs' tables that no longer exist.
    pub missing_tables: Vec<String>,
}

impl StoredJob {
    pub fn aftermath(&self, batch: i64, span: &Span) -> Result<Aftermath> {
        let tables: Vec<_> =
            span.outputs.iter().filter(|output| output.rows.is_some()).map(|table| &table.name).collect();
        let query = sqlx::query_as(
            "SELECT count(*) FILTER (WHERE batch > $2), count(*) FILTER (WHERE batch <= $2 AND retried_in > $2),
                    ARRAY(SELECT name FROM unnest($3::text[]) AS name WHERE to_regclass(name) IS NULL)
             FROM onceflow.dead_letters WHERE job = $1",
        );
        let query = query.bind(self.name()).bind(batch).bind(tables);
        let (dead_letters, retried, missing_tables) =
            self.read(async |connection| Ok(query.fetch_one(connection).await?))?;
        Ok(Aftermath { dead_letters, retried, missing_tables })
    }

    /// `span` is every batch after `batch`. `progress` is told how many of its tables' rows are done.
    pub fn rewind(&self, batch: i64, span: &Span, description: &str, progress: &dyn Fn(u64)) -> Result<()> {
        self.amend(description, async |connection| {
            self.check_history(connection, batch).await?;
            run(connection, "SET CONSTRAINTS ALL DEFERRED").await?;
            // Backwards, so that rows which refer to another table's go first.
            for table in span.outputs.iter().rev() {
                let taken_back = match table.kind {
                    OutputKind::Tagged => self.remove_appended(connection, batch, table, progress).await,
                    OutputKind::Imaged => self.restore_upserted(connection, batch, table, progress).await,
                    _ => Ok(()),
                };
                taken_back.map_err(|error| error.context(format_args!("cannot take back table {}", table.name)))?;
            }
            self.forget_after(connection, batch).await?;
            self.restore_positions(connection, span).await
        })
    }

    /// Jobs share one sequence of ids and may share a table, so only this job's ids are deleted.
    async fn remove_appended(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        table: &Written,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let appended = table.rows.unwrap_or(0);
        if !attributes_of(connection, &table.name).await?.is_empty() {
            let statement = format!(
                "DELETE FROM {} WHERE {BATCH_COLUMN} > $2
                 AND {BATCH_COLUMN} IN (SELECT id FROM onceflow.batches WHERE job = $1 AND id > $2)",
                table.name
            );
            let query = sqlx::query(AssertSqlSafe(statement)).bind(self.name()).bind(batch);
            let found = query.execute(connection).await?.rows_affected();
            if found > appended {
                return Err(Error::failed(format!(
                    "{found} of its rows carry the ids of these batches, which appended only {appended}, so some came \
                     from elsewhere, such as an earlier ledger; set their {BATCH_COLUMN} to NULL"
                )));
            }
        }
        progress(appended);
        Ok(())
    }

    /// Newest first. Keys with a NULL are other keys than those without, so each kind has its own pass.
    async fn restore_upserted(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        table: &Written,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let attributes = attributes_of(connection, &table.name).await?;
        let count = sqlx::query_scalar(
            "SELECT count(*) FROM onceflow.before_images WHERE job = $1 AND batch > $2 AND target = $3",
        );
        let count: i64 = count.bind(self.name()).bind(batch).bind(&table.name).fetch_one(&mut *connection).await?;
        let (mut images_left, mut rows_left) = (count.unsigned_abs(), table.rows.unwrap_or(0));
        for null_keys in [false, true].into_iter().filter(|_| !attributes.is_empty()) {
            if null_keys {
                // No index serves the comparison of such keys.
                run(connection, "SET LOCAL enable_nestloop = off").await?;
            }
            let mut before = (i64::MAX, 0);
            loop {
                let page = self.images(connection, &table.name, null_keys, batch, before).await?;
                let Some(oldest) = page.last() else { break };
                before = (oldest.0, oldest.1);
                let mut bytes = 0;
                let go_together = |one: &Image, next: &Image| {
                    bytes += one.2;
                    let alike = (&one.3, &one.4) == (&next.3, &next.4) && one.5.is_empty() && next.5.is_empty();
                    (alike && bytes < STATEMENT_BYTES) || std::mem::take(&mut bytes) < 0
                };
                for images in page.chunk_by(go_together).collect::<Vec<_>>() {
                    let (batches, ids): (Vec<_>, Vec<_>) = images.iter().map(|image| (image.0, image.1)).unzip();
                    let imaged = format!(
                        "SELECT json_object_keys((SELECT replaced FROM ({CHOSEN_IMAGES}) AS images
                                                  WHERE replaced IS NOT NULL ORDER BY place LIMIT 1) -> 0)"
                    );
                    let imaged = sqlx::query_scalar(AssertSqlSafe(imaged)).bind(self.name()).bind(&batches).bind(&ids);
                    let imaged: Vec<String> = imaged.fetch_all(&mut *connection).await?;
                    let (.., key, written, added) = &images[0];
                    let undo = Undo {
                        table: &table.name,
                        attributes: &attributes,
                        key,
                        written,
                        added,
                        imaged: &imaged,
                        null_keys,
                    };
                    for statement in undo.statements(CHOSEN_IMAGES)? {
                        let query = sqlx::query(AssertSqlSafe(statement)).bind(self.name()).bind(&batches).bind(&ids);
                        query.execute(&mut *connection).await?;
                    }
                    let rows = rows_left * images.len() as u64 / images_left.max(1);
                    (images_left, rows_left) = (images_left - images.len() as u64, rows_left - rows);
                    progress(rows);
                }
            }
        }
        progress(rows_left);
        Ok(run(connection, "SET LOCAL enable_nestloop TO DEFAULT").await?)
    }

    async fn images(
        &self,
        connection: &mut PgConnection,
        table: &str,
        null_keys: bool,
        after: i64,
        (before_batch, before_id): (i64, i64),
    ) -> Result<Vec<Image>> {
        let query = sqlx::query_as(
            "SELECT batch, id, (coalesce(pg_column_size(replaced), 0) + coalesce(pg_column_size(created), 0))::bigint, key, written, added
             FROM onceflow.before_images WHERE job = $1 AND target = $2 AND null_keys = $3 AND batch > $4 AND (batch, id) < ($5, $6)
             ORDER BY batch DESC, id DESC LIMIT $7",
        );
        let query = query.bind(self.name()).bind(table).bind(null_keys).bind(after).bind(before_batch).bind(before_id);
        Ok(query.bind(IMAGES_PER_PAGE).fetch_all(connection).await?)
    }

    /// A parcel that is part of a delivery may have arrived, and stays so that its receipt is settled.
    async fn forget_after(&self, connection: &mut PgConnection, batch: i64) -> Result<()> {
        let query = sqlx::query(
            "WITH state AS (DELETE FROM onceflow.state WHERE job = $1 AND batch > $2),
             signatures AS (
                 UPDATE onceflow.states SET signature = earlier_signatures[place],
                     earlier_signatures = earlier_signatures[:place - 1], earlier_until = earlier_until[:place - 1]
                 FROM (SELECT name AS changed, min(place)::int AS place
                       FROM onceflow.states, unnest(earlier_until) WITH ORDINALITY AS e (until, place)
                       WHERE job = $1 AND until >= $2 GROUP BY name) AS since
                 WHERE job = $1 AND name = changed),
             images AS (DELETE FROM onceflow.before_images WHERE job = $1 AND batch > $2),
             parcels AS (DELETE FROM onceflow.outbox WHERE job = $1 AND batch > $2 AND delivery IS NULL),
             letters AS (DELETE FROM onceflow.dead_letters WHERE job = $1 AND batch > $2),
             retries AS (UPDATE onceflow.dead_letters SET retried_in = NULL WHERE job = $1 AND batch <= $2 AND retried_in > $2)
             DELETE FROM onceflow.batches WHERE job = $1 AND id > $2",
        );
        Ok(query.bind(self.name()).bind(batch).execute(connection).await.map(drop)?)
    }

    async fn restore_positions(&self, connection: &mut PgConnection, span: &Span) -> Result<()> {
        let query = sqlx::query(
            "WITH offsets AS (
                 UPDATE onceflow.offsets o SET progress = was.progress
                 FROM unnest($2::text[], $3::int[], $4::jsonb[]) AS was (topic, partition, progress)
                 WHERE o.job = $1 AND o.topic = was.topic AND o.partition = was.partition)
             UPDATE onceflow.lanes l SET time = was.time, watermark = was.watermark, (batch, committed_at) = (
                 SELECT id, committed_at FROM onceflow.batches b
                 WHERE b.job = $1 AND b.lanes::jsonb @> jsonb_build_array(jsonb_build_object('lane', l.lane)) ORDER BY id DESC LIMIT 1)
             FROM unnest($5::int[], $6::bigint[], $7::bigint[]) AS was (lane, time, watermark)
             WHERE l.job = $1 AND l.lane = was.lane",
        )
        .bind(self.name())
        .bind(span.ranges.keys().map(|id| id.topic.as_str()).collect::<Vec<_>>())
        .bind(span.ranges.keys().map(|id| id.number).collect::<Vec<_>>())
        .bind(span.ranges.values().map(|range| Json(&range.from)).collect::<Vec<_>>())
        .bind(span.clocks.keys().map(|lane| lane.0).collect::<Vec<_>>())
        .bind(span.clocks.values().map(|clocks| clocks.time.map(Timestamp::micros)).collect::<Vec<_>>())
        .bind(span.clocks.values().map(|clocks| clocks.watermark.map(Timestamp::micros)).collect::<Vec<_>>());
        Ok(query.execute(connection).await.map(drop)?)
    }
}
