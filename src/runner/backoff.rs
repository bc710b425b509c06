//! Waiting between attempts.

use std::time::{Duration, Instant};

use crate::engine::{Activity, Shared};
use crate::{Error, ErrorKind, Timestamp};

const FIRST: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(3);
/// An instance that was fenced gives the group time to tell it why, before it claims anything again.
const AFTER_FENCING: Duration = Duration::from_millis(1500);
/// An error that comes this long after the last wait begins a new series.
const CALM: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Backoff {
    /// The last wait, and when it ended.
    last: Option<(Duration, Instant)>,
}

impl Backoff {
    /// Reports the error, and waits unless the job is asked to stop.
    pub fn wait(&mut self, shared: &Shared, error: Error) {
        let seen = shared.stop_wake.rings();
        if shared.is_stopping() {
            tracing::warn!("{error}; the next run goes on from what was committed");
        } else {
            shared.stop_wake.wait(seen, self.report(shared, error));
        }
    }

    /// Reports the error, and waits.
    pub fn sleep(&mut self, shared: &Shared, error: Error) {
        std::thread::sleep(self.report(shared, error));
    }

    fn report(&mut self, shared: &Shared, error: Error) -> Duration {
        let doubled =
            self.last.filter(|(_, ended)| ended.elapsed() < CALM).map_or(FIRST, |(last, _)| (last * 2).min(LONGEST));
        let least = if error.kind() == ErrorKind::Fenced { AFTER_FENCING } else { Duration::ZERO };
        // Jitter keeps instances that failed together from retrying together.
        let pause = doubled.max(least).mul_f64(1.0 + fastrand::f64() / 4.0);
        self.last = Some((doubled, Instant::now() + pause));
        tracing::warn!("{error}; trying again in {} ms", pause.as_millis());
        let mut facts = shared.facts.lock();
        facts.retries += 1;
        facts.last_error = Some((Timestamp::now(), error));
        if facts.activity != Activity::Starting {
            facts.activity = Activity::Retrying;
        }
        pause
    }
}
