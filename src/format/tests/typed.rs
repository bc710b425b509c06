use std::collections::BTreeMap;

use chrono::{DateTime, NaiveDate, Utc};
use serde::Deserialize;

use super::binary::{every_avro_type, record};
use super::{Source, assert_refused};
use crate::format::Typed;

fn typed(settings: &str) -> Typed {
    Typed::new(&Source::new(settings).format).unwrap()
}

#[test]
fn avro_fills_a_struct() {
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(rename_all = "UPPERCASE")]
    enum Status {
        New,
        Paid,
    }
    #[derive(Debug, Deserialize)]
    struct Every {
        blob: Vec<u8>,
        status: Status,
        price: String,
        day: NaiveDate,
        at: DateTime<Utc>,
        tags: Vec<Option<String>>,
        counts: BTreeMap<String, i64>,
        next: Option<Box<Every>>,
    }
    let (_file, settings) = every_avro_type();
    let every: Every = typed(&settings).value(&record("every")[5..]).unwrap().unwrap();
    assert_eq!((every.blob, every.status, every.price), (vec![0, 255], Status::Paid, "-12.34".into()));
    assert_eq!((every.day.to_string(), every.at.timestamp_micros()), ("1969-07-20".into(), -14_182_939_876_544));
    assert_eq!((every.tags.len(), every.counts["x"]), (3, i64::MIN));
    assert_eq!(every.next.unwrap().status, Status::New);
}

#[test]
fn csv_fills_a_struct_by_position_or_by_name() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Row {
        id: u8,
        name: String,
        score: Option<f64>,
    }
    let expected = Row { id: 7, name: String::new(), score: None };
    assert_eq!(typed("format = 'csv'").value(b"7,,").unwrap().as_ref(), Some(&expected));
    assert_refused(typed("format = 'csv'").value::<Row>(b"7,a,1.5,extra"), "invalid length");
    let named = typed("format = { type = 'csv', fields = ['name', 'unused', 'id'] }");
    assert_eq!(named.value(b",x,7"), Ok(Some(expected)));
    assert_refused(named.value::<Row>(b"a,x,256"), "field \"id\": cannot read \"256\"");
}
