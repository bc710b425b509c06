//! Watermarks: from partitions to a job-wide minimum, and across regroup topics.

use std::collections::BTreeMap;

use super::holdings::{Holdings, Lane, Partition};
use super::{Ends, LaneId, Parts, Progress, Task, View};
use crate::bytes::Cursor;
use crate::record::PartitionId;
use crate::sink::messages::Placement;
use crate::sink::{Message, Messages, SinkKind};
use crate::{Error, Record, Timestamp};

/// Marks a message in a regroup topic as a watermark. Its value is the lane's number, the number
/// of lanes and the watermark, big-endian. It has no key, unlike the records around it.
const MARKER_HEADER: &[u8] = b"onceflow-watermark";
const MAX_LANES: usize = 1_000_000;

/// Whether a partition has been quiet for long enough, as seen by asking the input for its end.
/// A reader that hears nothing proves nothing: its broker may be away.
pub(super) fn is_idle(parts: &Parts, partition: &Partition, ends: Option<&Ends>) -> bool {
    let source = &parts.plan.graph.sources[partition.source];
    let (Some(policy), Some(ends), 0) = (&source.event_time, ends, source.stage) else { return false };
    let at_end = match ends.offsets.get(&partition.id) {
        Some(Some(end)) => *end <= partition.progress.position.offset,
        Some(None) => partition.caught_up,
        None => false,
    };
    at_end && ends.at >= partition.quiet_since + policy.idle_after
}

/// The first stage's watermark, and the partition that holds it back.
pub(super) fn of_first_stage<'a>(
    parts: &Parts,
    held: &'a Holdings,
    view: Option<&View>,
) -> (Option<Timestamp>, Option<&'a PartitionId>) {
    let sources = &parts.plan.graph.sources;
    if sources.iter().all(|source| source.event_time.is_none()) {
        return (None, None);
    }
    let own: BTreeMap<_, _> = held.partitions.iter().map(|partition| (&partition.id, &partition.progress)).collect();
    let (mut slowest, mut fastest) = (None, None);
    for (id, source) in held.directory.iter() {
        let (Some(policy), 0) = (&sources[*source].event_time, sources[*source].stage) else { continue };
        let progress = own.get(id).copied().or_else(|| view?.progress.get(id));
        let watermark = progress.and_then(|progress| progress.newest).map(|newest| newest - policy.max_delay);
        fastest = fastest.max(watermark);
        if !progress.is_some_and(|progress| progress.idle) && slowest.is_none_or(|(least, _)| watermark < least) {
            slowest = Some((watermark, id));
        }
    }
    // With every partition idle, nothing is left to wait for, and the wall clock has no say.
    slowest.map_or((fastest, None), |(watermark, id)| (watermark, Some(id)))
}

/// A later stage's watermark: the least that any lane before it has announced.
pub(super) fn of_regrouped_lane(parts: &Parts, lane: &Lane, partitions: &[Partition]) -> Option<Timestamp> {
    let own = lane.partitions.iter().map(|index| &partitions[*index]);
    let timed = own.filter(|partition| parts.plan.graph.sources[partition.source].event_time.is_some());
    timed.map(|partition| partition.progress.upstream.iter().copied().min().flatten()).min().flatten()
}

/// Writes a lane's watermark to every partition of its stage's regroup topics, behind its records.
pub(super) fn announce(parts: &Parts, lane: LaneId, lanes: i32, watermark: Timestamp, task: &mut Task<'_>) {
    let value = [&lane.number().to_be_bytes()[..], &lanes.to_be_bytes(), &watermark.micros().to_be_bytes()].concat();
    let headers = vec![(MARKER_HEADER.to_vec(), None)];
    let marker = Message { value: Some(&value), headers, placement: Placement::Everywhere, ..Message::default() };
    for sink in &parts.plan.graph.stages[lane.stage()].regroups {
        if let SinkKind::Regroup { topic } = &parts.plan.graph.sinks[sink.0].kind {
            let mut messages = Messages::new(*sink, topic);
            if let Err(problem) = messages.push(&marker, task) {
                task.fail(Error::failed(problem));
            }
            messages.flush(task);
        }
    }
}

/// If a record of a regroup topic is a watermark, notes it and returns true.
pub(super) fn note_marker(record: &Record<'_>, progress: &mut Progress) -> bool {
    if record.key.is_some() || !record.headers.read().iter().any(|(name, _)| name == MARKER_HEADER) {
        return false;
    }
    let mut cursor = Cursor(record.value.unwrap_or_default());
    let (Some(lane), Some(lanes), Some(watermark)) = (cursor.array(), cursor.array(), cursor.array()) else {
        return false;
    };
    let (lane, lanes) = (u32::from_be_bytes(lane) as usize, u32::from_be_bytes(lanes) as usize);
    if lane >= lanes || lanes > MAX_LANES {
        return false;
    }
    progress.upstream.resize(lanes.max(progress.upstream.len()), None);
    progress.upstream[lane] = progress.upstream[lane].max(Some(Timestamp::from_micros(i64::from_be_bytes(watermark))));
    true
}
