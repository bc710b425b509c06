//! Connections to Postgres, with deadlines, and what its errors mean for a job.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, Row, SqlSafeStr};
use tokio::runtime::Handle;

use crate::settings::Secret;
use crate::{Error, ErrorKind, Result};

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
/// One for each of their uses. Those that a split batch needed beyond them are closed again.
const MAX_IDLE: usize = 5;
const LOSES_STATEMENTS: &str = "the connection pooler loses prepared statements: set max_prepared_statements in \
    PgBouncer 1.22.1 or later, pool by session, or connect to Postgres directly";

/// Connections for threads outside the async runtime. Each thread uses one at a time, so a job has
/// at most eight: up to four for commits, and the heartbeat, housekeeping, the outbox and lookups.
///
/// sqlx's pool is not used, because it pings a returned connection without a deadline.
#[derive(Clone)]
pub(crate) struct Database {
    idle: Arc<Mutex<Vec<PgConnection>>>,
    options: Arc<PgConnectOptions>,
    runtime: Handle,
}

impl Database {
    /// For statements that touch few rows.
    pub const QUICK: Duration = Duration::from_secs(10);
    /// For statements that move a lot of data.
    pub const SLOW: Duration = Duration::from_secs(600);

    /// Connects on first use.
    pub fn new(url: &Secret, runtime: &Handle) -> Result<Self> {
        let is_postgres = ["postgres://", "postgresql://"].iter().any(|scheme| url.expose().starts_with(scheme));
        // The parser's message may quote the URL.
        let options = url.expose().parse::<PgConnectOptions>().ok().filter(|_| is_postgres).ok_or_else(|| {
            Error::config(
                "the Postgres URL is not valid; write it like postgres://user:password@host:5432/database, \
                 with any special characters percent-encoded",
            )
        })?;
        // PgBouncer refuses extra_float_digits, and Postgres's default is already exact.
        let options = options.extra_float_digits(None).application_name("onceflow").disable_statement_logging();
        Ok(Self { idle: Arc::default(), options: Arc::new(options), runtime: runtime.clone() })
    }

    /// Runs `work` on a connection, and waits for it. After an error or the deadline the connection
    /// is closed, since it may be in the middle of anything.
    pub fn call<T>(&self, deadline: Duration, work: impl AsyncFnOnce(&mut PgConnection) -> Result<T>) -> Result<T> {
        self.runtime.block_on(async {
            let idle = self.idle.lock().pop();
            let mut connection = match idle {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let result = tokio::time::timeout(deadline, work(&mut connection)).await;
            let result = result.map_err(|_| self.silence(deadline)).flatten();
            match &result {
                Ok(_) => {
                    let mut idle = self.idle.lock();
                    idle.push(connection);
                    idle.truncate(MAX_IDLE);
                }
                // What broke this connection has probably broken the others.
                Err(error) if error.passes() => self.idle.lock().clear(),
                Err(_) => {}
            }
            result
        })
    }

    /// Refuses a transaction pooler that does not carry prepared statements along. Nothing else
    /// depends on a session. The trial is to use one statement while a second connection takes a
    /// backend and gives it back, which moves the first to another backend in whatever order a pooler deals them.
    pub fn check_pooler(&self) -> Result<()> {
        // Another client may have left a statement of the same name on that backend.
        let nonce = uuid::Uuid::new_v4().to_string();
        let trial = async |connection: &mut PgConnection| {
            let row = sqlx::query(AssertSqlSafe(format!("SELECT '{nonce}'"))).fetch_optional(connection).await;
            match row {
                Ok(Some(row)) if row.try_get_unchecked(0).is_ok_and(|found: &str| found == nonce) => Ok(()),
                Err(error) if sqlstate(&error) != Some("08P01") => Err(classify(&error)),
                _ => Err(Error::failed(LOSES_STATEMENTS)),
            }
        };
        self.call(Self::QUICK, async |connection| {
            trial(connection).await?;
            let mut rival = self.connect().await?;
            for statement in ["BEGIN", "ROLLBACK"] {
                run(&mut rival, statement).await?;
                trial(connection).await?;
            }
            Ok(rival.close().await?)
        })
    }

    /// Names the server without its credentials.
    pub fn address(&self) -> String {
        format!("Postgres at {}:{}", self.options.get_host(), self.options.get_port())
    }

    fn silence(&self, deadline: Duration) -> Error {
        Error::unavailable(format!("{} did not answer within {deadline:?}", self.address()))
    }

    async fn connect(&self) -> Result<PgConnection> {
        let connected = tokio::time::timeout(CONNECT_DEADLINE, self.options.connect()).await;
        connected.map_err(|_| self.silence(CONNECT_DEADLINE))?.map_err(|error| {
            let remedy = match (&error, sqlstate(&error)) {
                (sqlx::Error::Tls(_), _) => "check sslmode and sslrootcert in the Postgres URL",
                (_, Some("28000" | "28P01")) => "check the user, the password and sslmode in the Postgres URL",
                _ => "check the Postgres URL, and that the server is running",
            };
            let error = classify(&error);
            Error::new(error.kind(), format!("cannot connect to {}: {error}; {remedy}", self.address()))
        })
    }
}

pub(crate) fn sqlstate(error: &sqlx::Error) -> Option<&str> {
    Some(error.as_database_error()?.try_downcast_ref::<PgDatabaseError>()?.code())
}

/// Runs statements that take no parameters, in one round trip.
pub(crate) async fn run(connection: &mut PgConnection, statements: impl SqlSafeStr) -> sqlx::Result<()> {
    sqlx::raw_sql(statements).execute(connection).await.map(drop)
}

/// Tells an outage, which is retried, from an error that would recur.
pub(crate) fn classify(error: &sqlx::Error) -> Error {
    let Some(reported) = error.as_database_error().and_then(|error| error.try_downcast_ref::<PgDatabaseError>()) else {
        let kind = match error {
            sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::Protocol(_) | sqlx::Error::WorkerCrashed => {
                ErrorKind::Unavailable
            }
            sqlx::Error::Tls(_) => ErrorKind::Unavailable,
            _ => ErrorKind::Failed,
        };
        return Error::new(kind, error);
    };
    let code = reported.code();
    let detail = reported.detail().map(|detail| format!(" ({detail})")).unwrap_or_default();
    let message = format!("{}{detail} [SQLSTATE {code}]", reported.message());
    match (code.get(..2).unwrap_or_default(), code) {
        (_, "55P03") => Error::unavailable(format!("waiting on a lock in Postgres: {message}")),
        ("08" | "40" | "53" | "57" | "58", _) | (_, "25006" | "25P03") => Error::unavailable(message),
        (_, "26000" | "42P05") => Error::failed(format!("{message}; {LOSES_STATEMENTS}")),
        (_, "42501") => Error::failed(format!("{message}; grant the privileges in docs/security.md")),
        _ => Error::failed(message),
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        classify(&error)
    }
}
