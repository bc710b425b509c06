//! Turns the bytes of a record into typed columns or into serde types.
//!
//! Every format reads into a [`Datum`], and one set of rules converts a datum to a column's type.
//! JSON objects take a shorter way that allocates nothing, through `json::Picker`.

mod avro;
mod builder;
mod column;
mod convert;
mod csv;
mod datum;
mod debezium;
mod decoding;
mod deserialize;
mod error;
mod file;
#[cfg(feature = "sql")]
mod infer;
mod json;
mod logical;
mod number;
mod payload;
mod protobuf;
mod registry;
mod rows;
mod settings;
mod shorthand;
#[cfg(test)]
mod tests;
mod time;
mod typed;
mod types;

pub(crate) use column::{Column, Columns};
pub(crate) use datum::Datum;
pub(crate) use decoding::Decoding;
pub(crate) use error::DecodeError;
pub(crate) use file::{FileRecord, read_file};
#[cfg(feature = "sql")]
pub(crate) use infer::{Inferred, Sample, infer};
pub(crate) use rows::{Decoded, RowDecoder};
pub(crate) use settings::{Envelope, Format, Header, Kind, Options, RegistrySettings};
pub(crate) use typed::Typed;
pub(crate) use types::ColumnType;
