//! A fresh database, read and written as text.

use std::fmt::Debug;
use std::str::FromStr;

use parking_lot::Mutex;
use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};
use url::Url;

use super::{PATIENCE, block_on, poll, required, unique};

/// Rows as Postgres prints them, with `None` for NULL.
type Cells = Vec<Vec<Option<String>>>;

/// A database of one test's own.
pub struct Database {
    name: String,
    url: String,
    /// Where to drop it from. `None` if it goes with its server.
    server: Option<String>,
    connection: Mutex<Option<PgConnection>>,
}

impl Database {
    /// Creates a database on the shared server.
    pub fn new() -> Self {
        let server = required("DATABASE_URL");
        let name = unique("test");
        Self::at(&server).execute(&format!("CREATE DATABASE {name} TEMPLATE template0"));
        let mut url = Url::parse(&server).expect("DATABASE_URL is a URL");
        url.set_path(&name);
        let mut database = Self::at(url.as_str());
        database.server = Some(server);
        database
    }

    /// A database that exists already, and is not dropped.
    pub fn at(url: &str) -> Self {
        let parsed = Url::parse(url).expect("a database URL");
        Self {
            name: parsed.path().trim_start_matches('/').to_owned(),
            url: url.to_owned(),
            server: None,
            connection: Mutex::new(None),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Runs one or more statements.
    #[track_caller]
    pub fn execute(&self, sql: &str) {
        self.cells(sql);
    }

    /// Each row as `psql -At` prints it, `a|1|t`, but with `NULL` spelled out.
    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<String> {
        joined(self.cells(sql))
    }

    /// Like [`rows`](Self::rows), for a table or a server that may not be there yet.
    pub fn try_rows(&self, sql: &str) -> sqlx::Result<Vec<String>> {
        self.try_cells(sql).map(joined)
    }

    /// Each value as text, with `None` for NULL.
    #[track_caller]
    pub fn cells(&self, sql: &str) -> Cells {
        match self.try_cells(sql) {
            Ok(cells) => cells,
            Err(error) => panic!("{error}\nin: {sql}"),
        }
    }

    /// The one value that `sql` returns, parsed from its text.
    #[track_caller]
    pub fn scalar<T: FromStr<Err: Debug>>(&self, sql: &str) -> T {
        let rows = self.rows(sql);
        assert_eq!(rows.len(), 1, "rows from: {sql}");
        match rows[0].parse() {
            Ok(value) => value,
            Err(error) => panic!("{error:?} for {:?}\nfrom: {sql}", rows[0]),
        }
    }

    /// The number of rows in `table`, which may end in a WHERE clause; 0 until the table exists.
    #[track_caller]
    pub fn count(&self, table: &str) -> i64 {
        const UNDEFINED_TABLE: &str = "42P01";
        match self.try_rows(&format!("SELECT count(*) FROM {table}")) {
            Ok(rows) => rows[0].parse().expect("a count"),
            Err(sqlx::Error::Database(e)) if e.code().as_deref() == Some(UNDEFINED_TABLE) => 0,
            Err(error) => panic!("counting {table}: {error}"),
        }
    }

    /// Waits until `sql` returns exactly `expected`, in the form of [`rows`](Self::rows).
    #[track_caller]
    pub fn wait_for_rows(&self, sql: &str, expected: &[impl AsRef<str>]) {
        let expected: Vec<&str> = expected.iter().map(AsRef::as_ref).collect();
        let matches = || self.try_rows(sql).ok().filter(|rows| *rows == expected);
        if poll(PATIENCE, matches).is_none() {
            assert_eq!(self.rows(sql), expected, "gave up waiting for: {sql}");
        }
    }

    /// Up to ten rows that one query returns more often than the other.
    #[track_caller]
    pub fn difference(&self, actual: &str, expected: &str) -> Vec<String> {
        self.rows(&format!(
            "WITH actual AS ({actual}), expected AS ({expected})
             (SELECT 'unexpected', * FROM (TABLE actual EXCEPT ALL TABLE expected) a LIMIT 5)
             UNION ALL
             (SELECT 'missing', * FROM (TABLE expected EXCEPT ALL TABLE actual) b LIMIT 5)"
        ))
    }

    /// Asserts that two queries return the same rows, in any order.
    #[track_caller]
    pub fn assert_same_rows(&self, actual: &str, expected: &str) {
        let difference = self.difference(actual, expected);
        assert!(difference.is_empty(), "{actual}\ndiffers from\n{expected}\n{difference:#?}");
    }

    /// Feeds `data` to a `COPY ... FROM STDIN` statement.
    pub fn copy_in(&self, statement: &str, data: &[u8]) {
        block_on(async {
            let mut connection = PgConnection::connect(&self.url).await?;
            let mut copy = connection.copy_in_raw(statement).await?;
            copy.send(data).await?;
            copy.finish().await?;
            connection.close().await
        })
        .unwrap_or_else(|error| panic!("{error}\nin: {statement}"));
    }

    /// Runs `sql`, such as `LOCK TABLE t`, in a transaction that keeps its locks until dropped.
    #[track_caller]
    pub fn hold(&self, sql: &str) -> OpenTransaction {
        let session = Self::at(&self.url);
        session.execute(&format!("BEGIN; {sql}"));
        OpenTransaction(session)
    }

    /// How many of this database's sessions are waiting for a lock.
    pub fn blocked_sessions(&self) -> i64 {
        self.count("pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'")
    }

    fn try_cells(&self, sql: &str) -> sqlx::Result<Cells> {
        let mut slot = self.connection.lock();
        let rows = block_on(async {
            // The server may have restarted since the last call.
            if let Some(connection) = slot.as_mut()
                && connection.ping().await.is_err()
            {
                *slot = None;
            }
            let connection = match slot.as_mut() {
                Some(connection) => connection,
                None => slot.insert(PgConnection::connect(&self.url).await?),
            };
            sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(connection).await
        })?;
        rows.iter().map(|row| (0..row.len()).map(|i| row.try_get_unchecked(i)).collect()).collect()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.get_mut().take() {
            let _ = block_on(connection.close());
        }
        if let Some(server) = &self.server {
            let _ = Self::at(server).try_cells(&format!("DROP DATABASE {} (FORCE)", self.name));
        }
    }
}

/// A transaction on a connection of its own, rolled back on drop.
pub struct OpenTransaction(Database);

impl OpenTransaction {
    #[track_caller]
    pub fn execute(&self, sql: &str) {
        self.0.execute(sql);
    }

    #[track_caller]
    pub fn commit(self) {
        self.0.execute("COMMIT");
    }
}

/// `url`, but reached in plain text through another loopback port.
pub fn through_port(url: &str, port: u16) -> String {
    let mut url = Url::parse(url).expect("a database URL");
    url.set_host(Some("127.0.0.1")).expect("a URL with a host");
    url.set_port(Some(port)).expect("a URL with a host");
    url.set_query(Some("sslmode=disable"));
    url.into()
}

fn joined(cells: Cells) -> Vec<String> {
    let text = |cell: Option<String>| cell.unwrap_or_else(|| "NULL".to_owned());
    cells.into_iter().map(|row| row.into_iter().map(text).collect::<Vec<_>>().join("|")).collect()
}
