//! Postgres's `numeric` without a declared scale, which quotients and averages have.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal256Array, StringArray};
use arrow::datatypes::{DataType, Decimal256Type, Float64Type, i256};
use arrow::error::ArrowError;
use bigdecimal::num_bigint::{BigInt, Sign};
use bigdecimal::{BigDecimal, RoundingMode, Signed, Zero};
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

pub(super) fn number(digits: i256, scale: i8) -> BigDecimal {
    let number = BigDecimal::new(BigInt::from_signed_bytes_le(&digits.to_le_bytes()), scale.into());
    if scale == WIDE_SCALE { number.normalized() } else { number }
}

/// Divides to the scale that Postgres picks: at least 16 significant digits, and the operands' scales.
pub(super) fn divide(dividend: BigDecimal, divisor: BigDecimal) -> Result<BigDecimal> {
    /// The weight and the value of the first digit in base 10,000.
    fn leading(digits: &BigInt, scale: i64) -> (i64, u32) {
        if digits.is_zero() {
            return (0, 0);
        }
        let digits = digits.to_radix_be(10).1;
        let exponent = digits.len() as i64 - 1 - scale;
        let first = digits.into_iter().chain(std::iter::repeat(0)).take(exponent.rem_euclid(4) as usize + 1);
        (exponent.div_euclid(4), first.fold(0, |sum, digit| sum * 10 + u32::from(digit)))
    }

    if divisor.is_zero() {
        return Err(ArrowError::DivideByZero.into());
    }
    let ((mut top, top_scale), (mut bottom, bottom_scale)) =
        (dividend.into_bigint_and_scale(), divisor.into_bigint_and_scale());
    let ((top_weight, top_first), (bottom_weight, bottom_first)) =
        (leading(&top, top_scale), leading(&bottom, bottom_scale));
    let weight = top_weight - bottom_weight - i64::from(top_first <= bottom_first);
    let scale = (16 - weight * 4).max(top_scale).max(bottom_scale).clamp(0, WIDE_SCALE.into());
    let shift = scale - top_scale + bottom_scale;
    *(if shift < 0 { &mut bottom } else { &mut top }) *= BigInt::from(10).pow(shift.unsigned_abs() as u32);
    let rounded: BigInt = (top.abs() * 2 + bottom.abs()) / (bottom.abs() * 2);
    Ok(BigDecimal::new(if top.sign() == bottom.sign() { rounded } else { -rounded }, scale))
}

pub(super) fn wide_array(numbers: impl Iterator<Item = Result<Option<BigDecimal>>>) -> Result<ArrayRef> {
    let digits = |number: BigDecimal| {
        let digits = number.with_scale_round(WIDE_SCALE.into(), RoundingMode::HalfUp).into_bigint_and_scale().0;
        let mut bytes = [if digits.sign() == Sign::Minus { 0xff } else { 0 }; 32];
        let own = digits.to_signed_bytes_le();
        let room = bytes
            .get_mut(..own.len())
            .ok_or_else(|| exec_datafusion_err!("a numeric result has more than 40 digits before the point"))?;
        room.copy_from_slice(&own);
        Ok(i256::from_le_bytes(bytes))
    };
    let array: Decimal256Array = numbers.map(|number| number?.map(digits).transpose()).collect::<Result<_>>()?;
    Ok(Arc::new(array.with_data_type(WIDE)))
}

/// Applies `op` to two arrays of integers or decimals.
pub(super) fn combine(args: &[ArrayRef], op: fn(BigDecimal, BigDecimal) -> Result<BigDecimal>) -> Result<ArrayRef> {
    let ((left, left_scale), (right, right_scale)) = (unscaled(&args[0])?, unscaled(&args[1])?);
    let pairs = left.iter().zip(&right).map(|(left, right)| left.zip(right));
    wide_array(
        pairs
            .map(|pair| pair.map(|(left, right)| op(number(left, left_scale), number(right, right_scale))).transpose()),
    )
}

/// A decimal array as Postgres prints it.
pub(super) fn texts(array: &ArrayRef) -> Result<StringArray> {
    let (digits, scale) = unscaled(array)?;
    Ok(digits.iter().map(|digits| digits.map(|digits| number(digits, scale).to_plain_string())).collect())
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
