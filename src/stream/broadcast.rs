//! Values that every step can look things up in.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use sqlx::postgres::PgRow;

use crate::engine::Lookup;
use crate::error::panic_text;
use crate::ledger::Database;
use crate::{BoxError, Error, Job, Result};

/// A value in memory, such as a blocklist, that is loaded before the first batch and again on a
/// timer. It changes only between batches. Clone it into the closures that need it.
pub struct Broadcast<T>(Arc<RwLock<Option<Arc<T>>>>);

impl<T> Broadcast<T> {
    /// The current value.
    ///
    /// # Panics
    /// Before the job has started, so call it inside an operator's function.
    pub fn get(&self) -> Arc<T> {
        self.0.read().clone().expect("a broadcast value is loaded when its job starts; read it inside an operator")
    }
}

impl<T> Clone for Broadcast<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl Job {
    /// A value that `load` returns, and returns anew every `refresh` if that is given. An error of
    /// the first load stops the job. After a later one the job waits and tries again.
    pub fn broadcast<T: Send + Sync + 'static>(
        &self,
        name: &str,
        refresh: impl Into<Option<Duration>>,
        load: impl Fn() -> Result<T, BoxError> + Send + Sync + 'static,
    ) -> Broadcast<T> {
        self.add_lookup(name, refresh.into(), move |_, is_first| {
            load().map_err(|error| if is_first { Error::failed(error) } else { Error::unavailable(error) })
        })
    }

    /// A collection of the rows of a Postgres query, which runs again every `refresh` if that is
    /// given. `row` makes an element of each. Only an outage is retried.
    ///
    /// ```
    /// use std::collections::HashSet;
    /// use std::time::Duration;
    /// use onceflow::sqlx::Row;
    /// use onceflow::{Broadcast, Job};
    ///
    /// let job = Job::new("mail");
    /// let blocked: Broadcast<HashSet<String>> =
    ///     job.broadcast_query("blocked", Duration::from_secs(60), "SELECT sender FROM blocked", |row| row.try_get(0));
    /// let allowed = job.kafka("senders").text().filter(move |sender| !blocked.get().contains(sender));
    /// ```
    pub fn broadcast_query<T: FromIterator<R> + Send + Sync + 'static, R>(
        &self,
        name: &str,
        refresh: impl Into<Option<Duration>>,
        query: &'static str,
        row: impl Fn(&PgRow) -> Result<R, sqlx::Error> + Send + Sync + 'static,
    ) -> Broadcast<T> {
        self.add_lookup(name, refresh.into(), move |database, _| {
            let database = database
                .ok_or_else(|| Error::config("its query needs Postgres; set DATABASE_URL, or use Job::broadcast"))?;
            let rows = database
                .call(Database::SLOW, async |connection| Ok(sqlx::query(query).fetch_all(connection).await?))?;
            rows.iter().map(&row).collect::<Result<T, _>>().map_err(Error::failed)
        })
    }

    fn add_lookup<T: Send + Sync + 'static>(
        &self,
        name: &str,
        refresh: Option<Duration>,
        load: impl Fn(Option<&Database>, bool) -> Result<T> + Send + Sync + 'static,
    ) -> Broadcast<T> {
        if refresh.is_some_and(|refresh| refresh.is_zero()) {
            self.builder.mistake(format!("broadcast {name:?}: its refresh is zero; give a longer one, or None"));
        }
        let value = Broadcast(Arc::default());
        let lookup = Loader { name: name.into(), refresh, load, value: value.clone() };
        self.builder.edit(|draft| draft.graph.lookups.push(Arc::new(lookup)));
        value
    }
}

struct Loader<T, F> {
    name: String,
    refresh: Option<Duration>,
    load: F,
    value: Broadcast<T>,
}

impl<T: Send + Sync, F: Fn(Option<&Database>, bool) -> Result<T> + Send + Sync> Lookup for Loader<T, F> {
    fn name(&self) -> &str {
        &self.name
    }

    fn refresh(&self) -> Option<Duration> {
        self.refresh
    }

    fn load(&self, database: Option<&Database>) -> Result<()> {
        let is_first = self.value.0.read().is_none();
        let loaded = catch_unwind(AssertUnwindSafe(|| (self.load)(database, is_first)))
            .unwrap_or_else(|panic| Err(Error::failed(panic_text(&*panic))))?;
        *self.value.0.write() = Some(Arc::new(loaded));
        Ok(())
    }
}
