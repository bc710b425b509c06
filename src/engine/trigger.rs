//! When the next batch runs, and with what time.

use std::time::Duration;

use super::Parts;
use super::batch::Scope;
use super::holdings::Holdings;
use crate::Timestamp;
use crate::state::Clock;

/// Batch times are whole milliseconds, because files are named after them.
pub(super) const GRAIN: Duration = Duration::from_millis(1);

pub(super) enum Due {
    Batch { time: Timestamp, scope: Scope<'static> },
    NotBefore(Timestamp),
}

pub(super) struct Trigger {
    interval: Option<Duration>,
    /// With an interval, ticks up to here are over for this process.
    done_until: Timestamp,
}

impl Trigger {
    pub fn new(interval: Option<Duration>, now: Timestamp) -> Self {
        Self { interval, done_until: now }
    }

    /// `hurry` runs the next tick at once, to drain an input before a stop.
    pub fn due(&self, parts: &Parts, held: &Holdings, now: Timestamp, hurry: bool) -> Due {
        let latest = held.lanes.values().filter_map(|lane| lane.clocks.time).max().unwrap_or(Timestamp::MIN);
        let Some(interval) = self.interval else {
            return Due::Batch { time: now.floor(GRAIN).max(latest + GRAIN), scope: Scope::Active };
        };
        let next = latest.max(self.done_until).floor(interval) + interval;
        let time = next.max(now.floor(interval));
        let asked = held
            .lanes
            .values()
            .filter_map(|lane| lane.next_timer(parts, Clock::Tick).filter(|tick| Some(*tick) > lane.clocks.time));
        match asked.min() {
            Some(missed) if missed < time && missed <= now => Due::Batch { time: missed, scope: Scope::MissedTick },
            _ if time <= now || hurry => Due::Batch { time, scope: Scope::All },
            _ => Due::NotBefore(time),
        }
    }

    /// When a batch is next due if no record arrives.
    pub fn next_timer(&self, parts: &Parts, held: &Holdings) -> Option<Timestamp> {
        let timers = held.lanes.values().filter_map(|lane| lane.next_timer(parts, Clock::Batch));
        timers.min().map(|timer| (timer + (GRAIN - Duration::from_micros(1))).floor(GRAIN))
    }

    pub fn is_continuous(&self) -> bool {
        self.interval.is_none()
    }

    /// How long a batch may go on reading.
    pub fn reading_deadline(&self) -> Duration {
        self.interval.unwrap_or(Duration::from_secs(1))
    }
}
