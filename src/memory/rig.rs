//! One instance of a job in a [`World`], stepped by hand.

use std::sync::Arc;

use super::log::{MemoryCourier, MemoryLog};
use super::{MemoryLedger, World};
use crate::engine::outbox::{Channel, Courier, Deliverer, Destination};
use crate::engine::{Engine, Input, Log, Parts, Plan, Step, TopicSelector};
use crate::sink::directory::DirectoryCourier;
use crate::{Result, Start};

/// How many partitions a regroup topic gets if the job does not say.
const REGROUP_PARTITIONS: i32 = 3;

/// Dropping it is a crash.
pub(crate) struct Rig {
    parts: Arc<Parts>,
    engine: Engine,
    deliverer: Deliverer,
}

impl Rig {
    pub fn start(world: &World, plan: Plan) -> Result<Self> {
        plan.check()?;
        let plan = Arc::new(plan);
        let ledger = Arc::new(MemoryLedger::open(world.books.clone(), &plan)?);
        let logs = plan.graph.sources.iter().map(|source| log(world, &source.input)).collect();
        let mut parts = Parts::new(plan.clone(), logs, ledger.clone(), Arc::default());
        let clock = world.clone();
        parts.clock = Box::new(move || clock.now());
        parts.discover(true)?;

        let world = world.clone();
        let open = move |channel: &Channel| -> Result<Box<dyn Courier>> {
            Ok(match &channel.destination {
                Destination::Kafka => Box::new(MemoryCourier::open(&world, channel.lane)),
                Destination::Directory(path) => {
                    Box::new(DirectoryCourier::new(path, &plan.settings.name, channel.lane))
                }
            })
        };
        let parts = Arc::new(parts);
        Ok(Self { engine: Engine::inline(parts.clone()), parts, deliverer: Deliverer::new(ledger, Box::new(open)) })
    }

    /// Runs, commits and delivers every batch that is due at the world's time.
    pub fn settle(&mut self) -> Result<()> {
        self.parts.discover(false)?;
        let lanes = Arc::new(self.parts.all_lanes());
        self.parts.shared.tell(|news| news.assigned = Some(lanes.clone()));
        loop {
            self.parts.measure_ends()?;
            let step = self.engine.step().inspect_err(|_| drop(self.engine.finish()))?;
            if step != Step::Worked && !self.deliverer.deliver(&lanes)? {
                return Ok(());
            }
        }
    }
}

pub(super) fn log(world: &World, input: &Input) -> Arc<dyn Log> {
    let (topics, start) = match input {
        Input::Other(log) => return log.clone(),
        Input::Kafka { topics, start } => (topics.clone(), start.clone()),
        Input::Regroup { topic, partitions } => {
            world.create_topic(topic, partitions.unwrap_or(REGROUP_PARTITIONS));
            (TopicSelector::Named(vec![topic.clone()]), Start::Earliest)
        }
    };
    Arc::new(MemoryLog { world: world.clone(), topics, start })
}
