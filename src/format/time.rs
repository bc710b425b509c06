//! Dates and times as producers spell them, to the microsecond.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone};
use chrono_tz::Tz;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Datum;
use super::number::{Inexact, scaled};

pub(super) const SECOND: i64 = 1_000_000;
pub(super) const DAY: i64 = 86_400 * SECOND;
/// The years 1 to 9999. A time outside them is nearly always a number in another unit.
const YEARS: std::ops::Range<i64> = -719_162 * DAY..2_932_897 * DAY;

/// The unit of a time that is sent as a number.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Epoch {
    Days,
    #[serde(alias = "seconds")]
    S,
    #[serde(alias = "millis", alias = "milliseconds")]
    Ms,
    #[serde(alias = "micros", alias = "microseconds")]
    Us,
    #[serde(alias = "nanos", alias = "nanoseconds")]
    Ns,
}

impl Epoch {
    /// So many of this unit, in microseconds.
    #[inline]
    pub(super) fn micros(self, count: i64) -> Option<i64> {
        match self {
            Self::Days => count.checked_mul(DAY),
            Self::S => count.checked_mul(SECOND),
            Self::Ms => count.checked_mul(1000),
            Self::Us => Some(count),
            Self::Ns => {
                let (micros, rest) = (count.div_euclid(1000), count.rem_euclid(1000));
                Some(micros + i64::from(rest > 500 || (rest == 500 && micros % 2 != 0)))
            }
        }
    }

    fn micros_of_text(self, text: &str) -> Option<i64> {
        let (scale, unit) = match self {
            Self::S => (6, Self::Us),
            Self::Ms => (3, Self::Us),
            other => (0, other),
        };
        let count = match scaled(text, scale) {
            Ok(count) => count,
            Err(Inexact::TooFine { rounded }) if self != Self::Days => rounded,
            Err(_) => return None,
        };
        unit.micros(count.try_into().ok()?)
    }
}

/// A named time zone or a fixed offset.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Zone {
    Named(Tz),
    Fixed(FixedOffset),
}

impl Zone {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        Self::read(text)
            .ok_or_else(|| format!("unknown time zone {text:?}; write it like \"UTC\", \"Europe/Paris\" or \"+05:30\""))
    }

    fn read(text: &str) -> Option<Self> {
        if ["Z", "UTC", "GMT"].iter().any(|utc| text.eq_ignore_ascii_case(utc)) {
            return FixedOffset::east_opt(0).map(Self::Fixed);
        }
        let mut cursor = Cursor(text);
        match cursor.offset() {
            Some(offset) => cursor.0.is_empty().then_some(Self::Fixed(offset)),
            // Abbreviations such as CST and IST each stand for several zones.
            None => text.parse().ok().filter(|_| text.contains('/')).map(Self::Named),
        }
    }

    /// The instant at which this zone's clocks show `local`.
    ///
    /// As in Postgres, a repeated time is the later one, and a skipped one has the offset from before the change.
    fn instant(self, local: i64) -> Option<i64> {
        let offset = match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => {
                let local = naive(local)?;
                let before = || Some(zone.offset_from_utc_datetime(&local.checked_sub_signed(TimeDelta::days(1))?));
                zone.offset_from_local_datetime(&local).latest().or_else(before)?.fix()
            }
        };
        local.checked_sub(i64::from(offset.local_minus_utc()) * SECOND)
    }

    fn local(self, instant: i64) -> Option<i64> {
        let offset = match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => zone.offset_from_utc_datetime(&naive(instant)?).fix(),
        };
        instant.checked_add(i64::from(offset.local_minus_utc()) * SECOND)
    }
}

/// What a column declares about its times.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct TimeRules {
    pub(super) epoch: Option<Epoch>,
    pub(super) zone: Option<Zone>,
    pub(super) pattern: Option<String>,
}

/// A date and time as it was sent, in microseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Moment {
    Instant(i64),
    Local(i64),
}

const OUT_OF_RANGE: &str = "it lies outside the years 1 to 9999; if it is a number, check the column's `epoch` unit";
const NEEDS_EPOCH: &str =
    "a number needs a unit; declare the column's `epoch` as \"days\", \"s\", \"ms\", \"us\" or \"ns\"";

impl TimeRules {
    #[inline]
    pub(super) fn timestamptz(&self, datum: &Datum<'_>) -> Result<i64, &'static str> {
        in_range(match (self.moment(datum)?, self.zone) {
            (Moment::Instant(micros), _) => Some(micros),
            (Moment::Local(micros), Some(zone)) => zone.instant(micros),
            (Moment::Local(_), None) => {
                return Err("it has no time zone; declare the column's `zone`, such as \"UTC\"");
            }
        })
    }

    /// An instant is shown on the clock of the declared zone, or of UTC.
    pub(super) fn timestamp(&self, datum: &Datum<'_>) -> Result<i64, &'static str> {
        in_range(match (self.moment(datum)?, self.zone) {
            (Moment::Instant(micros), Some(zone)) => zone.local(micros),
            (Moment::Instant(micros) | Moment::Local(micros), _) => Some(micros),
        })
    }

    pub(super) fn date(&self, datum: &Datum<'_>) -> Result<i32, &'static str> {
        // Midnight in Paris is still that day, whatever the day is in UTC.
        let as_written = datum.as_text().filter(|_| self.zone.is_none() && self.pattern.is_none());
        let micros = match as_written.and_then(|text| read_iso(text.trim())) {
            Some((local, _)) => in_range(Some(local))?,
            None => self.timestamp(datum)?,
        };
        Ok(micros.div_euclid(DAY) as i32)
    }

    pub(super) fn time(&self, datum: &Datum<'_>) -> Result<i64, &'static str> {
        let micros = match (datum, &self.pattern) {
            (Datum::Time(micros), _) => Some(*micros),
            (Datum::Text(text), Some(pattern)) => NaiveTime::parse_from_str(text.trim(), pattern)
                .ok()
                .and_then(|time| (time - NaiveTime::MIN).num_microseconds()),
            (Datum::Text(text), None) if text.contains(':') => {
                let mut cursor = Cursor(text.trim());
                cursor.time().filter(|_| cursor.0.is_empty())
            }
            _ => self.counted(datum).transpose()?,
        };
        micros.filter(|micros| (0..DAY).contains(micros)).ok_or("expected a time of day like 13:45:00, without a zone")
    }

    #[inline]
    fn moment(&self, datum: &Datum<'_>) -> Result<Moment, &'static str> {
        match (datum, &self.pattern) {
            (Datum::Instant(micros), _) => return Ok(Moment::Instant(*micros)),
            (Datum::Local(micros), _) => return Ok(Moment::Local(*micros)),
            (Datum::Date(days), _) => {
                return Epoch::Days.micros((*days).into()).map(Moment::Local).ok_or(OUT_OF_RANGE);
            }
            (Datum::Text(_) | Datum::Int(_), Some(pattern)) => {
                return by_pattern(datum.to_text().trim(), pattern).ok_or("it does not match the column's `pattern`");
            }
            (Datum::Text(text), None) if self.epoch.is_none() || text.trim().parse::<f64>().is_err() => {
                if let Some(moment) = parse(text) {
                    return Ok(moment);
                }
            }
            _ => {}
        }
        let micros = self
            .counted(datum)
            .ok_or("expected a valid date or time like 2024-03-31 or 2024-03-31T13:45:00Z; for other spellings declare the column's `pattern`")??;
        Ok(if self.epoch == Some(Epoch::Days) { Moment::Local(micros) } else { Moment::Instant(micros) })
    }

    /// The microseconds that `datum` counts, if it is a number.
    #[inline]
    fn counted(&self, datum: &Datum<'_>) -> Option<Result<i64, &'static str>> {
        let micros = match datum {
            Datum::Int(count) => self.epoch.map(|unit| unit.micros(*count)),
            Datum::Text(text) if scaled(text, 0) == Err(Inexact::NotANumber) => return None,
            Datum::Text(_) | Datum::Number(_) | Datum::Float(_) | Datum::Double(_) => {
                self.epoch.map(|unit| unit.micros_of_text(&datum.to_text()))
            }
            _ => return None,
        };
        Some(micros.ok_or(NEEDS_EPOCH).and_then(|micros| micros.ok_or(OUT_OF_RANGE)))
    }
}

#[inline]
fn in_range(micros: Option<i64>) -> Result<i64, &'static str> {
    micros.filter(|micros| YEARS.contains(micros)).ok_or(OUT_OF_RANGE)
}

fn naive(micros: i64) -> Option<NaiveDateTime> {
    DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc())
}

/// Formats microseconds since 1970. A time that no calendar holds stays a number.
pub(super) fn spell(micros: i64, pattern: &str) -> String {
    naive(micros).map_or_else(|| micros.to_string(), |time| time.format(pattern).to_string())
}

/// Reads ISO 8601 in its usual spellings, or RFC 2822.
pub(crate) fn parse(text: &str) -> Option<Moment> {
    let text = text.trim();
    match read_iso(text) {
        Some((local, Some(zone))) => zone.instant(local).map(Moment::Instant),
        Some((local, None)) => Some(Moment::Local(local)),
        None => DateTime::parse_from_rfc2822(text).ok().map(|time| Moment::Instant(time.timestamp_micros())),
    }
}

fn by_pattern(text: &str, pattern: &str) -> Option<Moment> {
    if let Ok(time) = DateTime::parse_from_str(text, pattern) {
        return Some(Moment::Instant(time.timestamp_micros()));
    }
    let local = match NaiveDateTime::parse_from_str(text, pattern) {
        Ok(local) => local,
        // A pattern with an hour that gave no time of day must not quietly give midnight.
        Err(_) if ["%H", "%I", "%k", "%l", "%M"].iter().any(|part| pattern.contains(part)) => {
            return None;
        }
        Err(_) => NaiveDate::parse_from_str(text, pattern).ok()?.into(),
    };
    Some(Moment::Local(local.and_utc().timestamp_micros()))
}

fn read_iso(text: &str) -> Option<(i64, Option<Zone>)> {
    let mut cursor = Cursor(text);
    let mut local = cursor.date()?;
    if cursor.0.is_empty() {
        return Some((local, None));
    }
    cursor.eat(b"Tt ")?;
    local += cursor.time()?;
    let rest = cursor.0.trim_start();
    if rest.is_empty() {
        return Some((local, None));
    }
    // Java adds "[Europe/Paris]" after the offset, and Go adds " CET". The offset decides.
    let zone = match rest.split_once(['[', ' ']) {
        Some(("", name)) => name.strip_suffix(']')?,
        Some((offset, name))
            if name.ends_with(']') || name.bytes().all(|byte| byte.is_ascii_uppercase()) && name.len() > 2 =>
        {
            offset
        }
        _ => rest,
    };
    Some((local, Some(Zone::read(zone)?)))
}

/// The text that is still to be read.
struct Cursor<'a>(&'a str);

impl Cursor<'_> {
    fn eat(&mut self, any_of: &[u8]) -> Option<u8> {
        let next = self.0.bytes().next().filter(|next| any_of.contains(next))?;
        self.0 = &self.0[1..];
        Some(next)
    }

    fn digits(&mut self, least: usize, most: usize) -> Option<u32> {
        let count = self.0.bytes().take(most).take_while(u8::is_ascii_digit).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        (count >= least).then(|| digits.bytes().fold(0, |value, digit| value * 10 + u32::from(digit - b'0')))
    }

    fn at_digit(&self) -> bool {
        self.0.starts_with(|next: char| next.is_ascii_digit())
    }

    fn date(&mut self) -> Option<i64> {
        let year = self.digits(4, 4)?;
        let (month, day) = match self.eat(b"-/.") {
            Some(separator) => (self.digits(1, 2)?, self.eat(&[separator]).and_then(|_| self.digits(1, 2))?),
            None => (self.digits(2, 2)?, self.digits(2, 2)?),
        };
        let date = NaiveDate::from_ymd_opt(year.cast_signed(), month, day)?;
        Some(NaiveDateTime::from(date).and_utc().timestamp_micros())
    }

    fn time(&mut self) -> Option<i64> {
        let hour = self.digits(1, 2)?;
        let colons = self.eat(b":").is_some();
        let minute = self.digits(2, 2)?;
        let has_seconds = if colons { self.eat(b":").is_some() } else { self.at_digit() };
        let second = if has_seconds { self.digits(2, 2)? } else { 0 };
        let mut nanos = 0;
        if has_seconds && self.eat(b".,").is_some() {
            let before = self.0.len();
            nanos = self.digits(1, 9)? * 10_u32.pow((9 + self.0.len() - before) as u32);
            self.0 = self.0.trim_start_matches(|next: char| next.is_ascii_digit());
        }
        // As in Postgres, 24:00:00 and a leap second run over into what follows.
        let valid = (hour < 24 && minute < 60 && second <= 60) || (hour, minute, second, nanos) == (24, 0, 0, 0);
        let micros = i64::from(hour * 3600 + minute * 60 + second) * SECOND + Epoch::Ns.micros(nanos.into())?;
        valid.then_some(micros)
    }

    fn offset(&mut self) -> Option<FixedOffset> {
        let sign = if self.eat(b"+-")? == b'-' { -1 } else { 1 };
        let mut seconds = self.digits(1, 2)? * 3600;
        for unit in [60, 1] {
            if self.eat(b":").is_some() || self.at_digit() {
                seconds += self.digits(2, 2).filter(|count| *count < 60)? * unit;
            }
        }
        FixedOffset::east_opt(sign * seconds.cast_signed())
    }
}
