//! Which instances run a job, whether they are asked to stop, and who holds its lease.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Database, PgLedger};
use crate::Result;
use crate::observe::Condition;

/// An instance that has not been seen for this long no longer counts as running.
pub(crate) const PRESENCE: Duration = Duration::from_secs(8);
const MAX_PROBLEM_CHARS: usize = 2000;

impl PgLedger {
    /// Says that this instance is alive and how it is doing, and returns whether it has been asked to stop.
    /// It writes only when that has changed, or the last sign of life is getting old.
    pub fn heartbeat(&self, condition: &Condition, address: Option<SocketAddr>) -> Result<bool> {
        let host = std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname")).unwrap_or_default();
        let query = sqlx::query_scalar(
            "WITH known AS (SELECT * FROM onceflow.instances WHERE job = $1 AND id = $2::text::uuid),
             seen AS (
                 INSERT INTO onceflow.instances (job, id, host, pid, version, status, problem, address)
                 SELECT $1, $2::text::uuid, $3, $4, $5, $7::text, $8::text, $9::text
                 WHERE NOT EXISTS (
                     SELECT FROM known WHERE seen_at > now() - make_interval(secs => $6)
                     AND (status, problem, address) IS NOT DISTINCT FROM ($7, $8, $9))
                 ON CONFLICT (job, id) DO UPDATE SET seen_at = now(), status = $7, problem = $8, address = $9)
             SELECT EXISTS (SELECT FROM known WHERE stop_requested)",
        );
        let query = query.bind(self.job()).bind(&self.instance).bind(host.trim()).bind(i64::from(std::process::id()));
        let query = query.bind(env!("CARGO_PKG_VERSION")).bind(PRESENCE.as_secs_f64() / 3.0);
        let problem = condition.problem.as_ref().map(|text| text.chars().take(MAX_PROBLEM_CHARS).collect::<String>());
        let query = query.bind(condition.status).bind(problem.map(|text| text.replace('\0', "\\0")));
        let query = query.bind(address.map(|address| address.to_string()));
        self.database.call(Database::QUICK, async |connection| Ok(query.fetch_one(connection).await?))
    }

    /// Takes the job's lease if no running instance has it, and returns whether it is ours.
    /// Like a consumer group it only deals lanes out; their tokens do the fencing.
    pub fn lease(&self) -> Result<bool> {
        let query = sqlx::query_scalar(
            "WITH taken AS (
                 UPDATE onceflow.jobs SET lessee = $2::text::uuid WHERE name = $1 AND NOT EXISTS (
                     SELECT FROM onceflow.instances WHERE job = $1 AND id = lessee AND seen_at > now() - make_interval(secs => $3))
                 RETURNING 1)
             SELECT EXISTS (SELECT FROM taken) OR EXISTS (SELECT FROM onceflow.jobs WHERE name = $1 AND lessee = $2::text::uuid)",
        );
        let query = query.bind(self.job()).bind(&self.instance).bind(PRESENCE.as_secs_f64());
        self.database.call(Database::QUICK, async |connection| Ok(query.fetch_one(connection).await?))
    }

    /// Says that this instance has stopped.
    pub fn leave(&self) -> Result<()> {
        let query = sqlx::query(
            "DELETE FROM onceflow.instances WHERE job = $1 AND (id = $2::text::uuid OR seen_at < now() - interval '1 hour')",
        );
        let query = query.bind(self.job()).bind(&self.instance);
        self.database.call(Duration::from_secs(2), async |connection| Ok(query.execute(connection).await.map(drop)?))
    }
}
