//! One lane's share of a batch, as operators see it.

use std::any::Any;

use super::task::TaskOutput;
use super::{LaneId, Port, StateId, Task, Threads};
use crate::state::{Shard, Store};
use crate::{OffsetRange, Timestamp};

pub(crate) struct LaneRun<'a> {
    /// The batch's time. With an interval it is a multiple of it, and else of a millisecond.
    pub time: Timestamp,
    pub lane: LaneId,
    /// Event time is complete up to here, this batch's records included; `Timestamp::MIN` at first.
    /// A window closes when its end is at or before it.
    pub watermark: Timestamp,
    /// One for each partition of the lane, empty ones too.
    pub ranges: &'a [OffsetRange],
    /// How many shards each state of this lane has. It never changes for stored state.
    pub shards: usize,
    pub(super) stores: &'a mut [Option<Store>],
    pub(super) threads: &'a Threads,
    pub(super) output: TaskOutput,
}

impl LaneRun<'_> {
    /// Takes what was deposited at `port`, in the order of the partitions or tasks that did so.
    pub fn take<T: Any>(&mut self, port: Port) -> Vec<T> {
        let parts = self.output.deposits.extract_if(.., |(at, _)| *at == port);
        parts.map(|(_, part)| *part.downcast().expect("a port carries one type")).collect()
    }

    /// Runs one task, on this thread.
    pub fn once(&mut self, work: impl FnOnce(&mut Task<'_>)) {
        let mut task = Task::new(self.time, self.lane, self.shards);
        work(&mut task);
        self.output.absorb(task.output);
    }

    /// Runs a task for each input, in parallel.
    pub fn each<I: Send>(&mut self, inputs: Vec<I>, work: impl Fn(I, &mut Task<'_>) + Sync) {
        let start = (self.time, self.lane, self.shards);
        run_tasks(self.threads, start, inputs, work, &mut self.output);
    }

    /// Runs a task for each shard of a state, in parallel. There must be one input for each shard.
    pub fn each_shard<I: Send>(
        &mut self,
        state: StateId,
        inputs: Vec<I>,
        work: impl Fn(I, &mut Shard, &mut Task<'_>) + Sync,
    ) {
        assert_eq!(inputs.len(), self.shards, "one input for each shard");
        let store = self.stores[state.0].as_mut().expect("an operator uses the state of its own stage");
        let inputs = inputs.into_iter().zip(store.shards_mut()).collect();
        let start = (self.time, self.lane, self.shards);
        let work = |(input, shard), task: &mut Task<'_>| work(input, shard, task);
        run_tasks(self.threads, start, inputs, work, &mut self.output);
    }

    /// One entry of a state, from the shard that its key belongs to.
    pub fn peek(&mut self, state: StateId, key: &[u8]) -> Option<crate::state::Entry<'_>> {
        self.stores[state.0].as_mut()?.shards_mut()[crate::state::shard_of(key, self.shards)].get(key)
    }

    /// The earliest timer of a state, so that an operator with no input can skip its shards.
    pub fn next_timer(&self, state: StateId) -> Option<Timestamp> {
        self.stores[state.0].as_ref().and_then(Store::next_timer)
    }
}

fn run_tasks<I: Send>(
    threads: &Threads,
    (time, lane, shards): (Timestamp, LaneId, usize),
    inputs: Vec<I>,
    work: impl Fn(I, &mut Task<'_>) + Sync,
    output: &mut TaskOutput,
) {
    let outputs = threads.map(inputs, |input| {
        let mut task = Task::new(time, lane, shards);
        work(input, &mut task);
        task.output
    });
    outputs.into_iter().for_each(|part| output.absorb(part));
}
