//! The rules by which a datum becomes a value of a scalar type. Errors give the reason and the remedy.

use std::borrow::Cow;
use std::str::FromStr;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use uuid::Uuid;

use super::number::{Inexact, scaled};
use super::settings::Nul;
use super::{Datum, json};

type Converted<T> = Result<T, &'static str>;

const NOT_A_NUMBER: &str = "expected a number like 1234.5, with a point for decimals and no grouping";
const HAS_NUL: &str =
    "it holds a NUL character, which Postgres cannot store; set the format's `nul` to \"replace\" to accept it";
const REPLACEMENT: &str = "\u{fffd}";

/// What the format adds to the rules.
#[derive(Debug, Clone, Copy)]
pub(super) struct Dialect {
    pub(super) nul: Nul,
    /// Whether a string for a JSON column holds a document, as it must in a format that has no other way to send one.
    pub(super) quotes_json: bool,
    pub(super) max_depth: usize,
}

pub(super) fn boolean(datum: &Datum<'_>) -> Converted<bool> {
    let spelled = |text: &str, words: [&str; 6]| words.iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    match datum {
        Datum::Bool(value) => Ok(*value),
        Datum::Int(number @ (0 | 1)) => Ok(*number == 1),
        Datum::Text(text) if spelled(text, ["true", "t", "yes", "y", "on", "1"]) => Ok(true),
        Datum::Text(text) if spelled(text, ["false", "f", "no", "n", "off", "0"]) => Ok(false),
        _ => Err("expected true or false, yes or no, or 1 or 0"),
    }
}

fn number_text<'a>(datum: &'a Datum<'_>) -> Converted<Cow<'a, str>> {
    match datum {
        Datum::Int(_) | Datum::Float(_) | Datum::Double(_) | Datum::Number(_) | Datum::Text(_) => Ok(datum.to_text()),
        _ => Err(NOT_A_NUMBER),
    }
}

#[inline]
pub(super) fn integer<T: TryFrom<i64>>(datum: &Datum<'_>) -> Converted<T> {
    const TOO_LARGE: &str = "it is out of range; declare a wider type, such as bigint or numeric(38,0)";
    fn spelled(datum: &Datum<'_>) -> Converted<i64> {
        match scaled(&number_text(datum)?, 0) {
            Ok(number) => number.try_into().map_err(|_| TOO_LARGE),
            Err(Inexact::TooLarge) => Err(TOO_LARGE),
            Err(Inexact::TooFine { .. }) => Err("it has a fraction; declare the column as numeric or double precision"),
            Err(Inexact::NotANumber) => Err("expected a whole number like 1234, with no grouping"),
        }
    }
    let number = if let Datum::Int(number) = datum { *number } else { spelled(datum)? };
    T::try_from(number).map_err(|_| TOO_LARGE)
}

pub(super) fn double(datum: &Datum<'_>) -> Converted<f64> {
    match datum {
        Datum::Double(value) => Ok(*value),
        Datum::Float(value) => Ok((*value).into()),
        Datum::Int(value) => Ok(*value as f64),
        _ => float(datum),
    }
}

pub(super) fn float<T: FromStr + Copy + Into<f64>>(datum: &Datum<'_>) -> Converted<T> {
    let text = number_text(datum)?;
    let value: T = text.trim().parse().map_err(|_| NOT_A_NUMBER)?;
    let overflowed = value.into().is_infinite() && text.bytes().any(|byte| byte.is_ascii_digit());
    if overflowed { Err("it is out of range") } else { Ok(value) }
}

pub(super) fn decimal(datum: &Datum<'_>, precision: u8, scale: u8) -> Converted<i128> {
    let unscaled = match datum {
        Datum::Int(number) => 10_i128.pow(scale.into()).checked_mul((*number).into()).ok_or(Inexact::TooLarge),
        _ => scaled(&number_text(datum)?, scale.into()),
    };
    match unscaled {
        Ok(unscaled) if unscaled.unsigned_abs() < 10_u128.pow(precision.into()) => Ok(unscaled),
        Ok(_) | Err(Inexact::TooLarge) => Err("it has too many digits before the point; raise the column's precision"),
        Err(Inexact::TooFine { .. }) => {
            Err("it has more decimal places than the column; raise the column's scale, and round in the query")
        }
        Err(Inexact::NotANumber) => Err(NOT_A_NUMBER),
    }
}

pub(super) fn text<'a>(datum: &'a Datum<'_>, nul: Nul) -> Converted<Cow<'a, str>> {
    let text = match datum {
        Datum::Bytes(bytes) => {
            Cow::Borrowed(str::from_utf8(bytes).map_err(|_| "they are not UTF-8; declare the column as bytea")?)
        }
        other => other.to_text(),
    };
    match nul {
        _ if !text.contains('\0') => Ok(text),
        Nul::Replace => Ok(text.replace('\0', REPLACEMENT).into()),
        Nul::Reject => Err(HAS_NUL),
    }
}

pub(super) fn uuid(datum: &Datum<'_>) -> Converted<Uuid> {
    let uuid = match datum {
        Datum::Text(text) => Uuid::try_parse(text.trim()),
        Datum::Bytes(bytes) => Uuid::from_slice(bytes).or_else(|_| Uuid::try_parse_ascii(bytes)),
        _ => Uuid::try_parse(""),
    };
    uuid.map_err(|_| "expected 32 hexadecimal digits, like 123e4567-e89b-12d3-a456-426614174000")
}

pub(super) fn bytes<'a>(datum: &'a Datum<'_>) -> Converted<Cow<'a, [u8]>> {
    let decoded = match datum {
        Datum::Bytes(bytes) => return Ok(Cow::Borrowed(bytes)),
        Datum::Text(text) => text.strip_prefix("\\x").map_or_else(|| base64(text), hex),
        _ => None,
    };
    decoded.map(Cow::Owned).ok_or("expected base64, or hexadecimal digits after \\x")
}

pub(super) fn base64(text: &str) -> Option<Vec<u8>> {
    const ANY_PADDING: GeneralPurposeConfig =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    static ALPHABETS: [GeneralPurpose; 2] =
        [GeneralPurpose::new(&STANDARD, ANY_PADDING), GeneralPurpose::new(&URL_SAFE, ANY_PADDING)];
    ALPHABETS.iter().find_map(|alphabet| alphabet.decode(text).ok())
}

fn hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    text.as_bytes().chunks(2).map(|pair| Some((digit(&pair[0])? * 16 + digit(pair.get(1)?)?) as u8)).collect()
}

/// Appends the datum to `out` as a JSON document.
pub(super) fn document(datum: &Datum<'_>, dialect: Dialect, out: &mut String) -> Converted<()> {
    if let (Datum::Text(text), true) = (datum, dialect.quotes_json) {
        let parsed = json::parse(text, dialect.max_depth)
            .map_err(|_| "it is not a JSON document within `max_depth`; declare the column as text")?;
        return document(&parsed, Dialect { quotes_json: false, ..dialect }, out);
    }
    if dialect.nul == Nul::Reject && datum.any_text(&|text| text.contains('\0')) {
        return Err(HAS_NUL);
    }
    datum.write_json(out, REPLACEMENT);
    Ok(())
}
