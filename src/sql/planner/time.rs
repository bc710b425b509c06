//! Postgres's arithmetic on times that DataFusion lacks.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray, TimestampMicrosecondArray};
use arrow::datatypes::{
    DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
    TimestampMicrosecondType,
};
use chrono::{DateTime, LocalResult, Offset, TimeDelta, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};
use datafusion::common::{Result, exec_datafusion_err};

use crate::config::nearest;
use crate::sql::flow::convert;

pub(super) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
pub(super) const LOCAL: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub(super) fn zone(name: &str) -> Result<Tz> {
    let found =
        name.parse().ok().or_else(|| TZ_VARIANTS.iter().copied().find(|zone| zone.name().eq_ignore_ascii_case(name)));
    found.ok_or_else(|| {
        let hint = nearest(name, TZ_VARIANTS.iter().map(|zone| zone.name()))
            .map_or("use a name such as Europe/Berlin or UTC".into(), |likely| format!("did you mean {likely}?"));
        exec_datafusion_err!("there is no time zone named {name:?}; {hint}")
    })
}

/// `AT TIME ZONE`: the instants of a zone's clock readings if `to` has a zone, and else the reverse.
pub(super) fn at_time_zone(zones: &ArrayRef, times: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let (zones, times) = (convert(zones, &DataType::Utf8)?, convert(times, &LOCAL)?);
    let mut last = ("UTC", Tz::UTC);
    let pairs = zones.as_string::<i32>().iter().zip(times.as_primitive::<TimestampMicrosecondType>());
    let shifted = pairs.map(|(name, micros)| {
        let (Some(name), Some(micros)) = (name, micros) else { return Ok(None) };
        if name != last.0 {
            last = (name, zone(name)?);
        }
        let shifted = shift(micros, last.1, *to != LOCAL);
        shifted.map(Some).ok_or_else(|| exec_datafusion_err!("a timestamp is out of range"))
    });
    Ok(Arc::new(shifted.collect::<Result<TimestampMicrosecondArray>>()?.with_data_type(to.clone())))
}

fn shift(micros: i64, zone: Tz, is_local: bool) -> Option<i64> {
    let time = DateTime::from_timestamp_micros(micros)?.naive_utc();
    let ahead = |offset: chrono_tz::TzOffset| i64::from(offset.fix().local_minus_utc()) * 1_000_000;
    if !is_local {
        return micros.checked_add(ahead(zone.offset_from_utc_datetime(&time)));
    }
    // As in Postgres, a reading that occurs twice is the later one, and one that is skipped has the offset from before.
    micros.checked_sub(ahead(match zone.offset_from_local_datetime(&time) {
        LocalResult::Single(offset) | LocalResult::Ambiguous(_, offset) => offset,
        LocalResult::None => zone.offset_from_utc_datetime(&time.checked_sub_signed(TimeDelta::days(1))?),
    }))
}

/// The same lengths as days and less than a day, a month being 30. Arrow compares intervals field by field, and so
/// would take 48 hours for less than one day.
pub(super) fn in_days(intervals: &ArrayRef) -> Result<ArrayRef> {
    const DAY: i64 = 86_400_000_000_000;
    let intervals = convert(intervals, &INTERVAL)?;
    let days =
        intervals.as_primitive::<IntervalMonthDayNanoType>().try_unary::<_, IntervalMonthDayNanoType, _>(|span| {
            let days = i64::from(span.months) * 30 + i64::from(span.days) + span.nanoseconds.div_euclid(DAY);
            i32::try_from(days)
                .map(|days| IntervalMonthDayNano::new(0, days, span.nanoseconds.rem_euclid(DAY)))
                .map_err(|_| exec_datafusion_err!("an interval is out of range"))
        });
    Ok(Arc::new(days?))
}

/// An interval times a number. A fraction of a month counts as 30 days, and one of a day as 24 hours.
pub(super) fn multiply_intervals(intervals: &ArrayRef, factors: &ArrayRef) -> Result<ArrayRef> {
    let product = |span: IntervalMonthDayNano, factor: f64| {
        let months = f64::from(span.months) * factor;
        let days = f64::from(span.days) * factor + (months.fract() * 30e6).round() / 1e6;
        let micros = (span.nanoseconds / 1000) as f64 * factor + days.fract() * 86_400e6;
        let fits = months.abs() < 2e9 && days.abs() < 2e9 && micros.abs() < 9e15;
        fits.then(|| IntervalMonthDayNano::new(months as i32, days as i32, micros.round_ties_even() as i64 * 1000))
            .ok_or_else(|| exec_datafusion_err!("an interval is out of range"))
    };
    let (intervals, factors) = (convert(intervals, &INTERVAL)?, convert(factors, &DataType::Float64)?);
    let pairs = intervals.as_primitive::<IntervalMonthDayNanoType>().iter().zip(factors.as_primitive::<Float64Type>());
    let products = pairs.map(|(span, factor)| span.zip(factor).map(|(span, factor)| product(span, factor)).transpose());
    Ok(Arc::new(products.collect::<Result<IntervalMonthDayNanoArray>>()?))
}
