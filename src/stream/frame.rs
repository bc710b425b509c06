//! A batch's rows as columns, for CSV and Parquet.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray};
use indexmap::IndexMap;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde::Serialize;

use super::row::Cells;
use crate::sink::table::Cell;

#[derive(Clone)]
enum Value {
    Bool(bool),
    Int(i64),
    Float(f64),
    Bytes(Vec<u8>),
    Text(String),
}

impl Value {
    fn of(cell: Cell<'_>) -> Option<Self> {
        Some(match cell {
            Cell::Null => return None,
            Cell::Bool(value) => Self::Bool(value),
            Cell::Int(number) => Self::Int(number),
            Cell::Real(number) => Self::Float(number.into()),
            Cell::Float(number) => Self::Float(number),
            Cell::Bytes(bytes) => Self::Bytes(bytes.into()),
            Cell::List(_) => Self::Text(cell.json()),
            _ => Self::Text(cell.to_string()),
        })
    }

    fn text(&self) -> String {
        match self {
            Self::Bool(value) => value.to_string(),
            Self::Int(number) => number.to_string(),
            Self::Float(number) => Cell::Float(*number).to_string(),
            Self::Bytes(bytes) => Cell::Bytes(bytes).to_string(),
            Self::Text(text) => text.clone(),
        }
    }
}

/// A row that lacks a column has NULL there.
#[derive(Default)]
pub(super) struct Frame {
    cells: Cells,
    columns: IndexMap<String, Vec<Option<Value>>>,
    rows: usize,
}

impl Frame {
    pub fn add<T: Serialize>(&mut self, row: &T) -> Result<(), String> {
        self.cells.clear();
        self.cells.add(row)?;
        self.rows += 1;
        for (index, name) in self.cells.names.iter().enumerate() {
            let name = name.as_deref().map_or_else(|| format!("_{}", index + 1), String::from);
            let column = self.columns.entry(name.clone()).or_default();
            if column.len() == self.rows {
                return Err(format!("the row has two fields named {name:?}; rename one"));
            }
            column.resize(self.rows - 1, None);
            column.push(self.cells.with_cell(index, Value::of));
        }
        self.columns.values_mut().for_each(|column| column.resize(self.rows, None));
        Ok(())
    }

    pub fn into_csv(self) -> Result<Vec<u8>, String> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(self.columns.keys()).map_err(|error| error.to_string())?;
        for row in 0..self.rows {
            let fields = self.columns.values().map(|column| column[row].as_ref().map(Value::text).unwrap_or_default());
            writer.write_record(fields).map_err(|error| error.to_string())?;
        }
        writer.into_inner().map_err(|error| error.to_string())
    }

    pub fn into_parquet(self) -> Result<Vec<u8>, String> {
        let write = || {
            let batch = RecordBatch::try_from_iter_with_nullable(
                self.columns.iter().map(|(name, values)| (name, array(values), true)),
            )?;
            let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
            let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties))?;
            writer.write(&batch)?;
            writer.into_inner()
        };
        write().map_err(|error| format!("cannot write Parquet: {error}"))
    }
}

fn array(values: &[Option<Value>]) -> ArrayRef {
    macro_rules! if_all_are {
        ($($kind:ident($value:ident) => $array:ident($element:expr)),*) => {$(
            let elements = values.iter().map(|value| match value {
                Some(Value::$kind($value)) => Some(Some($element)),
                Some(_) => None,
                None => Some(None),
            });
            if let Some(elements) = elements.collect::<Option<Vec<_>>>() {
                return Arc::new($array::from(elements));
            }
        )*};
    }
    if_all_are!(
        Text(text) => StringArray(text.as_str()),
        Int(number) => Int64Array(*number),
        Float(number) => Float64Array(*number),
        Bool(value) => BooleanArray(*value),
        Bytes(bytes) => BinaryArray(bytes.as_slice())
    );
    Arc::new(values.iter().map(|value| value.as_ref().map(Value::text)).collect::<StringArray>())
}
