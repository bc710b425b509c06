//! Where a query's rows go: a table, a topic or files.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::cells::{Cells, put_object};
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
                let name = |at: usize| output.schema.field(at).name();
                // Fills `out` with one column's bytes or with an object of several, and says whether that is not NULL.
                let encode = |chosen: &[usize], as_object: bool, row: usize, out: &mut Vec<u8>| {
                    out.clear();
                    let mut chosen = chosen.iter().filter_map(|at| Some((name(*at), columns[*at].as_ref()?)));
                    if as_object {
                        put_object(chosen, row, out);
                        return true;
                    }
                    let only = chosen.next().filter(|(_, cells)| !cells.is_null(row));
                    only.inspect(|(_, cells)| cells.put_bytes(row, out)).is_some()
                };
                let (mut key, mut value) = (Vec::new(), Vec::new());
                for row in 0..rows {
                    let has_key = encode(&output.key, output.key.len() > 1, row, &mut key);
                    let has_value =
                        !deletes && encode(&layout.value, layout.format == SinkFormat::Json, row, &mut value);
                    let header = |at: &usize| {
                        let mut bytes = Vec::new();
                        (name(*at).clone().into_bytes(), encode(&[*at], false, row, &mut bytes).then_some(bytes))
                    };
                    let message = Message {
                        key: has_key.then_some(&key[..]),
                        value: has_value.then_some(&value[..]),
                        headers: layout.headers.iter().filter(|_| !deletes).map(header).collect(),
                        ..Message::default()
                    };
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
