//! The threads around the batch loop. None of them can hold it up, nor it them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Backoff, Services};
use crate::engine::outbox::Deliverer;
use crate::engine::{LaneId, Wake};
use crate::observe::Observer;
use crate::{Error, Result, Timestamp};

/// How often the inputs and the ledger are looked at.
const LOOK: Duration = Duration::from_secs(1);
const SURVEY: Duration = Duration::from_secs(3);
const TRIM: Duration = Duration::from_secs(10);
/// How long the member gets to copy the last offsets and leave the group.
const LEAVE: Duration = Duration::from_secs(4);

#[derive(Default)]
struct Signals {
    finished: AtomicBool,
    finish: Wake,
    /// Rung when there may be parcels.
    parcels: Wake,
    /// The rings of `parcels` before the deliverer last found nothing to deliver.
    drained_at: AtomicU64,
}

pub(super) struct Helpers {
    signals: Arc<Signals>,
    member: Option<JoinHandle<()>>,
    others: Vec<JoinHandle<()>>,
    delivers: bool,
}

pub(super) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let builder = std::thread::Builder::new().name(name.into()).stack_size(8 << 20);
    builder.spawn(work).map_err(|error| Error::failed(format!("cannot start a thread: {error}")))
}

impl Helpers {
    pub fn spawn(services: &Arc<Services>, observer: &Arc<Observer>) -> Result<Self> {
        let signals = Arc::<Signals>::default();
        let mut helpers = Self { signals: signals.clone(), member: None, others: Vec::new(), delivers: false };
        helpers.repeat("inputs", LOOK, services, |services| services.parts.discover(false))?;
        // Apart from discovery, which can wait for the ledger: lag must go on rising while that is away.
        helpers.repeat("ends", LOOK, services, |services| services.parts.measure_ends().map(drop))?;
        let watcher = observer.clone();
        helpers.repeat("heartbeat", LOOK, services, move |services| heartbeat(services, &watcher))?;
        if let (Some(cluster), Some(_)) = (services.cluster.clone(), observer.address) {
            let observer = observer.clone();
            helpers.repeat("lag", SURVEY, services, move |_| {
                // What keeps this from working is reported where the ends are measured.
                observer.survey(&cluster).unwrap_or_else(|error| tracing::debug!("cannot survey the lag: {error}"));
                Ok(())
            })?;
        }
        helpers.repeat(
            "housekeeping",
            TRIM.min(services.parts.plan.settings.history.max(LOOK)),
            services,
            housekeeping(),
        )?;
        if let Some(member) = services.member.clone() {
            let (parts, signals) = (services.parts.clone(), signals.clone());
            helpers.member = Some(spawn("member", move || member.run(&parts, &signals.finished))?);
        }
        if let Some(deliverer) = services.deliverer() {
            let rung = signals.clone();
            services.parts.shared.listen(move |report| {
                if !report.parcel_bytes.is_empty() {
                    rung.parcels.ring();
                }
            });
            let services = services.clone();
            helpers.others.push(spawn("outbox", move || deliver(deliverer, &services, &signals))?);
            helpers.delivers = true;
        }
        Ok(helpers)
    }

    /// An error that passes is logged when it first occurs; any other stops the job.
    fn repeat(
        &mut self,
        name: &str,
        pause: Duration,
        services: &Arc<Services>,
        mut work: impl FnMut(&Services) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (services, signals) = (services.clone(), self.signals.clone());
        self.others.push(spawn(name, move || {
            let (shared, mut failing) = (&services.parts.shared, false);
            while !signals.finished.load(Ordering::Acquire) {
                match work(&services) {
                    Ok(()) => failing = false,
                    Err(error) if !error.passes() => shared.fail(error),
                    Err(error) => {
                        if !std::mem::replace(&mut failing, true) {
                            tracing::warn!("{error}; trying again");
                        }
                        shared.facts.lock().last_error = Some((Timestamp::now(), error));
                    }
                }
                signals.finish.wait(0, pause);
            }
        })?);
        Ok(())
    }

    pub fn outbox_is_empty(&self, services: &Services) -> Result<bool> {
        self.signals.parcels.ring();
        services.outbox.as_ref().map_or(Ok(true), |outbox| Ok(outbox.waiting()?.is_empty()))
    }

    /// Waits until this instance's channels are empty. What is left is delivered by the next run.
    pub fn drain_outbox(&self, patience: Duration) {
        self.signals.parcels.ring();
        let rings = self.signals.parcels.rings();
        if self.delivers && !wait_until(patience, || self.signals.drained_at.load(Ordering::Acquire) >= rings) {
            tracing::warn!("the outbox may not be empty; the next run delivers the rest");
        }
    }

    pub fn finish(mut self, services: &Services) {
        self.signals.stop();
        let member = self.member.take();
        wait_until(LEAVE, || member.iter().all(JoinHandle::is_finished));
        // The heartbeat must be over before the instance's row is removed.
        wait_until(LOOK, || self.others.iter().all(JoinHandle::is_finished));
        if let Some(Err(error)) = services.postgres.as_ref().map(|ledger| ledger.leave()) {
            tracing::debug!("the ledger was not told that this instance has stopped: {error}");
        }
    }
}

impl Signals {
    fn stop(&self) {
        self.finished.store(true, Ordering::Release);
        self.finish.ring();
        self.parcels.ring();
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        self.signals.stop();
    }
}

fn wait_until(patience: Duration, condition: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    while !condition() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    condition()
}

fn heartbeat(services: &Services, observer: &Observer) -> Result<()> {
    let (parts, shared) = (&services.parts, &services.parts.shared);
    if let Some(ledger) = &services.postgres
        && ledger.heartbeat(&observer.condition(), observer.address)?
    {
        shared.stop_because("a command asked for it");
    }
    if services.member.is_none() {
        let leased = services.postgres.as_ref().map_or(Ok(true), |ledger| ledger.lease())?;
        let lanes = Arc::new(parts.all_lanes().into_iter().filter(|_| leased).collect());
        shared.tell(|news| news.assigned = Some(lanes));
    }
    parts.look_at_ledger()
}

pub(super) fn trim_ledger(services: &Services) -> Result<()> {
    let shared = &services.parts.shared;
    let is_ours = shared.facts.lock().lanes.contains(&LaneId::FIRST);
    if let Some(ledger) = services.postgres.as_ref().filter(|_| is_ours) {
        while ledger.trim().map_err(|error| Error::unavailable(error.context("cannot trim the ledger")))?
            && !shared.is_stopping()
        {}
    }
    Ok(())
}

/// The holder of the first lane trims the ledger, and each instance the regroup partitions it reads.
/// A failure here costs only disk space, so it never stops the job.
fn housekeeping() -> impl FnMut(&Services) -> Result<()> {
    let mut trimmed = BTreeMap::new();
    move |services| {
        let (parts, shared) = (&services.parts, &services.parts.shared);
        let facts = shared.facts.lock().clone();
        trim_ledger(services)?;
        let directory = shared.news().directory;
        let regrouped = facts
            .committed
            .into_iter()
            .filter(|(id, _)| directory.get(id).is_some_and(|source| parts.plan.graph.sources[*source].stage > 0));
        let read: BTreeMap<_, _> = regrouped.map(|(id, position)| (id, position.offset)).collect();
        if let Some(cluster) = services.cluster.as_ref().filter(|_| !read.is_empty() && read != trimmed) {
            cluster.trim(super::runtime()?, &read).map_err(Error::unavailable)?;
            trimmed = read;
        }
        Ok(())
    }
}

fn deliver(mut deliverer: Deliverer, services: &Services, signals: &Signals) {
    let (shared, mut backoff) = (&services.parts.shared, Backoff::default());
    // Parcels that another instance commits to our channels ring nothing here.
    let pause =
        if services.parts.plan.graph.sinks.iter().any(crate::sink::Sink::uses_outbox) { LOOK / 4 } else { LOOK * 5 };
    while !signals.finished.load(Ordering::Acquire) {
        // A stuck loop still holds lanes that have gone, and delivering theirs would fence the new owner.
        let (seen, assigned) = (signals.parcels.rings(), shared.news().assigned.unwrap_or_default());
        let lanes = &shared.facts.lock().lanes & &*assigned;
        match deliverer.deliver(&lanes) {
            Ok(true) => {}
            Ok(false) => {
                signals.drained_at.store(seen, Ordering::Release);
                signals.parcels.wait(seen, pause);
            }
            Err(error) if error.passes() && !shared.is_stopping() => {
                backoff.wait(shared, error.context("cannot deliver the outbox"))
            }
            Err(error) => {
                // Nothing more will be delivered, so nobody should wait for it.
                signals.drained_at.store(u64::MAX, Ordering::Release);
                match error.passes() {
                    true => tracing::warn!("the next run delivers what is left in the outbox: {error}"),
                    false => shared.fail(error),
                }
                return;
            }
        }
    }
}
