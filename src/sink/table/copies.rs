//! The tables that a replay writes in place of the job's own.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, PgConnection};

use super::{Missing, TableName, TableSink, bind_table, quote};
use crate::ledger::run;
use crate::{Error, Result};

/// Binds each sink to an empty table of its table's name in `schema`, and returns those.
/// Everything is checked before anything is created.
pub(crate) async fn bind_copies(
    connection: &mut PgConnection,
    sinks: &[Arc<TableSink>],
    schema: &str,
) -> Result<Vec<TableName>> {
    let mut pairs: Vec<(Option<TableName>, TableName)> = Vec::new();
    for sink in sinks {
        let name = &sink.spec.name;
        let copy = TableName { schema: Some(schema.into()), table: name.table.clone() };
        // A table that is missing would be created in its own schema, or the first of the search path.
        let query = sqlx::query_as(
            "SELECT coalesce(nspname, $2, current_schema(), '')::text, nspname IS NOT NULL, to_regclass($3) IS NOT NULL
             FROM (SELECT) AS one LEFT JOIN pg_class c ON c.oid = to_regclass($1) LEFT JOIN pg_namespace n ON n.oid = relnamespace",
        );
        let (home, exists, has_copy): (String, bool, bool) =
            query.bind(name.sql()).bind(&name.schema).bind(copy.sql()).fetch_one(&mut *connection).await?;
        if home == schema || schema == "onceflow" {
            return Err(Error::config(format!("schema {schema} holds the job's own tables; replay into another")));
        }
        let original = exists.then(|| TableName { schema: Some(home), table: name.table.clone() });
        if pairs.iter().any(|(other, other_copy)| *other_copy == copy && *other != original) {
            return Err(Error::config(format!(
                "two of the job's tables are called {}, and one schema cannot hold both; replay without one of them",
                name.table
            )));
        }
        let has_rows = AssertSqlSafe(format!("SELECT EXISTS (SELECT FROM {})", copy.sql()));
        if has_copy && sqlx::query_scalar(has_rows).fetch_one(&mut *connection).await? {
            return Err(Error::config(format!(
                "table {copy} already has rows; empty it, or replay into another schema"
            )));
        }
        pairs.push((original, copy));
    }
    for (sink, (original, copy)) in sinks.iter().zip(&pairs) {
        if let Some(original) = original {
            create_like(connection, sink, original, copy, schema)
                .await
                .map_err(|error| error.context(format_args!("cannot create table {copy}")))?;
        }
        bind_table(connection, sink, copy, Missing::Create).await?;
    }
    Ok(pairs.into_iter().map(|(_, copy)| copy).collect())
}

/// The original's types and constraints decide what rows become. If the job now writes columns that
/// the original lacks, the table is left to be created from the job's own.
async fn create_like(
    connection: &mut PgConnection,
    sink: &TableSink,
    original: &TableName,
    copy: &TableName,
    schema: &str,
) -> Result<()> {
    let declared: Vec<_> = sink.spec.columns.iter().flatten().map(|column| column.name.as_str()).collect();
    let query = sqlx::query_as(
        "SELECT $2::text[] <@ ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass($1)),
                to_regnamespace($3) IS NOT NULL",
    );
    let (fits, has_schema): (bool, bool) =
        query.bind(original.sql()).bind(declared).bind(quote(schema)).fetch_one(&mut *connection).await?;
    if !has_schema {
        run(connection, AssertSqlSafe(format!("CREATE SCHEMA IF NOT EXISTS {}", quote(schema)))).await?;
    }
    if fits {
        let create = format!(
            "BEGIN; SET LOCAL client_min_messages = warning; CREATE TABLE IF NOT EXISTS {} (LIKE {} INCLUDING ALL); COMMIT",
            copy.sql(),
            original.sql()
        );
        run(connection, AssertSqlSafe(create)).await?;
    }
    Ok(())
}
