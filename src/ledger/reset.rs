//! Moves a job's offsets by command.

use std::ops::Range;

use sqlx::types::Json;

use super::{StoredJob, registration};
use crate::Result;
use crate::engine::{Registration, StoredPartition};
use crate::record::PartitionId;

#[derive(Default)]
pub(crate) struct Reset {
    /// Each at its new position.
    pub partitions: Vec<StoredPartition>,
    /// Stored partitions that no longer exist.
    pub gone: Vec<PartitionId>,
    /// What is read again. Its dead letters go, or a retry would count such a record a second time.
    pub read_again: Vec<(PartitionId, Range<i64>)>,
    /// Whether state and event time start from nothing.
    pub clears_state: bool,
    pub restarts_history: bool,
}

impl StoredJob {
    pub fn registration(&self) -> Result<Option<Registration>> {
        self.read(async |connection| registration(connection, self.name()).await)
    }

    pub fn reset(&self, reset: &Reset, description: &str) -> Result<()> {
        let (job, moved) = (self.name(), || reset.partitions.iter());
        self.amend(description, async |connection| {
            sqlx::query(
                "INSERT INTO onceflow.offsets (job, topic, partition, stage, identity, progress)
                 SELECT $1, * FROM unnest($2::text[], $3::int[], $4::int[], $5::text[], $6::jsonb[])
                 ON CONFLICT (job, topic, partition) DO UPDATE SET identity = excluded.identity, progress = excluded.progress",
            )
            .bind(job)
            .bind(moved().map(|new| new.id.topic.as_str()).collect::<Vec<_>>())
            .bind(moved().map(|new| new.id.number).collect::<Vec<_>>())
            .bind(moved().map(|new| new.stage as i32).collect::<Vec<_>>())
            .bind(moved().map(|new| new.identity.as_deref()).collect::<Vec<_>>())
            .bind(moved().map(|new| Json(&new.progress)).collect::<Vec<_>>())
            .execute(&mut *connection)
            .await?;
            for id in &reset.gone {
                let query = sqlx::query("DELETE FROM onceflow.offsets WHERE job = $1 AND topic = $2 AND partition = $3");
                query.bind(job).bind(&id.topic).bind(id.number).execute(&mut *connection).await?;
            }
            let again = || reset.read_again.iter();
            sqlx::query(
                r#"DELETE FROM onceflow.dead_letters d
                   USING unnest($2::text[], $3::int[], $4::bigint[], $5::bigint[]) AS again (topic, partition, first, until)
                   WHERE job = $1 AND d.topic = again.topic AND d.partition = again.partition AND "offset" >= first AND "offset" < until"#,
            )
            .bind(job)
            .bind(again().map(|(id, _)| id.topic.as_str()).collect::<Vec<_>>())
            .bind(again().map(|(id, _)| id.number).collect::<Vec<_>>())
            .bind(again().map(|(_, range)| range.start).collect::<Vec<_>>())
            .bind(again().map(|(_, range)| range.end).collect::<Vec<_>>())
            .execute(&mut *connection)
            .await?;
            if reset.clears_state {
                let clear = sqlx::query(
                    "WITH cleared AS (DELETE FROM onceflow.state WHERE job = $1),
                     lanes AS (UPDATE onceflow.lanes SET watermark = NULL WHERE job = $1)
                     UPDATE onceflow.offsets SET progress = progress - 'newest' - 'idle' - 'upstream' WHERE job = $1",
                );
                clear.bind(job).execute(&mut *connection).await?;
            }
            if reset.restarts_history {
                self.restart_history(connection).await?;
            }
            Ok(())
        })
    }
}
