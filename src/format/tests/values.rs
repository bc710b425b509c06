use bigdecimal::{BigDecimal, RoundingMode};

use super::{assert_refused, row};
use crate::format::number::{Inexact, scaled};

fn read(column: &str, json: &str) -> Result<String, String> {
    row(&format!("columns = {{ v = {column} }}"), format!(r#"{{"v":{json}}}"#))
}

#[test]
fn values_are_read_as_producers_send_them() {
    for (column, json, expected) in [
        ("'bigint'", "-9223372036854775808", "-9223372036854775808"),
        ("'bigint'", "\" +9007199254740993 \"", "9007199254740993"),
        ("'int'", "1.20e2", "120"),
        ("'numeric(38,9)'", "12345678901234567890123456789.123456789", "12345678901234567890123456789.123456789"),
        ("'numeric(5,2)'", "\"-.5000\"", "-0.50"),
        ("'numeric(5,2)'", "999", "999.00"),
        ("'double precision'", "\"-Infinity\"", "-inf"),
        ("'real'", "0.1", "0.1"),
        ("'boolean'", "\"Yes\"", "true"),
        ("'boolean'", "0", "false"),
        ("'text'", "1.50", "1.50"),
        ("'text'", r#""\ud83d\ude00""#, "😀"),
        ("'varchar(2)'", "\"éé\"", "éé"),
        ("'uuid'", "\"123E4567E89B12D3A456426614174000\"", "123e4567-e89b-12d3-a456-426614174000"),
        ("'bytea'", "\"AP8=\"", "00ff"),
        ("'bytea'", r#""\\x00ff""#, "00ff"),
        (
            "'jsonb'",
            r#"{"n": 18446744073709551616.10, "s": "\\u0000"}"#,
            r#"{"n":18446744073709551616.10,"s":"\\u0000"}"#,
        ),
        ("'jsonb'", "\"a\"", "\"a\""),
        ("'int[][]'", "[[1,null],null,[]]", "[[1, NULL], NULL, []]"),
        ("'time'", "\"7:05:09.25\"", "07:05:09.250"),
        ("'date'", "\"2024-03-31T00:00:00+02:00\"", "2024-03-31"),
        ("{ type = 'date', epoch = 'days' }", "-1", "1969-12-31"),
        ("{ type = 'date', pattern = '%d/%m/%Y' }", "\"01/02/2024\"", "2024-02-01"),
        ("{ type = 'timestamptz', epoch = 's' }", "-1.000001", "1969-12-31T23:59:58.999999Z"),
        ("{ type = 'timestamptz', epoch = 'ms' }", "\"20240101\"", "1970-01-01T05:37:20.101Z"),
        ("{ type = 'timestamptz', epoch = 'ns' }", "1700000000123456789", "2023-11-14T22:13:20.123457Z"),
        ("{ type = 'timestamp', zone = 'Asia/Kolkata' }", "\"2024-01-01T00:00:00Z\"", "2024-01-01T05:30:00"),
    ] {
        assert_eq!(read(column, json).as_deref(), Ok(expected), "{json} as {column}");
    }
}

#[test]
fn an_instant_has_many_spellings() {
    for spelling in [
        "2024-03-31T11:45:00Z",
        "2024-03-31t11:45z",
        "2024-03-31 13:45:00+02",
        "2024-03-31T17:15:00,000+0530",
        "2024-03-31 11:45:00.0000000001 UTC",
        "20240331T064500-05:00",
        "2024/3/31 11:45:00 GMT",
        "2024-03-31T13:45:00+02:00[Europe/Paris]",
        "2024-03-31 13:45:00 +0200 CEST",
        "2024-03-31 13:45:00 Europe/Paris",
        "Sun, 31 Mar 2024 11:45:00 GMT",
    ] {
        assert_eq!(
            read("'timestamptz'", &format!("{spelling:?}")).as_deref(),
            Ok("2024-03-31T11:45:00Z"),
            "{spelling}"
        );
    }
}

#[test]
fn what_would_be_rounded_or_guessed_is_refused() {
    for (column, json, remedy) in [
        ("'int'", "2147483648", "wider type"),
        ("'bigint'", "9223372036854775808", "wider type"),
        ("'bigint'", "1e2000000000", "wider type"),
        ("'int'", "1.5", "has a fraction"),
        ("'int'", "\"1,234\"", "no grouping"),
        ("'int'", "\"\"", "whole number"),
        ("'numeric(5,2)'", "1.005", "scale"),
        ("'numeric(5,2)'", "1000", "precision"),
        ("'real'", "1e39", "out of range"),
        ("'varchar(2)'", "\"abc\"", "too long"),
        ("'text'", r#""\ud83d""#, "surrogate"),
        ("'text'", r#""a\u0000""#, "NUL"),
        ("'jsonb'", r#"[{"\u0000":1}]"#, "NUL"),
        ("'date'", "\"01/02/2024\"", "`pattern`"),
        ("'date'", "\"2023-02-29\"", "valid date"),
        ("'timestamptz'", "1700000000", "`epoch`"),
        ("'timestamptz'", "\"2024-03-31 11:45:00\"", "`zone`"),
        ("'timestamptz'", "\"2024-03-31 11:45:00 CST\"", "`pattern`"),
        ("'timestamp'", "\"2024-03-31 1:45:00 PM\"", "`pattern`"),
        ("{ type = 'timestamptz', epoch = 's' }", "1700000000000", "`epoch` unit"),
    ] {
        assert_refused(read(column, json), remedy);
    }
}

#[test]
fn scaling_agrees_with_bigdecimal() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..20_000 {
        let mut digits = |most| {
            (0..random.usize(1..most)).map(|_| random.choice(['0', '0', '5', '1', '9']).unwrap()).collect::<String>()
        };
        let (whole, fraction) = (digits(30), digits(12));
        let text = format!("{}{whole}.{fraction}e{}", if random.bool() { "-" } else { "" }, random.i32(-35..15));
        let scale = random.u32(..12);
        let exact: BigDecimal = text.parse().unwrap();
        let nearest = exact.with_scale_round(scale.into(), RoundingMode::HalfEven);
        let expected = match i128::try_from(nearest.as_bigint_and_exponent().0) {
            Ok(unscaled) if nearest == exact => Ok(unscaled),
            Ok(rounded) => Err(Inexact::TooFine { rounded }),
            Err(_) => Err(Inexact::TooLarge),
        };
        assert_eq!(scaled(&text, scale), expected, "{text} at scale {scale}");
    }
}
