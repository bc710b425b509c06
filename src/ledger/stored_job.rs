//! A job's rows as commands see them, and the transaction in which a command changes them.

use std::sync::Arc;
use std::time::Duration;

use sqlx::PgConnection;
use sqlx::types::Json;

use super::presence::PRESENCE;
use super::{Database, claim, migrate, run, sqlstate};
use crate::engine::{Layout, Plan, StoredPartition};
use crate::{Error, Result};

/// Taking a large table back is one long transaction.
const AMEND_DEADLINE: Duration = Duration::from_secs(6 * 3600);
const MAX_EVICTIONS: u32 = 3;
/// Changes with every claim, commit, trim and command. It is empty for a job that has never run.
const REVISION: &str = "SELECT concat(
    (SELECT nullif(history_from, 0) FROM onceflow.jobs WHERE name = $1),
    (SELECT string_agg(token::text, ' ' ORDER BY lane) FROM onceflow.lanes WHERE job = $1),
    (SELECT ' ' || max(id) FROM onceflow.changes WHERE job = $1))";

/// Opening it changes nothing, and does not ask whether today's job fits what is stored.
#[derive(Clone)]
pub(crate) struct StoredJob {
    pub(super) database: Database,
    pub(super) plan: Arc<Plan>,
    /// `None` for a job that has never run.
    pub layout: Option<Layout>,
    /// The earliest batch that the job can be taken back to.
    pub history_from: i64,
    revision: String,
}

impl StoredJob {
    pub fn open(database: &Database, plan: &Arc<Plan>) -> Result<Self> {
        let mut job =
            Self { database: database.clone(), plan: plan.clone(), layout: None, history_from: 0, revision: "".into() };
        database.call(Database::QUICK, async |connection| {
            if migrate::version(connection).await? == 0 {
                return Ok(());
            }
            let name = &plan.settings.name;
            job.revision = sqlx::query_scalar(REVISION).bind(name).fetch_one(&mut *connection).await?;
            let query = sqlx::query_as("SELECT layout, history_from FROM onceflow.jobs WHERE name = $1").bind(name);
            if let Some((Json(layout), history_from)) = query.fetch_optional(connection).await? {
                (job.layout, job.history_from) = (Some(layout), history_from);
            }
            Ok(())
        })?;
        Ok(job)
    }

    pub(super) fn name(&self) -> &str {
        &self.plan.settings.name
    }

    /// Reads from the ledger, which holds nothing of a job that has never run.
    pub(super) fn read<T: Default>(&self, work: impl AsyncFnOnce(&mut PgConnection) -> Result<T>) -> Result<T> {
        if self.layout.is_none() { Ok(T::default()) } else { self.database.call(Database::SLOW, work) }
    }

    pub fn partitions(&self) -> Result<Vec<StoredPartition>> {
        self.read(async |connection| claim::partitions(connection, self.name()).await)
    }

    pub fn refuse_while_running(&self) -> Result<()> {
        self.read(async |connection| self.check_stopped(connection).await)
    }

    async fn check_stopped(&self, connection: &mut PgConnection) -> Result<()> {
        let query = sqlx::query_scalar(
            "SELECT string_agg(format('process %s on %s', pid, host), ', ' ORDER BY started_at) FROM onceflow.instances
             WHERE job = $1 AND seen_at > clock_timestamp() - make_interval(secs => $2)",
        );
        let running: Option<String> =
            query.bind(self.name()).bind(PRESENCE.as_secs_f64()).fetch_one(connection).await?;
        running.map_or(Ok(()), |instances| {
            Err(Error::failed(format!(
                "the job is running, as {instances}, so nothing was changed; stop it first with `{}`. An instance that was \
                 killed counts as running for {PRESENCE:?}",
                self.plan.settings.command("stop")
            )))
        })
    }

    /// Runs `work` in a transaction that also records `description` in `onceflow.changes`.
    ///
    /// It holds the job's row, which claims need, and replaces every lane's token. So an instance
    /// that only seemed to have stopped can commit nothing that it computed before. It fails if the
    /// job has changed since it was opened, because the command's plan would be out of date.
    pub(super) fn amend(
        &self,
        description: &str,
        work: impl AsyncFnOnce(&mut PgConnection) -> Result<()>,
    ) -> Result<()> {
        self.database.call(AMEND_DEADLINE, async |connection| {
            migrate::migrate(connection).await?;
            self.check_stopped(connection).await?;
            self.begin_with_locks(connection).await?;
            self.check_stopped(connection).await?;
            let revision: String = sqlx::query_scalar(REVISION).bind(self.name()).fetch_one(&mut *connection).await?;
            if revision != self.revision {
                return Err(Error::failed(
                    "the job moved on while the plan was made; nothing was changed, so try again",
                ));
            }
            // Writing the job's row also calls off a trim that is waiting for it.
            let fence = sqlx::query(
                "WITH fenced AS (UPDATE onceflow.lanes SET token = gen_random_uuid(), owner = NULL WHERE job = $1),
                 written AS (UPDATE onceflow.jobs SET lessee = NULL WHERE name = $1)
                 INSERT INTO onceflow.changes (job, description) VALUES ($1, $2)",
            );
            fence.bind(self.name()).bind(description).execute(&mut *connection).await?;
            run(connection, "SET LOCAL lock_timeout = '30s'").await?;
            work(connection).await.map_err(|error| error.context("nothing was changed"))?;
            run(connection, "COMMIT").await.map_err(|error| {
                Error::from(error).context("the commit failed or its reply was lost; onceflow.changes shows which")
            })
        })
    }

    async fn begin_with_locks(&self, connection: &mut PgConnection) -> Result<()> {
        let mut evictions = 0;
        loop {
            run(
                connection,
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '2s'; SET LOCAL jit = off; \
                 SET LOCAL idle_in_transaction_session_timeout = '30s'",
            )
            .await?;
            sqlx::query("INSERT INTO onceflow.jobs (name, layout) VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(self.name())
                .bind(Json(Layout::of(&self.plan.graph)))
                .execute(&mut *connection)
                .await?;
            let job = sqlx::query("SELECT FROM onceflow.jobs WHERE name = $1 FOR UPDATE");
            job.bind(self.name()).execute(&mut *connection).await?;
            let lanes = sqlx::query("SELECT FROM onceflow.lanes WHERE job = $1 ORDER BY lane FOR UPDATE");
            match lanes.bind(self.name()).execute(&mut *connection).await {
                // We got the job's row, so the holder is no other command: it froze in a commit.
                Err(error) if sqlstate(&error) == Some("55P03") && evictions < MAX_EVICTIONS => {
                    evictions += 1;
                    run(connection, "ROLLBACK").await?;
                    let lanes = sqlx::query_scalar("SELECT lane FROM onceflow.lanes WHERE job = $1").bind(self.name());
                    let lanes: Vec<i32> = lanes.fetch_all(&mut *connection).await?;
                    claim::evict(connection, self.name(), &lanes).await?;
                }
                locked => return Ok(locked.map(drop)?),
            }
        }
    }

    /// For a change that batches before it cannot be replayed or rewound across.
    pub(super) async fn restart_history(&self, connection: &mut PgConnection) -> Result<()> {
        let query =
            sqlx::query("UPDATE onceflow.jobs SET history_from = nextval('onceflow.batch_ids') WHERE name = $1");
        Ok(query.bind(self.name()).execute(connection).await.map(drop)?)
    }
}
