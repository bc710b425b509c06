//! Decodes records into serde types, for the library.

use serde::de::DeserializeOwned;

use super::DecodeError::{self, BadRecord};
use super::debezium::{self, Event};
use super::deserialize::{Habits, from_datum};
use super::payload::Reader;
use super::settings::Kind;
use super::{Columns, Datum, Format};

/// Decodes one source's records. It is shared between threads.
pub(crate) struct Typed {
    key: Reader,
    value: Reader,
    habits: Habits,
}

impl Typed {
    /// Reads schema files, but calls no registry.
    pub(crate) fn new(format: &Format) -> Result<Self, DecodeError> {
        Ok(Self {
            key: Reader::new(&format.of_keys(), &Columns::default())?,
            value: Reader::new(format, &Columns::default())?,
            habits: Habits { null_is_empty: format.kind == Kind::Csv, debezium: format.envelope.is_some() },
        })
    }

    /// `None` is a CSV header that is to be skipped.
    pub(crate) fn value<T: DeserializeOwned>(&self, value: &[u8]) -> Result<Option<T>, DecodeError> {
        self.value.read(value)?.map(|datum| self.convert(&datum)).transpose()
    }

    /// A Debezium event's key, with the row as it now is or `None` for a delete. An event that changes no row gives `None`.
    pub(crate) fn change<K: DeserializeOwned, T: DeserializeOwned>(
        &self,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Result<Option<(K, Option<T>)>, DecodeError> {
        let row = match value.map(|value| self.value.read(value)).transpose()?.flatten() {
            None => None,
            Some(datum) => match debezium::open(datum).map_err(BadRecord)?.0 {
                Event::Upsert { after } => Some(self.convert(&after)?),
                Event::Delete { .. } => None,
                Event::Notice => return Ok(None),
            },
        };
        let read_key = || {
            let datum = key.map(|key| self.key.read(key)).transpose()?.flatten().unwrap_or(Datum::Null);
            self.convert(&debezium::unwrap(datum).map_err(BadRecord)?.0)
        };
        Ok(Some((read_key().map_err(|error| error.within("the key"))?, row)))
    }

    fn convert<T: DeserializeOwned>(&self, datum: &Datum<'_>) -> Result<T, DecodeError> {
        from_datum(datum, self.habits).map_err(BadRecord)
    }
}
