//! Delimited text, as in RFC 4180.
//!
//! A quote that is never closed is an error here. Lenient readers let it swallow the rows that follow.

use std::borrow::Cow;

use super::settings::Header;
use super::{Columns, Datum, DecodeError, Format};

/// Reads CSV records that each hold one row.
#[derive(Debug)]
pub(super) struct Csv {
    pub(super) delimiter: u8,
    /// The names of the fields, in order.
    pub(super) names: Vec<String>,
    nulls: Vec<String>,
    skip_header: bool,
}

impl Csv {
    pub(super) fn new(format: &Format, columns: &Columns) -> Self {
        let names = format.fields.clone().unwrap_or_else(|| {
            let mut names = Vec::new();
            for first in columns.in_value().filter_map(|(name, column)| column.steps(name).into_iter().next()) {
                if !names.contains(&first) {
                    names.push(first);
                }
            }
            names
        });
        Self {
            delimiter: format.delimiter.map_or(b',', |delimiter| delimiter as u8),
            names,
            nulls: format.null.clone().unwrap_or_default(),
            skip_header: format.header == Some(Header::Skip),
        }
    }

    /// The row as a record, or as a list if its fields have no names. A header that is to be skipped gives `None`.
    pub(super) fn read<'a>(&'a self, text: &'a str) -> Result<Option<Datum<'a>>, String> {
        if text.is_empty() {
            return Err("the record is empty, which is neither a CSV row nor a tombstone".into());
        }
        let (fields, rest) = split_row(text, self.delimiter)?;
        if !rest.trim().is_empty() {
            return Err("the record has several lines; a record holds one CSV row".into());
        }
        if !self.names.is_empty() && fields.len() != self.names.len() {
            return Err(format!(
                "the row has {} fields, but {} are expected ({}); check the format's `delimiter`, or name all fields in its `fields`",
                fields.len(),
                self.names.len(),
                self.names.join(", "),
            ));
        }
        if self.skip_header
            && !self.names.is_empty()
            && fields.iter().zip(&self.names).all(|(field, name)| same_name(field, name))
        {
            return Ok(None);
        }
        let values = fields.into_iter().map(|field| {
            let null = field.is_empty() || self.nulls.iter().any(|null| *null == field);
            if null { Datum::Null } else { Datum::Text(field) }
        });
        Ok(Some(match self.names.as_slice() {
            [] => Datum::List(values.collect()),
            names => Datum::Record(names.iter().map(|name| Cow::Borrowed(name.as_str())).zip(values).collect()),
        }))
    }
}

/// Adds the remedy for a field that was refused and looks like some tool's word for no value.
#[cold]
pub(super) fn suggest_null(error: DecodeError, field: &Datum<'_>) -> DecodeError {
    let looks_absent = |text: &str| {
        ["na", "n/a", "#n/a", "nan", "null", "none", "\\n", "-"].iter().any(|word| text.eq_ignore_ascii_case(word))
    };
    match error {
        DecodeError::BadRecord(reason) if field.as_text().is_some_and(looks_absent) => {
            DecodeError::BadRecord(format!("{reason}; if it means no value, list it in the format's `null`"))
        }
        other => other,
    }
}

/// Whether a heading names a field, whatever its case and its spacing: `Order ID` names `order_id`.
pub(super) fn same_name(heading: &str, name: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = char> {
        text.chars().filter(|c| !c.is_whitespace() && !matches!(c, '_' | '-')).flat_map(char::to_lowercase)
    }
    letters(heading).eq(letters(name))
}

/// Splits the first row off `text`. Space around a field is dropped unless it is inside quotes.
pub(super) fn split_row(text: &str, delimiter: u8) -> Result<(Vec<Cow<'_, str>>, &str), String> {
    let padding = |c: char| c.is_whitespace() && !matches!(c, '\r' | '\n') && c != char::from(delimiter);
    let mut fields = Vec::new();
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(padding);
        if let Some(inside) = rest.strip_prefix('"') {
            let end = closing_quote(inside)
                .ok_or_else(|| format!("the quote that opens field {} is never closed", fields.len() + 1))?;
            let field = &inside[..end];
            fields.push(if field.contains('"') { field.replace("\"\"", "\"").into() } else { field.into() });
            rest = inside[end + 1..].trim_start_matches(padding);
        } else {
            let end = memchr::memchr3(delimiter, b'\r', b'\n', rest.as_bytes()).unwrap_or(rest.len());
            fields.push(rest[..end].trim_end_matches(padding).into());
            rest = &rest[end..];
        }
        match rest.as_bytes() {
            [] => return Ok((fields, rest)),
            [b'\r', b'\n', ..] => return Ok((fields, &rest[2..])),
            [b'\r' | b'\n', ..] => return Ok((fields, &rest[1..])),
            [next, ..] if *next == delimiter => rest = &rest[1..],
            _ => {
                return Err(format!(
                    "text follows the closing quote of field {}; a quote inside quotes is written twice",
                    fields.len()
                ));
            }
        }
    }
}

fn closing_quote(text: &str) -> Option<usize> {
    let mut quotes = memchr::memchr_iter(b'"', text.as_bytes());
    loop {
        let quote = quotes.next()?;
        if text.as_bytes().get(quote + 1) != Some(&b'"') {
            return Some(quote);
        }
        quotes.next();
    }
}
