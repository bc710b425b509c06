use serde_json::Value;

use super::{assert_refused, decoder, mutate, row, rows};
use crate::format::json;

#[test]
fn fields_may_be_extra_missing_reordered_repeated_or_escaped() {
    let long = "n".repeat(60);
    let mut decoder = decoder(&format!(
        "columns = {{ id = 'int', city = {{ type = 'text', path = 'address.city' }}, {long} = 'int' }}"
    ));
    for record in [
        r#"{"id":1,"address":{"zip":[1,{"city":"no"}],"city":"Oslo"},"x":null}"#,
        r#"{"id":2,"address":{"zip":0,"city":"Bergen"},"x":null}"#,
        "\u{feff} { \"address\" : { \"city\" : \"Troms\\u00f8\" } ,\r\n\"\\u0069d\" : \"3\" } \n",
        r#"{"id":0,"id":4,"address":{"city":"gone"},"address":null}"#,
        "\0\0\0\0\x09{\"id\":5}",
        "{}",
        &format!(r#"{{"{long}":6}}"#),
        &format!(r#"{{"{long}":7}}"#),
    ] {
        decoder.push(None, Some(record.as_bytes())).unwrap();
    }
    let expected = [
        "1|Oslo|NULL",
        "2|Bergen|NULL",
        "3|Tromsø|NULL",
        "4|NULL|NULL",
        "5|NULL|NULL",
        "NULL|NULL|NULL",
        "NULL|NULL|6",
        "NULL|NULL|7",
    ];
    assert_eq!(rows(&mut decoder), expected);
}

#[test]
fn the_picker_and_the_parser_agree_with_serde_json_on_damaged_records() {
    let whole =
        r#"{"id":17,"user":"a \"b\" é\u00e9","skip":[-0.5e+3,true,{"id":null},"\\"],"in":{"n":-20},"last":false}"#;
    let mut decoder = decoder("columns = { id = 'jsonb', user = 'jsonb', last = 'jsonb' }");
    let mut random = fastrand::Rng::with_seed(1);
    let (mut good, mut bad) = (0, 0);
    for _ in 0..20_000 {
        let record = mutate(whole.as_bytes(), b"{}[]\",:\\ \n\x010.9-+etun\xff", &mut random);
        let expected = serde_json::from_slice::<Value>(&record);
        if expected.as_ref().is_err_and(|error| error.to_string().contains("out of range")) {
            continue;
        }
        let shown = String::from_utf8_lossy(&record);
        let parsed = json::text(&record).and_then(|text| json::parse(text, 64));
        assert_eq!(parsed.is_ok(), expected.is_ok(), "{shown}");
        assert_eq!(decoder.push(None, Some(&record)).is_ok(), expected.is_ok(), "{shown}");
        let Ok(expected) = expected else {
            bad += 1;
            continue;
        };
        good += 1;
        let picked = rows(&mut decoder).remove(0).replace("NULL", "null");
        for (text, name) in picked.split('|').zip(["id", "user", "last"]) {
            assert_eq!(serde_json::from_str::<Value>(text).unwrap(), expected[name], "{shown}");
        }
    }
    assert!(good > 5000 && bad > 5000, "{good} good, {bad} bad");
}

#[test]
fn a_bad_record_leaves_nothing_behind() {
    let mut decoder = decoder(
        "columns = { name = 'text', items = { type = 'record[]', fields = { sku = 'text', n = 'int' } }, last = 'int' }",
    );
    let mut push = |record: &str| decoder.push(None, Some(record.as_bytes()));
    push(r#"{"name":"a","items":[{"sku":"x","n":1}],"last":1}"#).unwrap();
    assert_refused(
        push(r#"{"name":"b","items":[null,{"sku":"y","n":2},{"sku":"z","n":"many"}]}"#),
        r#"column "items": element 3: field "n": cannot read "many" as integer"#,
    );
    assert_refused(push(r#"{"items":[{"sku":"w"}],"last":[]}"#), "column \"last\"");
    push(r#"{"name":"c","items":[{"n":3}]}"#).unwrap();
    assert_eq!(rows(&mut decoder), ["a|[{sku: x, n: 1}]|1", "c|[{sku: NULL, n: 3}]|NULL"]);
    assert!(rows(&mut decoder).is_empty());
}

#[test]
fn a_record_must_be_an_object_unless_a_column_takes_it_whole() {
    assert_refused(row("", "[1]"), "expected a JSON object");
    assert_refused(row("", ""), "empty");
    assert_refused(row("", "null"), "`null`");
    assert_refused(row("columns = { a = { type = 'int', path = 'a.b' } }", r#"{"a":5}"#), "field \"b\", found 5");
    assert_eq!(row("columns = { all = { type = 'int[]', path = '.' } }", "[1]").unwrap(), "[1]");
    assert_eq!(row("columns = { all = { type = 'jsonb', path = '.' } }", " {\"a\": 1.10} ").unwrap(), r#"{"a":1.10}"#);
}

#[test]
fn size_and_nesting_are_limited_even_in_unused_fields() {
    let nested = |depth: usize| format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    assert!(row("", nested(64)).is_ok());
    assert_refused(row("", nested(65)), "max_depth");
    assert_refused(row("", "[".repeat(1 << 20)), "max_depth");
    assert!(row("format = { type = 'json', max_depth = 128 }\ncolumns = { a = 'jsonb' }", nested(128)).is_ok());
    assert_refused(row("format = { type = 'json', max_record_size = '8B' }", r#"{"a":100}"#), "max_record_size");
}
