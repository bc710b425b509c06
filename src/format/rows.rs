//! Decodes records into Arrow columns.

use arrow::array::ArrayRef;

use super::DecodeError::{self, BadRecord};
use super::builder::{Builder, Refusal};
use super::column::Part;
use super::debezium::{self, Event};
use super::decoding::{Decoding, Output, Plan};
use super::json::{self, Picker, Shape};
use super::settings::{Kind, Tombstones};
use super::{Datum, csv};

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
    pub(super) fn new(decoding: &Decoding) -> Self {
        let Plan { format, outputs, .. } = &*decoding.plan;
        let mut picker = Picker::new();
        let slots = outputs
            .iter()
            .map(|output| (output.column.from == Part::Value).then(|| picker.want(&output.path)))
            .collect();
        Self {
            decoding: decoding.clone(),
            picker: (format.kind == Kind::Json && format.envelope.is_none()).then_some(picker),
            slots,
            builders: outputs.iter().map(|output| Builder::new(&output.column)).collect(),
            rows: 0,
        }
    }

    /// Decodes one record. An error leaves the columns as they were.
    #[inline]
    pub(crate) fn push(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) -> Result<Decoded, DecodeError> {
        let decoded = match value {
            Some(value) => match self.push_object(key, value) {
                Ok(true) => {
                    self.rows += 1;
                    return Ok(Decoded::Row);
                }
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

    fn truncate(&mut self, rows: usize) {
        self.rows = rows;
        self.builders.iter_mut().for_each(|builder| builder.truncate(rows));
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
        if !picker.pick(text, plan.value.limits.depth).map_err(BadRecord)? {
            return Ok(false);
        }
        for ((builder, slot), output) in self.builders.iter_mut().zip(&self.slots).zip(&plan.outputs) {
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
            return Err(BadRecord(
                "the value is `null`, which is neither a row nor a tombstone (a record with no value at all)".into(),
            ));
        }
        let (row, described) = if plan.format.envelope.is_some() {
            let (event, described) = debezium::open(datum).map_err(BadRecord)?;
            match event {
                Event::Upsert { after } => (after, described),
                Event::Delete { before } => return self.push_delete(key, &before, described),
                Event::Notice => return Ok(Decoded::Skipped),
            }
        } else {
            let whole = |output: &Output| output.column.from == Part::Value && output.path.is_empty();
            if plan.format.kind == Kind::Json && !plan.outputs.iter().any(whole) {
                return Err(BadRecord(format!(
                    "expected a JSON object, found {}; a column with `path = \".\"` reads any value",
                    datum.describe()
                )));
            }
            (datum, true)
        };
        for (builder, output) in
            self.builders.iter_mut().zip(&plan.outputs).filter(|(_, output)| output.column.from == Part::Value)
        {
            match plan.format.kind {
                Kind::Text | Kind::Bytes => output.append_whole(builder, value, &row)?,
                Kind::Csv => {
                    let field = output.find(&row)?;
                    output.append(builder, field).map_err(|error| csv::suggest_null(error, field))?;
                }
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
            Tombstones::Delete => {
                Err(BadRecord("the record has neither a value nor a key, so it names nothing to delete".into()))
            }
            Tombstones::Fail => Err(BadRecord(
                "the record is a tombstone (it has no value); set the format's `tombstones` to \"skip\" or \"delete\""
                    .into(),
            )),
        }
    }

    /// Appends what the row as it was, or else the key, says about each column.
    fn push_delete(&mut self, key: Option<&[u8]>, before: &Datum<'_>, described: bool) -> Result<Decoded, DecodeError> {
        let Decoding { plan, identity } = &self.decoding;
        let has_fields = !matches!(plan.key_kind, Kind::Text | Kind::Bytes);
        let (in_key, key_described) = plan.read_key(key.filter(|_| has_fields && *before == Datum::Null))?;
        let (row, described) =
            if matches!(in_key, Datum::Record(_)) { (&in_key, key_described) } else { (before, described) };
        for (position, (builder, output)) in self.builders.iter_mut().zip(&plan.outputs).enumerate() {
            let missing = if output.column.from == Part::Key {
                key.is_none()
            } else {
                let stand_in =
                    |datum: &Datum<'_>| plan.format.envelope.is_some() && debezium::is_stand_in(datum, &output.column);
                let datum = Some(output.find(row)?).filter(|datum| !stand_in(datum)).unwrap_or(&Datum::Null);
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
