//! Windows that keep their items: one entry for each partition of each batch, written once.

use parking_lot::Mutex;

use super::Span;
use crate::engine::{LaneRun, Origin, StateId};
use crate::state::{Clock, StateSpec, codec, shard_of};
use crate::stream::gather::{Part, map_each};
use crate::stream::machine::attempt;
use crate::stream::{Outlet, Stored, Stream, is_tick};

/// The batch's time in milliseconds, and the partition's place in the batch.
type Place = (i64, usize);

impl<T: Stored> Stream<T> {
    pub(super) fn keep_items(&self, span: &Span) -> Self {
        let spec = codec::typed::<Place, Vec<T>>(StateSpec::new(&*span.name, span.signature("the items"), Clock::Tick));
        let state = self.builder.edit(|draft| draft.add_state(self.lineage.stage, spec));
        let output = Stream::new(&self.builder, span.lineage(&self.lineage));
        let (port, outlet, own) = (self.gather(), output.outlet.clone(), span.clone());
        self.on_each_batch(move |run| {
            let mut parts = run.take::<Part<T>>(port);
            parts.retain(|part| !part.items.is_empty() && own.covers(run.time));
            store(run, &own, state, parts);
            if is_tick(run.time, Some(own.slide)) {
                emit(run, &own, state, &outlet);
            }
        });
        self.keep_ticking(state, span.slide);
        output
    }
}

/// Adds this batch's parts, and drops those that have left the window.
fn store<T: Stored>(run: &mut LaneRun<'_>, span: &Span, state: StateId, parts: Vec<Part<T>>) {
    let time = run.time;
    let encoded = map_each(run, parts.into_iter().enumerate().collect(), |(index, part), task| {
        attempt(Origin::UNKNOWN, &span.step, task, || {
            let (mut key, mut value) = (Vec::new(), Vec::new());
            codec::encode::<Place>(&(time.millis(), index), &mut key)?;
            codec::encode(&part.items, &mut value).map(|()| (key, value))
        })
    });
    let mut shares = vec![Vec::new(); run.shards];
    encoded.into_iter().flatten().for_each(|entry| shares[shard_of(&entry.0, run.shards)].push(entry));
    run.each_shard(state, shares, |entries, shard, _| {
        shard.due(time, usize::MAX).iter().for_each(|key| shard.remove(key));
        entries.iter().for_each(|(key, value)| shard.put(key, value, Some(span.expiry(time))));
    });
}

/// Passes on all that is kept, oldest first.
fn emit<T: Stored>(run: &mut LaneRun<'_>, span: &Span, state: StateId, outlet: &Outlet<T>) {
    let kept = Mutex::new(Vec::<(Place, Vec<T>)>::new());
    run.each_shard(state, vec![(); run.shards], |(), shard, task| {
        for (key, entry) in shard.iter().filter(|(key, _)| *key != codec::OWN_KEY) {
            let decode = || Ok((codec::decode(key)?, codec::decode(entry.value)?));
            let part = attempt(Origin::UNKNOWN, &span.step, task, decode);
            kept.lock().extend(part);
        }
    });
    let mut kept = kept.into_inner();
    kept.sort_unstable_by_key(|(place, _)| *place);
    run.each(kept, |(_, items), task| outlet.emit_all(items, task));
}
