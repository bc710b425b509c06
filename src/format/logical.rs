//! Logical types: the meanings that Avro, Kafka Connect and Debezium give to numbers and bytes.

use super::Datum;
use super::convert::{base64, uuid};
use super::number::from_unscaled;
use super::time::{self, Epoch, Moment};

/// What a number or some bytes stand for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Logical {
    /// An unscaled big-endian integer, with this scale.
    Decimal(i64),
    /// A record of `scale` and `value`.
    VariableDecimal,
    Date,
    Time(Epoch),
    Instant(Epoch),
    Local(Epoch),
    /// ISO 8601 text with an offset.
    Zoned,
    Uuid,
}

impl Logical {
    /// The type that Kafka Connect or Debezium calls `name`.
    pub(super) fn named(name: &str, scale: Option<i64>) -> Option<Self> {
        Some(match name {
            "org.apache.kafka.connect.data.Decimal" => Self::Decimal(scale?),
            "io.debezium.data.VariableScaleDecimal" => Self::VariableDecimal,
            "org.apache.kafka.connect.data.Date" | "io.debezium.time.Date" => Self::Date,
            "org.apache.kafka.connect.data.Time" | "io.debezium.time.Time" => Self::Time(Epoch::Ms),
            "io.debezium.time.MicroTime" => Self::Time(Epoch::Us),
            "io.debezium.time.NanoTime" => Self::Time(Epoch::Ns),
            "org.apache.kafka.connect.data.Timestamp" => Self::Instant(Epoch::Ms),
            "io.debezium.time.Timestamp" => Self::Local(Epoch::Ms),
            "io.debezium.time.MicroTimestamp" => Self::Local(Epoch::Us),
            "io.debezium.time.NanoTimestamp" => Self::Local(Epoch::Ns),
            "io.debezium.time.ZonedTimestamp" => Self::Zoned,
            _ => return None,
        })
    }

    pub(super) fn apply(self, datum: &mut Datum<'_>) -> Result<(), String> {
        if let Some(decoded) = self.decode(datum)? {
            *datum = decoded;
        }
        Ok(())
    }

    /// `None` leaves the value as it is: a null, or a decimal that was sent as a number.
    pub(super) fn decode(self, datum: &Datum<'_>) -> Result<Option<Datum<'static>>, String> {
        let out_of_range = || format!("the date or time {} is out of range", datum.describe());
        let micros = |unit: Epoch, count: &i64| unit.micros(*count).ok_or_else(out_of_range);
        Ok(Some(match (self, datum) {
            (Self::Decimal(scale), Datum::Bytes(bytes)) => Datum::Number(from_unscaled(bytes, scale)?.into()),
            (Self::Decimal(scale), Datum::Text(text)) => {
                let bytes = base64(text).filter(|_| text.len() % 4 == 0);
                let bytes = bytes.ok_or_else(|| {
                    format!("{} is not a decimal in base64; check the format's `decimals`", datum.describe())
                })?;
                Datum::Number(from_unscaled(&bytes, scale)?.into())
            }
            (Self::VariableDecimal, Datum::Record(_)) => {
                match (datum.get("scale").and_then(Datum::as_int), datum.get("value")) {
                    (Some(scale), Some(value)) => return Self::Decimal(scale).decode(value),
                    _ => return Ok(None),
                }
            }
            (Self::Date, Datum::Int(days)) => Datum::Date((*days).try_into().map_err(|_| out_of_range())?),
            (Self::Time(unit), Datum::Int(count)) => Datum::Time(micros(unit, count)?),
            (Self::Instant(unit), Datum::Int(count)) => Datum::Instant(micros(unit, count)?),
            (Self::Local(unit), Datum::Int(count)) => Datum::Local(micros(unit, count)?),
            (Self::Uuid, Datum::Bytes(_)) => Datum::Text(uuid(datum)?.to_string().into()),
            (Self::Zoned, Datum::Text(text)) => match time::parse(text) {
                Some(Moment::Instant(micros)) => Datum::Instant(micros),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        }))
    }
}
