//! Finds what MessagePack would change without an error: it writes `None`, `Some(None)` and
//! `Some(())` alike. For types without options the walk compiles to nothing.

use std::fmt::Display;

use serde::ser::{self, Error as _, Serialize, Serializer};

type Error = serde::de::value::Error;

#[inline]
pub(super) fn refuse<T: Serialize + ?Sized>(value: &T) -> Result<(), String> {
    value.serialize(Walk).map(drop).map_err(|error| error.to_string())
}

/// Yields whether the value is written as nil.
struct Walk;

macro_rules! leaves {
    ($is_nil:literal: $($method:ident($($type:ty),*)),*) => {$(
        #[inline]
        fn $method(self $(, _: $type)*) -> Result<bool, Error> {
            Ok($is_nil)
        }
    )*};
}

macro_rules! containers {
    ($($method:ident($($type:ty),*)),*) => {$(
        #[inline]
        fn $method(self $(, _: $type)*) -> Result<Self, Error> {
            Ok(self)
        }
    )*};
}

impl Serializer for Walk {
    type Ok = bool;
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves!(true: serialize_none(), serialize_unit());
    leaves!(false:
        serialize_bool(bool), serialize_char(char), serialize_str(&str), serialize_bytes(&[u8]),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64), serialize_i128(i128),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64), serialize_u128(u128),
        serialize_f32(f32), serialize_f64(f64), serialize_unit_struct(&str), serialize_unit_variant(&str, u32, &str)
    );
    containers!(
        serialize_seq(Option<usize>),
        serialize_tuple(usize),
        serialize_tuple_struct(&str, usize),
        serialize_tuple_variant(&str, u32, &str, usize),
        serialize_map(Option<usize>),
        serialize_struct(&str, usize),
        serialize_struct_variant(&str, u32, &str, usize)
    );

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<bool, Error> {
        match value.serialize(self)? {
            true => Err(Error::custom("Some(None), Some(()) or Some(null) would be read back as None; use an enum")),
            false => Ok(false),
        }
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result<bool, Error> {
        value.serialize(self)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        _: &str,
        value: &T,
    ) -> Result<bool, Error> {
        value.serialize(self).map(|_| false)
    }

    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<bool, Error> {
        Ok(false)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! parts {
    ($($kind:ident { $($method:ident($($name:ty)?)),* })*) => {$(
        impl ser::$kind for Walk {
            type Ok = bool;
            type Error = Error;

            $(
                #[inline]
                fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? part: &T) -> Result<(), Error> {
                    part.serialize(Walk).map(drop)
                }
            )*

            #[inline]
            fn end(self) -> Result<bool, Error> {
                Ok(false)
            }
        }
    )*};
}

parts! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeStruct { serialize_field(&str) }
    SerializeStructVariant { serialize_field(&str) }
}
