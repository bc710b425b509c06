//! Cells in Postgres's binary form, which both COPY and array parameters use.

use std::io::Write;

use bigdecimal::BigDecimal;
use chrono::{NaiveDate, NaiveDateTime};

use super::Cell;
use crate::Timestamp;

const MICROS_PER_DAY: i64 = 86_400_000_000;
/// Postgres counts from 2000.
const EPOCH_DAYS: i64 = 10_957;
/// The most digits that a `numeric` has on either side of the point, as far as we write it.
const MAX_DIGITS: u64 = 16_383;

/// How a column's values are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wire {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    /// Text, and enums, whose binary form is their label.
    Text,
    Bytea,
    Timestamptz,
    Timestamp,
    Date,
    Uuid,
    Json,
    Jsonb,
    /// As text, for Postgres to cast. COPY cannot take it.
    Cast,
    /// As JSON, for a table in memory.
    Memory,
}

impl Wire {
    /// Each with its type's oid, its array's oid and its name. Other wires travel as the first.
    const TYPES: [(Self, u32, u32, &str); 15] = [
        (Self::Text, 25, 1009, "text"),
        (Self::Bool, 16, 1000, "bool"),
        (Self::Int2, 21, 1005, "int2"),
        (Self::Int4, 23, 1007, "int4"),
        (Self::Int8, 20, 1016, "int8"),
        (Self::Float4, 700, 1021, "float4"),
        (Self::Float8, 701, 1022, "float8"),
        (Self::Numeric, 1700, 1231, "numeric"),
        (Self::Bytea, 17, 1001, "bytea"),
        (Self::Timestamptz, 1184, 1185, "timestamptz"),
        (Self::Timestamp, 1114, 1115, "timestamp"),
        (Self::Date, 1082, 1182, "date"),
        (Self::Uuid, 2950, 2951, "uuid"),
        (Self::Json, 114, 199, "json"),
        (Self::Jsonb, 3802, 3807, "jsonb"),
    ];

    /// The wire for a built-in type, if it has one of its own.
    pub fn of(oid: u32) -> Option<Self> {
        const BPCHAR: u32 = 1042;
        const VARCHAR: u32 = 1043;
        let found = Self::TYPES.iter().find(|(_, known, ..)| *known == oid).map(|(wire, ..)| *wire);
        found.or(matches!(oid, BPCHAR | VARCHAR).then_some(Self::Text))
    }

    /// The oid and name of the type as which values travel.
    pub fn sent_as(self) -> (u32, &'static str) {
        let (_, oid, _, name) = self.entry();
        (oid, name)
    }

    pub(super) fn array_oid(self) -> u32 {
        self.entry().2
    }

    fn entry(self) -> (Self, u32, u32, &'static str) {
        Self::TYPES.into_iter().find(|(wire, ..)| *wire == self).unwrap_or(Self::TYPES[0])
    }

    /// Appends the cell's length and bytes. After an error, `out` ends in rubbish.
    #[inline(always)]
    pub(super) fn encode(self, cell: Cell<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        match (self, cell) {
            (_, Cell::Null) => out.extend_from_slice(&(-1i32).to_be_bytes()),
            (Self::Int8, Cell::Int(number)) => put(out, &number.to_be_bytes()),
            (Self::Float8, Cell::Float(number)) => put(out, &number.to_be_bytes()),
            (Self::Text, Cell::Text(text)) if fits(text.len()) && !text.as_bytes().contains(&0) => {
                put(out, text.as_bytes())
            }
            _ => return self.encode_converted(cell, out),
        }
        Ok(())
    }

    #[inline(never)]
    fn encode_converted(self, cell: Cell<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        if self.convert(cell, out).is_none() || !fits(out.len() - start) {
            return Err(self.refusal(cell));
        }
        let length = (out.len() - start - 4) as i32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    fn convert(self, cell: Cell<'_>, out: &mut Vec<u8>) -> Option<()> {
        match (self, cell) {
            (Self::Bool, Cell::Bool(value)) => out.push(value.into()),
            (Self::Bool, Cell::Text(text)) => out.push(text.parse::<bool>().ok()?.into()),
            (Self::Int2, _) => out.extend(i16::try_from(whole(cell)?).ok()?.to_be_bytes()),
            (Self::Int4, _) => out.extend(i32::try_from(whole(cell)?).ok()?.to_be_bytes()),
            (Self::Int8, _) => out.extend(whole(cell)?.to_be_bytes()),
            (Self::Float4, _) => {
                let wide = float(cell)?;
                let narrow = wide as f32;
                out.extend((narrow.is_finite() || !wide.is_finite()).then_some(narrow)?.to_be_bytes());
            }
            (Self::Float8, _) => out.extend(float(cell)?.to_be_bytes()),
            (Self::Numeric, Cell::Int(number)) => numeric(itoa::Buffer::new().format(number), out)?,
            (Self::Numeric, Cell::Decimal(digits, scale @ 0..)) => {
                let mut buffer = itoa::Buffer::new();
                let text = buffer.format(digits.unsigned_abs());
                let (integer, fraction) = text.split_at(text.len().saturating_sub(scale as usize));
                put_numeric(digits < 0, integer, fraction, scale as usize, out);
            }
            (Self::Numeric, Cell::Real(_) | Cell::Float(_) | Cell::Decimal(..)) => numeric(&cell.to_string(), out)?,
            (Self::Numeric, Cell::Text(text) | Cell::Json(text)) => numeric(text.trim(), out)?,
            (Self::Bytea, Cell::Bytes(bytes)) => out.extend_from_slice(bytes),
            (Self::Bytea, Cell::Text(text)) => out.extend_from_slice(text.as_bytes()),
            (Self::Bytea, Cell::List(items)) => {
                items.iter().try_for_each(|item| u8::try_from(whole(*item)?).ok().map(|byte| out.push(byte)))?;
            }
            (Self::Timestamptz | Self::Timestamp, _) => {
                out.extend(
                    instant(cell, self == Self::Timestamp)?.checked_sub(EPOCH_DAYS * MICROS_PER_DAY)?.to_be_bytes(),
                );
            }
            (Self::Date, _) => {
                let days = instant(cell, true)?.div_euclid(MICROS_PER_DAY) - EPOCH_DAYS;
                out.extend(i32::try_from(days).ok()?.to_be_bytes());
            }
            (Self::Uuid, Cell::Text(text)) => out.extend(uuid::Uuid::try_parse(text).ok()?.as_bytes()),
            (Self::Uuid, Cell::Bytes(bytes)) if bytes.len() == 16 => out.extend_from_slice(bytes),
            (Self::Json | Self::Jsonb, _) => {
                out.extend((self == Self::Jsonb).then_some(1));
                match cell {
                    // Text that holds a document is that document, as with a cast in SQL.
                    Cell::Text(text) if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() => {
                        out.extend(text.as_bytes())
                    }
                    _ => out.extend(cell.json().as_bytes()),
                }
            }
            (Self::Memory, _) => out.extend(cell.json().as_bytes()),
            (Self::Text | Self::Cast, _) => {
                let start = out.len();
                write!(out, "{cell}").ok()?;
                (!out[start..].contains(&0)).then_some(())?;
            }
            _ => return None,
        }
        Some(())
    }

    #[cold]
    fn refusal(self, cell: Cell<'_>) -> String {
        let text = cell.to_string();
        let shown: String = text.chars().take(60).collect();
        if text.contains('\0') {
            format!(
                "{shown:?} holds a NUL character, which Postgres refuses in text; replace it, or use a bytea column"
            )
        } else {
            format!("{shown:?} cannot be stored as {}", self.sent_as().1)
        }
    }
}

/// Postgres takes at most a gigabyte in one message.
fn fits(length: usize) -> bool {
    length < 512 << 20
}

#[inline]
fn put(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(&(bytes.len() as i32).to_be_bytes());
    out.extend_from_slice(bytes);
}

/// The cell as an integer, if that loses nothing.
fn whole(cell: Cell<'_>) -> Option<i64> {
    match cell {
        Cell::Int(number) => Some(number),
        Cell::Decimal(digits, 0) => digits.try_into().ok(),
        Cell::Real(_) | Cell::Float(_) | Cell::Decimal(..) | Cell::Text(_) | Cell::Json(_) => {
            let text = cell.to_string();
            let (integer, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
            fraction.bytes().all(|digit| digit == b'0').then(|| integer.parse().ok())?
        }
        _ => None,
    }
}

fn float(cell: Cell<'_>) -> Option<f64> {
    match cell {
        Cell::Int(number) => Some(number as f64),
        Cell::Real(number) => Some(number.into()),
        Cell::Float(number) => Some(number),
        Cell::Decimal(..) | Cell::Text(_) | Cell::Json(_) => cell.to_string().trim().parse().ok(),
        _ => None,
    }
}

/// Microseconds since 1970. Zones are UTC, and text may lack one only where the column does too.
fn instant(cell: Cell<'_>, zoneless: bool) -> Option<i64> {
    match cell {
        Cell::Instant(time) => Some(time.micros()),
        Cell::Local(micros) => Some(micros),
        Cell::Date(days) => i64::from(days).checked_mul(MICROS_PER_DAY),
        Cell::Text(text) => text.parse().ok().map(Timestamp::micros).or_else(|| {
            let midnight = || text.parse::<NaiveDate>().ok().map(NaiveDateTime::from);
            let local = text.replacen(' ', "T", 1).parse::<NaiveDateTime>().ok().or_else(midnight);
            local.filter(|_| zoneless).map(|time| time.and_utc().timestamp_micros())
        }),
        _ => None,
    }
}

/// A `numeric`: the number of digits, the first one's weight, the sign, the scale, and the digits
/// in base 10,000.
fn numeric(text: &str, out: &mut Vec<u8>) -> Option<()> {
    let special = [("NaN", 0xC000u16), ("Infinity", 0xD000), ("-Infinity", 0xF000)];
    if let Some((_, sign)) = special.iter().find(|(name, _)| *name == text) {
        out.extend([0, 0, *sign, 0].iter().flat_map(|word| word.to_be_bytes()));
        return Some(());
    }
    if text.contains(['e', 'E']) {
        let number: BigDecimal = text.parse().ok().filter(|_| text.len() as u64 <= MAX_DIGITS)?;
        (number.fractional_digit_count().unsigned_abs() <= MAX_DIGITS).then_some(())?;
        return numeric(&number.to_plain_string(), out);
    }
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (integer, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let all = || integer.bytes().chain(fraction.bytes());
    let sane = all().next().is_some() && all().all(|digit| digit.is_ascii_digit());
    (sane && integer.len().max(fraction.len()) as u64 <= MAX_DIGITS).then_some(())?;
    put_numeric(text.starts_with('-'), integer, fraction, fraction.len(), out);
    Some(())
}

/// `fraction` may lack zeros at its start, up to `scale` digits.
fn put_numeric(is_negative: bool, integer: &str, fraction: &str, scale: usize, out: &mut Vec<u8>) {
    // Postgres strips the zeros that padding adds at either end.
    let (before, after) = (integer.len().div_ceil(4), scale.div_ceil(4));
    let header = [(before + after) as i16, before as i16 - 1, if is_negative { 0x4000 } else { 0 }, scale as i16];
    out.extend(header.iter().flat_map(|word| word.to_be_bytes()));
    let zeros = |count: usize| std::iter::repeat_n(b'0', count);
    let integer = zeros(before * 4 - integer.len()).chain(integer.bytes());
    let mut digits = integer.chain(zeros(scale - fraction.len())).chain(fraction.bytes()).chain(zeros(3));
    for _ in 0..before + after {
        out.extend(digits.by_ref().take(4).fold(0i16, |sum, digit| sum * 10 + i16::from(digit - b'0')).to_be_bytes());
    }
}
