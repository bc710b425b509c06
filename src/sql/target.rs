//! A sink's columns, and its table, topic or folder.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;

use super::files::Files;
use super::inputs::check_topic;
use super::output::{Output, Target, TopicLayout};
use super::planner::{Query, sql_type};
use super::{Compiler, Purpose};
use crate::config::{Mistake, Scope, SinkFormat, SinkTable, nearest};
use crate::sink::table::{ColumnSpec, Mode, TableName, TableSpec};
use crate::sink::{Sink, SinkKind, TableSink};

/// Postgres cuts longer names.
const MAX_NAME_BYTES: usize = 63;

/// A sink with its query's result.
pub(super) struct Draft<'a> {
    pub name: &'a str,
    pub table: &'a SinkTable,
    pub schema: SchemaRef,
}

/// How a query's rows relate to those before them.
pub(super) enum Changes {
    /// Each is new, unless the sink has a `key`.
    Rows,
    /// Each replaces the row of its group, which these columns tell, and a batch has at most one for a group.
    Groups { key: Vec<usize>, final_only: bool },
}

impl<'a> Draft<'a> {
    pub fn new(name: &'a str, table: &'a SinkTable, plan: &LogicalPlan) -> Result<Self, Mistake> {
        let mut fields: Vec<Field> = Vec::new();
        for (position, field) in plan.schema().fields().iter().enumerate() {
            let problem = match Query::column_name(field.name()) {
                None => format!("column {} of the result has no name; give it one with AS", position + 1),
                Some(column) if column.len() > MAX_NAME_BYTES => {
                    format!("the name {column} has more than {MAX_NAME_BYTES} bytes; give a shorter one with AS")
                }
                Some(column) if fields.iter().any(|field| field.name() == column) => {
                    format!("the result has two columns named {column}; rename one with AS")
                }
                Some(column) => {
                    fields.push(Field::clone(field).with_name(column).with_nullable(true));
                    continue;
                }
            };
            return Err(Mistake::new(&["sinks", name, "query"], problem));
        }
        let draft = Self { name, table, schema: Arc::new(Schema::new(fields)) };
        match draft.schema.fields().is_empty() {
            true => {
                Err(draft
                    .mistake("query", "the result has no columns; declare the source's `columns`, and select some"))
            }
            false => Ok(draft),
        }
    }

    pub fn mistake(&self, key: &str, problem: impl std::fmt::Display) -> Mistake {
        Mistake::new(&["sinks", self.name, key], problem)
    }

    /// The positions of the columns that one of the sink's keys lists.
    pub fn columns(&self, key: &str, names: &Option<Vec<String>>) -> Result<Option<Vec<usize>>, Mistake> {
        let Some(names) = names else { return Ok(None) };
        if names.is_empty() || names.iter().enumerate().any(|(at, name)| names[..at].contains(name)) {
            return Err(self.mistake(key, "list one or more columns, each once"));
        }
        let known: Vec<_> = self.schema.fields().iter().map(|field| field.name().as_str()).collect();
        let position = |name: &String| {
            let hint = nearest(name, known.iter().copied())
                .map_or(format!("it has {}", known.join(", ")), |likely| format!("did you mean {likely}?"));
            known
                .iter()
                .position(|known| known == name)
                .ok_or_else(|| self.mistake(key, format_args!("the query's result has no column {name}; {hint}")))
        };
        names.iter().map(position).collect::<Result<_, _>>().map(Some)
    }

    fn refuse(&self, keys: &[(&str, bool)], reason: &str) -> Result<(), Mistake> {
        keys.iter()
            .find(|(_, is_set)| *is_set)
            .map_or(Ok(()), |(key, _)| Err(self.mistake(key, format_args!("this is {reason}; remove it"))))
    }

    fn table_sink(&self, name: TableName, key: &[usize], changes: &Changes) -> Result<Arc<TableSink>, Mistake> {
        let names = |columns: &[usize]| columns.iter().map(|at| self.schema.field(*at).name().clone()).collect();
        let is_grouped = matches!(changes, Changes::Groups { .. });
        let mode = match self.columns("increment", &self.table.increment)? {
            Some(_) if self.table.scope != Scope::Batch || key.is_empty() => {
                return Err(self.mistake(
                    "increment",
                    "this adds up the results of batches, and so needs `key` and scope = \"batch\"",
                ));
            }
            Some(add) if add.iter().any(|at| key.contains(at) || !self.schema.field(*at).data_type().is_numeric()) => {
                return Err(self.mistake("increment", "list only numbers that are not in `key`"));
            }
            Some(add) => Mode::Increment { key: names(key), add: names(&add) },
            None if key.is_empty() && !is_grouped => Mode::Append,
            None => Mode::Upsert { key: names(key) },
        };
        let column = |field: &Arc<Field>| ColumnSpec { name: field.name().clone(), sql_type: sql_type(field) };
        Ok(TableSink::new(TableSpec {
            name,
            before_images: mode != Mode::Append && self.table.rewind.unwrap_or(is_grouped),
            mode,
            columns: Some(self.schema.fields().iter().map(column).collect()),
            distinct_keys: is_grouped,
            cumulative: false,
        }))
    }

    fn topic_layout(&self, topic: &str, key: &[usize]) -> Result<TopicLayout, Mistake> {
        check_topic(topic).map_err(|problem| self.mistake("topic", problem))?;
        let headers = self.columns("headers", &self.table.headers)?.unwrap_or_default();
        let format = self.table.format.unwrap_or(SinkFormat::Json);
        let mut value: Vec<_> = (0..self.schema.fields().len()).filter(|at| !headers.contains(at)).collect();
        if format != SinkFormat::Json && value.len() > 1 {
            value.retain(|at| !key.contains(at));
        }
        match format {
            SinkFormat::Csv | SinkFormat::Parquet => {
                Err(self.mistake("format", "a topic's format is json, text or bytes"))
            }
            SinkFormat::Text | SinkFormat::Bytes if value.len() != 1 => Err(self.mistake(
                "format",
                "this takes a message's value from one column; select exactly one beside those in `key` and `headers`",
            )),
            _ => Ok(TopicLayout { topic: topic.into(), format, value, headers }),
        }
    }

    fn file_format(&self, changes: &Changes) -> Result<SinkFormat, Mistake> {
        if matches!(changes, Changes::Groups { final_only: false, .. }) {
            return Err(self.mistake("path", "a file's rows cannot be updated; write to a table, use a window with emit = \"final\", or set scope = \"batch\""));
        }
        match self.table.format.unwrap_or(SinkFormat::Json) {
            SinkFormat::Bytes => Err(self.mistake("format", "a file's format is json, csv, text or parquet")),
            SinkFormat::Text if self.schema.fields().len() != 1 => {
                Err(self.mistake("format", "this writes one column as lines; select exactly one"))
            }
            format => Ok(format),
        }
    }
}

impl Compiler<'_> {
    /// Adds the sink to the graph. Add the operator for its files, if any, after those that write to it.
    pub(super) fn add_output(
        &mut self,
        draft: &Draft<'_>,
        changes: &Changes,
    ) -> Result<(Arc<Output>, Option<Files>), Mistake> {
        let Draft { name, table, .. } = *draft;
        let key = match changes {
            Changes::Rows => draft.columns("key", &table.key)?.unwrap_or_default(),
            Changes::Groups { key, .. } => key.clone(),
        };
        let for_tables = [("increment", table.increment.is_some()), ("rewind", table.rewind.is_some())];
        let in_preview = || TableName { schema: None, table: name.into() };
        let as_table = |sink: Arc<TableSink>| (SinkKind::Table(sink.clone()), Target::Table(sink));
        let mut file_format = None;
        let (kind, target) = match (&table.table, &table.topic, &table.path) {
            (Some(text), None, None) => {
                draft.refuse(
                    &[("format", table.format.is_some()), ("headers", table.headers.is_some())],
                    "not for a table",
                )?;
                let name: TableName = text.parse().map_err(|problem| draft.mistake("table", problem))?;
                if name.schema.as_deref() == Some("onceflow") {
                    return Err(draft.mistake("table", "the schema onceflow is the ledger's; write to another"));
                }
                as_table(draft.table_sink(
                    if self.purpose == Purpose::Run { name } else { in_preview() },
                    &key,
                    changes,
                )?)
            }
            (None, Some(topic), None) => {
                draft.refuse(&for_tables, "only for a table")?;
                let mut layout = draft.topic_layout(topic, &key)?;
                if self.purpose == Purpose::Preview {
                    layout.topic = super::preview_topic(name);
                }
                (SinkKind::Kafka { topic: layout.topic.clone() }, Target::Topic(layout))
            }
            (None, None, Some(directory)) => {
                draft.refuse(
                    &[for_tables[0], for_tables[1], ("key", table.key.is_some()), ("headers", table.headers.is_some())],
                    "not for files",
                )?;
                let format = draft.file_format(changes)?;
                match self.purpose {
                    Purpose::Preview => as_table(draft.table_sink(in_preview(), &key, changes)?),
                    Purpose::Run => {
                        file_format = Some(format);
                        (SinkKind::Files { directory: directory.clone() }, Target::Files(self.graph.add_port()))
                    }
                }
            }
            _ => return Err(Mistake::new(&["sinks", name], "give one of `table`, `topic` and `path`")),
        };
        let sink = self.graph.add_sink(Sink::new(name, kind));
        let files = match (&target, file_format) {
            (Target::Files(port), Some(format)) => Some(Files { name: name.into(), sink, port: *port, format }),
            _ => None,
        };
        Ok((Arc::new(Output { step: format!("sink {name}"), sink, schema: draft.schema.clone(), key, target }), files))
    }
}
