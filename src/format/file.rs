//! Reads a whole file as the records that a topic would hold, for `preview`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::csv::{Csv, same_name, split_row};
use super::error::{excerpt, nearest};
use super::settings::Kind;
use super::{Columns, Format};

/// A file is held in memory.
const MAX_FILE_SIZE: u64 = 1 << 30;
/// How many rows of titles and notes may stand above a CSV header.
const MAX_PREAMBLE: usize = 20;

/// One record of a file.
#[derive(Debug, PartialEq)]
pub(crate) struct FileRecord {
    /// The line on which it starts, from 1.
    pub(crate) line: usize,
    pub(crate) value: Vec<u8>,
}

/// A line number, and what is wrong there.
type Mistake = (usize, String);

/// Reads JSON Lines, CSV with a header, or lines of text. Decode the records with [`Format::for_files`].
pub(crate) fn read_file(path: &Path, format: &Format, columns: &Columns) -> Result<Vec<FileRecord>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(format!("{} is larger than 1 GiB; use a part of it", path.display()));
    }
    let records = records(&bytes, format, columns)
        .map_err(|(line, reason)| format!("{}, line {line}: {reason}", path.display()))?;
    if format.for_files().kind == Kind::Json && format.envelope.is_none() {
        absent_fields(&records, columns).iter().for_each(|warning| tracing::warn!("{}: {warning}", path.display()));
    }
    Ok(records)
}

/// A missing field is NULL, so a misspelt column would otherwise pass unnoticed.
pub(super) fn absent_fields(records: &[FileRecord], columns: &Columns) -> Vec<String> {
    let mut wanted: Vec<_> =
        columns.in_value().filter_map(|(name, column)| Some((name, column.steps(name).into_iter().next()?))).collect();
    let mut example = BTreeMap::<String, IgnoredAny>::new();
    for fields in records.iter().filter_map(|record| serde_json::from_slice(&record.value).ok()) {
        example = fields;
        wanted.retain(|(_, field)| !example.contains_key(field));
        if wanted.is_empty() {
            break;
        }
    }
    let warning = |(name, field): &(&str, String)| {
        let likely = example.keys().map(String::as_str).find(|have| same_name(have, field));
        let likely = likely.or_else(|| nearest(field, example.keys().map(String::as_str)));
        let hint = likely.map(|likely| format!("; if it is {}, set the column's `path` to that", excerpt(likely)));
        format!("no record has the field {field:?}, so column {name:?} is always NULL{}", hint.unwrap_or_default())
    };
    wanted.iter().filter(|_| !example.is_empty()).map(warning).collect()
}

pub(super) fn records(bytes: &[u8], format: &Format, columns: &Columns) -> Result<Vec<FileRecord>, Mistake> {
    if format.kind == Kind::Bytes {
        let lines = (1..).zip(bytes.split(|byte| *byte == b'\n')).filter(|(_, value)| !value.is_empty());
        return Ok(lines.map(|(line, value)| FileRecord { line, value: value.to_vec() }).collect());
    }
    let text = decode(bytes)?;
    // Old DOS tools end a file with Ctrl-Z.
    let text = text.trim_end_matches('\x1a');
    let text =
        if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { Cow::Borrowed(text) };
    match format.kind {
        Kind::Csv => csv_rows(&text, &Csv::new(format, columns)),
        Kind::Text => Ok(lines(&text).collect()),
        _ => Ok(json_documents(&text)),
    }
}

/// Decodes UTF-8, or UTF-16 if the file marks itself so. A legacy code page is not guessed.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Mistake> {
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err((1, "the file is in UTF-32; save it as UTF-8".into()));
        }
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => {
            return Err((1, "the file is compressed or a workbook; unpack it, or export it as text".into()));
        }
        [b'O', b'b', b'j', 1, ..] => {
            return Err((1, "the file is an Avro container; give the rows as JSON Lines".into()));
        }
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => (UTF_16BE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if malformed {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        return Err((
            line,
            format!("the text is not {}, and a code page is not guessed; save the file as UTF-8", encoding.name()),
        ));
    }
    Ok(text)
}

fn lines(text: &str) -> impl Iterator<Item = FileRecord> {
    // Files that were joined have a byte-order mark at each seam.
    let numbered = (1..).zip(text.lines().map(|line| line.trim_start_matches('\u{feff}')));
    numbered.filter(|(_, text)| !text.trim().is_empty()).map(|(line, text)| FileRecord { line, value: text.into() })
}

/// One document a line. A file that is all well-formed may also spread documents over lines, or be one array of them.
fn json_documents(text: &str) -> Vec<FileRecord> {
    let parsed: Result<Vec<&RawValue>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
    let Ok(mut documents) = parsed else {
        return lines(text).collect();
    };
    if let [only] = documents[..]
        && let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(only.get())
        && items.iter().all(|item| item.get().starts_with('{'))
    {
        documents = items;
    }
    let (mut line, mut counted) = (1, 0);
    let record = |document: &RawValue| {
        let start = document.get().as_ptr().addr() - text.as_ptr().addr();
        line += line_breaks(&text[counted..start]);
        counted = start;
        FileRecord { line, value: document.get().into() }
    };
    documents.into_iter().map(record).collect()
}

fn line_breaks(text: &str) -> usize {
    memchr::memchr_iter(b'\n', text.as_bytes()).count()
}

/// A file's header row.
struct Heading<'a> {
    delimiter: u8,
    names: Vec<Cow<'a, str>>,
    /// The text after the header.
    body: &'a str,
}

/// Finds the row that names the most fields, with whichever of the usual delimiters shows them.
fn find_heading<'a>(text: &'a str, csv: &Csv) -> Option<Heading<'a>> {
    let mut best = (0, None);
    let mut rest = text;
    for _ in 0..=MAX_PREAMBLE {
        for delimiter in [csv.delimiter, b',', b';', b'\t', b'|'] {
            let Ok((names, body)) = split_row(rest, delimiter) else {
                continue;
            };
            let named = csv.names.iter().filter(|field| names.iter().any(|name| same_name(name, field))).count();
            if named > best.0 {
                best = (named, Some(Heading { delimiter, names, body }));
            }
        }
        rest = rest.split_once('\n').map_or("", |(_, rest)| rest);
    }
    best.1
}

impl Heading<'_> {
    fn position(&self, field: &str) -> Result<usize, String> {
        let matching =
            |test: &dyn Fn(&str) -> bool| (0..self.names.len()).filter(|at| test(&self.names[*at])).collect::<Vec<_>>();
        let exact = matching(&|name| name == field);
        match if exact.is_empty() { matching(&|name| same_name(name, field)) } else { exact }[..] {
            [position] => Ok(position),
            [] => Err(match nearest(field, self.names.iter().map(|name| &**name)) {
                Some(likely) => format!(
                    "the header has no field {field:?}; if it is {}, set the column's `path` to that",
                    excerpt(likely)
                ),
                None => format!("the header has no field {field:?}; add it to the file, or remove the column"),
            }),
            _ => Err(format!("the header names {field:?} more than once; rename one")),
        }
    }
}

/// The rows under the header, written again in the job's own order of fields and with its delimiter.
fn csv_rows(text: &str, csv: &Csv) -> Result<Vec<FileRecord>, Mistake> {
    if text.trim().is_empty() {
        return Ok(Vec::new());
    }
    let heading = find_heading(text, csv)
        .ok_or_else(|| (1, format!("the file has no header; start it with the line {:?}", csv.names.join(","))))?;
    let above = &text[..text.len() - heading.body.len()];
    let mut next_line = line_breaks(above.trim_end_matches('\n')) + 2;
    let positions: Vec<_> = csv
        .names
        .iter()
        .map(|field| heading.position(field))
        .collect::<Result<_, _>>()
        .map_err(|reason| (next_line - 1, reason))?;
    let width = heading.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);

    let mut records = Vec::new();
    let mut rest = heading.body;
    while !rest.is_empty() {
        let line = next_line;
        let (fields, after) =
            split_row(rest.trim_start_matches('\u{feff}'), heading.delimiter).map_err(|reason| (line, reason))?;
        next_line += line_breaks(&rest[..rest.len() - after.len()]);
        rest = after;
        if fields.iter().all(|field| field.is_empty()) || fields == heading.names {
            continue;
        }
        if fields.len() < width || fields.iter().skip(heading.names.len()).any(|field| !field.is_empty()) {
            let reason = format!(
                "the row has {} fields, but the header has {width}; quote fields that hold the delimiter, and remove notes",
                fields.len()
            );
            return Err((line, reason));
        }
        let quoted: Vec<_> = positions.iter().map(|at| format!("\"{}\"", fields[*at].replace('"', "\"\""))).collect();
        records.push(FileRecord { line, value: quoted.join(&char::from(csv.delimiter).to_string()).into() });
    }
    Ok(records)
}
