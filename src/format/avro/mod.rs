//! Avro's binary encoding.
//!
//! It is read here, not by a general library, so that no length or depth in a record is trusted, and so that
//! Kafka Connect's annotations on primitive types survive.

mod schema;

use std::path::Path;

use super::registry::{Cache, Registry, unframe};
use super::{Datum, DecodeError, Format};
use schema::{Schema, Type};

/// Reads Avro by a local schema, or by the schema that each record names.
pub(super) enum Avro {
    Local(Schema),
    Registered {
        registry: Registry,
        writers: Cache<Schema>,
        /// Supplies defaults and aliases.
        reader: Option<Schema>,
    },
}

impl Avro {
    pub(super) fn new(format: &Format) -> Result<Self, String> {
        let local = format.schema.as_deref().map(load).transpose()?;
        match (&format.registry, local) {
            (Some(settings), reader) => {
                Ok(Self::Registered { registry: Registry::new(settings)?, writers: Cache::new(), reader })
            }
            (None, Some(schema)) => Ok(Self::Local(schema)),
            (None, None) => Err("Avro needs a schema: give the format a `registry`, or a `schema` file".into()),
        }
    }

    pub(super) fn read<'a>(&'a self, payload: &'a [u8], max_depth: usize) -> Result<Datum<'a>, DecodeError> {
        match self {
            Self::Local(schema) => decode(schema, payload, max_depth).map_err(|reason| {
                let hint = if unframe(payload).is_ok() {
                    "; if records come from a schema registry, set the format's `registry`"
                } else {
                    ""
                };
                DecodeError::BadRecord(format!("the record does not fit the Avro schema: {reason}{hint}"))
            }),
            Self::Registered { registry, writers, reader } => {
                let (id, body) = unframe(payload)?;
                let writer = writers.get_or_fetch(id, || {
                    let files = registry.fetch(id, "AVRO")?;
                    Schema::parse(files.iter().map(|file| file.text.as_str())).map_err(|reason| {
                        DecodeError::Config(format!("cannot read the registry's schema {id}: {reason}"))
                    })
                })?;
                let mut datum = decode(writer, body, max_depth).map_err(|reason| {
                    DecodeError::BadRecord(format!("the record does not fit Avro schema {id}: {reason}"))
                })?;
                if let Some(reader) = reader {
                    reader.complete(reader.root, &mut datum);
                }
                Ok(datum)
            }
        }
    }
}

fn load(path: &Path) -> Result<Schema, String> {
    let text = std::fs::read_to_string(path).map_err(|error| error.to_string());
    text.and_then(|text| Schema::parse([text.trim_start_matches('\u{feff}')]))
        .map_err(|reason| format!("cannot read the Avro schema {}: {reason}", path.display()))
}

fn decode<'a>(schema: &'a Schema, bytes: &'a [u8], max_depth: usize) -> Result<Datum<'a>, String> {
    let mut input = Input { schema, bytes, values_left: 65_536 + 4 * bytes.len() };
    let datum = input.value(schema.root, max_depth)?;
    match input.bytes.len() {
        0 => Ok(datum),
        left => Err(format!("{left} bytes are left over")),
    }
}

struct Input<'a> {
    schema: &'a Schema,
    bytes: &'a [u8],
    /// Nulls and empty records take no bytes, so a short record could otherwise ask for any amount of memory.
    values_left: usize,
}

impl<'a> Input<'a> {
    fn value(&mut self, node: usize, depth: usize) -> Result<Datum<'a>, String> {
        self.values_left = self.values_left.checked_sub(1).ok_or("it claims far more values than it has bytes")?;
        let node = &self.schema.nodes[node];
        let deeper = || depth.checked_sub(1).ok_or("it nests deeper than the format's `max_depth`");
        let mut datum = match &node.kind {
            Type::Null => Datum::Null,
            Type::Boolean => match self.array()? {
                [byte @ (0 | 1)] => Datum::Bool(byte == 1),
                _ => return Err("a boolean is neither 0 nor 1".into()),
            },
            Type::Int => Datum::Int(i32::try_from(self.long()?).map_err(|_| "an int has more than 32 bits")?.into()),
            Type::Long => Datum::Int(self.long()?),
            Type::Float => Datum::Float(f32::from_le_bytes(self.array()?)),
            Type::Double => Datum::Double(f64::from_le_bytes(self.array()?)),
            Type::Bytes => Datum::Bytes(self.sized()?.into()),
            Type::Fixed(size) => Datum::Bytes(self.take(*size)?.into()),
            Type::String => Datum::Text(self.string()?.into()),
            Type::Enum(symbols) => Datum::Text(self.choose(symbols)?.into()),
            Type::Union(branches) => {
                let branch = *self.choose(branches)?;
                self.value(branch, depth)?
            }
            Type::Array(item) => {
                let depth = deeper()?;
                Datum::List(self.blocks(|input| input.value(*item, depth))?)
            }
            Type::Map(value) => {
                let depth = deeper()?;
                Datum::Record(self.blocks(|input| Ok((input.string()?.into(), input.value(*value, depth)?)))?)
            }
            Type::Record(fields) => {
                let depth = deeper()?;
                let mut values = Vec::with_capacity(fields.len());
                for field in fields {
                    let value = self.value(field.node, depth).map_err(|reason| format!("{}: {reason}", field.name))?;
                    values.push((field.name.as_str().into(), value));
                }
                Datum::Record(values)
            }
        };
        if let Some(logical) = node.logical {
            logical.apply(&mut datum)?;
        }
        Ok(datum)
    }

    fn blocks<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T, String>) -> Result<Vec<T>, String> {
        let mut items = Vec::new();
        loop {
            let count = self.long()?;
            if count == 0 {
                return Ok(items);
            }
            if count < 0 {
                // The block's size in bytes, for readers that skip.
                self.long()?;
            }
            for _ in 0..count.unsigned_abs() {
                items.push(item(self)?);
            }
        }
    }

    fn choose<T>(&mut self, choices: &'a [T]) -> Result<&'a T, &'static str> {
        let choice = usize::try_from(self.long()?).ok().and_then(|index| choices.get(index));
        choice.ok_or("it picks a branch or a symbol that the schema lacks")
    }

    fn string(&mut self) -> Result<&'a str, &'static str> {
        str::from_utf8(self.sized()?).map_err(|_| "a string is not UTF-8")
    }

    fn sized(&mut self) -> Result<&'a [u8], &'static str> {
        let size = self.long()?.try_into().map_err(|_| "a length is negative")?;
        self.take(size)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], &'static str> {
        self.take(N).map(|bytes| std::array::from_fn(|at| bytes[at]))
    }

    fn take(&mut self, size: usize) -> Result<&'a [u8], &'static str> {
        self.bytes.split_off(..size).ok_or("it is cut short")
    }

    fn long(&mut self) -> Result<i64, &'static str> {
        zigzag(&mut self.bytes)
    }
}

/// Takes a zigzag-coded integer of variable length off the front of `bytes`.
pub(super) fn zigzag(bytes: &mut &[u8]) -> Result<i64, &'static str> {
    let mut value = 0_u64;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first().ok_or("it is cut short")?;
        if shift == 63 && byte > 1 {
            break;
        }
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok((value >> 1).cast_signed() ^ -(value & 1).cast_signed());
        }
    }
    Err("a number has more than 64 bits")
}
