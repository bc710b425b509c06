//! Encoded rows on their way to a table.

use std::sync::Arc;

use super::{Cell, Shape, quote};
use crate::bytes::Cursor;
use crate::engine::{LaneId, Origin, SinkId, Task, Write};

/// Rows are handed on in pieces of about this size, which also bounds one message to Postgres.
const PIECE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Mark {
    end: u32,
    deletes: bool,
    origin: Origin,
}

/// Rows as the tuples of a binary COPY.
pub(crate) struct Rows {
    pub sink: SinkId,
    /// The lane whose records they came from, once they are handed on.
    pub lane: LaneId,
    pub shape: Arc<Shape>,
    data: Vec<u8>,
    marks: Vec<Mark>,
}

/// One of [`Rows`].
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub tuple: &'a [u8],
    /// Whether it deletes its key's row. Its other cells mean nothing then.
    pub deletes: bool,
    pub origin: Origin,
}

impl<'a> Row<'a> {
    /// Each cell's bytes, or `None` for NULL.
    pub fn cells(&self) -> impl Iterator<Item = Option<&'a [u8]>> + use<'a> {
        let mut cursor = Cursor(&self.tuple[2..]);
        std::iter::from_fn(move || match usize::try_from(i32::from_be_bytes(cursor.array()?)) {
            Ok(length) => cursor.take(length).map(Some),
            Err(_) => Some(None),
        })
    }
}

impl Rows {
    pub fn len(&self) -> usize {
        self.marks.len()
    }

    /// All tuples, end to end.
    pub fn tuples(&self) -> &[u8] {
        &self.data
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> {
        let mut start = 0;
        self.marks.iter().map(move |mark| {
            let tuple = &self.data[std::mem::replace(&mut start, mark.end as usize)..mark.end as usize];
            Row { tuple, deletes: mark.deletes, origin: mark.origin }
        })
    }

    /// Fills in the batch's id, which is not known before the commit.
    pub fn tag(&mut self, batch: i64) {
        if self.shape.tagged {
            for mark in &self.marks {
                self.data[mark.end as usize - 8..mark.end as usize].copy_from_slice(&batch.to_be_bytes());
            }
        }
    }
}

/// Encodes one task's rows for one table: a `cell` for each column of the shape, then `end`.
pub(crate) struct RowWriter {
    rows: Rows,
    column: usize,
    problem: Option<String>,
}

impl RowWriter {
    pub fn new(sink: SinkId, shape: Arc<Shape>) -> Self {
        Self {
            rows: Rows { sink, lane: LaneId::FIRST, shape, data: Vec::new(), marks: Vec::new() },
            column: 0,
            problem: None,
        }
    }

    #[inline(always)]
    pub fn cell(&mut self, cell: Cell<'_>) {
        let Rows { shape, data, .. } = &mut self.rows;
        if self.column == 0 {
            data.extend_from_slice(&(shape.columns.len() as i16 + i16::from(shape.tagged)).to_be_bytes());
        }
        if let Some(column) = shape.columns.get(self.column)
            && let Err(problem) = column.wire.encode(cell, data)
        {
            self.problem.get_or_insert(format!("column {}: {problem}", quote(&column.name)));
        }
        self.column += 1;
    }

    /// Ends a row. An error is a fault of `origin`, and the row is dropped.
    #[inline]
    pub fn end(&mut self, origin: Origin, task: &mut Task<'_>) -> Result<(), String> {
        self.close(origin, false, task)
    }

    /// Ends a row of an upsert as the deletion of its key. Give NULL for the other cells.
    pub fn end_as_deletion(&mut self, origin: Origin, task: &mut Task<'_>) -> Result<(), String> {
        self.close(origin, true, task)
    }

    /// Drops the cells of a row that was begun.
    pub fn abandon(&mut self) {
        self.rows.data.truncate(self.row_start());
        self.column = 0;
        self.problem = None;
    }

    /// Hands the ended rows to the task. Call it at the end.
    pub fn flush(&mut self, task: &mut Task<'_>) {
        if !self.rows.marks.is_empty() {
            let empty = Self::new(self.rows.sink, self.rows.shape.clone());
            task.write(Write::Rows(Rows { lane: task.lane, ..std::mem::replace(self, empty).rows }));
        }
    }

    fn row_start(&self) -> usize {
        self.rows.marks.last().map_or(0, |mark| mark.end as usize)
    }

    #[inline]
    fn close(&mut self, origin: Origin, deletes: bool, task: &mut Task<'_>) -> Result<(), String> {
        let (have, want) = (self.column, self.rows.shape.columns.len());
        if have != want || have == 0 {
            self.problem = Some(format!("the row has {have} values for {want} columns"));
        } else if self.rows.data.len() > 1 << 29 {
            self.problem = Some("the row is larger than 512 MiB".into());
        }
        if let Some(problem) = self.problem.take() {
            self.abandon();
            return Err(problem);
        }
        self.column = 0;
        if self.rows.shape.tagged {
            self.rows.data.extend_from_slice(&[0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0]);
        }
        task.hold(self.rows.data.len() - self.row_start() + size_of::<Mark>());
        self.rows.marks.push(Mark { end: self.rows.data.len() as u32, deletes, origin });
        if self.rows.data.len() >= PIECE_BYTES {
            self.flush(task);
            self.rows.data.reserve(PIECE_BYTES + PIECE_BYTES / 64);
        }
        Ok(())
    }
}
