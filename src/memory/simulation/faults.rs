//! What stands between an instance and the world, and fails on the simulation's say.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use super::jobs::refusals;
use super::schedule::Simulation;
use super::tally::Happening;
use crate::engine::outbox::{Channel, Courier, Delivery, Outbox, Receipt};
use crate::engine::{
    Claim, Commit, CommitError, LaneId, Ledger, Log, PartitionInfo, Position, Reader, Receiver, Started,
    StoredPartition, Token, View, Wake,
};
use crate::memory::MemoryLedger;
use crate::record::PartitionId;
use crate::state::Blob;
use crate::{Error, Record, Result};

/// Each way in which an instance changes the world, or learns something that it then relies on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Call {
    Started,
    Start,
    Claim,
    State,
    Commit,
    View,
    Poll,
    NextDelivery,
    Receipt,
    Deliver,
}

impl Call {
    pub const ALL: [Self; 10] = [
        Self::Started,
        Self::Start,
        Self::Claim,
        Self::State,
        Self::Commit,
        Self::View,
        Self::Poll,
        Self::NextDelivery,
        Self::Receipt,
        Self::Deliver,
    ];
}

/// Whether the call has taken effect when the fault strikes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Side {
    Before,
    After,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Fault {
    /// The call fails. After it has taken effect, that is a lost reply.
    Outage,
    Crash,
    /// The instance stands still while the rest of the world goes on.
    Freeze,
}

impl Fault {
    pub const ALL: [Self; 3] = [Self::Outage, Self::Crash, Self::Freeze];
}

/// One instance's way out. Nothing passes once the instance has crashed.
pub(super) struct Line {
    pub instance: usize,
    simulation: Weak<Simulation>,
    crashed: AtomicBool,
}

impl Line {
    pub fn new(simulation: &Arc<Simulation>, instance: usize) -> Arc<Self> {
        Arc::new(Self { instance, simulation: Arc::downgrade(simulation), crashed: AtomicBool::new(false) })
    }

    pub fn crash(&self) {
        self.crashed.store(true, Ordering::Relaxed);
    }

    pub fn has_crashed(&self) -> bool {
        self.crashed.load(Ordering::Relaxed)
    }

    fn simulation(&self) -> Arc<Simulation> {
        self.simulation.upgrade().expect("instances run only within their simulation")
    }

    fn call<T, E: From<Error>>(&self, call: Call, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.risk(call, Side::Before)?;
        let result = work();
        self.risk(call, Side::After)?;
        result
    }

    fn risk(&self, call: Call, side: Side) -> Result<()> {
        let simulation = self.simulation();
        if let Some(fault) = simulation.draw_fault(call).filter(|_| !self.has_crashed()) {
            simulation.note(Happening::Fault(fault, side, call), self.instance);
            match fault {
                Fault::Outage => return Err(Error::unavailable("the connection broke")),
                Fault::Crash => self.crash(),
                Fault::Freeze => simulation.go_on_for_a_while(),
            }
        }
        if self.has_crashed() { Err(Error::unavailable("the instance has crashed")) } else { Ok(()) }
    }
}

/// A service as one instance reaches it.
pub(super) struct Faulty<T> {
    pub line: Arc<Line>,
    pub inner: T,
}

impl Ledger for Faulty<MemoryLedger> {
    fn started(&self) -> Result<Started> {
        self.line.call(Call::Started, || self.inner.started())
    }

    fn start(&self, sources: &[String], partitions: &[StoredPartition]) -> Result<()> {
        self.line.call(Call::Start, || self.inner.start(sources, partitions))
    }

    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim> {
        self.line.call(Call::Claim, || self.inner.claim(lanes))
    }

    fn state(&self, lane: LaneId, token: Token, name: &str) -> Result<Vec<Blob>> {
        self.line.call(Call::State, || self.inner.state(lane, token, name))
    }

    fn commit(&self, commit: Commit) -> Result<i64, CommitError> {
        let (simulation, instance) = (self.line.simulation(), self.line.instance);
        self.line.call(Call::Commit, || {
            let refused = refusals(&commit);
            if !refused.is_empty() {
                simulation.note(Happening::Refused, instance);
                return Err(CommitError::Refused(refused));
            }
            let commit = simulation.maybe_delay(commit, instance).ok_or_else(|| Error::unavailable("no answer"))?;
            let outcome = self.inner.commit(commit);
            simulation.note(if outcome.is_ok() { Happening::Committed } else { Happening::Fenced }, instance);
            outcome
        })
    }

    fn view(&self) -> Result<View> {
        self.line.call(Call::View, || self.inner.view())
    }
}

impl Outbox for Faulty<MemoryLedger> {
    fn waiting(&self) -> Result<Vec<Channel>> {
        self.inner.waiting()
    }

    fn next_delivery(&self, channel: &Channel, held: Option<Receipt>) -> Result<Option<Delivery>> {
        self.line.call(Call::NextDelivery, || self.inner.next_delivery(channel, held))
    }
}

impl<C: Courier> Courier for Faulty<C> {
    fn receipt(&mut self) -> Result<Option<Receipt>> {
        self.line.call(Call::Receipt, || self.inner.receipt())
    }

    fn deliver(&mut self, delivery: &Delivery) -> Result<()> {
        self.line.call(Call::Deliver, || self.inner.deliver(delivery))
    }
}

impl Log for Faulty<Arc<dyn Log>> {
    fn partitions(&self) -> Result<Vec<PartitionInfo>> {
        self.inner.partitions()
    }

    fn starts(&self, partitions: &[PartitionId], first_run: bool) -> Result<Vec<Position>> {
        self.inner.starts(partitions, first_run)
    }

    fn ends(&self, partitions: &[PartitionId]) -> Result<Vec<Option<i64>>> {
        self.inner.ends(partitions)
    }

    fn open(&self, partitions: &[(PartitionId, Position)], wake: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        Ok(Box::new(SlowReader { line: self.line.clone(), inner: self.inner.open(partitions, wake)?, arrived: 0 }))
    }

    fn replayable(&self) -> bool {
        self.inner.replayable()
    }
}

/// Only some records arrive in time for each batch, so a batch that is tried again differs.
struct SlowReader {
    line: Arc<Line>,
    inner: Box<dyn Reader>,
    arrived: usize,
}

impl Reader for SlowReader {
    fn begin_batch(&mut self) {
        self.arrived = self.line.simulation().draw_arrivals();
        self.inner.begin_batch();
    }

    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        self.line.call(Call::Poll, || self.inner.poll(&mut Rationed { receiver, left: &mut self.arrived }))
    }
}

struct Rationed<'a> {
    receiver: &'a mut dyn Receiver,
    left: &'a mut usize,
}

impl Receiver for Rationed<'_> {
    fn records(&mut self, slot: usize, records: &[Record<'_>]) -> usize {
        let taken = self.receiver.records(slot, &records[..records.len().min(*self.left)]);
        *self.left -= taken;
        taken
    }

    fn advanced(&mut self, slot: usize, position: Position) {
        self.receiver.advanced(slot, position);
    }

    fn caught_up(&mut self, slot: usize) {
        self.receiver.caught_up(slot);
    }
}
