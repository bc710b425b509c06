//! Records a job's shape, once it is known to fit what earlier versions stored.

use sqlx::PgConnection;
use sqlx::types::Json;

use super::run;
use crate::engine::{Layout, Plan, Registration};
use crate::{Error, Result};

/// `None` for a job that has never run. The ledger must exist.
pub(crate) async fn registration(connection: &mut PgConnection, job: &str) -> Result<Option<Registration>> {
    let found: Option<(Json<Layout>, bool)> = sqlx::query_as(
        "SELECT layout, EXISTS (SELECT FROM onceflow.outbox WHERE job = $1) FROM onceflow.jobs WHERE name = $1",
    )
    .bind(job)
    .fetch_optional(&mut *connection)
    .await?;
    let Some((Json(layout), has_parcels)) = found else { return Ok(None) };
    let states: Vec<(String, String, bool)> = sqlx::query_as(
        "SELECT name, signature, EXISTS (SELECT FROM onceflow.state s WHERE s.job = $1 AND s.name = states.name)
         FROM onceflow.states WHERE job = $1",
    )
    .bind(job)
    .fetch_all(connection)
    .await?;
    Ok(Some(Registration {
        layout,
        has_parcels,
        known_states: states.iter().map(|(name, ..)| name.clone()).collect(),
        states: states
            .into_iter()
            .filter(|(.., stored)| *stored)
            .map(|(name, signature, _)| (name, signature))
            .collect(),
    }))
}

pub(super) async fn register(connection: &mut PgConnection, plan: &Plan) -> Result<()> {
    let (job, layout) = (&plan.settings.name, Layout::of(&plan.graph));
    sqlx::query("INSERT INTO onceflow.jobs (name, layout) VALUES ($1, $2) ON CONFLICT DO NOTHING")
        .bind(job)
        .bind(Json(&layout))
        .execute(&mut *connection)
        .await?;
    let lost = || Error::unavailable("the ledger lost the job as it was being registered");
    let stored = registration(connection, job).await?.ok_or_else(lost)?;
    let warnings = plan.check_against(&stored)?;
    // On a first run every state is new, and has missed nothing.
    let has_run = sqlx::query_scalar("SELECT EXISTS (SELECT FROM onceflow.lanes WHERE job = $1)").bind(job);
    if has_run.fetch_one(&mut *connection).await? {
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    if is_current(connection, plan).await? {
        return Ok(());
    }

    // Claims hold the job's row, and commits their lanes' rows, so what is checked now stays so.
    run(connection, "BEGIN; SET LOCAL lock_timeout = '5s'; SET LOCAL idle_in_transaction_session_timeout = '5s'")
        .await?;
    sqlx::query("SELECT FROM onceflow.jobs WHERE name = $1 FOR UPDATE").bind(job).execute(&mut *connection).await?;
    sqlx::query("SELECT FROM onceflow.lanes WHERE job = $1 ORDER BY lane FOR UPDATE")
        .bind(job)
        .execute(&mut *connection)
        .await?;
    let stored = registration(connection, job).await?.ok_or_else(lost)?;
    plan.check_against(&stored)?;
    if stored.layout != layout {
        tracing::info!(
            "the job ran as {} and now runs as {layout}; its offsets carry over, and its history starts anew",
            stored.layout
        );
        sqlx::query(
            "WITH fenced AS (DELETE FROM onceflow.lanes WHERE job = $1)
             UPDATE onceflow.jobs SET layout = $2, history_from = nextval('onceflow.batch_ids') WHERE name = $1",
        )
        .bind(job)
        .bind(Json(&layout))
        .execute(&mut *connection)
        .await?;
    }
    // An instance that still runs under another signature must not write under this one's name.
    let (names, signatures) = signatures(plan);
    sqlx::query(
        "WITH new AS (SELECT * FROM unnest($2::text[], $3::text[]) AS new (name, signature)),
         fenced AS (
             UPDATE onceflow.lanes SET token = gen_random_uuid() WHERE job = $1 AND EXISTS (
                 SELECT FROM new JOIN onceflow.states old ON old.job = $1 AND old.name = new.name AND old.signature <> new.signature))
         INSERT INTO onceflow.states AS old (job, name, signature) SELECT $1, name, signature FROM new
         ON CONFLICT (job, name) DO UPDATE SET signature = excluded.signature,
             earlier_signatures = old.earlier_signatures || old.signature,
             earlier_until = old.earlier_until || nextval('onceflow.batch_ids')
         WHERE old.signature <> excluded.signature",
    )
    .bind(job)
    .bind(names)
    .bind(signatures)
    .execute(&mut *connection)
    .await?;
    Ok(run(connection, "COMMIT").await?)
}

/// Whether the ledger has this plan's layout and signatures. In a transaction, that stays so.
pub(super) async fn is_current(connection: &mut PgConnection, plan: &Plan) -> Result<bool> {
    let job = &plan.settings.name;
    let layout: Option<Json<Layout>> =
        sqlx::query_scalar("SELECT layout FROM onceflow.jobs WHERE name = $1 FOR KEY SHARE")
            .bind(job)
            .fetch_optional(&mut *connection)
            .await?;
    let (names, signatures) = signatures(plan);
    let matching: i64 = sqlx::query_scalar(
        "SELECT count(*) FROM onceflow.states WHERE job = $1 AND (name, signature) IN (SELECT * FROM unnest($2::text[], $3::text[]))",
    )
    .bind(job)
    .bind(names)
    .bind(signatures)
    .fetch_one(connection)
    .await?;
    Ok(layout.is_some_and(|layout| layout.0 == Layout::of(&plan.graph)) && matching == plan.graph.states.len() as i64)
}

fn signatures(plan: &Plan) -> (Vec<&str>, Vec<&str>) {
    plan.graph.states.iter().map(|(_, spec)| (spec.name.as_str(), spec.signature.as_str())).unzip()
}
