//! Decodes records into Arrow columns.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Schema, SchemaRef};

use super::builder::{Builder, Refusal};
use super::column::{KEY, Part};
use super::convert::Dialect;
use super::debezium::{self, Event};
use super::json::{self, Picker, Shape};
use super::payload::Reader;
use super::settings::{Kind, Nul, Tombstones};
use super::{Column, ColumnType, Columns, Datum, DecodeError, Format};
use DecodeError::{BadRecord, Config};

/// What a record turned out to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decoded {
    /// A row was appended.
    Row,
    /// A row was appended that names what to delete. Columns that the record lacks are NULL.
    Delete,
    /// Nothing was appended.
    Skipped,
}

/// How to decode one source. Its decoders share the schemas that any of them has fetched.
#[derive(Clone)]
pub(crate) struct Decoding {
    plan: Arc<Plan>,
    /// The columns that a delete must have, by position.
    identity: Arc<[usize]>,
}

struct Plan {
    format: Format,
    key_kind: Kind,
    key: Reader,
    value: Reader,
    outputs: Vec<Output>,
    reads_key: bool,
    schema: SchemaRef,
}

/// A column that is used.
struct Output {
    name: String,
    column: Column,
    path: Vec<String>,
    dialect: Dialect,
}

impl Decoding {
    /// Plans to decode the columns in `used`, which may include `_key`. Reads schema files, but calls no registry.
    pub(crate) fn new(
        format: &Format,
        columns: &Columns,
        used: &[&str],
    ) -> Result<Self, DecodeError> {
        let key_format = format.of_keys();
        check_columns(format, &key_format, columns)?;
        let output = |name: &&str| {
            let column = if *name == KEY {
                Some(columns.key())
            } else {
                columns.get(name).cloned()
            };
            let column =
                column.ok_or_else(|| Config(format!("the source has no column {name:?}")))?;
            let holder = if column.from == Part::Key {
                &key_format
            } else {
                format
            };
            Ok(Output {
                name: (*name).to_owned(),
                path: if matches!(holder.kind, Kind::Text | Kind::Bytes) {
                    Vec::new()
                } else {
                    column.steps(name)
                },
                dialect: Dialect {
                    nul: format.nul.unwrap_or(Nul::Reject),
                    quotes_json: holder.kind != Kind::Json || holder.envelope.is_some(),
                    max_depth: holder.limits().depth,
                },
                column,
            })
        };
        let outputs = used.iter().map(output).collect::<Result<Vec<_>, _>>()?;
        let plan = Plan {
            format: format.clone(),
            key_kind: key_format.kind,
            value: Reader::new(format, columns)?,
            key: Reader::new(&key_format, &Columns::default())?,
            reads_key: outputs.iter().any(|output| output.column.from == Part::Key),
            schema: Arc::new(Schema::new(
                outputs
                    .iter()
                    .map(|output| output.column.field(&output.name))
                    .collect::<Vec<_>>(),
            )),
            outputs,
        };
        Ok(Self {
            plan: Arc::new(plan),
            identity: Arc::new([]),
        })
    }

    /// Makes a delete that lacks one of these columns a bad record, as it could not find its row.
    pub(crate) fn deleting_by(self, names: &[&str]) -> Self {
        let positions = self
            .plan
            .outputs
            .iter()
            .enumerate()
            .filter(|(_, output)| names.contains(&output.name.as_str()));
        Self {
            identity: positions.map(|(position, _)| position).collect(),
            plan: self.plan,
        }
    }

    pub(crate) fn schema(&self) -> SchemaRef {
        self.plan.schema.clone()
    }

    pub(crate) fn decoder(&self) -> RowDecoder {
        let Plan {
            format, outputs, ..
        } = &*self.plan;
        let mut picker = Picker::new();
        let slots = outputs
            .iter()
            .map(|output| (output.column.from == Part::Value).then(|| picker.want(&output.path)))
            .collect();
        RowDecoder {
            decoding: self.clone(),
            picker: (format.kind == Kind::Json && format.envelope.is_none()).then_some(picker),
            slots,
            builders: outputs
                .iter()
                .map(|output| Builder::new(&output.column))
                .collect(),
            rows: 0,
        }
    }
}

fn check_columns(
    format: &Format,
    key_format: &Format,
    columns: &Columns,
) -> Result<(), DecodeError> {
    if matches!(format.kind, Kind::Text | Kind::Bytes) && columns.in_value().count() > 1 {
        return Err(Config(
            "with the formats `text` and `bytes` the whole value is one column; declare only one"
                .into(),
        ));
    }
    for (name, column) in columns.iter() {
        let holder = if name == KEY || column.from == Part::Key {
            key_format
        } else {
            format
        };
        let path = column.steps(name);
        let fields = holder.fields.as_ref();
        let mistake = match holder.kind {
            Kind::Text | Kind::Bytes if column.path.is_some() && !path.is_empty() => {
                "has a `path`, but text and bytes have no fields; set the format's `type`, or its `key` for a column of the key"
            }
            Kind::Csv if path.len() > 1 => {
                "has a nested `path`, but CSV is flat; write a name with dots as [\"a.b\"]"
            }
            Kind::Csv
                if fields
                    .zip(path.first())
                    .is_some_and(|(fields, field)| !fields.contains(field)) =>
            {
                "is not among the format's `fields`"
            }
            _ => continue,
        };
        return Err(Config(format!("column {name:?} {mistake}")));
    }
    Ok(())
}

/// Appends records to columns, on one thread.
pub(crate) struct RowDecoder {
    decoding: Decoding,
    /// The short way, for plain JSON.
    picker: Option<Picker>,
    /// The picker's slot for each column that the value holds.
    slots: Vec<Option<usize>>,
    builders: Vec<Builder>,
    rows: usize,
}

impl RowDecoder {
    /// Decodes one record. An error leaves the columns as they were.
    #[inline]
    pub(crate) fn push(
        &mut self,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Result<Decoded, DecodeError> {
        let decoded = match value {
            Some(value) => match self.push_object(key, value) {
                Ok(true) => Ok(Decoded::Row),
                Ok(false) => self.push_value(key, value),
                Err(error) => Err(error),
            },
            None => self.push_tombstone(key),
        };
        match decoded {
            Ok(Decoded::Row | Decoded::Delete) => self.rows += 1,
            Ok(Decoded::Skipped) => {}
            Err(_) => self.truncate(self.rows),
        }
        decoded
    }

    /// How many rows have been appended since the last `finish`.
    pub(crate) fn len(&self) -> usize {
        self.rows
    }

    /// Hands over the columns, in the order in which they were asked for, and starts afresh.
    pub(crate) fn finish(&mut self) -> Vec<ArrayRef> {
        self.rows = 0;
        self.builders.iter_mut().map(Builder::finish).collect()
    }

    /// Forgets the rows so far.
    pub(crate) fn clear(&mut self) {
        self.truncate(0);
    }

    fn truncate(&mut self, rows: usize) {
        self.rows = rows;
        self.builders
            .iter_mut()
            .for_each(|builder| builder.truncate(rows));
    }

    /// Appends a plain JSON object, or returns false if the value is something else.
    #[inline]
    fn push_object(&mut self, key: Option<&[u8]>, value: &[u8]) -> Result<bool, DecodeError> {
        let Some(picker) = &mut self.picker else {
            return Ok(false);
        };
        let plan = &*self.decoding.plan;
        plan.value.check_size(value)?;
        let text = json::text(value).map_err(BadRecord)?;
        if !picker
            .pick(text, plan.value.limits.depth)
            .map_err(BadRecord)?
        {
            return Ok(false);
        }
        for ((builder, slot), output) in
            self.builders.iter_mut().zip(&self.slots).zip(&plan.outputs)
        {
            let Some(slot) = slot else { continue };
            let token = picker.token(*slot);
            let appended = match token.shape {
                Shape::Plain => builder.try_text(&text.as_bytes()[token.range()]),
                Shape::Int => builder.try_int(token.int(text.as_bytes())),
                _ => false,
            };
            if !appended {
                let datum = token
                    .datum(text, output.dialect.max_depth)
                    .map_err(|reason| output.refused(Refusal::Value(reason)))?;
                output.append(builder, &datum)?;
            }
        }
        if plan.reads_key {
            plan.append_key(&mut self.builders, key)?;
        }
        Ok(true)
    }

    fn push_value(&mut self, key: Option<&[u8]>, value: &[u8]) -> Result<Decoded, DecodeError> {
        let plan = self.decoding.plan.clone();
        let Some(datum) = plan.value.read(value)? else {
            return Ok(Decoded::Skipped);
        };
        if datum == Datum::Null {
            return Err(BadRecord("the value is `null`, which is neither a row nor a tombstone (a record with no value at all)".into()));
        }
        let (row, described) = if plan.format.envelope.is_some() {
            let (event, described) = debezium::open(datum).map_err(BadRecord)?;
            match event {
                Event::Upsert { after, .. } => (after, described),
                Event::Delete { before } => return self.push_delete(key, &before, described),
                Event::Notice => return Ok(Decoded::Skipped),
            }
        } else {
            let whole =
                |output: &Output| output.column.from == Part::Value && output.path.is_empty();
            if plan.format.kind == Kind::Json && !plan.outputs.iter().any(whole) {
                return Err(BadRecord(format!(
                    "expected a JSON object, found {}; a column with `path = \".\"` reads any value",
                    datum.describe()
                )));
            }
            (datum, true)
        };
        for (builder, output) in self
            .builders
            .iter_mut()
            .zip(&plan.outputs)
            .filter(|(_, output)| output.column.from == Part::Value)
        {
            match plan.format.kind {
                Kind::Text | Kind::Bytes => output.append_whole(builder, value, &row)?,
                _ => plan.append(output, builder, output.find(&row)?, described)?,
            }
        }
        if plan.reads_key {
            plan.append_key(&mut self.builders, key)?;
        }
        Ok(Decoded::Row)
    }

    fn push_tombstone(&mut self, key: Option<&[u8]>) -> Result<Decoded, DecodeError> {
        match self.decoding.plan.format.tombstones() {
            Tombstones::Skip => Ok(Decoded::Skipped),
            Tombstones::Delete if key.is_some() => self.push_delete(key, &Datum::Null, true),
            // Debezium follows a delete from a table without a primary key with such a record.
            Tombstones::Delete if self.decoding.plan.format.envelope.is_some() => Ok(Decoded::Skipped),
            Tombstones::Delete => Err(BadRecord("the record has neither a value nor a key, so it names nothing to delete".into())),
            Tombstones::Fail => Err(BadRecord("the record is a tombstone (it has no value); set the format's `tombstones` to \"skip\" or \"delete\"".into())),
        }
    }

    /// Appends what the row as it was, or else the key, says about each column.
    fn push_delete(
        &mut self,
        key: Option<&[u8]>,
        before: &Datum<'_>,
        described: bool,
    ) -> Result<Decoded, DecodeError> {
        let Decoding { plan, identity } = &self.decoding;
        let has_fields = !matches!(plan.key_kind, Kind::Text | Kind::Bytes);
        let (in_key, key_described) =
            plan.read_key(key.filter(|_| has_fields && *before == Datum::Null))?;
        let (row, described) = if matches!(in_key, Datum::Record(_)) {
            (&in_key, key_described)
        } else {
            (before, described)
        };
        for (position, (builder, output)) in self.builders.iter_mut().zip(&plan.outputs).enumerate()
        {
            let missing = if output.column.from == Part::Key {
                key.is_none()
            } else {
                let datum = Some(output.find(row)?)
                    .filter(|datum| !debezium::is_unavailable(datum))
                    .unwrap_or(&Datum::Null);
                plan.append(output, builder, datum, described)?;
                *datum == Datum::Null
            };
            if missing && identity.contains(&position) {
                return Err(BadRecord(format!(
                    "the delete has no value for column {:?}; key the sink by `_key` or by a column with `from = \"key\"`, or set the format's `key` so that the key's fields are read",
                    output.name
                )));
            }
        }
        if plan.reads_key {
            plan.append_key(&mut self.builders, key)?;
        }
        Ok(Decoded::Delete)
    }
}

impl Plan {
    /// The key, and whether a schema described its values.
    fn read_key<'a>(&'a self, key: Option<&'a [u8]>) -> Result<(Datum<'a>, bool), DecodeError> {
        let read = key
            .map(|key| self.key.read(key))
            .transpose()
            .map_err(|error| error.within("the key"))?;
        let datum = read.flatten().unwrap_or(Datum::Null);
        if self.format.envelope.is_none() {
            return Ok((datum, true));
        }
        debezium::unwrap(datum).map_err(|reason| BadRecord(reason).within("the key"))
    }

    fn append_key(&self, builders: &mut [Builder], key: Option<&[u8]>) -> Result<(), DecodeError> {
        let (datum, described) = match (self.key_kind, key) {
            // Left as bytes, since a bytea column takes a key that is not text.
            (Kind::Text | Kind::Bytes, Some(key)) => self
                .key
                .check_size(key)
                .map(|()| (Datum::Bytes(key.into()), true))?,
            _ => self.read_key(key)?,
        };
        for (builder, output) in builders
            .iter_mut()
            .zip(&self.outputs)
            .filter(|(_, output)| output.column.from == Part::Key)
        {
            match (self.key_kind, key) {
                (Kind::Text, Some(key)) => match str::from_utf8(key) {
                    Ok(text) => output.append_whole(builder, key, &Datum::Text(text.into()))?,
                    Err(_) => output.append(builder, &datum)?,
                },
                (_, Some(key)) if output.path.is_empty() => {
                    output.append_whole(builder, key, &datum)?
                }
                _ => self.append(output, builder, output.find(&datum)?, described)?,
            }
        }
        Ok(())
    }

    fn append(
        &self,
        output: &Output,
        builder: &mut Builder,
        datum: &Datum<'_>,
        described: bool,
    ) -> Result<(), DecodeError> {
        if self.format.envelope.is_none() {
            return output.append(builder, datum);
        }
        let guide = (!described && self.format.kind == Kind::Json).then_some(self.format.decimals);
        let restored = debezium::restore(datum, &output.column, guide)
            .map_err(|error| error.within(&format!("column {:?}", output.name)))?;
        output.append(builder, restored.as_ref().unwrap_or(datum))
    }
}

impl Output {
    fn find<'d, 'a>(&self, row: &'d Datum<'a>) -> Result<&'d Datum<'a>, DecodeError> {
        row.find(&self.path)
            .map_err(|reason| self.refused(Refusal::Value(reason)))
    }

    #[inline]
    fn append(&self, builder: &mut Builder, datum: &Datum<'_>) -> Result<(), DecodeError> {
        builder
            .push(datum, self.dialect)
            .map_err(|refusal| self.refused(refusal))
    }

    /// Appends a whole key or value. Bytea takes it raw, and raw integers are big-endian, as Kafka's serializers write them.
    fn append_whole(
        &self,
        builder: &mut Builder,
        raw: &[u8],
        datum: &Datum<'_>,
    ) -> Result<(), DecodeError> {
        match (self.column.kind(), datum, raw) {
            (ColumnType::Bytea, ..) => self.append(builder, &Datum::Bytes(raw.into())),
            (
                ColumnType::SmallInt | ColumnType::Int | ColumnType::BigInt,
                Datum::Bytes(bytes),
                [first, rest @ ..],
            ) if matches!(raw.len(), 2 | 4 | 8) && **bytes == *raw => {
                let number = rest
                    .iter()
                    .fold(i64::from(first.cast_signed()), |number, byte| {
                        number << 8 | i64::from(*byte)
                    });
                self.append(builder, &Datum::Int(number))
            }
            _ => self.append(builder, datum),
        }
    }

    #[cold]
    fn refused(&self, refusal: Refusal) -> DecodeError {
        match refusal {
            Refusal::Value(reason) => BadRecord(format!("column {:?}: {reason}", self.name)),
            Refusal::Full => Config(format!(
                "column {:?} holds 2 GiB in one batch; lower the batch's limits",
                self.name
            )),
        }
    }
}
