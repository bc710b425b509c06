//! Arrow arrays as the cells that sinks take.

use std::io::Write;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, StringArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Field, Float32Type, Float64Type, Int64Type, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};
use datafusion::common::Result;

use super::flow::convert;
use super::numeric;
use crate::Timestamp;
use crate::sink::table::Cell;

pub(super) struct Cells {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Bool(BooleanBuffer),
    Int(ScalarBuffer<i64>),
    Real(ScalarBuffer<f32>),
    Float(ScalarBuffer<f64>),
    Decimal(ScalarBuffer<i128>, i8),
    Text(StringArray),
    Json(StringArray),
    Bytes(BinaryArray),
    Instant(ScalarBuffer<i64>),
    Local(ScalarBuffer<i64>),
    Date(ScalarBuffer<i32>),
    Time(ScalarBuffer<i64>),
    List(OffsetBuffer<i32>, Box<Cells>),
}

impl Cells {
    /// `json` says that the array's text is JSON.
    pub fn new(array: &ArrayRef, json: bool) -> Result<Self> {
        use DataType::*;
        let integers = |via: &DataType| -> Result<_> {
            Ok(convert(&convert(array, via)?, &Int64)?.as_primitive::<Int64Type>().values().clone())
        };
        let micros = TimeUnit::Microsecond;
        let values = match array.data_type() {
            Boolean => Values::Bool(array.as_boolean().values().clone()),
            kind if kind.is_integer() => Values::Int(integers(&Int64)?),
            Float32 => Values::Real(array.as_primitive::<Float32Type>().values().clone()),
            Float16 | Float64 => {
                Values::Float(convert(array, &Float64)?.as_primitive::<Float64Type>().values().clone())
            }
            Decimal128(_, scale) => Values::Decimal(array.as_primitive::<Decimal128Type>().values().clone(), *scale),
            kind if kind.is_decimal() => Values::Json(numeric::texts(array)?),
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => {
                Values::Bytes(convert(array, &Binary)?.as_binary().clone())
            }
            Timestamp(_, Some(zone)) => Values::Instant(integers(&Timestamp(micros, Some(zone.clone())))?),
            Timestamp(_, None) => Values::Local(integers(&Timestamp(micros, None))?),
            Date32 | Date64 => Values::Date(convert(array, &Date32)?.as_primitive::<Date32Type>().values().clone()),
            Time32(_) | Time64(_) => Values::Time(integers(&Time64(micros))?),
            Duration(_) => Values::Text(
                integers(&Duration(micros))?
                    .iter()
                    .map(|micros| Some(interval(0, micros / DAY, micros % DAY)))
                    .collect(),
            ),
            Interval(_) => {
                let spans = convert(array, &Interval(IntervalUnit::MonthDayNano))?;
                let spans = spans.as_primitive::<IntervalMonthDayNanoType>().values().iter();
                Values::Text(
                    spans.map(|span| Some(interval(span.months, span.days.into(), span.nanoseconds / 1000))).collect(),
                )
            }
            Dictionary(_, values) => return Self::new(&convert(array, values)?, json),
            List(_) => Values::List(
                array.as_list::<i32>().offsets().clone(),
                Box::new(Self::new(array.as_list::<i32>().values(), json)?),
            ),
            LargeList(item) | FixedSizeList(item, _) => return Self::new(&convert(array, &List(item.clone()))?, json),
            Struct(fields) => {
                let field = |(field, array): (&std::sync::Arc<Field>, _)| {
                    Ok((field.name().clone(), Self::new(array, super::planner::tagged_as_json(field))?))
                };
                let fields = fields.iter().zip(array.as_struct().columns()).map(field).collect::<Result<Vec<_>>>()?;
                Values::Json(
                    (0..array.len())
                        .map(|row| Some(object(fields.iter().map(|(name, cells)| (name, cells.json(row))))))
                        .collect(),
                )
            }
            Map(..) => {
                let map = array.as_map();
                let (keys, values) = (Self::new(map.keys(), false)?, Self::new(map.values(), false)?);
                let entries = |ends: &[i32]| {
                    object((ends[0] as usize..ends[1] as usize).map(|at| (keys.text(at), values.json(at))))
                };
                Values::Json(map.offsets().windows(2).map(|ends| Some(entries(ends))).collect())
            }
            _ if json => Values::Json(convert(array, &Utf8)?.as_string().clone()),
            _ => Values::Text(convert(array, &Utf8)?.as_string().clone()),
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Lends one row's cell.
    #[inline]
    pub fn with(&self, row: usize, mut take: impl FnMut(Cell<'_>)) {
        match self.values {
            Values::List(..) => self.with_all(row..row + 1, &mut |cells| take(cells[0])),
            _ => take(self.scalar(row)),
        }
    }

    pub fn json(&self, row: usize) -> String {
        let mut json = String::new();
        self.with(row, |cell| json = cell.json());
        json
    }

    /// Postgres's text form.
    pub fn text(&self, row: usize) -> String {
        let mut text = String::new();
        self.with(row, |cell| text = cell.to_string());
        text
    }

    /// Appends a bytea's bytes, and the text of anything else.
    pub fn put_bytes(&self, row: usize, out: &mut Vec<u8>) {
        self.with(row, |cell| match cell {
            Cell::Bytes(bytes) => out.extend_from_slice(bytes),
            Cell::Text(text) => out.extend_from_slice(text.as_bytes()),
            _ => drop(write!(out, "{cell}")),
        });
    }

    fn put_json(&self, row: usize, out: &mut Vec<u8>) {
        self.with(row, |cell| match cell {
            Cell::Null => out.extend_from_slice(b"null"),
            Cell::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
            Cell::Text(text) => drop(serde_json::to_writer(&mut *out, text)),
            Cell::Bool(_) | Cell::Json(_) => drop(write!(out, "{cell}")),
            _ => out.extend_from_slice(cell.json().as_bytes()),
        });
    }

    fn with_all(&self, rows: Range<usize>, take: &mut dyn FnMut(&[Cell<'_>])) {
        let Values::List(offsets, items) = &self.values else {
            return take(&rows.map(|row| self.scalar(row)).collect::<Vec<_>>());
        };
        let first = offsets[rows.start] as usize;
        items.with_all(first..offsets[rows.end] as usize, &mut |items| {
            let list =
                |row: usize| Cell::List(&items[offsets[row] as usize - first..offsets[row + 1] as usize - first]);
            take(&rows.clone().map(|row| if self.is_null(row) { Cell::Null } else { list(row) }).collect::<Vec<_>>());
        });
    }

    #[inline(always)]
    fn scalar(&self, row: usize) -> Cell<'_> {
        if self.is_null(row) {
            return Cell::Null;
        }
        match &self.values {
            Values::Bool(values) => Cell::Bool(values.value(row)),
            Values::Int(values) => Cell::Int(values[row]),
            Values::Real(values) => Cell::Real(values[row]),
            Values::Float(values) => Cell::Float(values[row]),
            Values::Decimal(values, scale) => Cell::Decimal(values[row], *scale),
            Values::Text(values) => Cell::Text(values.value(row)),
            Values::Json(values) => Cell::Json(values.value(row)),
            Values::Bytes(values) => Cell::Bytes(values.value(row)),
            Values::Instant(values) => Cell::Instant(Timestamp::from_micros(values[row])),
            Values::Local(values) => Cell::Local(values[row]),
            Values::Date(values) => Cell::Date(values[row]),
            Values::Time(values) => Cell::Time(values[row]),
            Values::List(..) => unreachable!("lists are lent by with_all"),
        }
    }
}

const DAY: i64 = 86_400_000_000;

/// An ISO 8601 duration, which Postgres reads whatever its settings.
fn interval(months: i32, days: i64, micros: i64) -> String {
    let seconds = bigdecimal::BigDecimal::new(micros.into(), 6).normalized().to_plain_string();
    format!("P{months}M{days}DT{seconds}S")
}

/// Appends one row of named columns as a JSON object.
pub(super) fn put_object<'a>(columns: impl Iterator<Item = (&'a String, &'a Cells)>, row: usize, out: &mut Vec<u8>) {
    out.push(b'{');
    for (position, (name, cells)) in columns.enumerate() {
        out.extend((position > 0).then_some(b','));
        drop(serde_json::to_writer(&mut *out, name));
        out.push(b':');
        cells.put_json(row, out);
    }
    out.push(b'}');
}

/// A JSON object of names and the JSON of their values.
fn object(fields: impl Iterator<Item = (impl AsRef<str>, String)>) -> String {
    let fields: Vec<_> =
        fields.map(|(name, value)| format!("{}:{value}", serde_json::Value::from(name.as_ref()))).collect();
    format!("{{{}}}", fields.join(","))
}
