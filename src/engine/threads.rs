//! Where a batch's tasks run.

use rayon::prelude::*;

use crate::{Error, Result};

/// The worker threads, or the calling thread alone, which makes a run repeatable.
pub(crate) struct Threads(Option<rayon::ThreadPool>);

impl Threads {
    pub fn inline() -> Self {
        Self(None)
    }

    pub fn pool(workers: usize) -> Result<Self> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(workers).stack_size(8 << 20);
        match builder.thread_name(|index| format!("worker-{index}")).build() {
            Ok(pool) => Ok(Self(Some(pool))),
            Err(error) => Err(Error::failed(format!("cannot start {workers} worker threads: {error}"))),
        }
    }

    pub fn count(&self) -> usize {
        self.0.as_ref().map_or(1, rayon::ThreadPool::current_num_threads)
    }

    /// Keeps the order of the inputs.
    pub fn map<I: Send, R: Send>(&self, inputs: Vec<I>, work: impl Fn(I) -> R + Sync) -> Vec<R> {
        match &self.0 {
            Some(pool) if inputs.len() > 1 => pool.install(|| inputs.into_par_iter().map(&work).collect()),
            _ => inputs.into_iter().map(work).collect(),
        }
    }
}
