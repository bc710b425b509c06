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
mod error;
mod file;
mod json;
mod logical;
mod number;
mod payload;
mod protobuf;
mod registry;
mod rows;
mod settings;
mod shorthand;
mod time;
mod types;

pub(crate) use column::{Column, Columns};
pub(crate) use datum::Datum;
pub(crate) use error::DecodeError;
pub(crate) use file::{FileRecord, read_file};
pub(crate) use rows::{Decoded, Decoding, RowDecoder};
pub(crate) use settings::Format;
pub(crate) use types::ColumnType;
