//! JSON, read strictly and with numbers kept exact.

mod picker;
mod scan;

use std::borrow::Cow;

pub(super) use picker::Picker;
use scan::{Fault, Scanner};
pub(super) use scan::{Shape, Token};

use super::Datum;

/// The text of a JSON payload, without a byte-order mark or a registry's five-byte header.
#[inline]
pub(super) fn text(payload: &[u8]) -> Result<&str, String> {
    let body = match payload {
        // No document starts with a zero byte, and JSON needs no schema to be read.
        [0, _, _, _, _, body @ ..] if !body.is_empty() => body,
        body => body,
    };
    super::payload::utf8(body)
}

/// Parses a whole document.
pub(super) fn parse(text: &str, max_depth: usize) -> Result<Datum<'_>, String> {
    let mut scanner = Scanner::new(text.as_bytes(), 0);
    let parsed = value(text, &mut scanner, max_depth).and_then(|datum| scanner.end().map(|()| datum));
    parsed.map_err(|fault| scanner.explain(fault))
}

fn value<'a>(text: &'a str, scanner: &mut Scanner<'_>, depth: usize) -> Result<Datum<'a>, Fault> {
    match scanner.peek() {
        b'[' => {
            let depth = depth.checked_sub(1).ok_or(Fault::TooDeep)?;
            let mut items = Vec::new();
            while scanner.next_item(items.is_empty(), b']')? {
                items.push(value(text, scanner, depth)?);
            }
            Ok(Datum::List(items))
        }
        b'{' => {
            let depth = depth.checked_sub(1).ok_or(Fault::TooDeep)?;
            let mut fields = Vec::new();
            while scanner.next_item(fields.is_empty(), b'}')? {
                fields.push((scanner.name()?.string(text)?, value(text, scanner, depth)?));
            }
            Ok(Datum::Record(fields))
        }
        _ => scanner.value(depth)?.scalar(text),
    }
}

impl Token {
    /// The value that the token marks in `text`.
    #[inline]
    pub(super) fn datum(self, text: &str, max_depth: usize) -> Result<Datum<'_>, String> {
        match self.shape {
            Shape::Object | Shape::Array => parse(&text[self.range()], max_depth),
            _ => self.scalar(text).map_err(|fault| fault.reason().to_owned()),
        }
    }

    #[inline]
    fn scalar(self, text: &str) -> Result<Datum<'_>, Fault> {
        Ok(match self.shape {
            Shape::True => Datum::Bool(true),
            Shape::False => Datum::Bool(false),
            Shape::Int => Datum::Int(self.int(text.as_bytes())),
            Shape::Number => {
                let number = &text[self.range()];
                number.parse().map_or(Datum::Number(number.into()), Datum::Int)
            }
            Shape::Plain | Shape::Escaped => Datum::Text(self.string(text)?),
            Shape::Null | Shape::Object | Shape::Array => Datum::Null,
        })
    }

    /// The value of a [`Shape::Int`].
    #[inline]
    pub(super) fn int(self, text: &[u8]) -> i64 {
        let magnitude = |digits: &[u8]| digits.iter().fold(0, |value, digit| value * 10 + i64::from(digit & 0xf));
        match &text[self.range()] {
            [b'-', digits @ ..] => -magnitude(digits),
            digits => magnitude(digits),
        }
    }

    #[inline]
    fn string(self, text: &str) -> Result<Cow<'_, str>, Fault> {
        let range = self.range();
        if self.shape == Shape::Plain {
            return Ok(Cow::Borrowed(&text[range]));
        }
        // The scanner has checked all but the pairing of surrogates.
        serde_json::from_str(&text[range.start - 1..=range.end]).map(Cow::Owned).map_err(|_| Fault::Surrogate)
    }
}
