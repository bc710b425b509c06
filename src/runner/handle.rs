//! The handle of a running job.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::engine::{Shared, Wake};
use crate::error::panic_text;
use crate::{Error, Result};

/// A job that runs on threads of its own. Dropping the handle asks it to stop.
#[must_use = "dropping the handle stops the job"]
pub struct JobHandle {
    shared: Arc<Shared>,
    ending: Arc<Ending>,
    shutdown_timeout: Duration,
}

#[derive(Default)]
struct Ending {
    outcome: OnceLock<Result<()>>,
    /// Rung once, when the outcome is set.
    wake: Wake,
}

impl JobHandle {
    pub(super) fn spawn(
        shared: Arc<Shared>,
        shutdown_timeout: Duration,
        run: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let ending = Arc::<Ending>::default();
        let report = ending.clone();
        super::helpers::spawn("onceflow", move || {
            let outcome = catch_unwind(AssertUnwindSafe(run))
                .unwrap_or_else(|panic| Err(Error::failed(format!("the job {}", panic_text(&*panic)))));
            report.outcome.get_or_init(|| outcome);
            report.wake.ring();
        })?;
        Ok(Self { shared, ending, shutdown_timeout })
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    /// Asks the job to finish its batch, commit and stop. It returns at once.
    pub fn stop(&self) {
        self.shared.stop();
    }

    /// Blocks until the job has stopped or failed. Several threads may wait, and each gets the outcome.
    ///
    /// Once the job is asked to stop, this waits for at most its shutdown timeout.
    pub fn await_termination(&self) -> Result<()> {
        let mut stopping_since = None;
        loop {
            if let Some(outcome) = self.check(Duration::from_millis(250), &mut stopping_since) {
                return outcome;
            }
        }
    }

    /// Like [`JobHandle::await_termination`], for code in a tokio runtime that has timers enabled.
    /// Dropping the future leaves the job running.
    ///
    /// ```no_run
    /// # async fn serve(job: onceflow::Job) -> onceflow::Result<()> {
    /// let running = job.start()?;
    /// tokio::select! {
    ///     _ = running.terminated() => {}
    ///     _ = tokio::signal::ctrl_c() => running.stop(),
    /// }
    /// running.terminated().await
    /// # }
    /// ```
    pub async fn terminated(&self) -> Result<()> {
        let mut stopping_since = None;
        loop {
            if let Some(outcome) = self.check(Duration::ZERO, &mut stopping_since) {
                return outcome;
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    }

    fn check(&self, wait: Duration, stopping_since: &mut Option<Instant>) -> Option<Result<()>> {
        self.ending.wake.wait(0, wait);
        self.ending.outcome.get().cloned().or_else(|| {
            let late = self.shared.is_stopping()
                && stopping_since.get_or_insert_with(Instant::now).elapsed() > self.shutdown_timeout;
            late.then(|| {
                Err(Error::failed(format!(
                    "the job did not stop within {:?}. Its last batch commits whole or not at all, and the next run goes \
                     on from what was committed",
                    self.shutdown_timeout
                )))
            })
        })
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        self.stop();
    }
}

impl std::fmt::Debug for JobHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("JobHandle").field("stopping", &self.shared.is_stopping()).finish_non_exhaustive()
    }
}
