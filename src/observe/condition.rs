//! How an instance is doing, in one word.

use std::time::{Duration, Instant};

use crate::engine::{Activity, Shared};
use crate::{ErrorKind, Timestamp};

/// An error describes the present for this long. A lasting outage reports another sooner.
const RECENT: Duration = Duration::from_secs(12);
/// Steps that have not returned for this long, beyond the interval, never will.
const STUCK_COMPUTING: Duration = Duration::from_secs(300);
/// Longer than any deadline on a service, so that only a user's own output can exceed it.
const STUCK_COMMITTING: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Condition {
    /// One of [`Condition::STATUSES`].
    pub status: &'static str,
    /// The error that it is waiting out.
    pub problem: Option<String>,
}

impl Condition {
    pub const STARTING: Self = Self { status: "starting", problem: None };
    pub(super) const STATUSES: [&str; 8] =
        ["starting", "standby", "restoring", "running", "retrying", "throttled", "stuck", "stopping"];

    pub(super) fn of(shared: &Shared, interval: Option<Duration>, last_commit: Option<Timestamp>) -> Self {
        let facts = shared.facts.lock();
        let exceeds = |since: Option<Instant>, limit| since.is_some_and(|since| since.elapsed() > limit);
        let stuck = exceeds(facts.computing_since, STUCK_COMPUTING.saturating_add(interval.unwrap_or_default()))
            || exceeds(facts.committing_since, STUCK_COMMITTING);
        // The batch loop says "running" between two attempts, and when only a helper sees the outage.
        // Being fenced is how lanes move, and no trouble.
        let error = facts.last_error.as_ref().filter(|(at, error)| {
            let current = Some(*at) > last_commit && Timestamp::now().since(*at) < RECENT;
            facts.activity == Activity::Retrying || (current && error.kind() != ErrorKind::Fenced)
        });
        let status = match facts.activity {
            _ if stuck => "stuck",
            _ if shared.is_stopping() => "stopping",
            Activity::Stopping => "stopping",
            Activity::Starting => "starting",
            _ if error.is_some() => "retrying",
            Activity::Retrying => "retrying",
            Activity::Standby => "standby",
            Activity::Restoring => "restoring",
            Activity::Running => "running",
            Activity::Throttled => "throttled",
        };
        Self { status, problem: error.map(|(_, error)| error.to_string()) }
    }

    /// False only if a restart would help, which it does not in an outage.
    pub(super) fn is_healthy(&self) -> bool {
        self.status != "stuck"
    }

    /// A standby is ready, or a rolling update would wait for it for good.
    pub(super) fn is_ready(&self) -> bool {
        matches!(self.status, "running" | "standby")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    fn running() -> Shared {
        let shared = Shared::default();
        shared.facts.lock().activity = Activity::Running;
        shared
    }

    #[test]
    fn an_outage_is_unready_but_healthy_until_the_next_commit() {
        let (shared, now) = (running(), Timestamp::now());
        shared.facts.lock().last_error = Some((now, Error::unavailable("Postgres is away")));
        let during = Condition::of(&shared, None, Some(now - Duration::from_secs(1)));
        assert_eq!((during.is_healthy(), during.is_ready()), (true, false));
        assert_eq!(during.problem.as_deref(), Some("Postgres is away"));
        let after = Condition::of(&shared, None, Some(now + Duration::from_secs(1)));
        assert_eq!(after, Condition { status: "running", problem: None });
    }

    #[test]
    fn a_step_that_does_not_return_is_unhealthy_unless_the_interval_allows_for_it() {
        let shared = running();
        shared.facts.lock().computing_since = Some(Instant::now() - STUCK_COMPUTING - Duration::from_secs(1));
        assert!(!Condition::of(&shared, None, None).is_healthy());
        assert!(Condition::of(&shared, Some(Duration::from_secs(600)), None).is_healthy());
    }
}
