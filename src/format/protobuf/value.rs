//! Protobuf messages as data. Well-known types become the values that they stand for.

use chrono::NaiveDate;
use prost_reflect::{DynamicMessage, Kind, MapKey, ReflectMessage, Value};

use crate::format::Datum;
use crate::format::logical::Logical;
use crate::format::time::{Epoch, SECOND};

const TOO_DEEP: &str = "the record nests deeper than the format's `max_depth`";

/// An unset field is null if Protobuf can tell that it is unset, and has its default otherwise.
pub(super) fn message(mut message: DynamicMessage, depth: usize) -> Result<Datum<'static>, String> {
    let depth = depth.checked_sub(1).ok_or(TOO_DEEP)?;
    let descriptor = message.descriptor();
    let mut fields = Vec::with_capacity(descriptor.fields().len());
    for field in descriptor.fields() {
        let datum = match message.take_field(&field) {
            Some(set) => value(set, &field.kind(), depth)?,
            None if field.supports_presence() && field.field_descriptor_proto().default_value.is_none() => Datum::Null,
            None => value(Value::default_value_for_field(&field), &field.kind(), depth)?,
        };
        fields.push((field.name().to_owned().into(), datum));
    }
    let name = descriptor.full_name();
    well_known(name, Datum::Record(fields)).ok_or_else(|| format!("a {name} is out of range"))
}

fn value(value: Value, kind: &Kind, depth: usize) -> Result<Datum<'static>, String> {
    Ok(match value {
        Value::Bool(value) => Datum::Bool(value),
        Value::I32(number) => Datum::Int(number.into()),
        Value::U32(number) => Datum::Int(number.into()),
        Value::I64(number) => Datum::Int(number),
        Value::U64(number) => number.try_into().map_or_else(|_| Datum::Number(number.to_string().into()), Datum::Int),
        Value::F32(number) => Datum::Float(number),
        Value::F64(number) => Datum::Double(number),
        Value::String(text) => Datum::Text(text.into()),
        Value::Bytes(bytes) => Datum::Bytes(Vec::from(bytes).into()),
        Value::EnumNumber(number) => match kind.as_enum().and_then(|names| names.get_value(number)) {
            Some(known) if known.parent_enum().full_name() == "google.protobuf.NullValue" => Datum::Null,
            Some(known) => Datum::Text(known.name().to_owned().into()),
            None => Datum::Int(number.into()),
        },
        Value::Message(inner) => message(inner, depth)?,
        Value::List(items) => {
            let depth = depth.checked_sub(1).ok_or(TOO_DEEP)?;
            Datum::List(items.into_iter().map(|item| self::value(item, kind, depth)).collect::<Result<_, _>>()?)
        }
        Value::Map(entries) => {
            let depth = depth.checked_sub(1).ok_or(TOO_DEEP)?;
            let kind = kind.as_message().map_or_else(|| kind.clone(), |entry| entry.map_entry_value_field().kind());
            let entry = |(key, item): (MapKey, Value)| {
                let key = self::value(key.into(), &kind, depth)?.to_text().into_owned();
                Ok((key.into(), self::value(item, &kind, depth)?))
            };
            let mut entries: Vec<(_, _)> = entries.into_iter().map(entry).collect::<Result<_, String>>()?;
            // The same record must give the same JSON text every time.
            entries.sort_by(|a: &(std::borrow::Cow<'_, str>, _), b| a.0.cmp(&b.0));
            Datum::Record(entries)
        }
    })
}

fn well_known(name: &str, mut record: Datum<'static>) -> Option<Datum<'static>> {
    let int = |field: &str| record.get(field)?.as_int();
    Some(match name.strip_prefix("google.protobuf.").unwrap_or("") {
        "Timestamp" => Datum::Instant(Epoch::S.micros(int("seconds")?)?.checked_add(Epoch::Ns.micros(int("nanos")?)?)?),
        "Struct" => record.take("fields"),
        "ListValue" => record.take("values"),
        "Value" => {
            let Datum::Record(choices) = record else {
                return None;
            };
            choices.into_iter().map(|(_, choice)| choice).find(|choice| *choice != Datum::Null).unwrap_or(Datum::Null)
        }
        "BoolValue" | "BytesValue" | "DoubleValue" | "FloatValue" | "Int32Value" | "Int64Value" | "StringValue"
        | "UInt32Value" | "UInt64Value" => record.take("value"),
        _ => match name {
            "google.type.Date" => {
                let date = NaiveDate::from_ymd_opt(int("year")? as i32, int("month")? as u32, int("day")? as u32);
                // A date may leave out its year or its day, and then stays a record.
                date.map_or(record, |date| Datum::Date(date.to_epoch_days()))
            }
            "google.type.TimeOfDay" => Datum::Time(
                (int("hours")? * 3600 + int("minutes")? * 60 + int("seconds")?)
                    .checked_mul(SECOND)?
                    .checked_add(Epoch::Ns.micros(int("nanos")?)?)?,
            ),
            "google.type.Decimal" => record.take("value"),
            "confluent.type.Decimal" => Logical::VariableDecimal.decode(&record).ok()??,
            _ => record,
        },
    })
}
