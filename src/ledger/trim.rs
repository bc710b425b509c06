//! Drops history that is older than the job's retention.

use sqlx::PgConnection;

use super::{Database, PgLedger};
use crate::Result;

/// How many batches one round forgets.
const BATCHES_PER_ROUND: i64 = 20_000;

impl PgLedger {
    /// Returns whether there may be more to drop.
    pub fn trim(&self) -> Result<bool> {
        self.database.call(Database::QUICK * 6, async |connection| {
            trim(connection, self.job(), self.plan.settings.history.as_secs_f64()).await
        })
    }
}

/// One statement, so that a frozen instance holds no lock, and history never begins later than the
/// job's row says. The state as of the horizon needs each shard's last snapshot up to it.
///
/// If the job's row is written while this waits for it, it does nothing: a rewind may have deleted
/// the snapshots that it has seen.
async fn trim(connection: &mut PgConnection, job: &str, retention: f64) -> Result<bool> {
    let forgotten: i64 = sqlx::query_scalar(
        "WITH horizon AS MATERIALIZED (
             UPDATE onceflow.jobs SET history_from = greatest(history_from, old.id)
             FROM (SELECT max(id) AS id FROM (SELECT id, committed_at FROM onceflow.batches WHERE job = $1 ORDER BY id LIMIT $3) AS first
                   WHERE committed_at < now() - make_interval(secs => $2)) AS old
             WHERE name = $1 AND old.id IS NOT NULL AND jobs.xmin = (SELECT xmin FROM onceflow.jobs WHERE name = $1)
             RETURNING old.id),
         batches AS (DELETE FROM onceflow.batches WHERE job = $1 AND id <= (SELECT id FROM horizon) RETURNING 1),
         images AS (DELETE FROM onceflow.before_images WHERE job = $1 AND batch <= (SELECT id FROM horizon)),
         retried AS (DELETE FROM onceflow.dead_letters WHERE job = $1 AND retried_in <= (SELECT id FROM horizon)),
         snapshots AS MATERIALIZED (
             SELECT name, lane, shard, max(batch) AS batch FROM onceflow.state
             WHERE job = $1 AND snapshot AND batch <= (SELECT id FROM horizon) GROUP BY 1, 2, 3),
         superseded AS (
             DELETE FROM onceflow.state s USING snapshots n
             WHERE s.job = $1 AND (s.name, s.lane, s.shard) = (n.name, n.lane, n.shard) AND s.batch < n.batch)
         SELECT count(*) FROM batches",
    )
    .bind(job)
    .bind(retention)
    .bind(BATCHES_PER_ROUND)
    .fetch_one(connection)
    .await?;
    Ok(forgotten == BATCHES_PER_ROUND)
}
