//! Which windows a record falls in.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, UInt32Array};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;

use crate::Timestamp;
use crate::config::{Emit, Mistake, SinkTable, WindowTime};
use crate::engine::Grain;
use crate::sql::flow::Frame;
use crate::sql::planner::{WINDOW_END, WINDOW_START};
use crate::sql::source::Chunk;
use crate::time::micros;

/// A record is counted once for each window that holds it, so this bounds the work for one.
const MAX_OVERLAP: u128 = 1000;
/// How many rows hopping windows make of a chunk at once.
const ROWS_AT_ONCE: usize = 32_768;

#[derive(Clone, Copy)]
pub struct Window {
    /// A fixed window's length, or a session's gap, which is the length of a session of one record.
    pub size: Duration,
    /// `None` for sessions.
    pub slide: Option<Duration>,
    pub by_event_time: bool,
    pub final_only: bool,
}

impl Window {
    pub fn of(name: &str, sink: &SinkTable) -> Result<Option<Self>, Mistake> {
        let mistake = |key, problem: &str| Err(Mistake::new(&["sinks", name, key], problem));
        let Some(table) = &sink.window else {
            return match (sink.emit, sink.time) {
                (None, None) => Ok(None),
                (emit, _) => mistake(
                    if emit.is_some() { "emit" } else { "time" },
                    "this is for windows; add `window`, or remove it",
                ),
            };
        };
        let (size, slide) = match (table.size, table.slide, table.gap) {
            (Some(size), slide, None) => (size.0, Some(slide.unwrap_or(size).0)),
            (None, None, Some(gap)) => (gap.0, None),
            _ => return mistake("window", "give `size`, `size` and `slide`, or `gap` alone"),
        };
        if [size, slide.unwrap_or(size)]
            .iter()
            .any(|span| span.is_zero() || !span.subsec_nanos().is_multiple_of(1_000_000))
        {
            return mistake("window", "a window's durations are whole milliseconds, at least 1");
        }
        if slide.is_some_and(|slide| slide > size || size.as_nanos() > slide.as_nanos() * MAX_OVERLAP) {
            return mistake("window", "`slide` must be at most `size`, and at least a thousandth of it");
        }
        if sink.emit.zip(table.emit).is_some_and(|(a, b)| a != b)
            || sink.time.zip(table.time).is_some_and(|(a, b)| a != b)
        {
            return mistake("window", "`emit` or `time` differs between the sink and its window; give it once");
        }
        let by_event_time = sink.time.or(table.time) != Some(WindowTime::Batch);
        Ok(Some(Self { size, slide, by_event_time, final_only: sink.emit.or(table.emit) == Some(Emit::Final) }))
    }

    pub fn is_session(&self) -> bool {
        self.slide.is_none()
    }

    pub fn grain(&self) -> Grain {
        self.slide.map_or(Grain::Instant, |slide| Grain::Windows { size: self.size, slide })
    }

    /// Part of the signature of stored state, and so never changes.
    pub(super) fn describe(&self) -> String {
        let time = if self.by_event_time { "event" } else { "batch" };
        match self.slide {
            Some(slide) => format!("{} ms every {} ms of {time} time", self.size.as_millis(), slide.as_millis()),
            None => format!("sessions with a gap of {} ms of {time} time", self.size.as_millis()),
        }
    }

    /// Passes on a row for each record and each of its windows, with the window's columns.
    pub(super) fn assign(&self, chunk: &Chunk, batch_time: Timestamp, mut take: impl FnMut(Frame)) -> Result<()> {
        let times = chunk.event_times.as_ref().filter(|_| self.by_event_time);
        let (size, slide) = (micros(self.size), self.slide.map(micros));
        let (mut rows, mut starts) = (Vec::new(), Vec::new());
        for row in 0..chunk.frame.len() {
            let time = times.map_or(batch_time.micros(), |times| times[chunk.frame.inputs.value(row) as usize]);
            let last = slide.map_or(time, |slide| time.saturating_sub(time.rem_euclid(slide)));
            let earlier = |start: &i64| start.checked_sub(slide?).filter(|start| start + size > time);
            starts.extend(std::iter::successors(Some(last), earlier));
            rows.resize(starts.len(), row as u32);
            if rows.len() >= ROWS_AT_ONCE || row + 1 == chunk.frame.len() {
                let (rows, starts) =
                    (UInt32Array::from(std::mem::take(&mut rows)), Int64Array::from(std::mem::take(&mut starts)));
                let once_each =
                    rows.len() == chunk.frame.len() && rows.values().iter().copied().eq(0..rows.len() as u32);
                let frame = if once_each { chunk.frame.clone() } else { chunk.frame.take(&rows)? };
                let ends: Int64Array = starts.unary(|start| start.saturating_add(size));
                // The scan casts them to the type of the event time.
                let added = [WINDOW_START, WINDOW_END].map(|name| Arc::new(Field::new(name, DataType::Int64, true)));
                let fields: Vec<_> = added.iter().chain(frame.batch.schema_ref().fields()).cloned().collect();
                let bounds: [ArrayRef; 2] = [Arc::new(starts), Arc::new(ends)];
                take(frame.with_columns(&Arc::new(Schema::new(fields)), [&bounds, frame.batch.columns()].concat())?);
            }
        }
        Ok(())
    }
}
