//! Exact decimal arithmetic on text. No value passes through a float.

use bigdecimal::BigDecimal;
use bigdecimal::num_bigint::BigInt;

/// Why text has no exact value at some scale.
#[derive(Debug, PartialEq)]
pub(super) enum Inexact {
    NotANumber,
    TooLarge,
    /// Digits would be lost. `rounded` is the nearest value, with ties going to the even one.
    TooFine {
        rounded: i128,
    },
}

/// The number in `text`, such as `-12.50` or `1e3`, times ten to the power of `scale`.
pub(super) fn scaled(text: &str, scale: u32) -> Result<i128, Inexact> {
    let text = text.trim();
    let negative = text.starts_with('-');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().map_err(|_| Inexact::NotANumber)?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
        return Err(Inexact::NotANumber);
    }

    // How many of the digits stand before the point once it has moved.
    let kept = whole.len() as i64 + i64::from(exponent) + i64::from(scale);
    let (mut value, mut first_lost, mut more_lost) = (0_i128, 0, false);
    for (place, digit) in (0..).zip(digits().map(|digit| digit - b'0')) {
        if place < kept {
            value = value.checked_mul(10).and_then(|v| v.checked_add(digit.into())).ok_or(Inexact::TooLarge)?;
        } else if place == kept {
            first_lost = digit;
        } else {
            more_lost |= digit != 0;
        }
    }
    let zeros = kept - (whole.len() + fraction.len()) as i64;
    if zeros > 0 && value != 0 {
        let factor = u32::try_from(zeros).ok().and_then(|zeros| 10_i128.checked_pow(zeros));
        value = factor.and_then(|factor| value.checked_mul(factor)).ok_or(Inexact::TooLarge)?;
    }
    let sign = if negative { -1 } else { 1 };
    if first_lost == 0 && !more_lost {
        return Ok(sign * value);
    }
    let up = first_lost > 5 || (first_lost == 5 && (more_lost || value % 2 == 1));
    Err(Inexact::TooFine { rounded: sign * value.saturating_add(up.into()) })
}

/// Spells a decimal that was sent as a big-endian two's-complement integer and a scale.
pub(super) fn from_unscaled(bytes: &[u8], scale: i64) -> Result<String, String> {
    // Spelling takes quadratic time, so absurd sizes are refused first.
    if bytes.is_empty() || bytes.len() > 512 || scale.unsigned_abs() > 1000 {
        return Err(format!("a decimal of {} bytes with the scale {scale} is out of range", bytes.len()));
    }
    Ok(BigDecimal::new(BigInt::from_signed_bytes_be(bytes), scale).to_plain_string())
}
