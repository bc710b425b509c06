//! Gives a datum to serde, with the leniency that columns have: numbers may be strings, and strings numbers.

use std::fmt;

use serde::de::value::{MapAccessDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::{Datum, convert, debezium, number};

/// What the format adds to the rules.
#[derive(Clone, Copy)]
pub(super) struct Habits {
    /// CSV cannot tell NULL from the empty string.
    pub(super) null_is_empty: bool,
    pub(super) debezium: bool,
}

pub(super) fn from_datum<T: DeserializeOwned>(datum: &Datum<'_>, habits: Habits) -> Result<T, String> {
    T::deserialize(Source { datum, habits }).map_err(|Mismatch(reason)| reason)
}

#[derive(Debug)]
struct Mismatch(String);

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Mismatch {}

impl de::Error for Mismatch {
    fn custom<T: fmt::Display>(reason: T) -> Self {
        // serde quotes the whole of a value that it cannot use.
        Self(reason.to_string().chars().take(300).collect())
    }
}

#[derive(Clone, Copy)]
struct Source<'a> {
    datum: &'a Datum<'a>,
    habits: Habits,
}

impl<'a> Source<'a> {
    fn of(self, datum: &'a Datum<'a>) -> Self {
        Self { datum, ..self }
    }

    fn refuse(self, reason: &str) -> Mismatch {
        Mismatch(format!("cannot read {}: {reason}", self.datum.describe()))
    }

    fn present(self) -> Result<&'a Datum<'a>, Mismatch> {
        match self.datum {
            Datum::Null => Err(Mismatch("it is null; make the field an Option".into())),
            datum if self.habits.debezium && debezium::is_unavailable(datum) => {
                Err(Mismatch(debezium::UNAVAILABLE_REASON.into()))
            }
            datum => Ok(datum),
        }
    }

    fn integer<T: TryFrom<i128>>(self) -> Result<T, Mismatch> {
        let number = match self.present()? {
            Datum::Int(number) => Some(i128::from(*number)),
            // The unit that it was sent in is gone, and any other would be a surprise.
            Datum::Date(_) | Datum::Time(_) | Datum::Instant(_) | Datum::Local(_) => {
                return Err(self.refuse("the schema makes it a date or a time; use a type such as chrono's, or String"));
            }
            Datum::Bytes(_) => None,
            other => number::scaled(&other.to_text(), 0).ok(),
        };
        let number = number.and_then(|number| number.try_into().ok());
        number.ok_or_else(|| self.refuse(&format!("expected a whole number that fits {}", std::any::type_name::<T>())))
    }

    fn fields(self, fields: &'a [(std::borrow::Cow<'a, str>, Datum<'a>)]) -> Fields<'a> {
        Fields { rest: fields, habits: self.habits }
    }
}

macro_rules! integers {
    ($($method:ident => $visit:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
            visitor.$visit(self.integer()?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Source<'_> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if *self.datum == Datum::Null {
            return visitor.visit_unit();
        }
        match self.present()? {
            Datum::Bool(value) => visitor.visit_bool(*value),
            Datum::Int(number) => visitor.visit_i64(*number),
            Datum::Float(number) => visitor.visit_f32(*number),
            Datum::Double(number) => visitor.visit_f64(*number),
            Datum::Bytes(bytes) => visitor.visit_bytes(bytes),
            Datum::List(items) => SeqDeserializer::new(items.iter().map(|item| self.of(item))).deserialize_any(visitor),
            Datum::Record(fields) => visitor.visit_map(self.fields(fields)),
            // Decimals go as text, which is how decimal types take them exactly.
            other => visitor.visit_str(&other.to_text()),
        }
    }

    integers! {
        deserialize_i8 => visit_i8, deserialize_i16 => visit_i16, deserialize_i32 => visit_i32,
        deserialize_i64 => visit_i64, deserialize_i128 => visit_i128,
        deserialize_u8 => visit_u8, deserialize_u16 => visit_u16, deserialize_u32 => visit_u32,
        deserialize_u64 => visit_u64, deserialize_u128 => visit_u128,
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_bool(convert::boolean(self.present()?).map_err(|reason| self.refuse(reason))?)
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_f32(convert::float(self.present()?).map_err(|reason| self.refuse(reason))?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_f64(convert::double(self.present()?).map_err(|reason| self.refuse(reason))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.habits.null_is_empty && *self.datum == Datum::Null {
            return visitor.visit_str("");
        }
        match self.present()? {
            Datum::Bytes(bytes) => visitor.visit_bytes(bytes),
            other => visitor.visit_str(&other.to_text()),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if *self.datum == Datum::Null { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.present()? {
            Datum::Bytes(bytes) => SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Mismatch> {
        match self.present()? {
            Datum::Record(fields) => {
                SeqDeserializer::new(fields.iter().map(|(_, value)| self.of(value))).deserialize_any(visitor)
            }
            _ => self.deserialize_seq(visitor),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self.present()? {
            Datum::Record(fields) if fields.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(self.fields(fields)))
            }
            other => visitor.visit_enum(other.to_text().into_deserializer()),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! { char bytes byte_buf unit unit_struct tuple_struct map struct identifier }
}

impl IntoDeserializer<'_, Mismatch> for Source<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// A record's fields. An error names the field.
struct Fields<'a> {
    rest: &'a [(std::borrow::Cow<'a, str>, Datum<'a>)],
    habits: Habits,
}

impl<'de> de::MapAccess<'de> for Fields<'_> {
    type Error = Mismatch;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Mismatch> {
        let Some((name, _)) = self.rest.first() else {
            return Ok(None);
        };
        seed.deserialize(Source { datum: &Datum::Text(name.as_ref().into()), habits: self.habits }).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (name, datum) =
            self.rest.split_off_first().ok_or_else(|| Mismatch("a value was asked for before its name".into()))?;
        let value = seed.deserialize(Source { datum, habits: self.habits });
        value.map_err(|Mismatch(reason)| Mismatch(format!("field {}: {reason}", super::error::excerpt(name))))
    }
}
