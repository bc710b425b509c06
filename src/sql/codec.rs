//! Values as bytes, for the keys and the accumulators in stored state. The format is promised for good.
//!
//! No encoding is a prefix of another, equal values have equal bytes, and the bytes sort as the values do:
//! - NULL is `F0`.
//! - A whole number is `80 + n`, or `7F - n` if it is negative, and then its `n` significant bytes,
//!   big-endian. Booleans, dates, times and the digits of decimals are whole numbers, and so are floats,
//!   by their bits in sort order, with one zero and one NaN.
//! - Text and bytes are `01`, the bytes with `00` and `01` written as `01 01` and `01 02`, and `00`.
//! - A list is `02`, `01` and the value for each item, and `00`. A record is `03` and its fields.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryBuilder, Decimal256Array, Int64Array, ListArray, NullArray,
    StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Float64Type, Int64Type, i256};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

use super::flow::convert;
use super::numeric;
use crate::bytes::Cursor;

pub(super) const NULL: u8 = 0xF0;
const ZERO: u8 = 0x80;
const TEXT: u8 = 1;
const LIST: u8 = 2;
const RECORD: u8 = 3;

/// Whether values of this type can be encoded.
pub(super) fn supports(kind: &DataType) -> bool {
    match kind {
        DataType::List(item) => supports(item.data_type()),
        DataType::Struct(fields) => fields.iter().all(|field| supports(field.data_type())),
        DataType::Interval(_) | DataType::Dictionary(..) => false,
        other => !other.is_nested(),
    }
}

/// Names what the bytes of a type's values mean. Types of one class can read each other's.
pub(super) fn class(kind: &DataType) -> String {
    match kind {
        DataType::List(item) => format!("{}[]", class(item.data_type())),
        DataType::Struct(fields) => {
            format!("({})", fields.iter().map(|field| class(field.data_type())).collect::<Vec<_>>().join(", "))
        }
        DataType::Timestamp(unit, _) => format!("timestamp({unit})"),
        DataType::Time32(unit) | DataType::Time64(unit) => format!("time({unit})"),
        DataType::Duration(unit) => format!("interval({unit})"),
        DataType::Date32 => "date".into(),
        DataType::Date64 => "date(ms)".into(),
        DataType::Boolean => "boolean".into(),
        DataType::Null => "null".into(),
        _ if kind.is_floating() => "float".into(),
        _ if kind.is_numeric() => match numeric::scale_of(kind) {
            0 => "integer".into(),
            scale => format!("numeric({scale})"),
        },
        _ if kind.is_string() => "text".into(),
        _ => "bytea".into(),
    }
}

fn is_bytes(kind: &DataType) -> bool {
    kind.is_string()
        || matches!(
            kind,
            DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_)
        )
}

/// Turns a float's bits into a number that sorts as the float does, and back.
fn ordered(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

#[inline]
pub(super) fn put_integer(out: &mut Vec<u8>, number: i64) {
    let length = 8 - (number ^ (number >> 63)).leading_zeros() as u8 / 8;
    out.push(if number < 0 { ZERO - 1 - length } else { ZERO + length });
    // Copying all eight bytes takes one instruction, where a varying number takes a call.
    out.extend_from_slice(&number.unbounded_shl(64 - 8 * u32::from(length)).to_be_bytes());
    out.truncate(out.len() - 8 + usize::from(length));
}

#[inline]
pub(super) fn put_wide(out: &mut Vec<u8>, number: i256) {
    if let Some(small) = number.to_i128().and_then(|number| i64::try_from(number).ok()) {
        return put_integer(out, small);
    }
    let bytes = number.to_be_bytes();
    let padding = bytes.iter().take_while(|byte| **byte == if number.is_negative() { 0xff } else { 0 }).count();
    let length = (32 - padding) as u8;
    out.push(if number.is_negative() { ZERO - 1 - length } else { ZERO + length });
    out.extend_from_slice(&bytes[padding..]);
}

#[inline]
pub(super) fn read_integer(cursor: &mut Cursor<'_>) -> Option<i64> {
    let [tag] = cursor.array()?;
    let (length, sign) = if tag >= ZERO { (tag - ZERO, 0) } else { (ZERO - 1 - tag, -1) };
    let digits = cursor.take(length.into()).filter(|digits| digits.len() <= 8)?;
    Some(digits.iter().fold(sign, |number: i64, digit| number << 8 | i64::from(*digit)))
}

#[inline]
pub(super) fn read_wide(cursor: &mut Cursor<'_>) -> Option<i256> {
    let tag = *cursor.0.first()?;
    let (length, padding) = if tag >= ZERO { (tag - ZERO, 0) } else { (ZERO - 1 - tag, 0xff) };
    // Eight bytes may have their top bit set without being negative.
    if length < 8 {
        return read_integer(cursor).map(i256::from);
    }
    let mut bytes = [padding; 32];
    bytes[32_usize.checked_sub(length.into())?..].copy_from_slice(&cursor.take(1 + usize::from(length))?[1..]);
    Some(i256::from_be_bytes(bytes))
}

/// Encodes the values of one array.
pub(super) struct Encoder {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Integers(ScalarBuffer<i64>),
    Wide(ScalarBuffer<i256>),
    /// With whether any value has a byte to escape.
    Bytes(BinaryArray, bool),
    List(OffsetBuffer<i32>, Box<Encoder>),
    Record(Vec<Encoder>),
}

impl Encoder {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        let values = match array.data_type() {
            DataType::List(_) => Values::List(
                array.as_list::<i32>().offsets().clone(),
                Box::new(Self::new(array.as_list::<i32>().values())?),
            ),
            DataType::Struct(_) => Values::Record(Self::all(array.as_struct().columns())?),
            kind if is_bytes(kind) => {
                let array: BinaryArray = convert(array, &DataType::Binary)?.as_binary().clone();
                let (start, end) = (array.value_offsets()[0], array.value_offsets()[array.len()]);
                let escapes = memchr::memchr2(0, 1, &array.values()[start as usize..end as usize]).is_some();
                Values::Bytes(array, escapes)
            }
            kind if kind.is_decimal() => Values::Wide(numeric::unscaled(array)?.0.values().clone()),
            kind if kind.is_floating() => {
                let floats = convert(array, &DataType::Float64)?;
                let bits = |float: &f64| if float.is_nan() { 0x7ff8 << 48 } else { (float + 0.0).to_bits() as i64 };
                Values::Integers(
                    floats.as_primitive::<Float64Type>().values().iter().map(|float| ordered(bits(float))).collect(),
                )
            }
            _ => Values::Integers(convert(array, &DataType::Int64)?.as_primitive::<Int64Type>().values().clone()),
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    pub fn all(arrays: &[ArrayRef]) -> Result<Vec<Self>> {
        arrays.iter().map(Self::new).collect()
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    #[inline]
    pub fn put(&self, row: usize, out: &mut Vec<u8>) {
        if self.is_null(row) {
            return out.push(NULL);
        }
        match &self.values {
            Values::Integers(numbers) => put_integer(out, numbers[row]),
            Values::Wide(numbers) => put_wide(out, numbers[row]),
            Values::Bytes(array, escapes) => {
                let bytes = array.value(row);
                out.push(TEXT);
                if !escapes {
                    out.extend_from_slice(bytes);
                } else {
                    bytes.iter().for_each(|&byte| if byte > 1 { out.push(byte) } else { out.extend([1, byte + 1]) });
                }
                out.push(0);
            }
            Values::List(offsets, items) => {
                out.push(LIST);
                for item in offsets[row]..offsets[row + 1] {
                    out.push(1);
                    items.put(item as usize, out);
                }
                out.push(0);
            }
            Values::Record(fields) => {
                out.push(RECORD);
                fields.iter().for_each(|field| field.put(row, out));
            }
        }
    }
}

pub(super) fn damaged() -> DataFusionError {
    exec_datafusion_err!(
        "the stored state is malformed; restore the ledger, or give the sink a new name to start its state afresh"
    )
}

/// Takes one value off the front of each cursor.
pub(super) fn decode(kind: &DataType, cursors: &mut [Cursor<'_>]) -> Result<ArrayRef> {
    let valid: NullBuffer =
        cursors.iter_mut().map(|cursor| cursor.0.first() != Some(&NULL) || cursor.take(1).is_none()).collect();
    let nulls = Some(valid.clone()).filter(|valid| valid.null_count() > 0);
    let present = cursors.iter_mut().zip(valid.iter()).map(|(cursor, valid)| valid.then_some(cursor));
    let array: ArrayRef = match kind {
        DataType::Null => Arc::new(NullArray::new(valid.len())),
        DataType::List(item) => {
            let mut items = Vec::new();
            let lengths =
                present.map(|cursor| cursor.map_or(Some(0), |cursor| split_list(item.data_type(), cursor, &mut items)));
            let offsets = OffsetBuffer::from_lengths(lengths.collect::<Option<Vec<_>>>().ok_or_else(damaged)?);
            Arc::new(ListArray::try_new(item.clone(), offsets, decode(item.data_type(), &mut items)?, nulls)?)
        }
        DataType::Struct(fields) => {
            let absent = vec![NULL; fields.len()];
            let records = present
                .map(|cursor| cursor.map_or(Some(Cursor(&absent)), |cursor| Some(Cursor(&skip(kind, cursor)?[1..]))));
            let mut records = records.collect::<Option<Vec<_>>>().ok_or_else(damaged)?;
            let columns = fields.iter().map(|field| decode(field.data_type(), &mut records)).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, valid.len())?)
        }
        _ if is_bytes(kind) => {
            let (mut builder, mut unescaped) =
                (BinaryBuilder::with_capacity(valid.len(), valid.len() * 16), Vec::new());
            for cursor in present {
                let text = cursor.map(|cursor| read_text(cursor, &mut unescaped).ok_or_else(damaged));
                builder.append_option(text.transpose()?);
            }
            Arc::new(builder.finish())
        }
        _ if kind.is_decimal() => {
            let digits: Option<Vec<_>> = present.map(|cursor| cursor.map_or(Some(i256::ZERO), read_wide)).collect();
            let array = Decimal256Array::new(digits.ok_or_else(damaged)?.into(), nulls);
            Arc::new(array.with_data_type(DataType::Decimal256(76, numeric::scale_of(kind))))
        }
        _ => {
            let numbers: Option<Vec<_>> = present.map(|cursor| cursor.map_or(Some(0), read_integer)).collect();
            let array = Int64Array::new(numbers.ok_or_else(damaged)?.into(), nulls);
            match kind.is_floating() {
                true => Arc::new(array.unary::<_, Float64Type>(|bits| f64::from_bits(ordered(bits) as u64))),
                false => Arc::new(array),
            }
        }
    };
    convert(&array, kind)
}

#[inline]
fn read_text<'a: 'b, 'b>(cursor: &mut Cursor<'a>, unescaped: &'b mut Vec<u8>) -> Option<&'b [u8]> {
    cursor.take(1)?;
    let plain = memchr::memchr2(0, 1, cursor.0)?;
    let length = if cursor.0[plain] == 0 { plain } else { memchr::memchr(0, cursor.0)? };
    let text = &cursor.take(length + 1)?[..length];
    if length == plain {
        return Some(text);
    }
    unescaped.clear();
    let mut bytes = text.iter();
    while let Some(&byte) = bytes.next() {
        unescaped.push(if byte == 1 { bytes.next()? - 1 } else { byte });
    }
    Some(unescaped)
}

/// Adds a cursor for each of a list's items, and counts them.
fn split_list<'a>(item: &DataType, cursor: &mut Cursor<'a>, items: &mut Vec<Cursor<'a>>) -> Option<usize> {
    let before = items.len();
    cursor.take(1)?;
    while cursor.array()? == [1] {
        items.push(Cursor(skip(item, cursor)?));
    }
    Some(items.len() - before)
}

/// Takes one value's bytes.
fn skip<'a>(kind: &DataType, cursor: &mut Cursor<'a>) -> Option<&'a [u8]> {
    let start = cursor.0;
    match (*start.first()?, kind) {
        (NULL, _) => drop(cursor.take(1)?),
        (TEXT, _) => drop(cursor.take(memchr::memchr(0, start)? + 1)?),
        (LIST, DataType::List(item)) => drop(split_list(item.data_type(), cursor, &mut Vec::new())?),
        (RECORD, DataType::Struct(fields)) => {
            cursor.take(1)?;
            fields.iter().try_for_each(|field| skip(field.data_type(), cursor).map(drop))?;
        }
        _ => drop(read_wide(cursor)?),
    }
    Some(&start[..start.len() - cursor.0.len()])
}

#[cfg(test)]
mod tests {
    use arrow::array::{Decimal128Array, Float64Array, StringArray};
    use arrow::datatypes::Field;

    use super::*;

    fn encoded(array: &ArrayRef) -> Vec<Vec<u8>> {
        let encoder = Encoder::new(array).unwrap();
        let one = |row| {
            let mut bytes = Vec::new();
            encoder.put(row, &mut bytes);
            bytes
        };
        (0..array.len()).map(one).collect()
    }

    #[test]
    fn ascending_values_have_ascending_bytes_and_come_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut numbers: Vec<i64> = (0..2000)
            .map(|_| random.i64(..) >> random.u32(..64))
            .chain([i64::MIN, -257, -256, -1, 0, 255, 256, i64::MAX])
            .collect();
        numbers.sort_unstable();
        numbers.dedup();
        let decimals = Decimal128Array::from_iter_values(
            numbers.iter().map(|number| i128::from(*number) * i128::from(number.abs_diff(0) / 2 + 1)),
        );
        let texts: ArrayRef = Arc::new(StringArray::from(vec![
            Some(""),
            Some("\0"),
            Some("\0\0"),
            Some("\u{1}"),
            Some("a"),
            Some("a\0"),
            Some("é"),
            None,
        ]));
        let lists = [Some(vec![]), Some(vec![Some(1)]), Some(vec![Some(1), None]), Some(vec![Some(2)]), None];
        let field = Field::new("name", DataType::Utf8, true);
        let arrays: [ArrayRef; 6] = [
            Arc::new(numbers.iter().copied().map(Some).chain([None]).collect::<Int64Array>()),
            Arc::new(decimals),
            Arc::new(Float64Array::from(vec![f64::NEG_INFINITY, -1.5, -1e-300, 0.0, 2.0, f64::INFINITY, f64::NAN])),
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)),
            Arc::new(StructArray::new(vec![field].into(), vec![texts.clone()], texts.logical_nulls())),
            texts,
        ];
        for array in arrays {
            let bytes = encoded(&array);
            assert!(bytes.is_sorted_by(|a, b| a < b), "{}", array.data_type());
            let mut cursors: Vec<_> = bytes.iter().map(|bytes| Cursor(bytes)).collect();
            assert_eq!(&decode(array.data_type(), &mut cursors).unwrap(), &array);
            assert!(cursors.iter().all(Cursor::is_empty));
        }
    }

    #[test]
    fn the_stored_format_does_not_change() {
        let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(0), Some(300), Some(-2), None]));
        assert_eq!(encoded(&numbers), [&[0x80][..], &[0x82, 1, 44], &[0x7e, 0xfe], &[0xf0]]);
        let text: ArrayRef = Arc::new(StringArray::from(vec!["a\0"]));
        assert_eq!(encoded(&text), [[1, b'a', 1, 1, 0]]);
        let floats: ArrayRef = Arc::new(Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN]));
        let nan = [0x88, 0x7f, 0xf8, 0, 0, 0, 0, 0, 0];
        assert_eq!(encoded(&floats), [&[0x80][..], &[0x80], &nan, &nan]);
    }
}
