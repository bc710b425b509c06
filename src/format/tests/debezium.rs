use super::{DecodeError, Decoded, assert_refused, decoder, row, rows};

const DEBEZIUM: &str = "format = { type = 'json', envelope = 'debezium' }";

#[test]
fn a_connect_schema_explains_decimals_and_times() {
    let event = r#"{"schema":{"type":"struct","fields":[{"type":"struct","field":"after","fields":[
        {"type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"2"},"field":"price"},
        {"type":"struct","name":"io.debezium.data.VariableScaleDecimal","field":"rate"},
        {"type":"int32","name":"io.debezium.time.Date","field":"day"},
        {"type":"int64","name":"io.debezium.time.MicroTime","field":"clock"},
        {"type":"int64","name":"io.debezium.time.Timestamp","field":"seen"},
        {"type":"string","name":"io.debezium.data.Json","field":"doc"}]}]},
      "payload":{"op":"c","before":null,"after":{"price":"+y4=","rate":{"scale":3,"value":"MDk="},
        "day":-1,"clock":1000001,"seen":1700000000123,"doc":"{\"a\": 1}"}}}"#;
    let columns = "columns = { price = 'numeric(9,3)', rate = 'numeric(9,3)', day = 'date', clock = 'time', seen = 'timestamp', doc = 'jsonb' }";
    let expected = r#"-12.340|12.345|1969-12-31|00:00:01.000001|2023-11-14T22:13:20.123|{"a":1}"#;
    assert_eq!(row(&format!("{DEBEZIUM}\n{columns}"), event).unwrap(), expected);
}

#[test]
fn without_a_schema_the_encoding_of_decimals_is_declared() {
    let event = r#"{"op":"r","after":{"price":"1234","day":1}}"#;
    let columns = "columns = { price = 'numeric(12,2)', day = 'date' }";
    let with = |mode: &str| {
        row(&format!("format = {{ type = 'json', envelope = 'debezium', decimals = '{mode}' }}\n{columns}"), event)
            .unwrap()
    };
    assert_eq!(with("string"), "1234.00|1970-01-02");
    // The bytes D7 6D F8.
    assert_eq!(with("precise"), "-26588.24|1970-01-02");
    let undeclared = decoder(&format!("{DEBEZIUM}\n{columns}")).push(None, Some(event.as_bytes()));
    assert!(matches!(undeclared, Err(DecodeError::Config(_))), "{undeclared:?}");
}

#[test]
fn each_operation_has_its_outcome() {
    let mut decoder = decoder(&format!("{DEBEZIUM}\ncolumns = {{ id = 'int', body = 'text' }}"));
    let key = br#"{"schema":{"type":"struct"},"payload":{"id":9}}"#;
    let mut push = |value: Option<&str>| decoder.push(Some(key), value.map(str::as_bytes));
    assert_eq!(push(Some(r#"{"op":"d","before":{"id":1,"body":null}}"#)), Ok(Decoded::Delete));
    assert_eq!(push(Some(r#"{"op":"d","before":null}"#)), Ok(Decoded::Delete));
    assert_eq!(push(None), Ok(Decoded::Delete));
    assert_eq!(push(Some(r#"{"op":"m"}"#)), Ok(Decoded::Skipped));
    assert_refused(push(Some(r#"{"op":"t"}"#)), "truncates");
    assert_refused(push(Some(r#"{"id":1}"#)), "not a Debezium change event");
    let unchanged = |before: &str| {
        format!(r#"{{"op":"u","before":{before},"after":{{"id":2,"body":"__debezium_unavailable_value"}}}}"#)
    };
    assert_refused(push(Some(&unchanged("null"))), "REPLICA IDENTITY FULL");
    assert_eq!(push(Some(&unchanged(r#"{"id":2,"body":"kept"}"#))), Ok(Decoded::Row));
    assert_eq!(rows(&mut decoder), ["1|NULL", "9|NULL", "9|NULL", "2|kept"]);
}

#[test]
fn a_delete_is_not_refused_for_the_stand_ins_in_its_row() {
    let mut decoder = decoder(&format!("{DEBEZIUM}\ncolumns = {{ id = 'text', owner = 'uuid', doc = 'jsonb' }}"));
    assert_eq!(decoder.push(None, Some(br#"{"op":"d","before":{"id":"","owner":"","doc":""}}"#)), Ok(Decoded::Delete));
    assert_eq!(rows(&mut decoder), ["|NULL|NULL"]);
}
