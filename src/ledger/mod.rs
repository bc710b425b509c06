//! The ledger in Postgres. This is the only code that knows its tables.

mod claim;
mod commit;
mod database;
mod dead_letters;
mod history;
pub(crate) mod inspect;
mod migrate;
mod outbox;
mod presence;
mod receipts;
mod register;
mod replay;
mod reset;
mod rewind;
mod states;
mod stored_job;
mod trim;
mod written;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use sqlx::PgConnection;
use sqlx::types::Json;

pub(crate) use commit::{Tables, Writes, before_images_statement};
pub(crate) use database::{Database, classify, run, sqlstate};
pub(crate) use dead_letters::{DeadLetter, Missed, Selection, Tally};
pub(crate) use history::{Span, StoredBatch};
pub(crate) use migrate::{SCHEMA_LOCK, version};
pub(crate) use register::registration;
pub(crate) use replay::{ReplayLedger, Replayed};
pub(crate) use reset::Reset;
pub(crate) use rewind::Aftermath;
pub(crate) use states::StoredState;
pub(crate) use stored_job::StoredJob;
pub(crate) use written::{OutputKind, Written};

use crate::engine::{Claim, Commit, CommitError, LaneId, Ledger, Plan, SinkId, Started, StoredPartition, Token, View};
use crate::sink::SinkKind;
use crate::sink::table::{Missing, TableWriter, bind_table};
use crate::state::Blob;
use crate::{Error, Result};

/// A commit gets this long, and a second more for each megabyte.
const COMMIT_DEADLINE: Duration = Duration::from_secs(15);
/// A deadline that a commit has missed is doubled, up to this many times.
const MAX_DOUBLINGS: u32 = 6;
/// It is halved again after this many calls that met it.
const CALM_CALLS: u32 = 50;

/// One instance's hold on one job's ledger.
pub(crate) struct PgLedger {
    database: Database,
    plan: Arc<Plan>,
    instance: String,
    tables: Tables,
    doublings: AtomicU32,
    /// How many calls have met their deadline since it last changed.
    calm: AtomicU32,
}

impl PgLedger {
    /// Migrates the ledger, registers the job, and creates and checks its tables.
    pub fn open(database: &Database, plan: &Arc<Plan>) -> Result<Self> {
        database.check_pooler()?;
        let tables = database.call(Database::QUICK * 3, async |connection| {
            migrate::migrate(connection).await.map_err(|error| error.context("cannot open the ledger"))?;
            // A job that is refused should leave no trace, so everything is checked before it is registered.
            if let Some(stored) = registration(connection, &plan.settings.name).await? {
                plan.check_against(&stored)?;
            }
            let tables = bind_tables(connection, plan, Missing::Create).await?;
            register::register(connection, plan).await?;
            Ok(tables)
        })?;
        let instance = Token::new_v4().to_string();
        Ok(Self {
            database: database.clone(),
            plan: plan.clone(),
            instance,
            tables,
            doublings: AtomicU32::new(0),
            calm: AtomicU32::new(0),
        })
    }

    fn job(&self) -> &str {
        &self.plan.settings.name
    }
}

/// A writer for each table sink whose table exists, or has been created.
pub(crate) async fn bind_tables(connection: &mut PgConnection, plan: &Plan, missing: Missing) -> Result<Tables> {
    let mut tables = Tables::new();
    for (index, sink) in plan.graph.sinks.iter().enumerate() {
        let SinkKind::Table(table) = &sink.kind else { continue };
        if let Some(target) = bind_table(connection, table, &table.spec.name, missing).await? {
            let before_images_of = table.spec.before_images.then(|| plan.settings.name.clone());
            tables.insert(SinkId(index), TableWriter { sink: table.clone(), target, before_images_of });
        }
    }
    Ok(tables)
}

fn parse_token(text: &str) -> Result<Token> {
    text.parse().map_err(|error| Error::failed(format!("the ledger holds a malformed uuid: {error}")))
}

impl Ledger for PgLedger {
    fn started(&self) -> Result<Started> {
        self.database.call(Database::QUICK, async |connection| {
            let query = sqlx::query_scalar("SELECT sources FROM onceflow.jobs WHERE name = $1").bind(self.job());
            let sources: Option<Vec<String>> = query.fetch_optional(&mut *connection).await?;
            if sources.is_none() {
                return Err(Error::failed(
                    "the job's rows have gone from the ledger; start the job again to run it from the beginning",
                ));
            }
            // Read second, so that a source that has begun is never seen without its partitions.
            Ok(Started {
                sources: sources.into_iter().flatten().collect(),
                partitions: claim::partitions(connection, self.job()).await?,
            })
        })
    }

    fn start(&self, sources: &[String], partitions: &[StoredPartition]) -> Result<()> {
        let query = sqlx::query(
            "WITH begun AS (UPDATE onceflow.jobs SET sources = ARRAY(SELECT DISTINCT unnest(sources || $2)) WHERE name = $1 RETURNING name)
             INSERT INTO onceflow.offsets (job, topic, partition, stage, identity, progress)
             SELECT name, new.* FROM begun, unnest($3::text[], $4::int[], $5::int[], $6::text[], $7::jsonb[]) AS new
             ON CONFLICT DO NOTHING",
        )
        .bind(self.job())
        .bind(sources)
        .bind(partitions.iter().map(|new| new.id.topic.as_str()).collect::<Vec<_>>())
        .bind(partitions.iter().map(|new| new.id.number).collect::<Vec<_>>())
        .bind(partitions.iter().map(|new| new.stage as i32).collect::<Vec<_>>())
        .bind(partitions.iter().map(|new| new.identity.as_deref()).collect::<Vec<_>>())
        .bind(partitions.iter().map(|new| Json(&new.progress)).collect::<Vec<_>>());
        self.database.call(Database::QUICK, async |connection| Ok(query.execute(connection).await.map(drop)?))
    }

    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim> {
        self.database
            .call(Database::QUICK, async |connection| claim::claim(connection, &self.plan, &self.instance, lanes).await)
    }

    fn state(&self, lane: LaneId, token: Token, name: &str) -> Result<Vec<Blob>> {
        self.patiently(Database::QUICK * 3, async |connection| {
            claim::claimed_state(connection, self.job(), lane, token, name).await
        })
    }

    fn commit(&self, mut commit: Commit) -> Result<i64, CommitError> {
        let writes = Writes::sort(std::mem::take(&mut commit.writes));
        let state = commit.lanes.iter().flat_map(|lane| &lane.state).map(|(_, blob)| blob.bytes.len());
        let deadline = COMMIT_DEADLINE + Duration::from_micros((writes.bytes() + state.sum::<usize>()) as u64);
        self.patiently(deadline, async |connection| {
            commit::commit(connection, &self.plan, &self.tables, &commit, writes).await
        })?
    }

    fn view(&self) -> Result<View> {
        self.database.call(Database::QUICK, async |connection| {
            let query = sqlx::query_as("SELECT lane, token::text FROM onceflow.lanes WHERE job = $1").bind(self.job());
            let tokens: Vec<(i32, String)> = query.fetch_all(&mut *connection).await?;
            let query = sqlx::query_scalar(
                "SELECT coalesce(sum(octet_length(payload)), 0) FROM onceflow.outbox WHERE job = $1",
            );
            let outbox_bytes: i64 = query.bind(self.job()).fetch_one(&mut *connection).await?;
            Ok(View {
                tokens: tokens
                    .iter()
                    .map(|(lane, token)| Ok((LaneId(*lane), parse_token(token)?)))
                    .collect::<Result<_>>()?,
                progress: claim::partitions(connection, self.job())
                    .await?
                    .into_iter()
                    .map(|stored| (stored.id, stored.progress))
                    .collect(),
                outbox_bytes: outbox_bytes.unsigned_abs(),
            })
        })
    }
}

impl PgLedger {
    /// A short deadline finds a dead connection soon, and doubling it lets slow work finish at last.
    fn patiently<T>(&self, deadline: Duration, work: impl AsyncFnOnce(&mut PgConnection) -> Result<T>) -> Result<T> {
        let (doublings, started) = (self.doublings.load(Ordering::Relaxed), Instant::now());
        let deadline = deadline * (1 << doublings);
        let result = self.database.call(deadline, work);
        if started.elapsed() >= deadline {
            self.calm.store(0, Ordering::Relaxed);
            self.doublings.store((doublings + 1).min(MAX_DOUBLINGS), Ordering::Relaxed);
        } else if result.is_ok() && self.calm.fetch_add(1, Ordering::Relaxed) >= CALM_CALLS {
            self.calm.store(0, Ordering::Relaxed);
            self.doublings.store(doublings.saturating_sub(1), Ordering::Relaxed);
        }
        result
    }
}
