//! Outputs that run user code.

use std::fmt::Debug;
use std::io::Write as _;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use sqlx::PgConnection;

use super::gather::{Part, take_all};
use super::{Step, Stream};
use crate::engine::Write;
use crate::error::panic_text;
use crate::sink::{Custom, CustomCode, Effect, SinkKind};
use crate::{BoxError, Error, OffsetRange, Result, Timestamp};

/// Items of one batch, with where they came from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batch<T> {
    /// The items.
    pub rows: Vec<T>,
    /// The batch's time.
    pub time: Timestamp,
    /// The input that the batch covers, for the partitions that these items can have come from.
    pub ranges: Vec<OffsetRange>,
    /// The batch's id in the ledger. It is given in the transaction, so only
    /// [`foreach_partition`](Stream::foreach_partition) knows it.
    pub id: Option<i64>,
}

impl<T: Send + 'static> Stream<T> {
    /// Runs your own SQL in the batch's transaction, so it takes effect exactly once.
    ///
    /// `write` is called for each partition that had records, with its offset range. After a step
    /// that brings records together it is called once for each lane that has rows, with all the
    /// lane's ranges. An outage or a deadlock is retried, and any other error stops the job.
    /// Do not commit, roll back or nest the transaction.
    ///
    /// ```
    /// use onceflow::{Job, sqlx};
    ///
    /// let job = Job::new("archive");
    /// job.kafka("lines").text().foreach_partition("archive", |batch, transaction| {
    ///     Box::pin(async move {
    ///         sqlx::query("INSERT INTO lines SELECT unnest($1::text[])").bind(batch.rows).execute(transaction).await?;
    ///         Ok(())
    ///     })
    /// });
    /// ```
    pub fn foreach_partition<F>(self, name: &str, write: F)
    where
        F: for<'c> Fn(
            Batch<T>,
            &'c mut PgConnection,
        ) -> Pin<Box<dyn Future<Output = Result<(), BoxError>> + Send + 'c>>,
        F: Send + Sync + 'static,
    {
        let sink = self.builder.edit(|draft| draft.add_sink(name, SinkKind::Custom));
        let (port, write) = (self.gather(), Arc::new(write));
        self.on_each_batch(move |run| {
            let mut partitions = indexmap::IndexMap::<_, Vec<T>>::new();
            for Part { partition, items } in run.take(port) {
                if partition.is_some() || !items.is_empty() {
                    partitions.entry(partition).or_default().extend(items);
                }
            }
            for (partition, rows) in partitions {
                let is_own = |range: &&OffsetRange| {
                    partition.as_ref().is_none_or(|own| own.topic == range.topic && own.number == range.partition)
                };
                let (time, ranges, write) =
                    (run.time, run.ranges.iter().filter(is_own).cloned().collect(), write.clone());
                let code: CustomCode = Box::new(move |connection, id| {
                    let work = async move { write(Batch { rows, time, ranges, id: Some(id) }, connection).await };
                    let caught = AssertUnwindSafe(work).catch_unwind();
                    Box::pin(caught.map(|result| result.unwrap_or_else(|panic| Err(panic_text(&*panic).into()))))
                });
                run.once(|task| task.write(Write::Custom(Custom { sink, code })));
            }
        });
    }

    /// Hands each whole batch to an outside system, at least once: `write` runs before the commit,
    /// and after a crash its records come again, perhaps in other batches.
    ///
    /// The client that `connect` returns is reused. After an error of either function it is
    /// dropped, and the batch is tried again with backoff; a panic stops the job. Both may block.
    /// With an interval `write` also gets empty batches.
    pub fn foreach_batch<C: Send + 'static>(
        self,
        name: &str,
        connect: impl Fn() -> Result<C, BoxError> + Send + Sync + 'static,
        write: impl Fn(&mut C, Batch<T>) -> Result<(), BoxError> + Send + Sync + 'static,
    ) {
        let step = Step::named("foreach_batch", name);
        self.needs_whole_batch(&step);
        let kept = Mutex::new(None);
        self.before_commit(name, step.clone(), move |batch| {
            let mut kept = kept.lock();
            let outage = |error| Error::unavailable(format!("{step}: {error}"));
            let mut client = kept.take().map_or_else(&connect, Ok).map_err(outage)?;
            write(&mut client, batch).map_err(outage)?;
            *kept = Some(client);
            Ok(())
        });
    }

    /// Prints the first ten items of each batch under its time, as Spark does.
    #[track_caller]
    pub fn print(self)
    where
        T: Debug,
    {
        self.print_first(10);
    }

    /// Prints the first `count` items of each batch under its time.
    #[track_caller]
    pub fn print_first(self, count: usize)
    where
        T: Debug,
    {
        let step = Step::here("print");
        self.needs_whole_batch(&step);
        self.before_commit("print", step, move |batch| {
            let written = std::io::stdout().lock().write_all(banner(batch.time, &batch.rows, count).as_bytes());
            written.map_err(|error| Error::failed(format!("print: cannot write to standard output: {error}")))
        });
    }

    /// Runs `code` on each lane's batch before it commits.
    pub(crate) fn before_commit(
        &self,
        name: &str,
        step: Step,
        code: impl Fn(Batch<T>) -> Result<()> + Send + Sync + 'static,
    ) {
        let (sink, has_interval) =
            self.builder.edit(|draft| (draft.add_sink(name, SinkKind::Effect), draft.settings.interval.is_some()));
        let (port, code) = (self.gather(), Arc::new(code));
        self.on_each_batch(move |run| {
            let batch = Batch { rows: take_all(run, port), time: run.time, ranges: run.ranges.to_vec(), id: None };
            if has_interval || !batch.rows.is_empty() {
                let (code, step) = (code.clone(), step.clone());
                let code = Box::new(move || {
                    let caught = catch_unwind(AssertUnwindSafe(|| code(batch)));
                    caught.unwrap_or_else(|panic| Err(Error::failed(format!("{step}: {}", panic_text(&*panic)))))
                });
                run.once(|task| task.write(Write::Effect(Effect { sink, code })));
            }
        });
    }
}

fn banner<T: Debug>(time: Timestamp, rows: &[T], count: usize) -> String {
    let rule = "-".repeat(43);
    let lines: String = rows.iter().take(count).map(|row| format!("{row:?}\n")).collect();
    let more = if rows.len() > count { "...\n" } else { "" };
    format!("{rule}\nTime: {} ms\n{rule}\n{lines}{more}\n", time.millis())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_banner_is_sparks() {
        let rule = "-------------------------------------------";
        let printed = banner(Timestamp::from_millis(2000), &[("a", 1), ("b", 2)], 1);
        assert_eq!(printed, format!("{rule}\nTime: 2000 ms\n{rule}\n(\"a\", 1)\n...\n\n"));
    }
}
