//! One seed's run: a storm of random events, and then a calm in which the job must finish.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::faults::{Call, Fault, Line};
use super::instance::Instance;
use super::mutation::Mutation;
use super::tally::{Happening, Tally};
use super::weather::{Event, Weather};
use super::workload::{INPUT, OUTPUT, TICK, Workload, delivered};
use crate::engine::{Commit, LaneId, Layout, Ledger, Plan};
use crate::memory::{Books, MemoryLedger, World};
use crate::{Result, Timestamp};

const STORM_EVENTS: usize = 120;
const MAX_INSTANCES: usize = 3;
/// The calm is over when no work but ticks has been found for this many, which outlasts every timer.
const QUIET_TICKS: u32 = 5;
const MAX_CALM_ROUNDS: usize = 1000;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// An output differs from recomputation.
    Wrong(String),
    /// The job stopped, or never finished.
    Stopped(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Wrong(text) | Self::Stopped(text)) = self;
        f.write_str(text)
    }
}

pub(super) struct Simulation {
    world: World,
    plan: Arc<Plan>,
    /// The simulation's own way to the ledger, which never fails.
    ledger: MemoryLedger,
    mutation: Option<Mutation>,
    verbose: bool,
    /// Never locked while an instance runs.
    progress: Mutex<Progress>,
}

struct Progress {
    rng: Rng,
    workload: Workload,
    events_left: usize,
    weather: Weather,
    /// Whether the database may go back in time.
    forgets: bool,
    produced: u8,
    instances: Vec<Arc<Instance>>,
    /// Earlier states of the database, oldest first.
    past: Vec<Books>,
    delayed: Vec<(Commit, usize)>,
    /// The first error that would have stopped an instance.
    stop: Option<String>,
    tally: Tally,
}

impl Simulation {
    pub fn run(seed: u64, mutation: Option<Mutation>, verbose: bool) -> Result<Tally, Failure> {
        let mut rng = Rng::with_seed(seed);
        let workload = Workload::draw(&mut rng);
        if verbose {
            println!("{workload:?}");
        }
        let (world, plan) = (World::new(Timestamp::from_millis(1_000_000)), Arc::new(workload.plan()));
        world.create_topic(INPUT, workload.partitions);
        world.create_topic(OUTPUT, 2);
        let progress = Progress {
            workload,
            events_left: STORM_EVENTS,
            weather: Weather::draw(&mut rng),
            // Most seeds with an outbox must run to their end, which a failover may prevent.
            forgets: rng.u8(..if workload.has_outbox() { 4 } else { 2 }) == 0,
            rng,
            produced: 0,
            instances: Vec::new(),
            past: Vec::new(),
            delayed: Vec::new(),
            stop: None,
            tally: Tally::default(),
        };
        let ledger = MemoryLedger::open(world.books.clone(), &plan).expect("the job is sound");
        let simulation = Arc::new(Self { world, plan, ledger, mutation, verbose, progress: Mutex::new(progress) });
        while simulation.next_event() {}
        simulation.calm()?;
        simulation.judge()
    }

    pub fn note(&self, what: Happening, instance: usize) {
        if self.verbose {
            println!("{} instance {instance}: {what:?}", self.world.now());
        }
        self.progress.lock().tally.note(what, instance);
    }

    pub fn draw_fault(&self, call: Call) -> Option<Fault> {
        let Progress { weather, rng, events_left, .. } = &mut *self.progress.lock();
        weather.fault(call, rng).filter(|_| *events_left > 0)
    }

    /// How many records reach a reader in time for its next batch.
    pub fn draw_arrivals(&self) -> usize {
        let progress = &mut *self.progress.lock();
        if progress.events_left > 0 { progress.rng.usize(..8) } else { usize::MAX }
    }

    /// Returns the commit, unless it is held up on its way.
    pub fn maybe_delay(&self, commit: Commit, instance: usize) -> Option<Commit> {
        if self.draw_fault(Call::Commit) != Some(Fault::Outage) {
            return Some(commit);
        }
        self.progress.lock().delayed.push((commit, instance));
        self.note(Happening::CommitDelayed, instance);
        None
    }

    /// Runs the rest of the world from within a call of the instance that is frozen.
    pub fn go_on_for_a_while(self: &Arc<Self>) {
        for _ in 0..self.draw(20) {
            self.next_event();
        }
    }

    fn draw(&self, below: usize) -> usize {
        self.progress.lock().rng.usize(..below)
    }

    fn workload(&self) -> Workload {
        self.progress.lock().workload
    }

    fn instances(&self) -> Vec<Arc<Instance>> {
        let instances = &mut self.progress.lock().instances;
        instances.retain(|instance| !instance.line.has_crashed());
        instances.clone()
    }

    /// Returns false once the storm is over.
    fn next_event(self: &Arc<Self>) -> bool {
        let event = {
            let progress = &mut *self.progress.lock();
            let Some(left) = progress.events_left.checked_sub(1) else { return false };
            progress.events_left = left;
            progress.weather.event(&mut progress.rng)
        };
        let instances = self.instances();
        if instances.is_empty() {
            self.start_instance();
            return true;
        }
        let instance = &instances[self.draw(instances.len())];
        match event {
            Event::Step => drop(self.attempt(instance.step())),
            Event::Burst => (0..4).for_each(|_| _ = self.attempt(instance.step())),
            Event::FinishCommit => drop(self.attempt(instance.finish_commit())),
            Event::Deliver => drop(self.attempt(instance.deliver())),
            Event::LookAround => drop(self.attempt(instance.look_around())),
            Event::Produce => self.produce(),
            Event::TimePasses => self.world.set_time(self.world.now() + Duration::from_millis(self.draw(2000) as u64)),
            Event::Start if instances.len() < MAX_INSTANCES => self.start_instance(),
            Event::Start => {}
            Event::Kill => {
                instance.line.crash();
                self.note(Happening::Killed, instance.line.instance);
            }
            Event::Rebalance => self.rebalance(true),
            Event::DelayedCommitArrives => self.take_delayed_commit(),
            Event::ReplicaCatchesUp => self.remember_database(),
            Event::DatabaseGoesBack => self.take_database_back(),
            Event::AddPartition => self.add_partition(),
        }
        true
    }

    /// Returns `None` after an error, which the runner would retry or else stop at.
    fn attempt<T>(&self, result: Result<T>) -> Option<T> {
        if let Err(error) = &result {
            if self.verbose {
                println!("  {error}");
            }
            if !error.passes() {
                self.progress.lock().stop.get_or_insert(error.to_string());
            }
        }
        result.ok()
    }

    fn start_instance(self: &Arc<Self>) {
        let number = self.progress.lock().tally.count(Happening::Started) as usize + 1;
        self.note(Happening::Started, number);
        let skew = Duration::from_millis(self.draw(1500) as u64);
        let instance = Instance::new(&self.world, &self.plan, Line::new(self, number), skew, self.mutation);
        self.progress.lock().instances.push(Arc::new(instance));
        self.rebalance(true);
    }

    fn lanes(&self) -> BTreeSet<LaneId> {
        let layout = Layout::of(&self.plan.graph);
        let first = (0..self.workload().partitions).map(|number| layout.lane(0, number));
        first.chain((1..layout.0.len()).flat_map(|stage| [layout.lane(stage, 0), layout.lane(stage, 1)])).collect()
    }

    fn rebalance(&self, may_miss_some: bool) {
        let instances = self.instances();
        let mut shares = vec![BTreeSet::new(); instances.len()];
        for lane in self.lanes() {
            shares[self.draw(instances.len())].insert(lane);
        }
        self.note(Happening::Rebalance, 0);
        for (instance, share) in instances.iter().zip(shares) {
            match may_miss_some && instances.len() > 1 && self.draw(3) == 0 {
                true => self.note(Happening::StaleOwner, instance.line.instance),
                false => instance.assign(share),
            }
        }
    }

    fn produce(&self) {
        for _ in 0..=self.draw(2) {
            let progress = &mut *self.progress.lock();
            progress.produced += 1;
            progress.workload.produce(&self.world, &mut progress.rng, progress.produced);
        }
        if self.draw(4) == 0 {
            self.leave_gap();
        }
    }

    /// As a transaction's marker, aborted records or compaction do.
    fn leave_gap(&self) {
        let (partition, length) = (self.draw(self.workload().partitions as usize), 1 + self.draw(5) as i64);
        self.world.broker.lock().partitions(INPUT, 1)[partition].end += length;
        self.note(Happening::OffsetGap, 0);
    }

    fn add_partition(&self) {
        if self.workload().can_grow() {
            self.progress.lock().workload.partitions += 1;
            self.world.create_topic(INPUT, self.workload().partitions);
            self.note(Happening::PartitionAdded, 0);
        }
    }

    fn take_delayed_commit(&self) {
        let Some((commit, instance)) = self.progress.lock().delayed.pop() else { return };
        let is_taken = self.ledger.commit(commit).is_ok();
        self.note(if is_taken { Happening::DelayedCommitTaken } else { Happening::DelayedCommitFenced }, instance);
    }

    fn remember_database(&self) {
        let progress = &mut *self.progress.lock();
        if progress.forgets {
            progress.past.push(self.world.books.lock().clone());
        }
    }

    /// A failover brings old tokens back. A rewind replaces them, and cannot take messages back.
    fn take_database_back(&self) {
        let remembered = self.progress.lock().past.len();
        if remembered == 0 {
            return;
        }
        let is_rewind = !self.workload().has_outbox() && self.draw(3) == 0;
        let back_to = if is_rewind { self.draw(remembered) } else { remembered - 1 };
        self.progress.lock().past.truncate(back_to + 1);
        *self.world.books.lock() = self.progress.lock().past.pop().expect("it is remembered");
        if is_rewind {
            self.ledger.claim(&self.lanes()).expect("the ledger is there");
        }
        self.note(if is_rewind { Happening::Rewind } else { Happening::Failover }, 0);
    }

    /// The instances that survived go on with whatever they hold in memory.
    fn calm(self: &Arc<Self>) -> Result<(), Failure> {
        self.workload().end_input(&self.world);
        self.leave_gap();
        if self.instances().is_empty() {
            self.start_instance();
        }
        self.rebalance(false);
        let (instances, mut quiet_ticks) = (self.instances(), 0);
        let commits = || self.progress.lock().tally.count(Happening::Committed);
        for _ in 0..MAX_CALM_ROUNDS {
            let (before, mut is_busy) = (commits(), false);
            for instance in &instances {
                is_busy |= self.attempt(instance.look_around()).is_none();
                is_busy |= self.attempt(instance.step()) != Some(false);
                is_busy |= self.attempt(instance.deliver()) != Some(false);
            }
            self.take_delayed_commit();
            if self.progress.lock().stop.is_some() || quiet_ticks == QUIET_TICKS {
                return Ok(());
            } else if commits() > before {
                quiet_ticks = 0;
            } else if !is_busy {
                quiet_ticks += 1;
                self.world.set_time(self.world.now() + TICK);
            }
        }
        Err(Failure::Stopped("the job does not finish after the faults have ended".into()))
    }

    fn judge(&self) -> Result<Tally, Failure> {
        let stop = self.progress.lock().stop.take();
        let had_failover = self.progress.lock().tally.count(Happening::Failover) > 0;
        match stop {
            None => self.workload().check(&self.world).map_err(Failure::Wrong)?,
            Some(why) if had_failover && why.contains("Postgres has lost commits") => {
                delivered(&self.world).map_err(Failure::Wrong)?;
                self.note(Happening::StoppedForItsOutbox, 0);
            }
            Some(why) => return Err(Failure::Stopped(why)),
        }
        Ok(std::mem::take(&mut self.progress.lock().tally))
    }
}
