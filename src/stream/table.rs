//! Postgres tables as outputs.

use std::sync::{Arc, OnceLock};

use serde::Serialize;

use super::machine::attempt;
use super::row::{Cells, Name};
use super::{Meta, Push, Step, Stream};
use crate::Error;
use crate::engine::{SinkId, Task};
use crate::sink::table::{Cell, ColumnSpec, Mode, RowWriter, Shape, TableName, TableSpec};
use crate::sink::{SinkKind, TableSink};

/// A table to write to, exactly once. Its name is spelled as in SQL: `orders`, `sales.orders` or
/// `"Sales"."Order"`.
///
/// A row is any serde value, and the column's type decides how each cell is converted.
/// - A struct's or map's fields go to the columns of their names.
/// - A tuple is flattened. Its parts that have no name fill the other columns in the order that
///   they were declared, or the key's columns if none were.
/// - A list becomes an array, and anything else with parts becomes JSON.
///
/// ```
/// use onceflow::Table;
///
/// // For rows like ("ann", 1200). The table is created if it is missing.
/// let spend = Table::upsert("spend", ["customer"]).column("customer", "text").column("cents", "bigint");
/// // For a struct, and a table that exists.
/// let orders = Table::append("sales.orders");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Table {
    name: String,
    mode: Mode,
    columns: Vec<(String, Option<String>)>,
    before_images: bool,
}

impl Table {
    /// Adds each row.
    pub fn append(name: impl Into<String>) -> Self {
        Self { name: name.into(), mode: Mode::Append, columns: Vec::new(), before_images: false }
    }

    /// Adds each row, or replaces the one with the same `key`. A key's last row wins.
    pub fn upsert(name: impl Into<String>, key: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { mode: Mode::Upsert { key: strings(key) }, ..Self::append(name) }
    }

    /// Like [`upsert`](Self::upsert), but Postgres adds the columns in `add` to the stored row's.
    pub fn increment(
        name: impl Into<String>,
        key: impl IntoIterator<Item: Into<String>>,
        add: impl IntoIterator<Item: Into<String>>,
    ) -> Self {
        Self { mode: Mode::Increment { key: strings(key), add: strings(add) }, ..Self::append(name) }
    }

    /// Declares a column with its Postgres type. If all have a type, a missing table is created.
    pub fn column(mut self, name: impl Into<String>, sql_type: impl Into<String>) -> Self {
        self.columns.push((name.into(), Some(sql_type.into())));
        self
    }

    /// Declares columns of a table that exists.
    pub fn columns(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.columns.extend(names.into_iter().map(|name| (name.into(), None)));
        self
    }

    /// Keeps the rows that each batch replaces for as long as the job's history, so that `rewind`
    /// can put them back.
    pub fn before_images(self) -> Self {
        Self { before_images: true, ..self }
    }

    fn spec(&self) -> Result<TableSpec, String> {
        let name: TableName = self.name.parse()?;
        let is_declared = |name: &&String| self.columns.is_empty() || self.columns.iter().any(|(own, _)| own == *name);
        if self.mode != Mode::Append && self.mode.key().is_empty() {
            return Err("the key has no column; name one".into());
        }
        if let Some(name) = self.mode.key().iter().chain(self.mode.added()).find(|name| !is_declared(name)) {
            return Err(format!("the column {name:?} is not among those declared; declare it"));
        }
        if let Some(name) = self.mode.added().iter().find(|name| self.mode.key().contains(name)) {
            return Err(format!("the column {name:?} is in the key, and so cannot be added up"));
        }
        let typed = |(name, sql_type): &(String, Option<String>)| {
            Some(ColumnSpec { name: name.clone(), sql_type: sql_type.clone()? })
        };
        let columns = self.columns.iter().map(typed).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty());
        Ok(TableSpec {
            name,
            mode: self.mode.clone(),
            columns,
            before_images: self.before_images,
            distinct_keys: false,
            cumulative: false,
        })
    }
}

fn strings(names: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl<T: Send + 'static> Stream<T> {
    /// Writes each item as a row, in the batch's transaction.
    pub fn to_postgres(self, table: Table)
    where
        T: Serialize,
    {
        self.write_rows(table, |row, cells| cells.add(row).map(|()| RowKind::default()));
    }

    fn write_rows(
        &self,
        table: Table,
        cut: impl Fn(&T, &mut Cells) -> Result<RowKind, String> + Send + Sync + Copy + 'static,
    ) {
        let step = Step::named("to_postgres", &table.name);
        let spec = match table.spec() {
            Ok(spec) => TableSpec { cumulative: self.lineage.cumulative, ..spec },
            Err(problem) => return self.mistake(&step, problem),
        };
        if let Mode::Upsert { key } = &table.mode {
            let promised = &self.lineage.promised_columns;
            self.needs_whole_keys(&step, !promised.is_empty() && promised.iter().all(|column| key.contains(column)));
        }
        let (name, sink) = (spec.name.to_string(), TableSink::new(spec));
        let id = self.builder.edit(|draft| draft.add_sink(name, SinkKind::Table(sink.clone())));
        let declared = table.columns.into_iter().map(|(name, _)| name).collect();
        let target = Arc::new(Target { step, id, sink, declared, shape: OnceLock::new() });
        self.attach(move |_| Writing {
            target: target.clone(),
            cut,
            cells: Cells::default(),
            placed: None,
            writer: None,
        });
    }
}

impl<K: Serialize + Send + 'static, V: Serialize + Send + 'static> Stream<(K, Option<V>)> {
    /// Upserts each key's value, or deletes the key's row for `None`. The key fills the table's
    /// key columns, and the value the others, which must be declared.
    pub fn to_postgres_or_delete(self, table: Table) {
        if !matches!(table.mode, Mode::Upsert { .. }) || table.columns.is_empty() {
            let step = Step::named("to_postgres_or_delete", &table.name);
            return self.mistake(&step, "it needs a Table::upsert whose columns are declared");
        }
        self.write_rows(table, |(key, value), cells| {
            cells.add(key)?;
            let kind = RowKind { key_cells: cells.names.len(), deletes: value.is_none() };
            value.iter().try_for_each(|value| cells.add(value)).map(|()| kind)
        });
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Default)]
struct RowKind {
    /// How many of the first cells are known to be the key.
    key_cells: usize,
    deletes: bool,
}

struct Target {
    step: Step,
    id: SinkId,
    sink: Arc<TableSink>,
    declared: Vec<String>,
    /// Fixed by the declared columns, or else by the first row.
    shape: OnceLock<Arc<Shape>>,
}

impl Target {
    fn shape(&self, names: &[Name]) -> Result<&Arc<Shape>, String> {
        if let Some(shape) = self.shape.get() {
            return Ok(shape);
        }
        let mut columns: Vec<&str> = self.declared.iter().map(String::as_str).collect();
        if columns.is_empty() {
            let is_named = |column: &&String| names.iter().flatten().any(|name| name == *column);
            let mut key = self.sink.spec.mode.key().iter().filter(|column| !is_named(column)).map(String::as_str);
            let named = names.iter().map(|name| name.as_deref().or_else(|| key.next())).collect::<Option<_>>();
            columns =
                named.ok_or("the rows have values without a name; use a struct, or declare the table's columns")?;
        }
        let shape = self.sink.shape_for(&columns)?;
        Ok(self.shape.get_or_init(|| shape))
    }

    /// For each column, which cell it gets.
    fn place(&self, names: &[Name], kind: RowKind) -> Result<Vec<Option<usize>>, String> {
        let shape = self.shape(names)?;
        let mut places = vec![None; shape.columns.len()];
        let all: Vec<_> = (0..places.len()).collect();
        let listed = || shape.columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", ");
        let groups = [(0..kind.key_cells, &shape.key), (kind.key_cells..names.len(), &all)];
        for (cells, columns) in groups.into_iter().filter(|(cells, _)| !cells.is_empty()) {
            for (cell, name) in cells.clone().filter_map(|cell| Some((cell, names[cell].as_ref()?))) {
                let column = columns.iter().find(|&&column| shape.columns[column].name == *name).ok_or_else(|| {
                    format!("the field {name:?} is none of the columns ({}); declare it, or leave it out", listed())
                })?;
                // A value may repeat its key.
                if *places[*column].get_or_insert(cell) != cell && places[*column] >= Some(kind.key_cells) {
                    return Err(format!("the row has two fields named {name:?}; rename one"));
                }
            }
            let unnamed: Vec<_> = cells.filter(|&cell| names[cell].is_none()).collect();
            let free: Vec<_> = columns.iter().filter(|&&column| places[column].is_none()).collect();
            if unnamed.len() != free.len() && (!unnamed.is_empty() || self.declared.is_empty()) {
                let count = names.len();
                return Err(format!(
                    "a row has {count} values for the columns ({}); declare one column for each",
                    listed()
                ));
            }
            free.into_iter().zip(unnamed).for_each(|(&column, cell)| places[column] = Some(cell));
        }
        match shape.key.iter().find(|&&column| places[column].is_none()) {
            Some(&column) => Err(format!("a row has no value for the key's column {:?}", shape.columns[column].name)),
            None => Ok(places),
        }
    }
}

/// Where the cells of rows like the last one go.
struct Placed {
    names: Vec<Name>,
    kind: RowKind,
    places: Vec<Option<usize>>,
}

struct Writing<F> {
    target: Arc<Target>,
    cut: F,
    cells: Cells,
    placed: Option<Placed>,
    writer: Option<RowWriter>,
}

impl<T, F: Fn(&T, &mut Cells) -> Result<RowKind, String>> Push<T> for Writing<F> {
    fn push(&mut self, row: T, meta: &Meta, task: &mut Task<'_>) {
        let Self { target, cut, cells, placed, writer } = self;
        cells.clear();
        let Some(kind) = attempt(meta.origin, &target.step, task, || cut(&row, cells)) else { return };
        let places = match placed {
            Some(placed) if placed.kind == kind && placed.names == cells.names => &placed.places,
            _ => match target.place(&cells.names, kind) {
                Ok(places) => &placed.insert(Placed { names: cells.names.clone(), kind, places }).places,
                Err(problem) => return task.fail(Error::failed(format!("{}: {problem}", target.step))),
            },
        };
        let open = || RowWriter::new(target.id, target.shape.get().expect("placing a row fixes the shape").clone());
        let writer = writer.get_or_insert_with(open);
        for place in places {
            match place {
                Some(cell) => cells.with_cell(*cell, |cell| writer.cell(cell)),
                None => writer.cell(Cell::Null),
            }
        }
        let ended =
            if kind.deletes { writer.end_as_deletion(meta.origin, task) } else { writer.end(meta.origin, task) };
        if let Err(problem) = ended {
            task.fault(meta.origin, &target.step, problem);
        }
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        if let Some(mut writer) = self.writer {
            writer.flush(task);
        }
    }
}
