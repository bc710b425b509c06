//! Where a query's rows go: a table, a topic or files.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::cells::{Cells, object};
use super::flow::batch_of;
use super::planner::tagged_as_json;
use super::source::{fail, held_bytes};
use crate::config::SinkFormat;
use crate::engine::{Origin, Port, SinkId, Task};
use crate::sink::table::{Cell, RowWriter};
use crate::sink::{Message, Messages, TableSink};

pub(super) struct Output {
    /// Names the sink in errors.
    pub step: String,
    pub sink: SinkId,
    /// The query's result, under the names that it is written with.
    pub schema: SchemaRef,
    /// The indexes of the key's columns.
    pub key: Vec<usize>,
    pub target: Target,
}

pub(super) enum Target {
    Table(Arc<TableSink>),
    Topic(TopicLayout),
    /// Takes `RecordBatch`es for [`super::files::Files`].
    Files(Port),
}

/// Which columns make which part of a message.
pub(super) struct TopicLayout {
    pub topic: String,
    pub format: SinkFormat,
    pub value: Vec<usize>,
    pub headers: Vec<usize>,
}

/// One task's rows for an output.
pub(super) struct Writer {
    output: Arc<Output>,
    rows: Option<RowWriter>,
    messages: Option<Messages>,
}

impl Writer {
    pub fn new(output: &Arc<Output>) -> Self {
        Self { output: output.clone(), rows: None, messages: None }
    }

    /// `origin` gives the record that is to blame if a row is refused.
    pub fn write(&mut self, columns: &[ArrayRef], origin: impl Fn(usize) -> Origin, task: &mut Task<'_>) {
        let rows = columns.first().map_or(0, |column| column.len());
        self.put(columns.iter().map(Some).collect(), rows, false, origin, task)
            .unwrap_or_else(|error| fail(task, &self.output.step, &error));
    }

    /// Deletes rows by their keys' columns. In a topic, these are tombstones.
    pub fn delete(&mut self, keys: &[ArrayRef], rows: usize, origin: impl Fn(usize) -> Origin, task: &mut Task<'_>) {
        let key = |column| self.output.key.iter().position(|key| *key == column).map(|at| &keys[at]);
        let columns = (0..self.output.schema.fields().len()).map(key).collect();
        self.put(columns, rows, true, origin, task).unwrap_or_else(|error| fail(task, &self.output.step, &error));
    }

    pub fn finish(self, task: &mut Task<'_>) {
        if let Some(mut rows) = self.rows {
            rows.flush(task);
        }
        if let Some(mut messages) = self.messages {
            messages.flush(task);
        }
    }

    fn put(
        &mut self,
        columns: Vec<Option<&ArrayRef>>,
        rows: usize,
        deletes: bool,
        origin: impl Fn(usize) -> Origin,
        task: &mut Task<'_>,
    ) -> Result<()> {
        let output = &*self.output;
        let cells = || {
            let typed = columns.iter().zip(output.schema.fields());
            typed
                .map(|(column, field)| column.map(|column| Cells::new(column, tagged_as_json(field))).transpose())
                .collect::<Result<Vec<_>>>()
        };
        match &output.target {
            _ if rows == 0 => {}
            Target::Table(table) => {
                let shape = || table.declared_shape().expect("a query declares its columns");
                let (writer, columns) =
                    (self.rows.get_or_insert_with(|| RowWriter::new(output.sink, shape())), cells()?);
                for row in 0..rows {
                    for column in &columns {
                        match column {
                            Some(column) => column.with(row, |cell| writer.cell(cell)),
                            None => writer.cell(Cell::Null),
                        }
                    }
                    let ended =
                        if deletes { writer.end_as_deletion(origin(row), task) } else { writer.end(origin(row), task) };
                    ended.unwrap_or_else(|problem| task.fault(origin(row), &output.step, problem));
                }
            }
            Target::Topic(layout) => {
                let (messages, columns) =
                    (self.messages.get_or_insert_with(|| Messages::new(output.sink, &layout.topic)), cells()?);
                for row in 0..rows {
                    let name = |at: &usize| output.schema.field(*at).name();
                    let bytes = |at: &usize| columns[*at].as_ref().and_then(|column| column.bytes(row));
                    let json = |at: &[usize]| {
                        object(at.iter().filter_map(|at| Some((name(at), columns[*at].as_ref()?.json(row)))))
                            .into_bytes()
                    };
                    let key = match &output.key[..] {
                        [] => None,
                        [only] => bytes(only),
                        several => Some(json(several)),
                    };
                    let value = match layout.format {
                        _ if deletes => None,
                        SinkFormat::Json => Some(json(&layout.value)),
                        _ => bytes(&layout.value[0]),
                    };
                    let headers = layout
                        .headers
                        .iter()
                        .filter(|_| !deletes)
                        .map(|at| (name(at).clone().into_bytes(), bytes(at)))
                        .collect();
                    let message =
                        Message { key: key.as_deref(), value: value.as_deref(), headers, ..Message::default() };
                    messages
                        .push(&message, task)
                        .unwrap_or_else(|problem| task.fault(origin(row), &output.step, problem));
                }
            }
            // Only sinks that never delete may write files.
            Target::Files(port) => {
                let batch: RecordBatch =
                    batch_of(&output.schema, columns.iter().flatten().map(|column| (*column).clone()).collect(), rows)?;
                task.hold(held_bytes(&batch));
                task.deposit(*port, batch);
            }
        }
        Ok(())
    }
}
