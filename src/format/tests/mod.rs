//! Decoding, tested through the settings that a job file would give.

mod binary;
mod debezium;
mod files;
mod json;
mod typed;
mod values;

use arrow::util::display::{ArrayFormatter, FormatOptions};
use serde::Deserialize;

use super::{Columns, DecodeError, Decoded, Decoding, Format, RowDecoder};

#[derive(Deserialize)]
struct Source {
    #[serde(default)]
    format: Format,
    #[serde(default)]
    columns: Columns,
}

impl Source {
    fn new(settings: &str) -> Self {
        toml::from_str(settings).unwrap()
    }

    fn decoding(&self) -> Result<Decoding, DecodeError> {
        let used: Vec<_> = self.columns.iter().map(|(name, _)| name).collect();
        Decoding::new(&self.format, &self.columns, &used)
    }
}

fn decoder(settings: &str) -> RowDecoder {
    Source::new(settings).decoding().unwrap().decoder()
}

/// The decoder's rows, each as `a|1|NULL`.
fn rows(decoder: &mut RowDecoder) -> Vec<String> {
    let count = decoder.len();
    let arrays = decoder.finish();
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = vec![Vec::new(); count];
    for array in arrays {
        array.to_data().validate_full().unwrap();
        assert_eq!(array.len(), count);
        let formatter = ArrayFormatter::try_new(&array, &options).unwrap();
        (0..count).for_each(|row| rows[row].push(formatter.value(row).to_string()));
    }
    rows.iter().map(|row| row.join("|")).collect()
}

/// One value as a row, or the reason why it is a bad record.
fn row(settings: &str, value: impl AsRef<[u8]>) -> Result<String, String> {
    let mut decoder = decoder(settings);
    match decoder.push(None, Some(value.as_ref())) {
        Ok(Decoded::Row) => Ok(rows(&mut decoder).remove(0)),
        Err(DecodeError::BadRecord(reason)) => Err(reason),
        other => panic!("neither a row nor a bad record: {other:?}"),
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, impl ToString>, needle: &str) {
    let result = result.map_err(|error| error.to_string());
    assert!(result.as_ref().is_err_and(|reason| reason.contains(needle)), "expected {needle:?} in {result:?}");
}

/// A copy of `bytes` with up to three of them changed, added or removed.
fn mutate(bytes: &[u8], alphabet: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(0..=3) {
        let (at, byte) = (random.usize(..bytes.len()), alphabet[random.usize(..alphabet.len())]);
        match random.u8(..3) {
            0 => bytes[at] = byte,
            1 => bytes.insert(at, byte),
            _ => drop(bytes.remove(at)),
        }
    }
    bytes
}

#[test]
fn mistakes_in_the_settings_name_their_remedy() {
    for (settings, remedy) in [
        ("columns = { a = 'bigitn' }", "did you mean `bigint`"),
        ("columns = { a = 'numeric(40,2)' }", "1 to 38 digits"),
        ("columns = { a = 'record[]' }", "needs `fields`"),
        ("columns = { a = { type = 'int', epoch = 'ms' } }", "for dates and times"),
        ("columns = { a = { type = 'timestamptz', zone = 'CST' } }", "Europe/Paris"),
        ("columns = { a = { type = 'int', pth = 'b' } }", "unknown field `pth`"),
        ("format = 'jsn'", "expected one of `json`"),
        ("format = { type = 'json', delimiter = ';' }", "does not apply"),
        ("format = { type = 'json', max_depth = 1000 }", "from 1 to 128"),
        ("format = 'avro'", "`registry`, or a `schema`"),
        ("format = { type = 'avro', registry = { url = 'registry:8081' } }", "not an HTTP address"),
        ("format = 'text'\ncolumns = { a = 'text', b = 'text' }", "declare only one"),
        ("columns = { a = { type = 'int', from = 'key', path = 'id' } }", "have no fields"),
        ("format = { type = 'csv', fields = ['b'] }\ncolumns = { a = 'int' }", "not among"),
    ] {
        let parsed = toml::from_str::<Source>(settings).map_err(|error| error.to_string());
        assert_refused(
            parsed.and_then(|source| source.decoding().map(drop).map_err(|error| error.to_string())),
            remedy,
        );
    }
}

#[test]
fn type_names_are_postgress() {
    for (written, name) in [
        ("INT8", "bigint"),
        ("decimal( 12 , 2 )", "numeric(12,2)"),
        ("timestamp(6)  with time zone", "timestamptz"),
        ("character varying(3)[]", "varchar(3)[]"),
        ("float", "double precision"),
    ] {
        assert_eq!(written.parse::<super::ColumnType>().unwrap().postgres_name(), name);
    }
}

#[test]
fn keys_are_read_by_their_own_format() {
    let keyed = |settings: &str, key: &[u8]| {
        let mut decoder = decoder(settings);
        decoder.push(Some(key), Some(b"{}")).map(|_| rows(&mut decoder).remove(0))
    };
    assert_eq!(keyed("columns = { _key = 'bigint' }", b"12345678").unwrap(), "12345678");
    assert_eq!(keyed("columns = { _key = 'bytea' }", b"\xff\0").unwrap(), "ff00");
    assert_refused(keyed("columns = { _key = 'text' }", b"\xff"), "declare the column as bytea");
    let long = "format = { type = 'json', key = 'bytes' }\ncolumns = { _key = 'bigint' }";
    assert_eq!(keyed(long, &(-2_i64).to_be_bytes()).unwrap(), "-2");
    let json =
        "format = { type = 'json', key = 'json' }\ncolumns = { id = { type = 'int', from = 'key' }, _key = 'text' }";
    assert_eq!(keyed(json, br#"{"id": 7}"#).unwrap(), r#"7|{"id":7}"#);
}

#[test]
fn a_tombstone_deletes_by_the_fields_of_its_key() {
    let source = Source::new(
        "format = { type = 'json', key = 'json', tombstones = 'delete' }\ncolumns = { id = 'int', name = 'text' }",
    );
    let mut decoder = source.decoding().unwrap().deleting_by(&["id"]).decoder();
    assert_eq!(decoder.push(Some(br#"{"id":7}"#), None), Ok(Decoded::Delete));
    assert_refused(decoder.push(Some(br#"{"other":7}"#), None), "no value for column \"id\"");
    assert_refused(decoder.push(None, None), "nothing to delete");
    assert_eq!(rows(&mut decoder), ["7|NULL"]);
}

#[test]
fn csv_records_are_read_in_the_declared_order() {
    let settings = "format = { type = 'csv', delimiter = ';', header = 'skip', null = ['NA'] }\ncolumns = { z = 'int', a = 'text', m = 'int[]' }";
    assert_eq!(row(settings, "\u{feff} 1 ;\" a;\"\"b\"\"\n\";[1,2]\r\n").unwrap(), "1| a;\"b\"\n|[1, 2]");
    assert_eq!(row(settings, "NA;;").unwrap(), "NULL|NULL|NULL");
    assert_eq!(decoder(settings).push(None, Some(b"Z;a;m")), Ok(Decoded::Skipped));
    assert_refused(row(settings, "n/a;;"), "format's `null`");
    assert_refused(row(settings, "1,a,[]"), "1 fields, but 3 are expected");
    assert_refused(row(settings, "1;\"a;"), "never closed");
    assert_refused(row(settings, "1;a;\n2;b;"), "several lines");
}
