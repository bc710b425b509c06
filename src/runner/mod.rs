//! Runs a job on real services: the batch loop on one thread, and its helpers on others.

mod backoff;
mod catch_up;
mod handle;
mod helpers;
mod services;
mod stop_file;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::runtime::{Handle, Runtime};

pub use handle::JobHandle;
pub(crate) use services::Services;

use crate::engine::{Activity, Engine, Plan, Shared, Step};
use crate::observe::Observer;
use crate::{Error, Result, Timestamp};
use backoff::Backoff;
use catch_up::CatchUp;
use helpers::Helpers;

/// Inputs that cannot ring the wake are polled this often.
const IDLE_POLL: Duration = Duration::from_millis(200);

/// The runtime for connections and the status server. It is never shut down, so that a thread that
/// is still waiting on a dead service when its job ends can finish in its own time.
pub(crate) fn runtime() -> Result<&'static Handle> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let build = || {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("onceflow-io").enable_all().build()
    };
    let runtime = RUNTIME.get_or_init(build).as_ref();
    runtime.map(Runtime::handle).map_err(|error| Error::failed(format!("cannot start the async runtime: {error}")))
}

/// glibc hands memory back to the kernel above twice the largest block that was freed so far. So unless
/// a large one is, the pages of every fetch from Kafka are faulted in anew. See M_MMAP_THRESHOLD in mallopt(3).
fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(24 << 20)));
}

/// Starts a job on threads of its own. Only a mistake in the job itself, or an address that is
/// taken, is reported here.
pub(crate) fn start(mut plan: Plan, until_caught_up: bool) -> Result<JobHandle> {
    plan.settings.fill_from_environment();
    plan.check()?;
    keep_freed_memory();
    let (plan, shared) = (Arc::new(plan), Arc::new(Shared::default()));
    let (observer, server) = Observer::start(&plan, &shared)?;
    if let Some(file) = &plan.settings.stop_file {
        stop_file::watch(file, &shared)?;
    }
    JobHandle::spawn(shared.clone(), plan.settings.shutdown_timeout, move || {
        let _serving = server;
        run(&plan, &shared, &observer, until_caught_up)
    })
}

fn run(plan: &Arc<Plan>, shared: &Arc<Shared>, observer: &Arc<Observer>, until_caught_up: bool) -> Result<()> {
    let Some(services) = connect(plan, shared, until_caught_up)? else { return Ok(()) };
    let services = Arc::new(services);
    plan.describe().iter().for_each(|line| tracing::info!("{line}"));
    let mut engine = Engine::threaded(services.parts.clone())?;
    let helpers = Helpers::spawn(&services, observer)?;

    let mut outcome = run_batches(&mut engine, &services, &helpers, until_caught_up);
    shared.facts.lock().activity = Activity::Stopping;
    if outcome.is_ok() {
        outcome = wind_down(&mut engine, &services, &helpers);
    } else if let Err(error) = engine.finish() {
        tracing::warn!("the last batch was not committed: {error}");
    }
    drop(engine);
    helpers.finish(&services);
    if outcome.is_ok() {
        tracing::info!("stopped");
    }
    outcome
}

/// Waits out any outage, and returns `None` if the job is stopped first. A run that is meant to end
/// does not wait.
fn connect(plan: &Arc<Plan>, shared: &Arc<Shared>, until_caught_up: bool) -> Result<Option<Services>> {
    let mut backoff = Backoff::default();
    while !shared.is_stopping() {
        match Services::connect(plan, shared) {
            Err(error) if error.passes() && !until_caught_up => backoff.wait(shared, error),
            connected => return connected.map(Some),
        }
    }
    Ok(None)
}

fn run_batches(engine: &mut Engine, services: &Services, helpers: &Helpers, until_caught_up: bool) -> Result<()> {
    let shared = &services.parts.shared;
    let mut catch_up = until_caught_up.then(|| CatchUp::aim(engine, services)).transpose()?;
    let mut backoff = Backoff::default();
    let pause = if services.has_other_inputs() || until_caught_up { IDLE_POLL } else { Duration::from_secs(1) };
    while !shared.is_stopping() {
        let seen = shared.wake.rings();
        let step = engine.step().and_then(|step| match (step, &mut catch_up) {
            (Step::Idle(_), Some(goal)) => Ok((step, goal.is_reached(engine, services, helpers)?)),
            _ => Ok((step, false)),
        });
        match step {
            Ok((_, true)) => {
                // A job that only ever runs briefly would otherwise never be trimmed.
                helpers::trim_ledger(services).unwrap_or_else(|error| tracing::warn!("{error}"));
                break;
            }
            Ok((Step::Worked, _)) => {}
            Ok((Step::Idle(until), _)) => {
                shared.wake.wait(seen, until.map_or(pause, |until| until.since(Timestamp::now()).min(pause)))
            }
            Err(error) if error.passes() => backoff.wait(shared, error),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// An outage is no failure here: what was rolled back is read again by the next run.
fn wind_down(engine: &mut Engine, services: &Services, helpers: &Helpers) -> Result<()> {
    let shared = &services.parts.shared;
    // Every input is closed, so this must not stop at the first.
    let mut draining = services.parts.logs.iter().filter(|log| log.close()).count() > 0;
    let mut backoff = Backoff::default();
    while draining {
        match engine.drain() {
            Ok(more) => draining = more,
            // These records are nowhere else, so keep trying until the deadline ends the wait.
            Err(error) if error.passes() => backoff.sleep(shared, error),
            Err(error) => return Err(error),
        }
    }
    match engine.finish() {
        Err(error) if error.passes() => {
            tracing::warn!("the last batch was not committed, and the next run reads it again: {error}")
        }
        finished => finished?,
    }
    helpers.drain_outbox(services.parts.plan.settings.shutdown_timeout / 3);
    shared.news().failure.map_or(Ok(()), Err)
}
