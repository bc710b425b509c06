//! One value of a row, before the column's type has had its say.

use std::fmt::{self, Write};

use bigdecimal::BigDecimal;
use chrono::{DateTime, NaiveDate, NaiveTime};

use crate::Timestamp;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Cell<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Real(f32),
    Float(f64),
    /// The digits, and how many of them are after the point.
    Decimal(i128, i8),
    /// Also any other value in Postgres's text form, such as a uuid, an interval or a wide number.
    Text(&'a str),
    Bytes(&'a [u8]),
    Instant(Timestamp),
    /// A date and time without a zone, in microseconds since 1970.
    Local(i64),
    /// Days since 1970.
    Date(i32),
    /// Microseconds since midnight.
    Time(i64),
    /// A JSON document.
    Json(&'a str),
    List(&'a [Cell<'a>]),
}

impl Cell<'_> {
    /// The value as JSON. Numbers keep all their digits.
    pub fn json(&self) -> String {
        match *self {
            Self::Null => "null".into(),
            Self::Bool(_) | Self::Int(_) | Self::Decimal(..) | Self::Json(_) => self.to_string(),
            Self::Real(number) if number.is_finite() => format!("{number:?}"),
            Self::Float(number) if number.is_finite() => format!("{number:?}"),
            Self::List(items) => format!("[{}]", items.iter().map(Self::json).collect::<Vec<_>>().join(",")),
            _ => serde_json::Value::String(self.to_string()).to_string(),
        }
    }
}

/// Postgres's text form.
impl fmt::Display for Cell<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Real(number) if number.is_finite() => write!(f, "{number}"),
            Self::Real(number) => Self::Float(number.into()).fmt(f),
            Self::Float(f64::INFINITY) => f.write_str("Infinity"),
            Self::Float(f64::NEG_INFINITY) => f.write_str("-Infinity"),
            Self::Float(number) => write!(f, "{number}"),
            Self::Decimal(digits, scale) => BigDecimal::new(digits.into(), scale.into()).write_plain_string(f),
            Self::Text(text) | Self::Json(text) => f.write_str(text),
            Self::Bytes(bytes) => {
                f.write_str("\\x")?;
                bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
            Self::Instant(time) => write!(f, "{time}"),
            // Postgres refuses what is beyond the calendar, which blames the record.
            Self::Local(micros) => match DateTime::from_timestamp_micros(micros) {
                Some(time) => write!(f, "{}", time.format("%Y-%m-%dT%H:%M:%S%.f")),
                None => write!(f, "{micros} microseconds after 1970"),
            },
            Self::Date(days) => match NaiveDate::from_epoch_days(days) {
                Some(date) => write!(f, "{date}"),
                None => write!(f, "{days} days after 1970"),
            },
            Self::Time(micros) => write!(f, "{}", NaiveTime::MIN + chrono::Duration::microseconds(micros)),
            Self::List(items) => {
                f.write_char('{')?;
                for (index, item) in items.iter().enumerate() {
                    f.write_str(if index == 0 { "" } else { "," })?;
                    match item {
                        Self::Null | Self::List(_) => item.fmt(f)?,
                        _ => write!(f, "\"{}\"", item.to_string().replace('\\', "\\\\").replace('"', "\\\""))?,
                    }
                }
                f.write_char('}')
            }
        }
    }
}
