//! Arrow columns under construction. Unlike Arrow's own builders, they can take back a half-written row.

use std::mem::{replace, take};
use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, ListArray, NullBufferBuilder, PrimitiveArray, StringArray,
    StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    Time64MicrosecondType, TimestampMicrosecondType,
};

use super::convert::{self, Dialect};
use super::time::TimeRules;
use super::{Column, ColumnType, Datum, json};

/// The values of one column so far.
pub(super) struct Builder {
    kind: ColumnType,
    time: TimeRules,
    values: Values,
    nulls: NullBufferBuilder,
}

enum Values {
    Bool(Vec<bool>),
    I16(Vec<i16>),
    I32(Vec<i32>),
    I64(Vec<i64>),
    I128(Vec<i128>),
    F32(Vec<f32>),
    F64(Vec<f64>),
    Bytes(Ends, Vec<u8>),
    List(Ends, Box<Builder>),
    Record(Vec<Member>),
}

struct Member {
    name: String,
    path: Vec<String>,
    builder: Builder,
}

/// Arrow's offsets: a zero, and then where each value ends.
struct Ends(Vec<i32>);

impl Ends {
    #[inline]
    fn push(&mut self, end: usize) -> Result<(), Refusal> {
        self.0.push(end.try_into().map_err(|_| Refusal::Full)?);
        Ok(())
    }

    /// Keeps `rows` values, and says where the last of them ends.
    fn truncate(&mut self, rows: usize) -> usize {
        self.0.truncate(rows + 1);
        self.0[rows] as usize
    }

    fn finish(&mut self) -> OffsetBuffer<i32> {
        let ends = renew(&mut self.0);
        self.0.push(0);
        OffsetBuffer::new(ends.into())
    }
}

/// Why a value was not appended.
pub(super) enum Refusal {
    Value(String),
    /// The column holds 2 GiB, which is no fault of this record.
    Full,
}

impl Refusal {
    fn within(self, part: impl FnOnce() -> String) -> Self {
        match self {
            Self::Value(reason) => Self::Value(format!("{}: {reason}", part())),
            Self::Full => Self::Full,
        }
    }
}

impl Builder {
    pub(super) fn new(column: &Column) -> Self {
        Self::of(column.kind(), &column.time)
    }

    fn of(kind: &ColumnType, time: &TimeRules) -> Self {
        use ColumnType as T;
        let values = match kind {
            T::Boolean => Values::Bool(Vec::new()),
            T::SmallInt => Values::I16(Vec::new()),
            T::Int | T::Date => Values::I32(Vec::new()),
            T::BigInt | T::Time | T::Timestamp | T::TimestampTz => Values::I64(Vec::new()),
            T::Numeric { .. } => Values::I128(Vec::new()),
            T::Real => Values::F32(Vec::new()),
            T::Double => Values::F64(Vec::new()),
            T::Text | T::Varchar(_) | T::Bytea | T::Uuid | T::Json | T::Jsonb => {
                Values::Bytes(Ends(vec![0]), Vec::new())
            }
            T::Array(item) => Values::List(Ends(vec![0]), Box::new(Self::of(item, time))),
            T::Record(fields) => {
                let member = |(name, field): (&str, &Column)| Member {
                    name: name.to_owned(),
                    path: field.steps(name),
                    builder: Self::new(field),
                };
                Values::Record(fields.iter().map(member).collect())
            }
        };
        Self { kind: kind.clone(), time: time.clone(), values, nulls: NullBufferBuilder::new(0) }
    }

    /// Appends a whole number, if that takes no conversion.
    #[inline]
    pub(super) fn try_int(&mut self, number: i64) -> bool {
        match (&mut self.values, &self.kind) {
            (Values::I64(values), ColumnType::BigInt) => values.push(number),
            (Values::I32(values), ColumnType::Int) if i32::try_from(number).is_ok() => values.push(number as i32),
            _ => return false,
        }
        self.nulls.append_non_null();
        true
    }

    /// Appends UTF-8 that is known to hold no NUL, if that takes no conversion.
    #[inline]
    pub(super) fn try_text(&mut self, text: &[u8]) -> bool {
        let (Values::Bytes(ends, bytes), ColumnType::Text) = (&mut self.values, &self.kind) else {
            return false;
        };
        if ends.push(bytes.len() + text.len()).is_err() {
            return false;
        }
        bytes.extend_from_slice(text);
        self.nulls.append_non_null();
        true
    }

    /// Converts and appends a value. After a refusal the caller must [`truncate`](Self::truncate).
    pub(super) fn push(&mut self, datum: &Datum<'_>, dialect: Dialect) -> Result<(), Refusal> {
        use ColumnType as T;
        if matches!(datum, Datum::Null) {
            self.push_null();
            return Ok(());
        }
        let kind = &self.kind;
        let refuse = |reason: &str| Refusal::Value(format!("cannot read {} as {kind}: {reason}", datum.describe()));
        match (&mut self.values, kind) {
            (Values::Bool(values), _) => values.push(convert::boolean(datum).map_err(refuse)?),
            (Values::I16(values), _) => values.push(convert::integer(datum).map_err(refuse)?),
            (Values::I32(values), T::Date) => values.push(self.time.date(datum).map_err(refuse)?),
            (Values::I32(values), _) => values.push(convert::integer(datum).map_err(refuse)?),
            (Values::I64(values), T::TimestampTz) => values.push(self.time.timestamptz(datum).map_err(refuse)?),
            (Values::I64(values), T::Timestamp) => values.push(self.time.timestamp(datum).map_err(refuse)?),
            (Values::I64(values), T::Time) => values.push(self.time.time(datum).map_err(refuse)?),
            (Values::I64(values), _) => values.push(convert::integer(datum).map_err(refuse)?),
            (Values::I128(values), T::Numeric { precision, scale }) => {
                values.push(convert::decimal(datum, *precision, *scale).map_err(refuse)?)
            }
            (Values::I128(_), _) => unreachable!("only numeric is held in 128 bits"),
            (Values::F32(values), _) => values.push(convert::float(datum).map_err(refuse)?),
            (Values::F64(values), _) => values.push(convert::double(datum).map_err(refuse)?),
            (Values::Bytes(ends, bytes), _) => {
                append_bytes(kind, datum, dialect, bytes).map_err(refuse)?;
                ends.push(bytes.len())?;
            }
            (Values::List(..) | Values::Record(_), _) if datum.as_text().is_some() => {
                return match json::parse(&datum.to_text(), dialect.max_depth) {
                    Ok(parsed @ (Datum::List(_) | Datum::Record(_))) => {
                        self.push(&parsed, Dialect { quotes_json: false, ..dialect })
                    }
                    _ => Err(refuse("expected a JSON array or object")),
                };
            }
            (Values::List(ends, builder), _) => {
                let Datum::List(items) = datum else {
                    return Err(refuse("expected an array"));
                };
                for (index, item) in items.iter().enumerate() {
                    builder
                        .push(item, dialect)
                        .map_err(|refusal| refusal.within(|| format!("element {}", index + 1)))?;
                }
                ends.push(builder.nulls.len())?;
            }
            (Values::Record(members), _) => {
                for Member { name, path, builder } in members {
                    let pushed =
                        datum.find(path).map_err(Refusal::Value).and_then(|field| builder.push(field, dialect));
                    pushed.map_err(|refusal| refusal.within(|| format!("field {name:?}")))?;
                }
            }
        }
        self.nulls.append_non_null();
        Ok(())
    }

    pub(super) fn push_null(&mut self) {
        match &mut self.values {
            Values::Bool(values) => values.push(false),
            Values::I16(values) => values.push(0),
            Values::I32(values) => values.push(0),
            Values::I64(values) => values.push(0),
            Values::I128(values) => values.push(0),
            Values::F32(values) => values.push(0.0),
            Values::F64(values) => values.push(0.0),
            Values::Bytes(Ends(ends), _) | Values::List(Ends(ends), _) => ends.push(ends[ends.len() - 1]),
            Values::Record(members) => members.iter_mut().for_each(|member| member.builder.push_null()),
        }
        self.nulls.append_null();
    }

    /// Forgets everything after the first `rows` values.
    pub(super) fn truncate(&mut self, rows: usize) {
        match &mut self.values {
            Values::Bool(values) => values.truncate(rows),
            Values::I16(values) => values.truncate(rows),
            Values::I32(values) => values.truncate(rows),
            Values::I64(values) => values.truncate(rows),
            Values::I128(values) => values.truncate(rows),
            Values::F32(values) => values.truncate(rows),
            Values::F64(values) => values.truncate(rows),
            Values::Bytes(ends, bytes) => bytes.truncate(ends.truncate(rows)),
            Values::List(ends, builder) => builder.truncate(ends.truncate(rows)),
            Values::Record(members) => members.iter_mut().for_each(|member| member.builder.truncate(rows)),
        }
        self.nulls.truncate(rows);
    }

    /// Hands over the values, and starts afresh.
    pub(super) fn finish(&mut self) -> ArrayRef {
        let nulls = self.nulls.finish().filter(|nulls| nulls.null_count() > 0);
        let data_type = self.kind.arrow_type();
        match (&mut self.values, &data_type) {
            (Values::Bool(values), _) => Arc::new(BooleanArray::new(take(values).into(), nulls)),
            (Values::I16(values), _) => primitive::<Int16Type>(values, nulls, data_type),
            (Values::I32(values), DataType::Date32) => primitive::<Date32Type>(values, nulls, data_type),
            (Values::I32(values), _) => primitive::<Int32Type>(values, nulls, data_type),
            (Values::I64(values), DataType::Time64(_)) => primitive::<Time64MicrosecondType>(values, nulls, data_type),
            (Values::I64(values), DataType::Timestamp(..)) => {
                primitive::<TimestampMicrosecondType>(values, nulls, data_type)
            }
            (Values::I64(values), _) => primitive::<Int64Type>(values, nulls, data_type),
            (Values::I128(values), _) => primitive::<Decimal128Type>(values, nulls, data_type),
            (Values::F32(values), _) => primitive::<Float32Type>(values, nulls, data_type),
            (Values::F64(values), _) => primitive::<Float64Type>(values, nulls, data_type),
            (Values::Bytes(ends, bytes), DataType::Binary) => {
                Arc::new(BinaryArray::new(ends.finish(), renew(bytes).into(), nulls))
            }
            (Values::Bytes(ends, bytes), _) => Arc::new(StringArray::new(ends.finish(), renew(bytes).into(), nulls)),
            (Values::List(ends, builder), DataType::List(item)) => {
                Arc::new(ListArray::new(item.clone(), ends.finish(), builder.finish(), nulls))
            }
            (Values::Record(members), DataType::Struct(fields)) => {
                let arrays = members.iter_mut().map(|member| member.builder.finish()).collect();
                Arc::new(StructArray::new(fields.clone(), arrays, nulls))
            }
            (Values::List(..) | Values::Record(_), _) => {
                unreachable!("values are laid out by the column's type")
            }
        }
    }
}

fn append_bytes(kind: &ColumnType, datum: &Datum<'_>, dialect: Dialect, out: &mut Vec<u8>) -> Result<(), &'static str> {
    match kind {
        ColumnType::Bytea => out.extend_from_slice(&convert::bytes(datum)?),
        ColumnType::Uuid => {
            out.extend_from_slice(convert::uuid(datum)?.hyphenated().encode_lower(&mut [0; 36]).as_bytes())
        }
        ColumnType::Json | ColumnType::Jsonb => {
            let mut document = String::new();
            convert::document(datum, dialect, &mut document)?;
            out.extend_from_slice(document.as_bytes());
        }
        _ => {
            let text = convert::text(datum, dialect.nul)?;
            if matches!(kind, ColumnType::Varchar(length) if text.chars().count() > *length as usize) {
                return Err("it is too long; declare the column as text");
            }
            out.extend_from_slice(text.as_bytes());
        }
    }
    Ok(())
}

/// Takes the values, and leaves room for as many again, since batches tend to be alike.
fn renew<T>(values: &mut Vec<T>) -> Vec<T> {
    let room = values.len() + values.len() / 8;
    replace(values, Vec::with_capacity(room.min((1 << 20) / size_of::<T>())))
}

fn primitive<T: ArrowPrimitiveType>(
    values: &mut Vec<T::Native>,
    nulls: Option<NullBuffer>,
    data_type: DataType,
) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(renew(values).into(), nulls).with_data_type(data_type))
}
