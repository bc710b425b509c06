//! Postgres's `numeric` without a declared scale, which quotients and averages have.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal256Array, StringArray, StringBuilder};
use arrow::datatypes::{DataType, Decimal256Type, Float64Type, i256};
use arrow::error::ArrowError;
use bigdecimal::num_bigint::{BigInt, Sign};
use bigdecimal::{BigDecimal, RoundingMode, Signed};
use datafusion::common::{Result, exec_datafusion_err};

use super::flow::convert;

const WIDE_SCALE: i8 = 36;
/// Holds 40 digits before the point and 36 after it. Its trailing zeros mean nothing.
pub(super) const WIDE: DataType = DataType::Decimal256(76, WIDE_SCALE);

/// An integer or decimal array's unscaled values, and their scale.
pub(super) fn unscaled(array: &ArrayRef) -> Result<(Decimal256Array, i8)> {
    let scale = scale_of(array.data_type());
    Ok((convert(array, &DataType::Decimal256(76, scale))?.as_primitive::<Decimal256Type>().clone(), scale))
}

pub(super) fn scale_of(kind: &DataType) -> i8 {
    match kind {
        DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale)
        | DataType::Decimal256(_, scale) => *scale,
        _ => 0,
    }
}

/// A number's digits, and how many of them are after the point.
pub(super) type Scaled = (i256, i8);

fn big((digits, scale): Scaled) -> BigDecimal {
    let number = BigDecimal::new(BigInt::from_signed_bytes_le(&digits.to_le_bytes()), scale.into());
    if scale == WIDE_SCALE { number.normalized() } else { number }
}

/// The digits of a number as a [`WIDE`].
fn widen(number: BigDecimal) -> Result<i256> {
    let digits = number.with_scale_round(WIDE_SCALE.into(), RoundingMode::HalfUp).into_bigint_and_scale().0;
    let mut bytes = [if digits.sign() == Sign::Minus { 0xff } else { 0 }; 32];
    let own = digits.to_signed_bytes_le();
    let room = bytes
        .get_mut(..own.len())
        .ok_or_else(|| exec_datafusion_err!("a numeric result has more than 40 digits before the point"))?;
    room.copy_from_slice(&own);
    Ok(i256::from_le_bytes(bytes))
}

/// The scale that Postgres picks for a quotient: at least 16 significant digits, and the operands' scales.
/// Each operand is its digits, without a sign, and its scale.
fn quotient_scale(top: (&str, i64), bottom: (&str, i64)) -> i64 {
    // The weight and the value of the first digit in base 10,000.
    let leading = |(digits, scale): (&str, i64)| {
        let exponent = if digits == "0" { 0 } else { digits.len() as i64 - 1 - scale };
        let first = digits.bytes().chain(std::iter::repeat(b'0')).take(exponent.rem_euclid(4) as usize + 1);
        (exponent.div_euclid(4), first.fold(0, |sum: u32, digit| sum * 10 + u32::from(digit - b'0')))
    };
    let ((top_weight, top_first), (bottom_weight, bottom_first)) = (leading(top), leading(bottom));
    let weight = top_weight - bottom_weight - i64::from(top_first <= bottom_first);
    (16 - weight * 4).max(top.1).max(bottom.1).clamp(0, WIDE_SCALE.into())
}

/// Divides as Postgres does, to a [`WIDE`].
pub(super) fn divide(dividend: Scaled, divisor: Scaled) -> Result<i256> {
    if divisor.0 == i256::ZERO {
        return Err(ArrowError::DivideByZero.into());
    }
    divide_small(dividend, divisor).map_or_else(|| divide_big(dividend, divisor), Ok)
}

/// Without allocating, if 128 bits are enough, as they are for nearly every average.
fn divide_small((top, top_scale): Scaled, (bottom, bottom_scale): Scaled) -> Option<i256> {
    (top_scale.max(bottom_scale) < WIDE_SCALE).then_some(())?;
    let is_negative = top.is_negative() != bottom.is_negative();
    let (top, bottom) = (top.to_i128()?.checked_abs()?, bottom.to_i128()?.checked_abs()?);
    let (top_scale, bottom_scale) = (i64::from(top_scale), i64::from(bottom_scale));
    let scale = quotient_scale(
        (itoa::Buffer::new().format(top), top_scale),
        (itoa::Buffer::new().format(bottom), bottom_scale),
    );
    let power = |exponent: i64| 10_i128.checked_pow(exponent.try_into().ok()?);
    let top = top.checked_mul(power(scale - top_scale + bottom_scale)?)?;
    let rounded = top.checked_add(bottom / 2)? / bottom;
    i256::from_i128(if is_negative { -rounded } else { rounded })
        .checked_mul(i256::from_i128(power(i64::from(WIDE_SCALE) - scale)?))
}

fn divide_big(dividend: Scaled, divisor: Scaled) -> Result<i256> {
    let ((mut top, top_scale), (mut bottom, bottom_scale)) =
        (big(dividend).into_bigint_and_scale(), big(divisor).into_bigint_and_scale());
    let scale = quotient_scale((&top.abs().to_string(), top_scale), (&bottom.abs().to_string(), bottom_scale));
    let shift = scale - top_scale + bottom_scale;
    *(if shift < 0 { &mut bottom } else { &mut top }) *= BigInt::from(10).pow(shift.unsigned_abs() as u32);
    let rounded: BigInt = (top.abs() * 2 + bottom.abs()) / (bottom.abs() * 2);
    widen(BigDecimal::new(if top.sign() == bottom.sign() { rounded } else { -rounded }, scale))
}

/// Multiplies to a [`WIDE`].
pub(super) fn multiply(left: Scaled, right: Scaled) -> Result<i256> {
    widen(big(left) * big(right))
}

pub(super) fn wide_array(digits: impl Iterator<Item = Result<Option<i256>>>) -> Result<ArrayRef> {
    Ok(Arc::new(digits.collect::<Result<Decimal256Array>>()?.with_data_type(WIDE)))
}

/// Applies `op` to two arrays of integers or decimals.
pub(super) fn combine(args: &[ArrayRef], op: fn(Scaled, Scaled) -> Result<i256>) -> Result<ArrayRef> {
    let ((left, left_scale), (right, right_scale)) = (unscaled(&args[0])?, unscaled(&args[1])?);
    let pairs = left.iter().zip(&right).map(|(left, right)| left.zip(right));
    wide_array(pairs.map(|pair| pair.map(|(left, right)| op((left, left_scale), (right, right_scale))).transpose()))
}

/// A decimal array as Postgres prints it.
pub(super) fn texts(array: &ArrayRef) -> Result<StringArray> {
    const HALF: i256 = i256::from_i128(10_i128.pow(36));
    let (numbers, scale) = unscaled(array)?;
    let (mut texts, mut digits) = (StringBuilder::new(), String::new());
    for number in &numbers {
        let Some(number) = number else {
            texts.append_null();
            continue;
        };
        let (Some(high), 0..=WIDE_SCALE) = (number.wrapping_div(HALF).to_i128(), scale) else {
            texts.append_value(big((number, scale)).to_plain_string());
            continue;
        };
        digits.clear();
        let _ = write!(digits, "{}{:036}", high.unsigned_abs(), number.wrapping_rem(HALF).as_i128().unsigned_abs());
        let (whole, fraction) = digits.split_at(digits.len() - scale as usize);
        let whole = &whole[whole.find(|digit| digit != '0').unwrap_or(whole.len() - 1)..];
        let fraction = if scale == WIDE_SCALE { fraction.trim_end_matches('0') } else { fraction };
        let (sign, point) = (if number.is_negative() { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
        let _ = write!(texts, "{sign}{whole}{point}");
        texts.append_value(fraction);
    }
    Ok(texts.finish())
}

/// The casts in which Arrow would truncate, or would invent digits.
pub(super) fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let prepared: ArrayRef = if array.data_type().is_floating() {
        let significant = if *array.data_type() == DataType::Float32 { 5 } else { 14 };
        let floats = convert(array, &DataType::Float64)?;
        let floats = floats.as_primitive::<Float64Type>();
        let text = |float: f64| {
            format!("{float:.significant$e}").parse().map_or(float.to_string(), |it: BigDecimal| it.to_plain_string())
        };
        if to.is_integer() {
            Arc::new(floats.unary::<_, Float64Type>(f64::round_ties_even))
        } else {
            Arc::new(floats.iter().map(|float| float.map(text)).collect::<StringArray>())
        }
    } else if to.is_integer() {
        convert(array, &DataType::Decimal256(76, 0))?
    } else {
        Arc::new(texts(array)?)
    };
    convert(&prepared, to)
}
