//! Serde values as the cells of a row.

use std::borrow::Cow;
use std::fmt::{self, Display, Write};
use std::ops::Range;

use serde::ser::{self, Impossible, Serialize, Serializer};

use crate::sink::table::Cell;

/// A cell's field name. The parts of a tuple have none.
pub(super) type Name = Option<Cow<'static, str>>;

enum Value {
    Plain(Cell<'static>),
    Text(Range<usize>),
    Json(Range<usize>),
    Bytes(Vec<u8>),
    List(Vec<Value>),
}

/// The cells of one row. The buffers are reused for the next.
#[derive(Default)]
pub(super) struct Cells {
    pub names: Vec<Name>,
    values: Vec<Value>,
    text: String,
}

impl Cells {
    pub fn clear(&mut self) {
        self.names.clear();
        self.values.clear();
        self.text.clear();
    }

    /// Adds a cell for each field of a struct or map, the cells of each part of a tuple, or else one.
    #[inline]
    pub fn add<T: Serialize + ?Sized>(&mut self, row: &T) -> Result<(), String> {
        self.spread(row).map_err(|stop| stop.to_string())
    }

    #[inline]
    pub fn with_cell<R>(&self, index: usize, take: impl FnOnce(Cell<'_>) -> R) -> R {
        match &self.values[index] {
            Value::List(items) => take(Cell::List(&items.iter().map(|item| self.cell(item)).collect::<Vec<_>>())),
            value => take(self.cell(value)),
        }
    }

    #[inline]
    fn cell<'a>(&'a self, value: &'a Value) -> Cell<'a> {
        match value {
            Value::Plain(cell) => *cell,
            Value::Text(range) => Cell::Text(&self.text[range.clone()]),
            Value::Json(range) => Cell::Json(&self.text[range.clone()]),
            Value::Bytes(bytes) => Cell::Bytes(bytes),
            Value::List(_) => unreachable!("nested lists become JSON"),
        }
    }

    #[inline]
    fn spread<T: Serialize + ?Sized>(&mut self, row: &T) -> Result<(), Stop> {
        let result = row.serialize(Cutter { cells: self, depth: Depth::Row });
        self.keep(None, row, result)
    }

    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, name: Name, value: &T) -> Result<(), Stop> {
        let result = value.serialize(Cutter { cells: self, depth: Depth::Cell });
        self.keep(name, value, result)
    }

    #[inline]
    fn keep<T: Serialize + ?Sized>(&mut self, name: Name, value: &T, result: Cut) -> Result<(), Stop> {
        let value = match result {
            Ok(None) => return Ok(()),
            Ok(Some(value)) => value,
            Err(Stop::Nested) => {
                let json = serde_json::to_string(value).map_err(ser::Error::custom)?;
                Value::Json(self.store(&json))
            }
            Err(failed) => return Err(failed),
        };
        self.names.push(name);
        self.values.push(value);
        Ok(())
    }

    #[inline]
    fn store(&mut self, text: &str) -> Range<usize> {
        self.text.push_str(text);
        self.text.len() - text.len()..self.text.len()
    }
}

#[derive(Debug)]
enum Stop {
    /// The value has parts, and so is written as JSON.
    Nested,
    Failed(String),
}

impl Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nested => f.write_str("a value has parts where none can be written"),
            Self::Failed(problem) => f.write_str(problem),
        }
    }
}

impl std::error::Error for Stop {}

impl ser::Error for Stop {
    fn custom<T: Display>(problem: T) -> Self {
        Self::Failed(problem.to_string())
    }
}

/// One value, or `None` if it was spread over cells of its own.
type Cut = Result<Option<Value>, Stop>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Row,
    Cell,
    ListItem,
}

struct Cutter<'a> {
    cells: &'a mut Cells,
    depth: Depth,
}

impl<'a> Cutter<'a> {
    #[inline]
    fn parts(self) -> Result<Parts<'a>, Stop> {
        match self.depth {
            Depth::Row => Ok(Parts { cells: self.cells, name: None, list: None }),
            _ => Err(Stop::Nested),
        }
    }

    fn list(self) -> Result<Parts<'a>, Stop> {
        match self.depth {
            Depth::ListItem => Err(Stop::Nested),
            _ => Ok(Parts { cells: self.cells, name: None, list: Some(Vec::new()) }),
        }
    }
}

macro_rules! plain {
    ($($method:ident($value:ident: $type:ty) => $cell:expr;)*) => {$(
        #[inline]
        fn $method(self, $value: $type) -> Cut {
            Ok(Some(Value::Plain($cell)))
        }
    )*};
}

impl<'a> Serializer for Cutter<'a> {
    type Ok = Option<Value>;
    type Error = Stop;
    type SerializeSeq = Parts<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeMap = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeTupleVariant = Impossible<Self::Ok, Stop>;
    type SerializeStructVariant = Impossible<Self::Ok, Stop>;

    plain! {
        serialize_bool(value: bool) => Cell::Bool(value);
        serialize_i8(value: i8) => Cell::Int(value.into());
        serialize_i16(value: i16) => Cell::Int(value.into());
        serialize_i32(value: i32) => Cell::Int(value.into());
        serialize_i64(value: i64) => Cell::Int(value);
        serialize_i128(value: i128) => Cell::Decimal(value, 0);
        serialize_u8(value: u8) => Cell::Int(value.into());
        serialize_u16(value: u16) => Cell::Int(value.into());
        serialize_u32(value: u32) => Cell::Int(value.into());
        serialize_u64(value: u64) => i64::try_from(value).map_or(Cell::Decimal(value.into(), 0), Cell::Int);
        serialize_f32(value: f32) => Cell::Real(value);
        serialize_f64(value: f64) => Cell::Float(value);
        serialize_unit_struct(_name: &'static str) => Cell::Null;
    }

    fn serialize_u128(self, value: u128) -> Cut {
        self.collect_str(&value)
    }

    fn serialize_char(self, value: char) -> Cut {
        self.collect_str(&value)
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Cut {
        Ok(Some(Value::Text(self.cells.store(value))))
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Cut {
        let start = self.cells.text.len();
        write!(self.cells.text, "{value}").map_err(ser::Error::custom)?;
        Ok(Some(Value::Text(start..self.cells.text.len())))
    }

    fn serialize_bytes(self, value: &[u8]) -> Cut {
        Ok(Some(Value::Bytes(value.to_vec())))
    }

    #[inline]
    fn serialize_none(self) -> Cut {
        Ok(Some(Value::Plain(Cell::Null)))
    }

    /// An option is one cell whether or not it is there, so that all rows have the same columns.
    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Cut {
        let depth = if self.depth == Depth::Row { Depth::Cell } else { self.depth };
        value.serialize(Cutter { depth, ..self })
    }

    fn serialize_unit(self) -> Cut {
        self.serialize_none()
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Cut {
        self.serialize_str(variant)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Cut {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: &'static str, _: u32, _: &'static str, _: &T) -> Cut {
        Err(Stop::Nested)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts<'a>, Stop> {
        self.list()
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Parts<'a>, Stop> {
        if self.depth == Depth::Row { self.parts() } else { self.list() }
    }

    fn serialize_tuple_struct(self, _: &'static str, length: usize) -> Result<Parts<'a>, Stop> {
        self.serialize_tuple(length)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts<'a>, Stop> {
        self.parts()
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Parts<'a>, Stop> {
        self.parts()
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, _: &str, _: usize) -> Result<Self::SerializeTupleVariant, Stop> {
        Err(Stop::Nested)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        _: &str,
        _: usize,
    ) -> Result<Self::SerializeStructVariant, Stop> {
        Err(Stop::Nested)
    }
}

/// Takes the parts of a row, or the items of a `list`.
struct Parts<'a> {
    cells: &'a mut Cells,
    name: Name,
    list: Option<Vec<Value>>,
}

macro_rules! positional {
    ($($kind:ident::$method:ident),*) => {$(
        impl ser::$kind for Parts<'_> {
            type Ok = Option<Value>;
            type Error = Stop;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
                let Some(list) = &mut self.list else { return self.cells.spread(value) };
                list.extend(value.serialize(Cutter { cells: self.cells, depth: Depth::ListItem })?);
                Ok(())
            }

            #[inline]
            fn end(self) -> Cut {
                Ok(self.list.map(Value::List))
            }
        }
    )*};
}

positional!(SerializeSeq::serialize_element, SerializeTuple::serialize_element, SerializeTupleStruct::serialize_field);

impl ser::SerializeStruct for Parts<'_> {
    type Ok = Option<Value>;
    type Error = Stop;

    #[inline]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<(), Stop> {
        self.cells.field(Some(name.into()), value)
    }

    fn skip_field(&mut self, name: &'static str) -> Result<(), Stop> {
        self.cells.field(Some(name.into()), &())
    }

    #[inline]
    fn end(self) -> Cut {
        Ok(None)
    }
}

impl ser::SerializeMap for Parts<'_> {
    type Ok = Option<Value>;
    type Error = Stop;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Stop> {
        match key.serialize(Cutter { cells: self.cells, depth: Depth::ListItem }) {
            Ok(Some(Value::Text(range))) => self.name = Some(self.cells.text[range].to_owned().into()),
            _ => return Err(Stop::Failed("a map that is a row needs text keys, which name its columns".into())),
        }
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
        self.cells.field(self.name.take(), value)
    }

    fn end(self) -> Cut {
        Ok(None)
    }
}
