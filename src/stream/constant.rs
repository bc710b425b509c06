//! A stream that has the same items in every batch.

use std::sync::Arc;

use super::{Source, Stream};
use crate::Job;
use crate::input::Silent;

impl Job {
    /// A stream that has these items in every batch. Without an interval, batches run only when
    /// another input has records.
    pub fn constant<T: Clone + Send + Sync + 'static>(&self, items: impl IntoIterator<Item = T>) -> Stream<T> {
        // A job's lanes come from its inputs' partitions, so this has one too.
        let name = format!("constant-{}", self.builder.edit(|draft| draft.graph.sources.len()));
        let nothing = Source::other(&self.builder, &name, Arc::new(Silent::new(&name))).bytes();
        let output = Stream::new(&self.builder, nothing.lineage.merged());
        let (items, outlet) = (Vec::from_iter(items), output.outlet.clone());
        output.on_each_batch(move |run| run.once(|task| outlet.emit_all(items.iter().cloned(), task)));
        output
    }
}
