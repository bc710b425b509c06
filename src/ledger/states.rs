//! Reads, renames and drops stored state by command.

use super::{StoredJob, claim};
use crate::Result;
use crate::engine::LaneId;
use crate::state::Blob;

pub(crate) struct StoredState {
    pub name: String,
    pub signature: String,
    /// Those that have stored any of it.
    pub lanes: Vec<LaneId>,
    /// Of its whole log, history included.
    pub bytes: i64,
    pub last_batch: Option<i64>,
}

impl StoredJob {
    /// Every state that the job has had, with its signature and what it had stored as of a batch.
    pub fn states(&self, batch: i64) -> Result<Vec<StoredState>> {
        let query = sqlx::query_as(
            "SELECT name, coalesce((
                     SELECT was FROM unnest(earlier_signatures, earlier_until) WITH ORDINALITY AS e (was, until, place)
                     WHERE until >= $2 ORDER BY place LIMIT 1), signature),
                 coalesce(lanes, '{}'), coalesce(bytes, 0), last_batch FROM onceflow.states, LATERAL (
                 SELECT array_agg(DISTINCT lane) AS lanes, sum(octet_length(blob)) AS bytes, max(batch) AS last_batch
                 FROM onceflow.state s WHERE s.job = $1 AND s.name = states.name AND batch <= $2) AS log
             WHERE job = $1 ORDER BY name",
        );
        let rows =
            self.read(async |connection| Ok(query.bind(self.name()).bind(batch).fetch_all(connection).await?))?;
        let state = |(name, signature, lanes, bytes, last_batch): (_, _, Vec<i32>, _, _)| StoredState {
            name,
            signature,
            lanes: lanes.into_iter().map(LaneId).collect(),
            bytes,
            last_batch,
        };
        Ok(rows.into_iter().map(state).collect())
    }

    /// A lane's log of one state as of a batch, shard by shard.
    pub fn state_log(&self, lane: LaneId, name: &str, batch: i64) -> Result<Vec<Blob>> {
        self.read(async |connection| {
            let log = claim::state_as_of(connection, self.name(), lane, name, batch).await?;
            self.check_history(connection, batch).await.map(|()| log)
        })
    }

    /// A state that the job still has starts from nothing, which no earlier batch can be taken back across.
    pub fn drop_state(&self, name: &str, in_use: bool) -> Result<()> {
        self.amend(&format!("state: dropped {name:?}"), async |connection| {
            let query = sqlx::query(
                "WITH forgotten AS (DELETE FROM onceflow.states WHERE job = $1 AND name = $2 AND NOT $3)
                 DELETE FROM onceflow.state WHERE job = $1 AND name = $2",
            );
            query.bind(self.name()).bind(name).bind(in_use).execute(&mut *connection).await?;
            if in_use { self.restart_history(connection).await } else { Ok(()) }
        })
    }

    /// Nothing may be stored under `new`.
    pub fn rename_state(&self, old: &str, new: &str) -> Result<()> {
        self.amend(&format!("state: renamed {old:?} to {new:?}"), async |connection| {
            let query = sqlx::query(
                "WITH moved AS (UPDATE onceflow.state SET name = $3 WHERE job = $1 AND name = $2),
                 old AS (DELETE FROM onceflow.states WHERE job = $1 AND name = $2 RETURNING *)
                 INSERT INTO onceflow.states SELECT $1, $3, signature, earlier_signatures, earlier_until FROM old
                 ON CONFLICT (job, name) DO UPDATE SET signature = excluded.signature,
                     earlier_signatures = excluded.earlier_signatures, earlier_until = excluded.earlier_until",
            );
            Ok(query.bind(self.name()).bind(old).bind(new).execute(connection).await.map(drop)?)
        })
    }
}
