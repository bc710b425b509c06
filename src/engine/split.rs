//! Divides a large batch of appends into several, which commit at once on a connection each.
//!
//! One Postgres backend takes rows more slowly than workers make them. Lanes commit independently
//! of each other anyway, so each piece is a batch like any that another instance might have made.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Commit, LaneId, Plan, Write};
use crate::sink::SinkKind;

/// Bounds an instance's connections.
const MAX_PIECES: usize = 4;
/// Below this many bytes of rows, another transaction costs more than it saves.
const MIN_PIECE_BYTES: usize = 1 << 20;
/// Once one piece has committed, its tick is over, and a piece that failed must wait for the next.
const MAX_INTERVAL: Duration = Duration::from_secs(2);

/// Returns up to `most` commits, each with whole lanes.
pub(super) fn split(commit: Commit, plan: &Plan, most: usize) -> Vec<Commit> {
    let loads = loads(&commit, plan).unwrap_or_default();
    let loaded = loads.values().filter(|bytes| **bytes > 0).count();
    let count = most.min(MAX_PIECES).min(loaded).min(loads.values().sum::<usize>() / MIN_PIECE_BYTES);
    if count < 2 {
        return vec![commit];
    }
    let homes = deal(loads, count);
    let Commit { time, lanes, writes, .. } = commit;
    let empty = |_| Commit { time, lanes: Vec::new(), writes: Vec::new(), set_aside: Vec::new(), retried: Vec::new() };
    let mut pieces: Vec<_> = (0..count).map(empty).collect();
    for lane in lanes {
        pieces[homes[&lane.history.lane]].lanes.push(lane);
    }
    for write in writes {
        let Write::Rows(rows) = &write else { unreachable!("a batch with other writes has no loads") };
        pieces[homes[&rows.lane]].writes.push(write);
    }
    pieces
}

/// The bytes of each lane's rows, unless the lanes' transactions could wait for or depend on each other.
fn loads(commit: &Commit, Plan { graph, settings, .. }: &Plan) -> Option<BTreeMap<LaneId, usize>> {
    // A watermark vouches for the progress of every lane.
    let has_watermarks = graph.sources.iter().any(|source| source.event_time.is_some());
    let needs_its_tick = settings.interval.is_some_and(|interval| interval > MAX_INTERVAL || !graph.states.is_empty());
    if has_watermarks || needs_its_tick || !commit.set_aside.is_empty() || !commit.retried.is_empty() {
        return None;
    }
    let mut loads: BTreeMap<_, _> = commit.lanes.iter().map(|lane| (lane.history.lane, 0)).collect();
    for write in &commit.writes {
        let Write::Rows(rows) = write else { return None };
        let SinkKind::Table(table) = &graph.sinks[rows.sink.0].kind else { return None };
        table.binding().appends_independently.then_some(())?;
        *loads.get_mut(&rows.lane)? += rows.tuples().len();
    }
    Some(loads)
}

/// Gives each lane, the largest first, to the piece that has least so far.
fn deal(loads: BTreeMap<LaneId, usize>, count: usize) -> BTreeMap<LaneId, usize> {
    let mut lanes: Vec<_> = loads.into_iter().collect();
    lanes.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
    let mut sizes = vec![0; count];
    let place = |(lane, bytes)| {
        let lightest = (0..count).min_by_key(|piece| sizes[*piece]).unwrap_or(0);
        sizes[lightest] += bytes;
        (lane, lightest)
    };
    lanes.into_iter().map(place).collect()
}
