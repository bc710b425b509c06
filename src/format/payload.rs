//! Reads a key or a value, in whichever format, into a datum.

use super::avro::Avro;
use super::csv::Csv;
use super::protobuf::Protobuf;
use super::settings::{Kind, Limits};
use super::{Columns, Datum, DecodeError, Format, json};

/// Reads the keys, or the values, of a source. It is shared between threads.
pub(super) struct Reader {
    encoding: Encoding,
    pub(super) limits: Limits,
}

enum Encoding {
    Json,
    Csv(Csv),
    Text,
    Bytes,
    Avro(Box<Avro>),
    Protobuf(Box<Protobuf>),
}

impl Reader {
    /// `columns` name the fields of CSV. Nothing is fetched yet.
    pub(super) fn new(format: &Format, columns: &Columns) -> Result<Self, DecodeError> {
        let encoding = match format.kind {
            Kind::Json => Encoding::Json,
            Kind::Csv => Encoding::Csv(Csv::new(format, columns)),
            Kind::Text => Encoding::Text,
            Kind::Bytes => Encoding::Bytes,
            Kind::Avro => Encoding::Avro(Avro::new(format).map_err(DecodeError::Config)?.into()),
            Kind::Protobuf => Encoding::Protobuf(Protobuf::new(format).map_err(DecodeError::Config)?.into()),
        };
        Ok(Self { encoding, limits: format.limits() })
    }

    #[inline]
    pub(super) fn check_size(&self, payload: &[u8]) -> Result<(), DecodeError> {
        let (size, limit) = (payload.len(), self.limits.size);
        if size > limit {
            return Err(DecodeError::BadRecord(format!(
                "the record has {size} bytes, over the format's `max_record_size` of {limit}"
            )));
        }
        Ok(())
    }

    /// The payload's value, or `None` for a CSV header that is to be skipped.
    pub(super) fn read<'a>(&'a self, payload: &'a [u8]) -> Result<Option<Datum<'a>>, DecodeError> {
        self.check_size(payload)?;
        let datum = match &self.encoding {
            Encoding::Json => json::text(payload).and_then(|text| json::parse(text, self.limits.depth)),
            Encoding::Csv(csv) => {
                return utf8(payload).and_then(|text| csv.read(text)).map_err(DecodeError::BadRecord);
            }
            Encoding::Text => utf8(payload).map(|text| Datum::Text(text.into())),
            Encoding::Bytes => Ok(Datum::Bytes(payload.into())),
            Encoding::Avro(avro) => return avro.read(payload, self.limits.depth).map(Some),
            Encoding::Protobuf(protobuf) => {
                return protobuf.read(payload, self.limits.depth).map(Some);
            }
        };
        datum.map(Some).map_err(DecodeError::BadRecord)
    }
}

/// The payload as text, without a byte-order mark.
#[inline]
pub(super) fn utf8(payload: &[u8]) -> Result<&str, String> {
    let payload = payload.strip_prefix(b"\xef\xbb\xbf").unwrap_or(payload);
    simdutf8::basic::from_utf8(payload).map_err(|_| {
        let at = str::from_utf8(payload).err().map_or(0, |error| error.valid_up_to());
        format!("byte {} is not UTF-8; check the source's format and the producer's encoding", at + 1)
    })
}
