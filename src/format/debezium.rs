//! Debezium's change events, and the encodings that it and Kafka Connect give to decimals and times.

use super::convert::base64;
use super::logical::Logical;
use super::settings::Decimals;
use super::{Column, ColumnType, Datum, DecodeError};

/// What Debezium sends for a large value that an update left unchanged.
const UNAVAILABLE: &str = "__debezium_unavailable_value";

/// What a change event asks for.
pub(super) enum Event<'a> {
    /// An insert, an update or a row of a snapshot.
    Upsert {
        after: Datum<'a>,
    },
    Delete {
        before: Datum<'a>,
    },
    /// A message that changes no row.
    Notice,
}

/// Takes Kafka Connect's `{"schema": …, "payload": …}` off, if it is there, and says whether it was.
pub(super) fn unwrap(mut datum: Datum<'_>) -> Result<(Datum<'_>, bool), String> {
    let wrapped = matches!(&datum, Datum::Record(fields) if fields.len() == 2)
        && datum.get("payload").is_some()
        && matches!(datum.get("schema"), Some(Datum::Record(_) | Datum::Null));
    if !wrapped {
        return Ok((datum, false));
    }
    let (schema, mut payload) = (datum.take("schema"), datum.take("payload"));
    apply_schema(&schema, &mut payload)?;
    Ok((payload, schema != Datum::Null))
}

/// Reads an event, and says whether it came with a Connect schema.
pub(super) fn open(datum: Datum<'_>) -> Result<(Event<'_>, bool), String> {
    let (mut event, described) = unwrap(datum)?;
    let (before, mut after) = (event.take("before"), event.take("after"));
    let event = match event.get("op").and_then(Datum::as_text) {
        Some("c" | "r" | "u") => {
            let Datum::Record(fields) = &mut after else {
                return Err(format!("the change event's `after` is {}, not a row", after.describe()));
            };
            for (name, value) in fields.iter_mut().filter(|(_, value)| is_unavailable(value)) {
                if let Some(old) = before.get(name).filter(|old| **old != Datum::Null) {
                    *value = old.clone();
                }
            }
            Event::Upsert { after }
        }
        Some("d") => Event::Delete { before },
        Some("m") => Event::Notice,
        Some("t") => return Err("the change event truncates its table, which cannot be followed row by row; empty the target table yourself".into()),
        Some(other) => return Err(format!("the change event has the unknown `op` {}", super::error::excerpt(other))),
        None => return Err("the record has no `op`, so it is not a Debezium change event; remove the format's `envelope` if events are flattened".into()),
    };
    Ok((event, described))
}

pub(super) fn is_unavailable(datum: &Datum<'_>) -> bool {
    match datum {
        Datum::Text(text) => text == UNAVAILABLE || text == "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
        Datum::Bytes(bytes) => **bytes == *UNAVAILABLE.as_bytes(),
        Datum::List(items) => matches!(items.as_slice(), [only] if is_unavailable(only)),
        _ => false,
    }
}

/// Whether a deleted row's value only fills a gap. Debezium puts "" in the NOT NULL columns that it was not told.
pub(super) fn is_stand_in(datum: &Datum<'_>, column: &Column) -> bool {
    let may_be_empty = matches!(column.kind(), ColumnType::Text | ColumnType::Varchar(_) | ColumnType::Bytea);
    is_unavailable(datum) || (datum.as_text() == Some("") && !may_be_empty)
}

/// Why a row with a placeholder in it is refused.
pub(super) const UNAVAILABLE_REASON: &str = "Debezium left out an unchanged large value; set REPLICA IDENTITY FULL on the source table, so that events carry it";

/// Undoes an encoding that only the column's type reveals. `None` means that the value stands as it is.
///
/// `guide` is set for JSON that came without a schema, and holds the declared encoding of decimals.
pub(super) fn restore(
    datum: &Datum<'_>,
    column: &Column,
    guide: Option<Option<Decimals>>,
) -> Result<Option<Datum<'static>>, DecodeError> {
    if is_unavailable(datum) {
        return Err(DecodeError::BadRecord(UNAVAILABLE_REASON.into()));
    }
    let Some(decimals) = guide else {
        return Ok(None);
    };
    let restored = match (column.kind().innermost(), datum) {
        (_, Datum::List(items)) => {
            let restored = items
                .iter()
                .map(|item| Ok(restore(item, column, guide)?.or((*item == Datum::Null).then_some(Datum::Null))));
            return Ok(restored.collect::<Result<Option<_>, DecodeError>>()?.map(Datum::List));
        }
        (ColumnType::Date, Datum::Int(_)) if column.time.epoch.is_none() => Logical::Date.decode(datum),
        (ColumnType::Numeric { .. } | ColumnType::Double, Datum::Record(_)) => Logical::VariableDecimal.decode(datum),
        (ColumnType::Numeric { scale, .. }, Datum::Text(_)) => match decimals {
            Some(Decimals::Precise) => Logical::Decimal((*scale).into()).decode(datum),
            Some(Decimals::String) => Ok(None),
            // "1234" is a number and is base64 too, so there is no telling.
            None => {
                return Err(DecodeError::Config(
                    "Debezium sends decimals as text, without a schema; set the format's `decimals` to the connector's decimal.handling.mode, \"precise\" or \"string\"".into(),
                ));
            }
        },
        _ => Ok(None),
    };
    restored.map_err(DecodeError::BadRecord)
}

/// Gives the values in `datum` the meanings that a Connect schema names.
fn apply_schema(schema: &Datum<'_>, datum: &mut Datum<'_>) -> Result<(), String> {
    let text = |name: &str| schema.get(name).and_then(Datum::as_text);
    let scale = schema.get("parameters").and_then(|parameters| parameters.get("scale")?.to_text().parse().ok());
    if let Some(logical) = text("name").and_then(|name| Logical::named(name, scale)) {
        return logical.apply(datum);
    }
    match (datum, schema.get("fields"), schema.get("items")) {
        (Datum::Record(values), Some(Datum::List(fields)), _) => {
            for (position, (name, value)) in values.iter_mut().enumerate() {
                let describes = |field: &&Datum<'_>| field.get("field").and_then(Datum::as_text) == Some(name);
                if let Some(field) = fields.get(position).filter(describes).or_else(|| fields.iter().find(describes)) {
                    apply_schema(field, value).map_err(|reason| format!("field {name:?}: {reason}"))?;
                }
            }
        }
        (Datum::List(values), _, Some(items)) => values.iter_mut().try_for_each(|value| apply_schema(items, value))?,
        (datum, ..) if text("type") == Some("bytes") => {
            if let Some(bytes) = datum.as_text().and_then(base64) {
                *datum = Datum::Bytes(bytes.into());
            }
        }
        _ => {}
    }
    Ok(())
}
