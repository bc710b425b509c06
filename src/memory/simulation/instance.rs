//! One copy of the job, with a method for each of a real one's threads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::faults::{Faulty, Line};
use super::mutation::{Mutant, Mutation};
use crate::Result;
use crate::engine::outbox::{Channel, Courier, Deliverer};
use crate::engine::{Engine, LaneId, Ledger, Log, Parts, Plan, Source, Step};
use crate::memory::log::MemoryCourier;
use crate::memory::{MemoryLedger, World, rig};

/// A thread that is frozen holds its lock, and does nothing when it is asked again.
pub(super) struct Instance {
    pub line: Arc<Line>,
    parts: Arc<Parts>,
    engine: Mutex<Engine>,
    deliverer: Mutex<Deliverer>,
}

impl Instance {
    /// Its clock is `skew` ahead of the world's.
    pub fn new(world: &World, plan: &Arc<Plan>, line: Arc<Line>, skew: Duration, mutation: Option<Mutation>) -> Self {
        let inner = MemoryLedger::open(world.books.clone(), plan).expect("the job does not change");
        let outbox = Arc::new(Faulty { line: line.clone(), inner });
        let ledger: Arc<dyn Ledger> = match mutation {
            Some(mutation) => Arc::new(Mutant::new(mutation, outbox.clone())),
            None => outbox.clone(),
        };
        let log = |source: &Source| -> Arc<dyn Log> {
            Arc::new(Faulty { line: line.clone(), inner: rig::log(world, &source.input) })
        };
        let mut parts = Parts::new(plan.clone(), plan.graph.sources.iter().map(log).collect(), ledger, Arc::default());
        let clock = world.clone();
        parts.clock = Box::new(move || clock.now() + skew);
        let parts = Arc::new(parts);

        let (world, own) = (world.clone(), line.clone());
        let open = move |channel: &Channel| -> Result<Box<dyn Courier>> {
            Ok(Box::new(Faulty { line: own.clone(), inner: MemoryCourier::open(&world, channel.lane) }))
        };
        let deliverer = Mutex::new(Deliverer::new(outbox, Box::new(open)));
        Self { line, engine: Mutex::new(Engine::inline(parts.clone())), parts, deliverer }
    }

    pub fn assign(&self, lanes: BTreeSet<LaneId>) {
        self.parts.shared.tell(|news| news.assigned = Some(Arc::new(lanes)));
    }

    /// Returns whether there was work.
    pub fn step(&self) -> Result<bool> {
        self.engine.try_lock().map_or(Ok(false), |mut engine| Ok(engine.step()? == Step::Worked))
    }

    /// Sees the outstanding commit through, as the committing thread does in its own time.
    pub fn finish_commit(&self) -> Result<()> {
        self.engine.try_lock().map_or(Ok(()), |mut engine| engine.finish())
    }

    /// Returns whether there was work.
    pub fn deliver(&self) -> Result<bool> {
        let lanes = self.parts.shared.facts.lock().lanes.clone();
        self.deliverer.try_lock().map_or(Ok(false), |mut deliverer| deliverer.deliver(&lanes))
    }

    pub fn look_around(&self) -> Result<()> {
        // Discovery has a lock of its own, which a frozen engine may hold.
        if let Some(_engine) = self.engine.try_lock() {
            self.parts.discover(false)?;
        }
        self.parts.measure_ends()?;
        self.parts.look_at_ledger()
    }
}
