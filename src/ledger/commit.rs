//! The one transaction that commits a batch: its results, state, dead letters, outbox and offsets.
//!
//! Its first statement replaces each lane's token if that is still ours, and so locks the lane
//! until the end. Whatever follows therefore continues exactly the history that we computed from.

use std::collections::BTreeMap;
use std::error::Error as StdError;

use sqlx::PgConnection;
use sqlx::types::Json;

use super::written::written;
use super::{classify, run};
use crate::engine::outbox::Channel;
use crate::engine::{Commit, CommitError, Fault, LaneCommit, OnError, Plan, SetAside, SinkId, Write};
use crate::sink::messages::put_headers;
use crate::sink::table::{Attempt, TableWriter, WriteError};
use crate::sink::{Custom, Parcel, Rows};
use crate::{Error, Result, Timestamp};

/// Plans are cached while tables grow from nothing, so none may scan a table that is small today.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '5s'; SET LOCAL enable_seqscan = off; SET LOCAL jit = off";
/// A careful attempt looks for at most this many refused rows.
const MAX_FAULTS: usize = 1000;
/// What one statement's arrays may hold. Postgres copies them several times, into fresh pages if they are large.
const STATEMENT_BYTES: usize = 512 << 10;

pub(crate) type Tables = BTreeMap<SinkId, TableWriter>;

/// A commit's writes, by kind.
#[derive(Default)]
pub(crate) struct Writes {
    pub rows: BTreeMap<SinkId, Vec<Rows>>,
    pub custom: Vec<Custom>,
    pub parcels: Vec<Parcel>,
}

impl Writes {
    pub fn sort(writes: Vec<Write>) -> Self {
        let mut sorted = Self::default();
        for write in writes {
            match write {
                Write::Rows(rows) => sorted.rows.entry(rows.sink).or_default().push(rows),
                Write::Custom(custom) => sorted.custom.push(custom),
                Write::Parcel(parcel) => sorted.parcels.push(parcel),
                Write::Effect(_) => {}
            }
        }
        sorted
    }

    pub fn bytes(&self) -> usize {
        let rows = self.rows.values().flatten().map(|rows| rows.tuples().len());
        rows.chain(self.parcels.iter().map(|parcel| parcel.payload.len())).sum()
    }
}

pub(super) async fn commit(
    connection: &mut PgConnection,
    plan: &Plan,
    tables: &Tables,
    commit: &Commit,
    mut writes: Writes,
) -> Result<Result<i64, CommitError>> {
    let job = &plan.settings.name;
    let fence = async |connection: &mut PgConnection| fence(connection, job, commit).await;
    let batch = match begin_and_write_rows(connection, plan, tables, &mut writes.rows, fence).await? {
        Ok(batch) => batch,
        Err(faults) => return Ok(Err(CommitError::Refused(faults))),
    };
    let outputs = serde_json::to_string(&written(plan, tables, &writes)).map_err(Error::failed)?;
    run_custom(connection, plan, batch, writes.custom).await?;
    store_state(connection, job, batch, &commit.lanes).await?;
    store_set_aside(connection, job, batch, commit)
        .await
        .map_err(|error| error.context("cannot store dead letters"))?;
    store_parcels(connection, plan, batch, &writes.parcels).await?;
    store_offsets(connection, job, batch, commit, outputs).await?;
    run(connection, "COMMIT").await?;
    Ok(Ok(batch))
}

/// Begins a transaction, gets the batch's id from `first`, and writes the rows table by table: in the
/// order of their names, but each after those that it refers to. If tables refuse rows, it rolls back and returns the culprits.
pub(crate) async fn begin_and_write_rows(
    connection: &mut PgConnection,
    plan: &Plan,
    tables: &Tables,
    rows: &mut BTreeMap<SinkId, Vec<Rows>>,
    first: impl AsyncFn(&mut PgConnection) -> Result<i64>,
) -> Result<Result<i64, Vec<Fault>>> {
    let keeps_dead_letters = plan.graph.sources.iter().any(|source| source.on_error == OnError::DeadLetter);
    let mut writes: Vec<_> = rows.iter_mut().map(|(sink, pieces)| (&tables[sink], pieces)).collect();
    writes.sort_by_key(|&(table, _)| (table.sink.binding().ancestors, table.sink.spec.cumulative, &table.target));
    let defers = writes.iter().any(|(table, _)| table.sink.binding().defers);
    let mut attempt = Attempt::new(None);
    let batch = loop {
        run(connection, BEGIN).await?;
        let batch = first(connection).await?;
        match write_rows(connection, batch, &mut writes, defers, &mut attempt).await {
            Ok(()) => break batch,
            Err(WriteError::SomeRow(_)) if attempt.max_faults.is_none() => {
                run(connection, "ROLLBACK").await?;
                attempt = Attempt::new(Some(if keeps_dead_letters { MAX_FAULTS } else { 1 }));
            }
            Err(WriteError::SomeRow(reason)) => return Err(Error::failed(reason)),
            Err(WriteError::Other(error)) => return Err(error),
        }
    };
    let Some(example) = attempt.faults.first() else { return Ok(Ok(batch)) };
    run(connection, "ROLLBACK").await?;
    let (refused, tried) = (attempt.faults.len(), attempt.faults.len() + attempt.accepted);
    if attempt.max_faults == Some(refused)
        && refused == MAX_FAULTS
        && refused as f64 > tried as f64 * plan.settings.max_reject_rate
    {
        return Err(Error::failed(format!(
            "{refused} of {tried} rows were rejected, which looks like a fault of the table or the job rather than of the \
             records. One reason: {}. Mend that, or raise dead_letters.max_rate (in Rust, Job::max_reject_rate)",
            example.reason
        )));
    }
    Ok(Err(attempt.faults))
}

/// A deferred constraint would fail at COMMIT, where no row can be blamed. So it is checked after
/// the last table, or with each statement of a careful attempt.
async fn write_rows(
    connection: &mut PgConnection,
    batch: i64,
    writes: &mut [(&TableWriter, &mut Vec<Rows>)],
    defers: bool,
    attempt: &mut Attempt,
) -> Result<(), WriteError> {
    if defers && attempt.max_faults.is_some() {
        run(connection, "SET CONSTRAINTS ALL IMMEDIATE").await?;
    }
    for (table, pieces) in writes {
        table.write(connection, batch, pieces, attempt).await.map_err(|error| match error {
            WriteError::Other(error) => {
                WriteError::Other(error.context(format_args!("cannot write table {}", table.target)))
            }
            refusal => refusal,
        })?;
    }
    if defers {
        run(connection, "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED").await?;
    }
    Ok(())
}

async fn fence(connection: &mut PgConnection, job: &str, commit: &Commit) -> Result<i64> {
    let lanes = || commit.lanes.iter();
    let (batch, fenced): (i64, i64) = sqlx::query_as(
        "WITH batch AS MATERIALIZED (SELECT nextval('onceflow.batch_ids') AS id),
         ours AS (
             UPDATE onceflow.lanes l
             SET token = new.next_token::uuid, batch = batch.id, time = $2, watermark = new.watermark, committed_at = now()
             FROM batch, unnest($3::int[], $4::text[], $5::text[], $6::bigint[]) AS new (lane, token, next_token, watermark)
             WHERE l.job = $1 AND l.lane = new.lane AND l.token = new.token::uuid
             RETURNING 1)
         SELECT id, (SELECT count(*) FROM ours) FROM batch",
    )
    .bind(job)
    .bind(commit.time.micros())
    .bind(lanes().map(|lane| lane.history.lane.0).collect::<Vec<_>>())
    .bind(lanes().map(|lane| lane.token.to_string()).collect::<Vec<_>>())
    .bind(lanes().map(|lane| lane.next_token.to_string()).collect::<Vec<_>>())
    .bind(lanes().map(|lane| lane.history.watermark.map(Timestamp::micros)).collect::<Vec<_>>())
    .fetch_one(connection)
    .await?;
    if fenced != commit.lanes.len() as i64 {
        return Err(Error::fenced(
            "a lane has been taken over, or the ledger has lost commits; the batch was rolled back",
        ));
    }
    Ok(batch)
}

async fn run_custom(connection: &mut PgConnection, plan: &Plan, batch: i64, writes: Vec<Custom>) -> Result<()> {
    if writes.is_empty() {
        return Ok(());
    }
    const TRANSACTION: &str = "SELECT pg_current_xact_id_if_assigned()::text";
    run(connection, "SET LOCAL enable_seqscan TO DEFAULT").await?;
    let ours: Option<String> = sqlx::query_scalar(TRANSACTION).fetch_one(&mut *connection).await?;
    for Custom { sink, code } in writes {
        let doing = format!("output {}", plan.graph.sinks[sink.0].name);
        if let Err(error) = code(connection, batch).await {
            let mut causes = std::iter::successors(Some(&*error as &dyn StdError), |cause| (*cause).source());
            let kind = causes
                .find_map(|cause| cause.downcast_ref::<sqlx::Error>())
                .map_or(crate::ErrorKind::Failed, |cause| classify(cause).kind());
            return Err(Error::new(kind, format!("{doing}: {error}; nothing of the batch was committed")));
        }
        // This fails after an error that the code swallowed, where COMMIT would roll back silently.
        let now: Option<String> = sqlx::query_scalar(TRANSACTION)
            .fetch_one(&mut *connection)
            .await
            .map_err(|error| classify(&error).context(&doing))?;
        if now != ours {
            return Err(Error::failed(format!(
                "{doing} ended the batch's transaction, so results may be stored without their offsets; remove its COMMIT \
                 or ROLLBACK, and check its tables"
            )));
        }
    }
    Ok(run(connection, "SET LOCAL enable_seqscan = off").await?)
}

/// Splits items into runs that one statement can take.
fn runs<T>(items: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    let mut bytes = 0;
    items.chunk_by(move |item, _| {
        bytes += size(item);
        bytes < STATEMENT_BYTES || std::mem::take(&mut bytes) == 0
    })
}

fn column<'a, T, V>(items: &'a [T], value: impl Fn(&'a T) -> V) -> Vec<V> {
    items.iter().map(value).collect()
}

async fn store_state(connection: &mut PgConnection, job: &str, batch: i64, lanes: &[LaneCommit]) -> Result<()> {
    let blobs: Vec<_> =
        lanes.iter().flat_map(|lane| lane.state.iter().map(|(name, blob)| (lane.history.lane, name, blob))).collect();
    for blobs in runs(&blobs, |(.., blob)| blob.bytes.len()) {
        sqlx::query(
            "INSERT INTO onceflow.state (job, batch, lane, name, shard, snapshot, blob)
             SELECT $1, $2, unnest($3::int[]), unnest($4::text[]), unnest($5::int[]), unnest($6::bool[]), unnest($7::bytea[])",
        )
        .bind(job)
        .bind(batch)
        .bind(column(blobs, |(lane, ..)| lane.0))
        .bind(column(blobs, |(_, name, _)| name.as_str()))
        .bind(column(blobs, |(.., blob)| blob.shard as i32))
        .bind(column(blobs, |(.., blob)| blob.snapshot))
        .bind(column(blobs, |(.., blob)| blob.bytes.as_slice()))
        .execute(&mut *connection)
        .await?;
    }
    Ok(())
}

async fn store_set_aside(connection: &mut PgConnection, job: &str, batch: i64, commit: &Commit) -> Result<()> {
    const MAX_REASON_CHARS: usize = 2000;
    let headers = |aside: &SetAside| {
        let mut bytes = Vec::new();
        put_headers(&mut bytes, &aside.record.headers);
        bytes
    };
    for asides in runs(&commit.set_aside, |aside| aside.record.value.as_ref().map_or(0, Vec::len)) {
        sqlx::query(
            r#"INSERT INTO onceflow.dead_letters (job, batch, topic, partition, "offset", cause, reason, timestamp, key, value, headers)
               SELECT $1, $2, * FROM unnest($3::text[], $4::int[], $5::bigint[], $6::text[], $7::text[], $8::bigint[], $9::bytea[], $10::bytea[], $11::bytea[])"#,
        )
        .bind(job)
        .bind(batch)
        .bind(column(asides, |aside| aside.partition.topic.as_str()))
        .bind(column(asides, |aside| aside.partition.number))
        .bind(column(asides, |aside| aside.record.offset))
        .bind(column(asides, |aside| aside.cause.name()))
        .bind(column(asides, |aside| aside.reason.chars().take(MAX_REASON_CHARS).collect::<String>().replace('\0', "\\0")))
        .bind(column(asides, |aside| aside.record.timestamp.map(Timestamp::micros)))
        .bind(column(asides, |aside| aside.record.key.as_deref()))
        .bind(column(asides, |aside| aside.record.value.as_deref()))
        .bind(column(asides, headers))
        .execute(&mut *connection)
        .await?;
    }
    if !commit.retried.is_empty() {
        let marked = sqlx::query(
            "UPDATE onceflow.dead_letters SET retried_in = $2 WHERE job = $1 AND id = ANY ($3) AND retried_in IS NULL",
        );
        if marked.bind(job).bind(batch).bind(&commit.retried).execute(connection).await?.rows_affected()
            != commit.retried.len() as u64
        {
            return Err(Error::failed("some of these dead letters have been retried meanwhile; run the command again"));
        }
    }
    Ok(())
}

async fn store_parcels(connection: &mut PgConnection, plan: &Plan, batch: i64, parcels: &[Parcel]) -> Result<()> {
    for parcels in runs(parcels, |parcel| parcel.payload.len()) {
        let channels = column(parcels, |parcel| Channel::of(parcel, &plan.graph.sinks));
        sqlx::query(
            "INSERT INTO onceflow.outbox (job, batch, destination, channel, address, payload)
             SELECT $1, $2, unnest($3::text[]), unnest($4::int[]), unnest($5::text[]), unnest($6::bytea[])",
        )
        .bind(&plan.settings.name)
        .bind(batch)
        .bind(column(&channels, |channel| channel.destination.to_string()))
        .bind(column(&channels, |channel| channel.lane.0))
        .bind(column(parcels, |parcel| parcel.address.as_str()))
        .bind(column(parcels, |parcel| parcel.payload.as_slice()))
        .execute(&mut *connection)
        .await?;
    }
    Ok(())
}

/// Also checks that each offset was where the batch began, which the token already implies.
async fn store_offsets(
    connection: &mut PgConnection,
    job: &str,
    batch: i64,
    commit: &Commit,
    outputs: String,
) -> Result<()> {
    let history = column(&commit.lanes, |lane| &lane.history);
    let ranges: Vec<_> = history.iter().flat_map(|lane| &lane.ranges).collect();
    let history = serde_json::to_string(&history).map_err(Error::failed)?;
    let moved = sqlx::query(
        "WITH recorded AS (INSERT INTO onceflow.batches (job, id, time, lanes, outputs) VALUES ($1, $2, $3, $4::text::json, $9::text::json))
         UPDATE onceflow.offsets o SET progress = new.progress
         FROM unnest($5::text[], $6::int[], $7::bigint[], $8::jsonb[]) AS new (topic, partition, was, progress)
         WHERE o.job = $1 AND o.topic = new.topic AND o.partition = new.partition AND o.next_offset = new.was",
    )
    .bind(job)
    .bind(batch)
    .bind(commit.time.micros())
    .bind(history)
    .bind(column(&ranges, |range| range.partition.topic.as_str()))
    .bind(column(&ranges, |range| range.partition.number))
    .bind(column(&ranges, |range| range.from.position.offset))
    .bind(column(&ranges, |range| Json(&range.until)))
    .bind(outputs)
    .execute(connection)
    .await?;
    if moved.rows_affected() != ranges.len() as u64 {
        return Err(Error::fenced("the stored offsets are not where the batch began; it was rolled back"));
    }
    Ok(())
}

/// Stores what `select` yields of a table. Its seven parameters follow the `arrays` of `select`.
pub(crate) fn before_images_statement(select: &str, arrays: usize) -> String {
    let parameters: Vec<_> = (1..=7).map(|n| format!("${}", arrays + n)).collect();
    format!(
        "INSERT INTO onceflow.before_images (job, batch, target, key, written, added, null_keys, replaced, created, increments) \
         SELECT {}, images.* FROM ({select}) AS images",
        parameters.join(", ")
    )
}
