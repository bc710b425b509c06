//! Brings the ledger's schema up to this version's.
//!
//! sqlx's migrator holds a session lock, which a transaction pooler does not keep. Here everything
//! happens in one transaction, under a lock that ends with it.

use sqlx::PgConnection;

use super::run;
use crate::{Error, Result};

/// A released migration is never edited.
const MIGRATIONS: &[&str] = &[include_str!("../../migrations/0001_ledger.sql")];
const MIN_SERVER_VERSION: i32 = 150_000;

/// Begins a transaction in which no other instance changes any schema.
pub(crate) const SCHEMA_LOCK: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '5s'; \
    SET LOCAL client_min_messages = warning; SELECT pg_advisory_xact_lock(8029464473093894007)";

/// How many migrations the ledger has had: 0 if there is none. A newer ledger is refused.
pub(crate) async fn version(connection: &mut PgConnection) -> Result<usize> {
    let (server, exists): (i32, bool) = sqlx::query_as(
        "SELECT current_setting('server_version_num')::int,
                EXISTS (SELECT FROM pg_tables WHERE schemaname = 'onceflow' AND tablename = 'migrations')",
    )
    .fetch_one(&mut *connection)
    .await?;
    if server < MIN_SERVER_VERSION {
        return Err(Error::failed(format!(
            "this is Postgres {}, and onceflow needs 15 or later for NULL keys; upgrade it",
            server / 10_000
        )));
    }
    if !exists {
        return Ok(0);
    }
    let version: i32 =
        sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM onceflow.migrations").fetch_one(connection).await?;
    match usize::try_from(version) {
        Ok(version) if version <= MIGRATIONS.len() => Ok(version),
        _ => Err(Error::failed(format!(
            "the ledger has format {version}, written by a newer onceflow, and this one ({}) knows up to format {}. \
             Nothing was changed; run the newer version",
            env!("CARGO_PKG_VERSION"),
            MIGRATIONS.len()
        ))),
    }
}

pub(super) async fn migrate(connection: &mut PgConnection) -> Result<()> {
    if version(connection).await? == MIGRATIONS.len() {
        return Ok(());
    }
    run(connection, SCHEMA_LOCK).await?;
    let done = version(connection).await?;
    // The schema may have been made for a role that cannot create one.
    let create = "DO $$ BEGIN
            IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'onceflow') THEN CREATE SCHEMA onceflow; END IF;
        END $$;
        CREATE TABLE IF NOT EXISTS onceflow.migrations (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())";
    run(connection, create).await?;
    for (migration, version) in MIGRATIONS.iter().zip(1..).skip(done) {
        run(connection, *migration).await?;
        sqlx::query("INSERT INTO onceflow.migrations (version) VALUES ($1::int)")
            .bind::<i32>(version)
            .execute(&mut *connection)
            .await?;
    }
    Ok(run(connection, "COMMIT").await?)
}
