//! Lookups: the result of a Postgres query, held in memory.
//!
//! Rows travel as JSON, so that they are converted by the same rules as records and as `preview`'s files.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use futures_util::TryStreamExt;
use parking_lot::RwLock;
use sqlx::{AssertSqlSafe, Column as _, Connection, Executor, SqlSafeStr, Statement, TypeInfo};

use super::flow::batch_of;
use super::planner::{Query, column_field, explain};
use crate::config::{Document, JobFile, LookupTable, Mistake};
use crate::engine::Lookup;
use crate::format::{ColumnType, Columns, Decoding, Format};
use crate::ledger::Database;
use crate::settings::Settings;
use crate::{Error, Result};

/// The most JSON that a lookup may be, which also keeps its text within Arrow's 32-bit offsets.
const MAX_BYTES: usize = 1 << 30;

pub(crate) struct LookupRows {
    name: String,
    query: String,
    refresh: Option<Duration>,
    columns: Columns,
    schema: SchemaRef,
    /// With the number of times that they have changed.
    rows: RwLock<(u64, RecordBatch)>,
}

/// A query as it can stand in parentheses.
fn bare(query: &str) -> String {
    format!("{}\n", query.trim_end_matches(|c: char| c == ';' || c.is_whitespace()))
}

fn declare(columns: impl IntoIterator<Item = (String, String)>) -> Result<Columns, String> {
    let mut declared = serde_json::Map::new();
    for (name, kind) in columns {
        if declared.insert(name.clone(), kind.into()).is_some() {
            return Err(format!("the query has two columns named {name}; rename one with AS"));
        }
    }
    serde_json::from_value(declared.into()).map_err(|error| error.to_string())
}

impl LookupRows {
    pub(super) fn new(name: &str, table: &LookupTable) -> Result<Arc<Self>, String> {
        let columns = match &table.columns {
            Some(columns) => columns.clone(),
            None => {
                let names = Query::parse(&table.query).ok().and_then(|query| query.column_names());
                let names = names.ok_or("without Postgres, the lookup's columns are unknown; declare them, as in columns = { id = \"int\" }")?;
                declare(names.into_iter().map(|name| (name, "text".into())))?
            }
        };
        let schema = Arc::new(Schema::new(
            columns.iter().map(|(name, column)| column_field(name, column.kind())).collect::<Vec<_>>(),
        ));
        let rows = RwLock::new((0, RecordBatch::new_empty(schema.clone())));
        Ok(Arc::new(Self {
            name: name.into(),
            query: bare(&table.query),
            refresh: table.refresh.map(|span| span.0),
            columns,
            schema,
            rows,
        }))
    }

    pub(super) fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    pub(super) fn version(&self) -> u64 {
        self.rows.read().0
    }

    pub(super) fn rows(&self) -> RecordBatch {
        self.rows.read().1.clone()
    }

    pub fn columns(&self) -> &Columns {
        &self.columns
    }

    /// Replaces the rows by those of records in `format`.
    pub fn fill(&self, format: &Format, records: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<(), String> {
        let names: Vec<_> = self.columns.iter().map(|(name, _)| name).collect();
        let mut decoder = Decoding::new(format, &self.columns, &names).map_err(|error| error.to_string())?.decoder();
        for (index, record) in records.into_iter().enumerate() {
            decoder.push(None, Some(record.as_ref())).map_err(|error| format!("row {}: {error}", index + 1))?;
        }
        let count = decoder.len();
        let rows = batch_of(&self.schema, decoder.finish(), count).map_err(|error| explain(&error))?;
        let mut held = self.rows.write();
        if held.1 != rows {
            *held = (held.0 + 1, rows);
        }
        Ok(())
    }
}

impl Lookup for LookupRows {
    fn name(&self) -> &str {
        &self.name
    }

    fn refresh(&self) -> Option<Duration> {
        self.refresh
    }

    fn load(&self, database: Option<&Database>) -> Result<()> {
        let database = database
            .ok_or_else(|| Error::config(format!("lookup {} needs a database; set the Postgres URL", self.name)))?;
        // Naming the columns makes one that is missing an error, where JSON would make it NULL.
        let names: Vec<_> = self.columns.iter().map(|(name, _)| crate::sink::table::quote(name)).collect();
        let sql = format!(
            "SELECT row_to_json(lookup.*)::text FROM (SELECT {} FROM ({}) AS query) AS lookup",
            names.join(", "),
            self.query
        );
        let fetch = async |connection: &mut sqlx::PgConnection| {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            let mut results = sqlx::raw_sql(AssertSqlSafe(sql.as_str())).fetch(connection);
            while let Some(row) = results.try_next().await? {
                let json: String = sqlx::Row::try_get(&row, 0)?;
                bytes += json.len();
                if bytes > MAX_BYTES {
                    return Err(Error::failed("its rows are more than 1 GiB as JSON; select fewer rows or columns"));
                }
                rows.push(json);
            }
            Ok(rows)
        };
        let loaded = database
            .call(Database::SLOW, fetch)
            .and_then(|rows| self.fill(&Format::default(), rows).map_err(Error::failed));
        loaded.map_err(|error| error.context(format_args!("lookup {}", self.name)))
    }
}

/// Gives the lookups that declare no columns those that Postgres says their queries have.
pub(crate) fn describe_lookups(job: &mut JobFile, settings: &Settings, document: &Document) -> Result<()> {
    let mut undeclared = job.lookups.iter_mut().filter(|(_, lookup)| lookup.columns.is_none()).peekable();
    let Some((first, _)) = undeclared.peek() else { return Ok(()) };
    let no_database =
        || document.report(&Mistake::new(&["lookups", first], "a lookup needs a database; set `url` under [postgres]"));
    let url = settings.postgres_url.as_ref().ok_or_else(no_database)?;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().map_err(Error::failed)?;
    let database = Database::new(url, runtime.handle())?;
    for (name, lookup) in undeclared {
        let described = database.call(Database::QUICK, async |connection| {
            // In a transaction, a pooler keeps the statement on one connection until it is closed.
            let mut transaction = connection.begin().await?;
            let statement = transaction.prepare(AssertSqlSafe(bare(&lookup.query)).into_sql_str()).await?;
            let mut columns = Vec::new();
            for column in statement.columns() {
                let mut kind = our_type(column.type_info().name());
                // A result says nothing of its numbers' digits, but the table that they come from does.
                if let (true, Some(table), Some(number)) =
                    (kind.starts_with("numeric"), column.relation_id(), column.relation_attribute_no())
                {
                    let sql = format!(
                        "SELECT format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = {} AND attnum = {number}",
                        table.0
                    );
                    let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut *transaction).await?;
                    let declared = rows.first().and_then(|row| sqlx::Row::try_get::<String, _>(row, 0).ok());
                    kind = declared.filter(|it| it.contains('(') && it.parse::<ColumnType>().is_ok()).unwrap_or(kind);
                }
                columns.push((column.name().to_owned(), kind));
            }
            transaction.clear_cached_statements().await?;
            transaction.rollback().await?;
            Ok(columns)
        });
        let mistake = |problem| document.report(&Mistake::new(&["lookups", name, "query"], problem));
        lookup.columns = Some(match described {
            Ok(columns) => declare(columns).map_err(mistake)?,
            Err(error) if error.to_string().contains("[SQLSTATE 42") => return Err(mistake(error.to_string())),
            Err(error) => return Err(error.context(format_args!("finding the columns of lookup {name}"))),
        });
    }
    Ok(())
}

/// The column type for one of Postgres's. What has none of its own is text.
fn our_type(postgres: &str) -> String {
    let name = postgres.to_lowercase().replace("numeric", "numeric(38,18)");
    match name.parse::<ColumnType>() {
        Ok(ColumnType::Record(_)) => "jsonb".into(),
        Ok(_) => name,
        Err(_) if name.ends_with("[]") => "text[]".into(),
        Err(_) => "text".into(),
    }
}
