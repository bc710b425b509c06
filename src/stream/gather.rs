//! Carrying items from the tasks of a chain to an operator.

use parking_lot::Mutex;

use super::{Meta, Push, Stream};
use crate::engine::{LaneRun, Port, Task};
use crate::record::PartitionId;

/// One task's items.
pub(super) struct Part<T> {
    /// The partition that they were read from, unless a step has brought records together since.
    pub partition: Option<PartitionId>,
    pub items: Vec<T>,
}

impl<T: Send + 'static> Stream<T> {
    /// Ends the chain at a port, where each task leaves a [`Part`].
    pub(super) fn gather(&self) -> Port {
        let port = self.port();
        self.attach(move |opening| Gather {
            port,
            part: Part { partition: opening.partition.cloned(), items: Vec::new() },
        });
        port
    }

    pub(super) fn port(&self) -> Port {
        self.builder.edit(|draft| draft.graph.add_port())
    }
}

/// All items at a port that [`Stream::gather`] returned.
pub(super) fn take_all<T: 'static>(run: &mut LaneRun<'_>, port: Port) -> Vec<T> {
    let mut parts = run.take::<Part<T>>(port).into_iter();
    let mut all = parts.next().map_or_else(Vec::new, |part| part.items);
    parts.for_each(|part| all.extend(part.items));
    all
}

/// Like [`LaneRun::each`], and returns the tasks' results in order.
pub(super) fn map_each<I: Send, R: Send>(
    run: &mut LaneRun<'_>,
    inputs: Vec<I>,
    work: impl Fn(I, &mut Task<'_>) -> R + Sync,
) -> Vec<R> {
    let results: Vec<_> = inputs.iter().map(|_| Mutex::new(None)).collect();
    run.each(inputs.into_iter().zip(&results).collect(), |(input, result), task| {
        *result.lock() = Some(work(input, task))
    });
    results.into_iter().filter_map(Mutex::into_inner).collect()
}

/// Turns each task's list of buckets into each bucket's list of the tasks' shares.
pub(super) fn transpose<B>(tasks: Vec<Vec<B>>, buckets: usize, is_empty: impl Fn(&B) -> bool) -> Vec<Vec<B>> {
    let mut shares: Vec<_> = (0..buckets).map(|_| Vec::new()).collect();
    for task in tasks {
        for (list, share) in shares.iter_mut().zip(task).filter(|(_, share)| !is_empty(share)) {
            list.push(share);
        }
    }
    shares
}

struct Gather<T> {
    port: Port,
    part: Part<T>,
}

impl<T: Send + 'static> Push<T> for Gather<T> {
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        task.hold(meta.bytes_of::<T>());
        self.part.items.push(item);
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        task.deposit(self.port, self.part);
    }
}
