use super::{Source, assert_refused, rows};
use crate::format::file;

const JSON: &str = "columns = { id = 'int', full_name = 'text' }";
const CSV: &str = "format = 'csv'\ncolumns = { id = 'int', full_name = 'text' }";

/// Each row after its line number.
fn read(settings: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    let source = Source::new(settings);
    let records = file::records(bytes.as_ref(), &source.format, &source.columns)
        .map_err(|(line, reason)| format!("{line}: {reason}"))?;
    let mut decoder = source.decoding().unwrap().decoder();
    for record in &records {
        decoder.push(None, Some(&record.value)).map_err(|error| format!("{}: {error}", record.line))?;
    }
    Ok(records.iter().zip(rows(&mut decoder)).map(|(record, row)| format!("{}: {row}", record.line)).collect())
}

#[test]
fn marked_encodings_and_any_line_ending_are_read() {
    let text = "{\"id\":1,\"full_name\":\"Zoë\"}\n \n{\"id\":2}";
    let marked = format!("\u{feff}{text}");
    for bytes in [
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        assert_eq!(read(JSON, bytes).unwrap(), ["1: 1|Zoë", "3: 2|NULL"]);
    }
    assert_refused(read(JSON, b"{}\n{\"full_name\":\"Zo\xeb\"}"), "2: the text is not UTF-8");
}

#[test]
fn json_may_be_indented_or_an_array_and_a_bad_line_is_one_record() {
    assert_eq!(read(JSON, "[\n {\"id\": 1},\n {\n \"id\": 2\n }\n]").unwrap(), ["2: 1|NULL", "3: 2|NULL"]);
    assert_refused(read(JSON, "{}\n{\"id\":\n{}"), "2: malformed JSON");
}

#[test]
fn the_header_decides_where_csv_fields_are() {
    let text = "Export of people\n\n Full Name ;extra;ID;\n\"A;\nB\";x;1;\n;;;\nC, D;y;2;\n";
    assert_eq!(read(CSV, text).unwrap(), ["4: 1|A;\nB", "7: 2|C, D"]);
}

#[test]
fn csv_that_could_be_misread_is_refused_with_its_line() {
    assert_refused(read(CSV, "1,Ada\n"), "1: the file has no header");
    assert_refused(
        read(CSV, "id,ful_name\n1,Ada\n"),
        "1: the header has no field \"full_name\"; if it is \"ful_name\"",
    );
    assert_refused(read(CSV, "id,id,full_name\n"), "more than once");
    assert_refused(read(CSV, "id,full_name\n1,Ada\n2,King, Ada\n"), "3: the row has 3 fields");
    assert_refused(read(CSV, "id,full_name\n1,\"Ada\n2,Bob\n"), "2: the quote");
}

#[test]
fn a_field_that_no_record_has_is_pointed_out() {
    let Source { format, columns } = Source::new("columns = { order_id = 'int', note = 'text' }");
    let records = file::records(b"{\"note\":null}\n{\"orderId\":1}", &format, &columns).unwrap();
    assert_eq!(
        file::absent_fields(&records, &columns),
        [
            r#"no record has the field "order_id", so column "order_id" is always NULL; if it is "orderId", set the column's `path` to that"#
        ]
    );
}
