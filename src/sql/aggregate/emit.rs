//! Turns groups into the sink's rows and deletions.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use datafusion::common::Result;

use super::accumulator::Groups;
use super::{Grouping, Merge, Part};
use crate::bytes::Cursor;
use crate::engine::{Origin, Task};
use crate::sql::codec;
use crate::sql::flow::{Frame, batch_of};
use crate::sql::output::Writer;
use crate::time::micros;

/// How many groups are evaluated at once.
const ROWS_AT_ONCE: usize = 8192;

/// A group whose row may have changed.
pub(super) struct Candidate<'a> {
    /// Its key, without the window.
    pub values: &'a [u8],
    pub start: i64,
    pub end: i64,
    pub group: u32,
    /// Whether the sink has a row for it. [`Merge::emit`] brings this up to date.
    pub written: bool,
    /// Whether it has ceased to be, as a session does that merges into an earlier one.
    pub gone: bool,
}

impl Grouping {
    /// The end of the window, or of the session of one record, that starts then.
    pub(super) fn end_of(&self, start: i64) -> i64 {
        self.window.map_or(i64::MAX, |window| start.saturating_add(micros(window.size)))
    }

    /// The aggregate's own rows, before HAVING and SELECT.
    pub(super) fn rows(&self, candidates: &[Candidate<'_>], groups: &Groups) -> Result<RecordBatch> {
        let mut keys: Vec<_> = candidates.iter().map(|candidate| Cursor(candidate.values)).collect();
        let values = self.values.iter().map(|(_, kind)| codec::decode(kind, &mut keys)).collect::<Result<Vec<_>>>()?;
        let part = |part: &Part| -> ArrayRef {
            match part {
                Part::WindowStart => {
                    Arc::new(Int64Array::from_iter_values(candidates.iter().map(|candidate| candidate.start)))
                }
                Part::WindowEnd => {
                    Arc::new(Int64Array::from_iter_values(candidates.iter().map(|candidate| candidate.end)))
                }
                Part::Value(position) => values[*position].clone(),
            }
        };
        let mut columns: Vec<_> = self.parts.iter().map(part).collect();
        let ids: Vec<u32> = candidates.iter().map(|candidate| candidate.group).collect();
        for ((accumulator, reading), field) in self.functions.iter().zip(&self.schema.fields()[self.parts.len()..]) {
            columns.push(groups.states[*accumulator].read(&ids, *reading, field.data_type())?);
        }
        batch_of(&self.schema, columns, candidates.len())
    }
}

impl Merge {
    /// Writes the rows that satisfy HAVING, and deletes the others that were in the sink.
    pub(super) fn emit(&self, candidates: &mut [Candidate<'_>], groups: &Groups, task: &mut Task<'_>) -> Result<()> {
        let mut writer = Writer::new(&self.output);
        for candidates in candidates.chunks_mut(ROWS_AT_ONCE) {
            let all = Frame::new(self.grouping.rows(candidates, groups)?);
            let kept =
                self.result.run(&all.filter(&candidates.iter().map(|candidate| Some(!candidate.gone)).collect())?)?;
            writer.write(kept.batch.columns(), |_| Origin::UNKNOWN, task);

            let (mut kept, mut dropped) = (kept.inputs.values().iter().peekable(), Vec::new());
            for (row, candidate) in (0..).zip(candidates) {
                let is_kept = kept.next_if_eq(&&row).is_some();
                if std::mem::replace(&mut candidate.written, is_kept) && !is_kept {
                    dropped.push(row);
                }
            }
            if !dropped.is_empty() {
                let keys = self.key.run(&all.take(&UInt32Array::from(dropped))?)?;
                writer.delete(keys.batch.columns(), keys.len(), |_| Origin::UNKNOWN, task);
            }
        }
        writer.finish(task);
        Ok(())
    }
}
