//! Postgres tables as sinks.
//!
//! Workers encode rows in the form that Postgres takes, so the commit only sends bytes. The table's
//! column types decide the encoding, which is why a sink is bound to the catalog before it is used.

mod catalog;
mod cell;
mod copies;
mod name;
mod rows;
mod statements;
mod undo;
mod wire;
mod writer;

use std::sync::{Arc, OnceLock};

pub(crate) use catalog::{Missing, bind_table};
pub(crate) use cell::Cell;
pub(crate) use copies::bind_copies;
pub(crate) use name::{TableName, quote};
pub(crate) use rows::{Row, RowWriter, Rows};
pub(crate) use undo::{Undo, attributes_of};
pub(crate) use wire::Wire;
pub(crate) use writer::{Attempt, TableWriter, WriteError};

/// The column that says which batch appended a row.
pub(crate) const BATCH_COLUMN: &str = "_batch";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Mode {
    Append,
    /// For each key, the last row or deletion wins.
    Upsert {
        key: Vec<String>,
    },
    /// Postgres adds the columns in `add` to the stored row's. For the others, the last row wins.
    Increment {
        key: Vec<String>,
        add: Vec<String>,
    },
}

impl Mode {
    pub fn key(&self) -> &[String] {
        match self {
            Self::Append => &[],
            Self::Upsert { key } | Self::Increment { key, .. } => key,
        }
    }

    pub fn added(&self) -> &[String] {
        match self {
            Self::Increment { add, .. } => add,
            _ => &[],
        }
    }
}

/// A column that a sink writes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ColumnSpec {
    pub name: String,
    /// As Postgres spells it. A missing table gets this type; an existing one must be able to take it.
    pub sql_type: String,
}

#[derive(Debug, Clone)]
pub(crate) struct TableSpec {
    pub name: TableName,
    pub mode: Mode,
    /// Without them the table must exist, and the columns are named by [`TableSink::shape_for`].
    pub columns: Option<Vec<ColumnSpec>>,
    /// Whether upserts store the rows that they replace, so that `rewind` can put them back.
    pub before_images: bool,
    /// Whether it is certain that a batch has at most one row or deletion for a key, as with an
    /// aggregate's. It saves looking for repeats.
    pub distinct_keys: bool,
    /// Whether a record's row depends on the records before it, as a running total does.
    pub cumulative: bool,
}

/// A column as it is written.
#[derive(Debug, Clone)]
pub(crate) struct Column {
    pub name: String,
    pub wire: Wire,
    /// The type, without length or precision, to which values are cast.
    pub base_type: String,
    /// Differs from `base_type` if it is a domain.
    pub own_type: String,
}

/// The columns of a sink's rows, in the order of their cells.
#[derive(Debug)]
pub(crate) struct Shape {
    pub columns: Vec<Column>,
    /// The indexes of the key's columns.
    pub key: Vec<usize>,
    /// Whether each row ends with [`BATCH_COLUMN`], which the commit fills in.
    pub tagged: bool,
}

/// What the catalog says of a table.
#[derive(Debug, Default)]
pub(crate) struct Binding {
    /// The columns that can be written, or `None` for a table in memory, which takes any as JSON.
    pub columns: Option<Vec<Column>>,
    /// The columns that refuse NULL and have no default.
    pub required: Vec<String>,
    pub tagged: bool,
    /// False where COPY is refused or would bypass rules.
    pub can_copy: bool,
    /// Whether the key's unique index takes two NULLs for equal.
    pub null_keys: bool,
    /// Whether it has a CHECK constraint, or a column of a domain.
    pub has_checks: bool,
    /// Whether it has a constraint that is checked only as the transaction ends.
    pub defers: bool,
    /// Whether rows are only appended, and nothing lets one transaction's rows wait for or depend on another's.
    pub appends_independently: bool,
    /// How many tables its foreign keys lead to, directly or not. A table has more than those it refers to.
    pub ancestors: i64,
}

impl Binding {
    pub fn in_memory() -> Self {
        Self { null_keys: true, ..Self::default() }
    }
}

#[derive(Debug)]
pub(crate) struct TableSink {
    pub spec: TableSpec,
    binding: OnceLock<Binding>,
    declared: OnceLock<Arc<Shape>>,
}

impl TableSink {
    pub fn new(spec: TableSpec) -> Arc<Self> {
        Arc::new(Self { spec, binding: OnceLock::new(), declared: OnceLock::new() })
    }

    /// Called before the first batch. The first binding stands.
    pub fn bind(&self, binding: Binding) -> Result<(), String> {
        self.binding.get_or_init(|| binding);
        if let Some(columns) = &self.spec.columns {
            let shape = self.shape_for(&columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>())?;
            self.declared.get_or_init(|| shape);
        }
        Ok(())
    }

    pub fn binding(&self) -> &Binding {
        self.binding.get().expect("sinks are bound before the first batch")
    }

    /// The shape of the spec's columns, if it has any. For use within a batch.
    pub fn declared_shape(&self) -> Option<Arc<Shape>> {
        self.declared.get().cloned()
    }

    /// The shape of rows with these columns. For use within a batch; an error should stop the job.
    pub fn shape_for(&self, names: &[&str]) -> Result<Arc<Shape>, String> {
        let (table, binding) = (&self.spec.name, self.binding());
        let column = |name: &&str| {
            let Some(columns) = &binding.columns else {
                let name = (*name).into();
                return Ok(Column { name, wire: Wire::Memory, base_type: String::new(), own_type: String::new() });
            };
            columns.iter().find(|column| column.name == *name).cloned().ok_or_else(|| {
                let known = columns.iter().map(|column| quote(&column.name)).collect::<Vec<_>>().join(", ");
                format!(
                    "table {table} has no column {} that can be written (apart from generated ones, it has {known}); \
                     add the column, or leave it out of the rows",
                    quote(name)
                )
            })
        };
        let columns = names.iter().map(column).collect::<Result<Vec<_>, _>>()?;
        if let Some((_, name)) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
            return Err(format!("the rows for table {table} have two columns named {}; rename one", quote(name)));
        }
        if let Some(name) = binding.required.iter().find(|name| !names.contains(&name.as_str())) {
            return Err(format!(
                "column {} of table {table} is NOT NULL and has no default; write it, or give it a default",
                quote(name)
            ));
        }
        let index = |name: &String| {
            let missing = || {
                format!("the rows for table {table} have no column {}, which its key or increment names", quote(name))
            };
            names.iter().position(|have| have == name).ok_or_else(missing)
        };
        self.spec.mode.added().iter().try_for_each(|name| index(name).map(drop))?;
        let key = self.spec.mode.key().iter().map(index).collect::<Result<_, _>>()?;
        Ok(Arc::new(Shape { columns, key, tagged: binding.tagged && !names.contains(&BATCH_COLUMN) }))
    }
}
