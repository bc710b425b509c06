//! Works out a format and columns from sample records, for `init`.

use indexmap::IndexMap;

use super::DecodeError::{self, BadRecord, Config};
use super::debezium::{self, Event};
use super::number::scaled;
use super::payload::{Reader, utf8};
use super::registry::{Registry, unframe};
use super::settings::{Envelope, Kind, Options, RegistrySettings};
use super::time::{self, Moment};
use super::{ColumnType, Columns, Datum, Format, csv, json};

/// Postgres allows 1,600 columns. Records with more fields than this use their names as data.
const MAX_COLUMNS: usize = 500;
const USUAL_SCALE: u8 = 9;

/// A record's key and value.
pub(crate) type Sample = (Option<Vec<u8>>, Option<Vec<u8>>);

/// What the samples look like.
pub(crate) struct Inferred {
    pub(crate) format: Options,
    /// The type of each field, in the order first seen. `None` names the whole value.
    pub(crate) fields: Vec<(Option<String>, ColumnType)>,
    /// The fields whose numbers would be times of this century, each with the unit that makes them so.
    pub(crate) epochs: Vec<(String, &'static str)>,
    /// The fields of a Debezium key.
    pub(crate) key: Vec<String>,
    /// Whether these are Debezium's events without a schema, whose decimals and times cannot be recognised.
    pub(crate) lacks_schema: bool,
}

/// Infers from what most of the samples are, since a topic may hold some bad records.
pub(crate) fn infer(samples: &[Sample], registry: Option<RegistrySettings>) -> Result<Inferred, DecodeError> {
    let values: Vec<&[u8]> = samples.iter().filter_map(|(_, value)| value.as_deref()).collect();
    let mut format = detect(&values, registry)?;
    let whole = |format, kind| {
        Ok(Inferred { format, fields: vec![(None, kind)], epochs: Vec::new(), key: Vec::new(), lacks_schema: false })
    };
    match format.kind {
        Kind::Text => return whole(format, ColumnType::Text),
        Kind::Bytes => return whole(format, ColumnType::Bytea),
        _ => {}
    }
    let checked = Format::try_from(format.clone()).map_err(Config)?;
    let reader = Reader::new(&checked, &Columns::default())?;
    let mut rows = read_all(&reader, values.iter().copied())?;
    let (mut key, mut lacks_schema) = (Vec::new(), false);
    if mostly(&rows, is_change_event) {
        format.envelope = Some(Envelope::Debezium);
        lacks_schema = format.kind == Kind::Json && mostly(&rows, |row| row.get("schema").is_none());
        let after = |row| match debezium::open(row) {
            Ok((Event::Upsert { after }, _)) => Some(after),
            _ => None,
        };
        rows = rows.into_iter().filter_map(after).collect();
        let keys = read_all(&reader, samples.iter().filter_map(|(key, _)| key.as_deref()).take(1))?;
        if let Some(Ok((Datum::Record(fields), _))) = keys.into_iter().next().map(debezium::unwrap) {
            key = fields.into_iter().map(|(name, _)| name.into_owned()).collect();
        }
    }

    let mut seen: IndexMap<&str, Vec<&Datum<'_>>> = IndexMap::new();
    for row in &rows {
        let Datum::Record(fields) = row else { continue };
        fields.iter().for_each(|(name, value)| seen.entry(name).or_default().push(value));
    }
    if seen.is_empty() || seen.len() > MAX_COLUMNS {
        return whole(format, if checked.kind == Kind::Json { ColumnType::Jsonb } else { ColumnType::Text });
    }
    let fields = seen.iter().map(|(name, values)| (Some((*name).to_owned()), type_of(values, format.kind))).collect();
    let epochs = seen.iter().filter_map(|(name, values)| Some(((*name).to_owned(), likely_epoch(values)?))).collect();
    Ok(Inferred { format, fields, epochs, key, lacks_schema })
}

fn likely_epoch(values: &[&Datum<'_>]) -> Option<&'static str> {
    const CENTURY: std::ops::Range<i64> = 946_684_800..4_102_444_800;
    let unit = |value: &&Datum<'_>| {
        let units = [("s", 1), ("ms", 1000), ("us", 1_000_000), ("ns", 1_000_000_000)];
        let number = value.as_int()?;
        units.into_iter().find(|(_, per_second)| CENTURY.contains(&(number / per_second))).map(|(unit, _)| unit)
    };
    values.iter().filter(|value| ***value != Datum::Null).map(unit).reduce(|one, other| one.filter(|_| one == other))?
}

fn mostly<T>(items: &[T], test: impl Fn(&T) -> bool) -> bool {
    2 * items.iter().filter(|item| test(item)).count() > items.len()
}

fn read_all<'a>(reader: &'a Reader, payloads: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Datum<'a>>, DecodeError> {
    payloads
        .filter_map(|payload| reader.read(payload).transpose())
        .filter(|read| !matches!(read, Err(BadRecord(_))))
        .collect()
}

fn is_change_event(datum: &Datum<'_>) -> bool {
    let event = datum.get("payload").unwrap_or(datum);
    event.get("op").is_some() && event.get("source").is_some() && event.get("after").or(event.get("before")).is_some()
}

fn detect(values: &[&[u8]], registry: Option<RegistrySettings>) -> Result<Options, DecodeError> {
    let plain = |kind| Ok(Options { kind, ..Options::default() });
    let depth = Format::default().limits().depth;
    if mostly(values, |value| {
        matches!(json::text(value).and_then(|text| json::parse(text, depth)), Ok(Datum::Record(_)))
    }) {
        return plain(Kind::Json);
    }
    if mostly(values, |value| unframe(value).is_ok()) {
        let settings = registry.ok_or_else(|| {
            Config("the records seem to come from a schema registry; give its address with --registry".into())
        })?;
        let id = values.iter().rev().find_map(|value| unframe(value).ok()).map_or(0, |(id, _)| id);
        let kind = match Registry::new(&settings).map_err(Config)?.type_of(id)?.as_str() {
            "PROTOBUF" => Kind::Protobuf,
            "JSON" => Kind::Json,
            _ => Kind::Avro,
        };
        return Ok(Options { kind, registry: Some(settings), ..Options::default() });
    }
    let texts: Vec<&str> =
        values.iter().filter_map(|value| utf8(value).ok()).filter(|text| !text.contains('\0')).collect();
    if texts.len() < values.len() {
        return plain(Kind::Bytes);
    }
    detect_csv(&texts).map_or_else(|| plain(Kind::Text), Ok)
}

/// Prose has commas too, so every row must have the same number of fields.
fn detect_csv(texts: &[&str]) -> Option<Options> {
    let rows_by = |delimiter: u8| {
        let rows: Vec<_> = texts
            .iter()
            .map(|text| csv::split_row(text, delimiter).ok().map(|(fields, _)| fields))
            .collect::<Option<_>>()?;
        let width = rows.first()?.len();
        (width > 1 && rows.iter().all(|row| row.len() == width)).then_some((delimiter, rows))
    };
    let (delimiter, rows) = b",;\t|".iter().copied().filter_map(rows_by).max_by_key(|(_, rows)| rows[0].len())?;
    let numeric = |field: &str| field.starts_with(|c: char| c.is_ascii_digit() || c == '-');
    // A header is the one row of words above a column of numbers.
    let headers: Vec<_> =
        rows.iter().filter(|row| row.iter().all(|field| !field.is_empty() && !numeric(field))).collect();
    let header = headers
        .first()
        .filter(|first| headers.iter().all(|other| other == *first) && headers.len() < rows.len())
        .filter(|header| {
            let distinct = header.iter().enumerate().all(|(at, name)| !header[..at].contains(name));
            distinct && (0..header.len()).any(|at| rows.iter().all(|row| row == **header || numeric(&row[at])))
        });
    Some(Options {
        kind: Kind::Csv,
        delimiter: (delimiter != b',').then_some(delimiter.into()),
        header: header.map(|_| super::settings::Header::Skip),
        fields: Some(match header {
            Some(names) => names.iter().map(ToString::to_string).collect(),
            None => (1..=rows[0].len()).map(|number| format!("field_{number}")).collect(),
        }),
        ..Options::default()
    })
}

/// The narrowest type that takes all of `values`. Text takes anything.
fn type_of(values: &[&Datum<'_>], format: Kind) -> ColumnType {
    let present = || values.iter().filter(|value| ***value != Datum::Null);
    if present().next().is_some() && present().all(|value| matches!(value, Datum::List(_))) {
        let items: Vec<_> =
            present().flat_map(|value| if let Datum::List(items) = value { items.as_slice() } else { &[] }).collect();
        let scalars = items.iter().any(|item| **item != Datum::Null)
            && !items.iter().any(|item| matches!(item, Datum::List(_) | Datum::Record(_)));
        return if scalars { ColumnType::Array(type_of(&items, format).into()) } else { ColumnType::Jsonb };
    }
    present().map(|value| type_of_one(value, format)).reduce(widen).unwrap_or(ColumnType::Text)
}

fn type_of_one(value: &Datum<'_>, format: Kind) -> ColumnType {
    match value {
        Datum::Bool(_) => ColumnType::Boolean,
        Datum::Int(_) => ColumnType::BigInt,
        Datum::Float(_) => ColumnType::Real,
        Datum::Double(_) => ColumnType::Double,
        Datum::Number(text) => {
            // A schema's decimals have all their places written out. JSON with many places is a float.
            let places = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            let scale = if matches!(format, Kind::Json | Kind::Csv) { USUAL_SCALE } else { places.min(38) as u8 };
            let fits = |scale: &u8| {
                scaled(text, (*scale).into()).is_ok_and(|unscaled| unscaled.unsigned_abs() < 10_u128.pow(38))
            };
            [scale, 0]
                .into_iter()
                .find(fits)
                .map_or(ColumnType::Double, |scale| ColumnType::Numeric { precision: 38, scale })
        }
        Datum::Text(text) if format == Kind::Csv => match json::parse(text, 0) {
            Ok(typed @ (Datum::Bool(_) | Datum::Int(_) | Datum::Number(_))) => type_of_one(&typed, format),
            _ => type_of_text(text),
        },
        Datum::Text(text) => type_of_text(text),
        Datum::Bytes(_) => ColumnType::Bytea,
        Datum::Date(_) => ColumnType::Date,
        Datum::Time(_) => ColumnType::Time,
        Datum::Instant(_) => ColumnType::TimestampTz,
        Datum::Local(_) => ColumnType::Timestamp,
        Datum::Null | Datum::List(_) | Datum::Record(_) => ColumnType::Jsonb,
    }
}

fn type_of_text(text: &str) -> ColumnType {
    // Eight digits, or "2024.1.2", may be a date, but as likely an id or a version.
    match time::parse(text).filter(|_| text.len() >= 10 && text.as_bytes()[4] == b'-') {
        Some(Moment::Instant(_)) => ColumnType::TimestampTz,
        Some(Moment::Local(_)) if text.len() == 10 => ColumnType::Date,
        Some(Moment::Local(_)) => ColumnType::Timestamp,
        None if text.len() == 36 && uuid::Uuid::try_parse(text).is_ok() => ColumnType::Uuid,
        None => ColumnType::Text,
    }
}

fn widen(one: ColumnType, other: ColumnType) -> ColumnType {
    use ColumnType::{BigInt, Date, Double, Jsonb, Numeric, Real, Text, Timestamp};
    match (one, other) {
        (one, other) if one == other => one,
        (Numeric { precision, scale }, Numeric { scale: other, .. }) => Numeric { precision, scale: scale.max(other) },
        (BigInt, exact @ Numeric { .. }) | (exact @ Numeric { .. }, BigInt) => exact,
        (BigInt | Numeric { .. } | Real | Double, BigInt | Numeric { .. } | Real | Double) => Double,
        (Date | Timestamp, Date | Timestamp) => Timestamp,
        (Jsonb, BigInt | Numeric { .. } | Double) | (BigInt | Numeric { .. } | Double, Jsonb) => Jsonb,
        _ => Text,
    }
}
