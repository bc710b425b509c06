use std::collections::HashMap;

use tempfile::NamedTempFile;

use super::{assert_refused, decoder, mutate, row, rows};

pub(super) const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/formats/fixtures");

fn fixture<T: serde::de::DeserializeOwned>(file: &str, name: &str) -> T {
    let mut all: HashMap<String, T> =
        serde_json::from_slice(&std::fs::read(format!("{FIXTURES}/{file}")).unwrap()).unwrap();
    all.remove(name).unwrap()
}

pub(super) fn record(name: &str) -> Vec<u8> {
    let hex: String = fixture("records.json", name);
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

/// Settings for an Avro schema in a file, which must outlive their use.
fn avro(schema: &str) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, schema).unwrap();
    let settings = format!("format = {{ type = 'avro', schema = {:?} }}\n{WHOLE}", file.path());
    (file, settings)
}

pub(super) fn every_avro_type() -> (NamedTempFile, String) {
    avro(fixture::<serde_json::Value>("registry.json", "/schemas/ids/3")["schema"].as_str().unwrap())
}

const WHOLE: &str = "columns = { all = { type = 'jsonb', path = '.' } }";

fn protobuf(message: &str) -> String {
    format!("format = {{ type = 'protobuf', schema = '{FIXTURES}/order.proto', message = '{message}' }}\n{WHOLE}")
}

#[test]
fn every_avro_type_is_read() {
    let (_file, settings) = every_avro_type();
    let fields = |status: &str, next: &str| {
        format!(
            concat!(
                r#"{{"flag":true,"small":1.5,"large":-0.1,"blob":"AP8=","status":"{}","price":-12.34,"#,
                r#""uid":"123e4567-e89b-12d3-a456-426614174000","day":"1969-07-20","clock":"20:17:40.123456","#,
                r#""at":"1969-07-20T20:17:40.123456Z","local":"2024-03-31T02:30:00.250","tags":["a",null,"é"],"#,
                r#""counts":{{"x":-9223372036854775808}},"next":{}}}"#
            ),
            status, next
        )
    };
    assert_eq!(row(&settings, &record("every")[5..]).unwrap(), fields("PAID", &fields("NEW", "null")));
    assert_refused(row(&settings, record("every")), "set the format's `registry`");
}

#[test]
fn every_protobuf_type_is_read_with_or_without_a_header() {
    let expected = concat!(
        r#"{"id":9223372036854775807,"serial":18446744073709551615,"status":"PAID","at":"1969-07-20T20:17:40.123456Z","#,
        r#""note":"","address":{"city":"Zürich"},"sizes":[-1,2],"lines":[{"id":1,"sku":"a"}],"counts":{"a":1,"b":2},"#,
        r#""rating":0,"extra":{"k":[1.5,null,"s"]},"blob":"AP8="}"#
    );
    assert_eq!(row(&protobuf("Order"), record("proto_order")).unwrap(), expected);
    assert_eq!(row(&protobuf("shop.Order"), &record("proto_order")[7..]).unwrap(), expected);
    let unset = r#"{"id":0,"serial":0,"status":"NEW","at":null,"note":null,"address":null,"sizes":[],"lines":[],"counts":{},"rating":null,"extra":null,"blob":""}"#;
    assert_eq!(row(&protobuf("Order"), "").unwrap(), unset);
    assert_refused(super::Source::new(&protobuf("Nothing")).decoding().map(drop), "shop.Ping, shop.Order");
}

#[test]
fn avro_trusts_no_length_and_no_depth() {
    let huge = [0xfe, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    let chain = r#"{"type":"record","name":"Link","fields":[{"name":"next","type":["null","Link"]}]}"#;
    for (schema, record, reason) in [
        (r#"{"type":"array","items":"null"}"#, &huge[..], "more values than it has bytes"),
        (r#""bytes""#, &huge, "cut short"),
        (r#""long""#, &[0xff; 11], "more than 64 bits"),
        (r#""long""#, &[2, 2], "left over"),
        (chain, &[2; 10_000], "max_depth"),
    ] {
        let (_file, settings) = avro(schema);
        assert_refused(row(&settings, record), reason);
    }
}

#[test]
fn damaged_binary_records_are_refused_whole() {
    let (_file, avro) = every_avro_type();
    let mut random = fastrand::Rng::with_seed(3);
    let alphabet: Vec<u8> = (0..=255).collect();
    for (settings, whole) in [(avro, record("every")[5..].to_vec()), (protobuf("Order"), record("proto_order"))] {
        let mut decoder = decoder(&settings);
        let accepted =
            (0..3000).filter(|_| decoder.push(None, Some(&mutate(&whole, &alphabet, &mut random))).is_ok()).count();
        assert!((500..2500).contains(&accepted), "{accepted}");
        assert_eq!(rows(&mut decoder).len(), accepted);
    }
}

#[test]
fn a_frame_yields_its_id_and_body_and_nothing_else_passes_for_one() {
    use crate::format::registry::unframe;
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..1000 {
        let (id, body) = (random.u32(..1 << 31) >> random.u8(..31), vec![random.u8(..); random.usize(..4)]);
        let framed = [&[0][..], &id.to_be_bytes(), &body].concat();
        assert_eq!(unframe(&framed), Ok((id, &body[..])));
        assert!(unframe(&framed[..random.usize(..5)]).is_err());
        assert!(unframe(&[&[random.u8(1..)][..], &framed[1..]].concat()).is_err());
        assert!(unframe(&[&[0, random.u8(0x80..)][..], &framed[2..]].concat()).is_err());
    }
}
