//! A decoded value of any format, before it is given a column's type.

use std::borrow::Cow;
use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::error::excerpt;
use super::time;

/// A value as its format describes it. Nothing about it has been rounded but times, to microseconds.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Datum<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Float(f32),
    Double(f64),
    /// An exact number, spelled as in JSON.
    Number(Cow<'a, str>),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    /// Days since 1970.
    Date(i32),
    /// Microseconds since midnight.
    Time(i64),
    /// Microseconds since 1970 in UTC.
    Instant(i64),
    /// Microseconds since 1970 on a clock of unknown zone.
    Local(i64),
    List(Vec<Datum<'a>>),
    Record(Vec<(Cow<'a, str>, Datum<'a>)>),
}

impl<'a> Datum<'a> {
    /// A record's field. Of two with one name the last counts, as in Postgres.
    pub(crate) fn get(&self, name: &str) -> Option<&Self> {
        let Self::Record(fields) = self else {
            return None;
        };
        fields.iter().rev().find(|(field, _)| field == name).map(|(_, value)| value)
    }

    pub(super) fn get_mut(&mut self, name: &str) -> Option<&mut Self> {
        let Self::Record(fields) = self else {
            return None;
        };
        fields.iter_mut().rev().find(|(field, _)| field == name).map(|(_, value)| value)
    }

    /// Moves a field out of a record. An absent one is null.
    pub(super) fn take(&mut self, name: &str) -> Self {
        self.get_mut(name).map_or(Self::Null, |field| std::mem::replace(field, Self::Null))
    }

    /// Follows `path` through nested records. What is absent is null.
    pub(super) fn find(&self, path: &[String]) -> Result<&Self, String> {
        let mut datum = self;
        for step in path {
            datum = match datum {
                Self::Record(_) => datum.get(step).unwrap_or(&Datum::Null),
                Self::Null => break,
                other => return Err(no_fields(other, step)),
            };
        }
        Ok(datum)
    }

    pub(crate) fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    pub(super) fn as_int(&self) -> Option<i64> {
        match self {
            Self::Int(number) => Some(*number),
            _ => None,
        }
    }

    /// The value as a text column holds it: scalars bare, and the rest as JSON.
    pub(crate) fn to_text(&self) -> Cow<'_, str> {
        Cow::Owned(match self {
            Self::Number(text) | Self::Text(text) => return Cow::Borrowed(text),
            Self::Null => "null".to_owned(),
            Self::Bool(value) => value.to_string(),
            Self::Int(value) => value.to_string(),
            Self::Float(value) if value.is_finite() => value.to_string(),
            Self::Float(value) => Self::Double(f64::from(*value)).to_text().into_owned(),
            Self::Double(value) => value.to_string().replace("inf", "Infinity"),
            Self::Bytes(bytes) => BASE64_STANDARD.encode(bytes),
            Self::Date(days) => time::spell(i64::from(*days).saturating_mul(time::DAY), "%Y-%m-%d"),
            Self::Time(micros) => time::spell(*micros, "%H:%M:%S%.f"),
            Self::Instant(micros) => time::spell(*micros, "%Y-%m-%dT%H:%M:%S%.fZ"),
            Self::Local(micros) => time::spell(*micros, "%Y-%m-%dT%H:%M:%S%.f"),
            Self::List(_) | Self::Record(_) => {
                let mut json = String::new();
                self.write_json(&mut json, "\\u0000");
                json
            }
        })
    }

    /// Appends compact JSON, with `nul` for each NUL character.
    pub(super) fn write_json(&self, out: &mut String, nul: &str) {
        match self {
            Self::List(items) => {
                out.push('[');
                for (index, item) in items.iter().enumerate() {
                    out.push_str(if index > 0 { "," } else { "" });
                    item.write_json(out, nul);
                }
                out.push(']');
            }
            Self::Record(fields) => {
                out.push('{');
                for (index, (name, value)) in fields.iter().enumerate() {
                    out.push_str(if index > 0 { "," } else { "" });
                    write_string(name, out, nul);
                    out.push(':');
                    value.write_json(out, nul);
                }
                out.push('}');
            }
            Self::Null | Self::Bool(_) | Self::Int(_) | Self::Number(_) => out.push_str(&self.to_text()),
            Self::Float(value) if value.is_finite() => out.push_str(&self.to_text()),
            Self::Double(value) if value.is_finite() => out.push_str(&self.to_text()),
            _ => write_string(&self.to_text(), out, nul),
        }
    }

    /// Whether any text or field name in the value passes `test`.
    pub(super) fn any_text(&self, test: &impl Fn(&str) -> bool) -> bool {
        match self {
            Self::Text(text) => test(text),
            Self::List(items) => items.iter().any(|item| item.any_text(test)),
            Self::Record(fields) => fields.iter().any(|(name, value)| test(name) || value.any_text(test)),
            _ => false,
        }
    }

    /// The value, briefly, for a message.
    pub(super) fn describe(&self) -> String {
        match self {
            Self::List(_) => "an array".to_owned(),
            Self::Record(_) => "an object".to_owned(),
            Self::Bytes(bytes) => format!("{} bytes", bytes.len()),
            Self::Text(text) => excerpt(text),
            other => excerpt(&other.to_text()).replace('"', ""),
        }
    }
}

/// Why the field `name` cannot be looked up in `found`.
pub(super) fn no_fields(found: &Datum<'_>, name: &str) -> String {
    format!("expected an object with the field {name:?}, found {}", found.describe())
}

fn write_string(text: &str, out: &mut String, nul: &str) {
    out.push('"');
    for character in text.chars() {
        match character {
            '"' => out.push_str("\\\""),
            '\\' => out.push_str("\\\\"),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            '\0' => out.push_str(nul),
            control if control < ' ' => write!(out, "\\u{:04x}", control as u32).expect("a String takes any write"),
            other => out.push(other),
        }
    }
    out.push('"');
}
