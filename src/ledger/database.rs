//! Connections to Postgres, with deadlines, and what its errors mean for a job.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgPoolOptions};
use sqlx::{ConnectOptions, PgConnection, PgPool};
use tokio::runtime::Handle;

use crate::settings::Secret;
use crate::{Error, ErrorKind, Result};

/// One each for commits, the heartbeat, housekeeping, and lookups or the outbox.
const CONNECTIONS: u32 = 4;
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);

/// A small pool, for threads outside the async runtime.
#[derive(Clone)]
pub(crate) struct Database {
    pool: PgPool,
    options: PgConnectOptions,
    runtime: Handle,
}

impl Database {
    /// For statements that touch few rows.
    pub const QUICK: Duration = Duration::from_secs(15);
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
        let _context = runtime.enter();
        let pool = PgPoolOptions::new()
            .max_connections(CONNECTIONS)
            .acquire_timeout(CONNECT_DEADLINE)
            .test_before_acquire(false)
            .connect_lazy_with(options.clone());
        Ok(Self { pool, options, runtime: runtime.clone() })
    }

    /// Runs `work` on a connection, and waits for it. After an error or the deadline the connection
    /// is closed, since it may be in the middle of anything.
    pub fn call<T>(&self, deadline: Duration, work: impl AsyncFnOnce(&mut PgConnection) -> Result<T>) -> Result<T> {
        self.runtime.block_on(async {
            let mut connection = match self.pool.acquire().await {
                Ok(connection) => connection,
                Err(error) => return Err(self.explain(error).await),
            };
            let late = |_| Error::unavailable(format!("{} did not answer within {deadline:?}", self.address()));
            let result = tokio::time::timeout(deadline, work(&mut connection)).await.map_err(late).flatten();
            if result.is_err() {
                drop(connection.detach());
            }
            result
        })
    }

    /// Names the server without its credentials.
    pub fn address(&self) -> String {
        format!("Postgres at {}:{}", self.options.get_host(), self.options.get_port())
    }

    /// The pool retries quietly and then reports only a timeout, so ask once more for the cause.
    async fn explain(&self, mut error: sqlx::Error) -> Error {
        if matches!(error, sqlx::Error::PoolTimedOut)
            && let Ok(Err(cause)) = tokio::time::timeout(Duration::from_secs(1), self.options.connect()).await
        {
            error = cause;
        }
        let error = classify(&error).context(format_args!("cannot connect to {}", self.address()));
        Error::new(error.kind(), format!("{error}; check the Postgres URL, and that the server is running"))
    }
}

pub(crate) fn sqlstate(error: &sqlx::Error) -> Option<&str> {
    Some(error.as_database_error()?.try_downcast_ref::<PgDatabaseError>()?.code())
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
        (_, "26000" | "42P05") => Error::failed(format!(
            "{message}; the connection pooler loses prepared statements: set PgBouncer's \
             max_prepared_statements, or connect to Postgres directly"
        )),
        _ => Error::failed(message),
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        classify(&error)
    }
}
