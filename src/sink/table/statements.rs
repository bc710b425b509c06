//! The SQL that writes a sink's rows. Values travel as one array for each column, so a statement's
//! text and its number of parameters do not depend on the number of rows.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgTypeInfo};
use sqlx::{Encode, Postgres, Type};

use super::{BATCH_COLUMN, Column, Mode, Row, Shape, TableName, Wire, quote};

/// One column's values as a binary array.
pub(super) struct Array {
    wire: Wire,
    bytes: Vec<u8>,
}

impl Type<Postgres> for Array {
    fn type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(Oid(Wire::Text.array_oid()))
    }
}

impl Encode<'_, Postgres> for &Array {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        buffer.extend_from_slice(&self.bytes);
        Ok(IsNull::No)
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(PgTypeInfo::with_oid(Oid(self.wire.array_oid())))
    }
}

/// Which of a key's columns are NULL, the first in the lowest bit. An index has at most 32 columns.
pub(super) type Nulls = u32;

/// The condition that the rows `t` and `k` have the same key. An index serves `=` and `IS NULL`, but not a choice of the two.
fn keys_match(key: &[String], nulls: Nulls) -> String {
    let same = |(name, at): (&String, u32)| match quote(name) {
        name if nulls >> at & 1 == 1 => format!("t.{name} IS NULL"),
        name => format!("t.{name} = k.{name}"),
    };
    if key.is_empty() { "true".into() } else { key.iter().zip(0..).map(same).collect::<Vec<_>>().join(" AND ") }
}

fn join<T>(items: impl IntoIterator<Item = T>, text: impl Fn(T) -> String) -> String {
    items.into_iter().map(text).collect::<Vec<_>>().join(", ")
}

/// The statements for rows of one shape.
pub(super) struct Statements<'a> {
    table: String,
    mode: &'a Mode,
    /// The shape's, and the batch's tag if it has one.
    columns: Vec<Column>,
}

impl<'a> Statements<'a> {
    pub fn new(table: &TableName, mode: &'a Mode, shape: &Shape) -> Self {
        let bigint = || "bigint".to_owned();
        let tag = Column { name: BATCH_COLUMN.into(), wire: Wire::Int8, base_type: bigint(), own_type: bigint() };
        Self {
            table: table.sql(),
            mode,
            columns: shape.columns.iter().cloned().chain(shape.tagged.then_some(tag)).collect(),
        }
    }

    pub fn arrays(&self, rows: &[Row<'_>]) -> Vec<Array> {
        let start = |column: &Column| {
            // One dimension, NULLs allowed, the elements' type, their number, and the first index.
            let header = [1, 1, column.wire.sent_as().0, rows.len() as u32, 1];
            Array { wire: column.wire, bytes: header.iter().flat_map(|word| word.to_be_bytes()).collect() }
        };
        let mut arrays: Vec<_> = self.columns.iter().map(start).collect();
        for row in rows {
            for (array, cell) in arrays.iter_mut().zip(row.cells()) {
                array.bytes.extend_from_slice(&cell.map_or(-1, |bytes| bytes.len() as i32).to_be_bytes());
                array.bytes.extend_from_slice(cell.unwrap_or_default());
            }
        }
        arrays
    }

    pub fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    /// Binary COPY does not say what types it sends, so a bigint would be read as a double if its
    /// column were changed to one. The condition is never evaluated, but it parses only while
    /// each column has the type that it was bound with.
    pub fn copy(&self) -> String {
        let table = &self.table;
        let same_type = |column: &Column| {
            format!(" OR ARRAY[(NULL::{table}).{}] = ARRAY[NULL::{}]", quote(&column.name), column.own_type)
        };
        let unchanged: String = self.columns.iter().map(same_type).collect();
        format!("COPY {table} ({}) FROM STDIN (FORMAT binary) WHERE true{unchanged}", self.quoted_names())
    }

    pub fn write(&self) -> String {
        let (table, insert, input) = (&self.table, self.insert(), self.input());
        match self.mode {
            Mode::Append => format!("{insert} {input}"),
            _ if self.mode.key().is_empty() => format!(
                "WITH k AS ({input}), updated AS (UPDATE {table} AS t SET {} FROM k RETURNING 1) \
                 {insert} SELECT * FROM k WHERE NOT EXISTS (SELECT FROM updated)",
                self.assignments("k")
            ),
            _ => format!("{insert} {input} {}", self.on_conflict()),
        }
    }

    /// For increments. Postgres checks a row's constraints before it looks for a conflict, so a plain
    /// upsert would refuse to add -5 to a balance of 10 that must not be negative.
    pub fn update_or_insert(&self, nulls: Nulls) -> String {
        format!(
            "WITH k AS (SELECT *, row_number() OVER () AS _place FROM ({}) AS input), \
                  updated AS (UPDATE {} AS t SET {} FROM k WHERE {} RETURNING k._place) \
             {} SELECT {} FROM k WHERE _place NOT IN (TABLE updated) {}",
            self.input(),
            self.table,
            self.assignments("k"),
            keys_match(self.mode.key(), nulls),
            self.insert(),
            self.quoted_names(),
            self.on_conflict(),
        )
    }

    pub fn delete(&self, nulls: Nulls) -> String {
        format!(
            "DELETE FROM {} AS t USING ({}) AS k WHERE {}",
            self.table,
            self.input(),
            keys_match(self.mode.key(), nulls)
        )
    }

    /// Yields one row of three JSON arrays: the stored rows with the input's keys, the keys that
    /// have no row, and an increment's input.
    pub fn before_images(&self, nulls: Nulls) -> String {
        let key = self.mode.key();
        format!(
            "SELECT json_agg(old.image) FILTER (WHERE old.image IS NOT NULL), \
                    json_agg((SELECT to_json(only_key.*) FROM (SELECT {}) AS only_key)) FILTER (WHERE old.image IS NULL), {} \
             FROM ({}) AS k LEFT JOIN LATERAL (SELECT to_json(t.*) AS image FROM {} AS t WHERE {} LIMIT 1) AS old ON true",
            join(key, |name| format!("k.{}", quote(name))),
            if self.mode.added().is_empty() { "NULL::json" } else { "json_agg(k.*)" },
            self.input(),
            self.table,
            keys_match(key, nulls),
        )
    }

    fn insert(&self) -> String {
        format!("INSERT INTO {} AS t ({}) OVERRIDING SYSTEM VALUE", self.table, self.quoted_names())
    }

    fn on_conflict(&self) -> String {
        let conflict = join(self.mode.key(), |name| quote(name));
        match self.assignments("excluded") {
            none if none.is_empty() => format!("ON CONFLICT ({conflict}) DO NOTHING"),
            assignments => format!("ON CONFLICT ({conflict}) DO UPDATE SET {assignments}"),
        }
    }

    /// Sets the stored row `t` from the row called `new`.
    fn assignments(&self, new: &str) -> String {
        let others = self.columns.iter().filter(|column| !self.mode.key().contains(&column.name));
        join(others, |column| match quote(&column.name) {
            name if self.mode.added().contains(&column.name) => {
                format!("{name} = coalesce(t.{name} + {new}.{name}, t.{name}, {new}.{name})")
            }
            name => format!("{name} = {new}.{name}"),
        })
    }

    fn quoted_names(&self) -> String {
        join(&self.columns, |column| quote(&column.name))
    }

    /// The arrays as rows. Casts name no length, so that assignment refuses what a cast would cut.
    fn input(&self) -> String {
        let numbered = || self.columns.iter().zip(1..);
        let arrays = join(numbered(), |(column, n)| format!("unnest(${n}::{}[]) AS c{n}", column.wire.sent_as().1));
        let (key, added) = (self.mode.key(), self.mode.added());
        let values = join(numbered(), |(column, n)| {
            let value = match self.mode {
                Mode::Increment { .. } if added.contains(&column.name) => format!("sum(c{n}::{})", column.base_type),
                Mode::Increment { .. } if !key.contains(&column.name) => {
                    format!("(array_agg(c{n} ORDER BY place DESC))[1]")
                }
                _ => format!("c{n}"),
            };
            format!("{value}::{} AS {}", column.base_type, quote(&column.name))
        });
        if !matches!(self.mode, Mode::Increment { .. }) {
            return format!("SELECT {values} FROM (SELECT {arrays}) AS u");
        }
        let groups = join(numbered().filter(|(column, _)| key.contains(&column.name)), |(column, n)| {
            format!("u.c{n}::{}", column.base_type)
        });
        let grouping = if groups.is_empty() { groups } else { format!("GROUP BY {groups} ORDER BY {groups}") };
        format!("SELECT {values} FROM (SELECT {arrays}, generate_subscripts($1, 1) AS place) AS u {grouping}")
    }
}
