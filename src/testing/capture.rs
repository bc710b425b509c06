//! Looking at a stream's batches from a test.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::stream::Step;
use crate::{Stream, Timestamp};

/// Collects the batches of the streams that [`Stream::capture`] leads to it. Clones share them.
#[derive(Debug)]
pub struct Capture<T>(Arc<Mutex<BTreeMap<Timestamp, Vec<T>>>>);

impl<T> Capture<T> {
    /// One that holds nothing yet.
    pub fn new() -> Self {
        Self(Arc::default())
    }

    /// Takes the batches so far, each with its time. With an interval, empty ones are among them.
    pub fn take_batches(&self) -> Vec<(Timestamp, Vec<T>)> {
        std::mem::take(&mut *self.0.lock()).into_iter().collect()
    }

    /// Takes the items of all batches so far.
    pub fn take(&self) -> Vec<T> {
        self.take_batches().into_iter().flat_map(|(_, items)| items).collect()
    }
}

impl<T> Default for Capture<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Capture<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + 'static> Stream<T> {
    /// Ends the stream in memory, for a test. Unlike other outputs, it never changes the job's lanes.
    #[track_caller]
    pub fn capture(self, into: &Capture<T>) {
        let into = into.clone();
        self.before_commit("capture", Step::here("capture"), move |batch| {
            into.0.lock().entry(batch.time).or_default().extend(batch.rows);
            Ok(())
        });
    }
}
