//! Creates a sink's table if it is missing, and checks it against the catalog.

use sqlx::{AssertSqlSafe, PgConnection};

use super::{BATCH_COLUMN, Binding, Column, ColumnSpec, Mode, TableName, TableSink, Wire, quote};
use crate::ledger::{SCHEMA_LOCK, run, sqlstate};
use crate::{Error, Result};

/// What to do about a table that does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Missing {
    Create,
    /// Change nothing, and leave the sink unbound.
    Report,
}

struct Attribute {
    column: Column,
    /// Postgres's `typcategory` of the base type.
    category: String,
    writable: bool,
    required: bool,
}

/// Binds the sink to `name`, and returns that name with its schema, or `None` if the table is missing.
pub(crate) async fn bind_table(
    connection: &mut PgConnection,
    sink: &TableSink,
    name: &TableName,
    missing: Missing,
) -> Result<Option<TableName>> {
    let mut found = find(connection, name).await?;
    if found.is_none() {
        let Some(columns) = &sink.spec.columns else {
            return Err(Error::config(format!(
                "table {name} does not exist; create it, or declare its columns so that it can be created"
            )));
        };
        for column in columns {
            category_of(connection, column).await?;
        }
        if missing == Missing::Report {
            return Ok(None);
        }
        create(connection, name, &sink.spec.mode, columns)
            .await
            .map_err(|error| Error::from(error).context(format_args!("cannot create table {name}")))?;
        found = find(connection, name).await?;
    }
    let (oid, schema, kind, can_copy) =
        found.ok_or_else(|| Error::unavailable(format!("table {name} was dropped as it was created")))?;
    if kind != "r" && kind != "p" {
        return Err(Error::config(format!("{name} is not a table; a sink needs an ordinary or a partitioned one")));
    }

    let attributes = attributes(connection, oid, sink.spec.mode.key()).await?;
    for spec in sink.spec.columns.iter().flatten() {
        if let Some(attribute) = attributes.iter().find(|attribute| attribute.column.name == spec.name) {
            check_type(name, spec, &category_of(connection, spec).await?, attribute)?;
        }
    }
    let is_tag = |attribute: &Attribute| {
        attribute.column.name == BATCH_COLUMN && attribute.column.own_type == "bigint" && attribute.writable
    };
    let tagged = sink.spec.mode == Mode::Append && attributes.iter().any(is_tag);
    let required = attributes.iter().filter(|attribute| attribute.required && !(tagged && is_tag(attribute)));
    let (has_checks, defers, ancestors, relates_rows) = constraints(connection, oid).await?;
    let binding = Binding {
        has_checks: has_checks || attributes.iter().any(|Attribute { column, .. }| column.own_type != column.base_type),
        defers,
        ancestors,
        appends_independently: sink.spec.mode == Mode::Append && can_copy && !relates_rows,
        required: required.map(|attribute| attribute.column.name.clone()).collect(),
        columns: Some(
            attributes.into_iter().filter(|attribute| attribute.writable).map(|attribute| attribute.column).collect(),
        ),
        null_keys: check_key(connection, oid, name, sink.spec.mode.key()).await?,
        tagged,
        can_copy,
    };
    sink.bind(binding).map_err(Error::config)?;
    Ok(Some(TableName { schema: Some(schema), table: name.table.clone() }))
}

/// The table's oid, schema and kind, and whether COPY behaves like INSERT on it.
async fn find(connection: &mut PgConnection, name: &TableName) -> sqlx::Result<Option<(i64, String, String, bool)>> {
    sqlx::query_as(
        "SELECT c.oid::bigint, n.nspname::text, c.relkind::text, NOT (c.relrowsecurity OR c.relhasrules)
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = to_regclass($1)",
    )
    .bind(name.sql())
    .fetch_optional(connection)
    .await
}

async fn create(
    connection: &mut PgConnection,
    name: &TableName,
    mode: &Mode,
    columns: &[ColumnSpec],
) -> sqlx::Result<()> {
    let mut parts: Vec<_> =
        columns.iter().map(|column| format!("{} {}", quote(&column.name), column.sql_type)).collect();
    let mut storage = "";
    if *mode == Mode::Append && columns.iter().all(|column| column.name != BATCH_COLUMN) {
        parts.push(format!("{BATCH_COLUMN} bigint"));
    } else if !mode.key().is_empty() {
        parts.push(format!(
            "UNIQUE NULLS NOT DISTINCT ({})",
            mode.key().iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
        ));
        // Room on each page lets updates leave the index alone.
        storage = " WITH (fillfactor = 50)";
    }
    run(connection, SCHEMA_LOCK).await?;
    if let Some(schema) = &name.schema {
        // IF NOT EXISTS would ask for the right to create schemas even where this one exists.
        let exists: bool = sqlx::query_scalar("SELECT to_regnamespace($1) IS NOT NULL")
            .bind(quote(schema))
            .fetch_one(&mut *connection)
            .await?;
        if !exists {
            run(connection, AssertSqlSafe(format!("CREATE SCHEMA IF NOT EXISTS {}", quote(schema)))).await?;
        }
    }
    run(
        connection,
        AssertSqlSafe(format!("CREATE TABLE IF NOT EXISTS {} ({}){storage}; COMMIT", name.sql(), parts.join(", "))),
    )
    .await?;
    tracing::info!("created table {name}");
    Ok(())
}

/// Domains are followed to their base types, and enforce their own constraints on assignment.
/// A column that is always an identity is written only as part of the `key`.
async fn attributes(connection: &mut PgConnection, oid: i64, key: &[String]) -> sqlx::Result<Vec<Attribute>> {
    let rows: Vec<(String, i64, String, String, String, bool, bool)> = sqlx::query_as(
        "WITH RECURSIVE columns AS (
             SELECT attnum, attname, atttypid AS own, atttypid AS type,
                    attgenerated = '' AND (attidentity <> 'a' OR attname::text = ANY ($2)) AS writable,
                    attnotnull AND NOT atthasdef AND attidentity = '' AS required
             FROM pg_attribute WHERE attrelid = $1::bigint::oid AND attnum > 0 AND NOT attisdropped
             UNION ALL
             SELECT attnum, attname, own, typbasetype, writable, (required OR typnotnull AND NOT has_default) AND typdefault IS NULL
             FROM columns JOIN pg_type t ON t.oid = type,
                  LATERAL (SELECT atthasdef AS has_default FROM pg_attribute a
                           WHERE attrelid = $1::bigint::oid AND a.attnum = columns.attnum) AS own_column
             WHERE typtype = 'd')
         SELECT attname::text, type::bigint, format_type(type, -1), format_type(own, -1), typcategory::text, writable, required
         FROM columns JOIN pg_type t ON t.oid = type WHERE typtype <> 'd' ORDER BY attnum",
    )
    .bind(oid)
    .bind(key)
    .fetch_all(connection)
    .await?;
    let attribute = |(name, oid, base_type, own_type, category, writable, required): (_, i64, _, _, String, _, _)| {
        let wire = Wire::of(oid as u32).unwrap_or(if category == "E" { Wire::Text } else { Wire::Cast });
        Attribute { column: Column { name, wire, base_type, own_type }, category, writable, required }
    };
    Ok(rows.into_iter().map(attribute).collect())
}

/// Whether the table has a CHECK, whether it defers a constraint, how many tables it refers to, and whether
/// one row can bear on another: by a trigger, which a foreign key is too, or a unique or exclusion index.
async fn constraints(connection: &mut PgConnection, oid: i64) -> sqlx::Result<(bool, bool, i64, bool)> {
    sqlx::query_as(
        "WITH RECURSIVE own (relation) AS (SELECT $1::bigint::oid UNION SELECT relid::oid FROM pg_partition_tree($1::bigint::oid)),
         reached (relation) AS (
             SELECT $1::bigint::oid
             UNION SELECT confrelid FROM reached JOIN pg_constraint ON conrelid = relation AND contype = 'f')
         SELECT EXISTS (SELECT FROM own JOIN pg_constraint ON conrelid = relation AND contype = 'c'),
                EXISTS (SELECT FROM own JOIN pg_trigger ON tgrelid = relation AND tginitdeferred),
                (SELECT count(*) - 1 FROM reached),
                EXISTS (SELECT FROM own JOIN pg_trigger ON tgrelid = relation)
                    OR EXISTS (SELECT FROM own JOIN pg_index ON indrelid = relation AND (indisunique OR indisexclusion))",
    )
    .bind(oid)
    .fetch_one(connection)
    .await
}

/// The category and name of a declared type. This also proves that its text is only a type.
async fn category_of(connection: &mut PgConnection, column: &ColumnSpec) -> Result<(String, String)> {
    let query =
        sqlx::query_as("SELECT typcategory::text, format_type(oid, -1) FROM pg_type WHERE oid = to_regtype($1)");
    let found = match query.bind(&column.sql_type).fetch_optional(connection).await {
        Err(error) if sqlstate(&error).is_some_and(|code| code == "42601" || code.starts_with("22")) => None,
        found => found?,
    };
    let has_comment = column.sql_type.contains("--") || column.sql_type.contains("/*") || column.sql_type.contains(';');
    found.filter(|_| !has_comment).ok_or_else(|| {
        Error::config(format!(
            "column {} is declared as {:?}, which is not a Postgres type",
            quote(&column.name),
            column.sql_type
        ))
    })
}

fn check_type(
    table: &TableName,
    spec: &ColumnSpec,
    (category, type_name): &(String, String),
    attribute: &Attribute,
) -> Result<()> {
    let Column { wire, base_type, .. } = &attribute.column;
    let fits = match (category.as_str(), attribute.category.as_str()) {
        _ if type_name == base_type => true,
        (_, "S") => true,
        _ if matches!(wire, Wire::Json | Wire::Jsonb) => true,
        ("S", "N" | "B" | "D") => *wire == Wire::Cast,
        ("S", _) => true,
        ("D", "D") => !type_name.starts_with("time with") && *wire != Wire::Cast,
        ("N", "N") | ("A", "A") => true,
        // A domain, whose base type is checked as its values arrive.
        (declared, actual) => declared == actual && declared != "U",
    };
    if fits || !attribute.writable {
        return Ok(());
    }
    Err(Error::config(format!(
        "column {} of table {table} is {base_type}, and the job writes {}; cast the value, or change the column",
        quote(&spec.name),
        spec.sql_type
    )))
}

/// Returns whether the key's index takes two NULLs for equal.
async fn check_key(connection: &mut PgConnection, oid: i64, table: &TableName, key: &[String]) -> Result<bool> {
    if key.is_empty() {
        return Ok(true);
    }
    let null_keys: Option<bool> = sqlx::query_scalar(
        "SELECT bool_or(indnullsnotdistinct) FROM pg_index,
             LATERAL (SELECT array_agg(attname::text) AS names FROM pg_attribute
                      WHERE attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])) AS indexed
         WHERE indrelid = $1::bigint::oid AND indisunique AND indisvalid AND indimmediate
           AND indpred IS NULL AND indexprs IS NULL AND names @> $2 AND names <@ $2",
    )
    .bind(oid)
    .bind(key)
    .fetch_one(connection)
    .await?;
    null_keys.ok_or_else(|| {
        let columns = key.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ");
        Error::config(format!(
            "table {table} has no unique index on exactly ({columns}), which an upsert needs (a deferrable or partial one does not do); run \
             ALTER TABLE {table} ADD UNIQUE NULLS NOT DISTINCT ({columns})"
        ))
    })
}
