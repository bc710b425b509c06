//! How an instance is doing, in one word.

use std::time::Duration;

use crate::engine::{Activity, Shared};
use crate::settings::Settings;
use crate::{ErrorKind, Timestamp};

/// An error describes the present for this long. A lasting outage reports another sooner.
const RECENT: Duration = Duration::from_secs(12);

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

    pub(super) fn of(shared: &Shared, settings: &Settings, last_commit: Option<Timestamp>) -> Self {
        let facts = shared.facts.lock();
        // The batch loop says "running" between two attempts, and when only a helper sees the outage.
        // Being fenced is how lanes move, and no trouble.
        let error = facts.last_error.as_ref().filter(|(at, error)| {
            let current = Some(*at) > last_commit && Timestamp::now().since(*at) < RECENT;
            facts.activity == Activity::Retrying || (current && error.kind() != ErrorKind::Fenced)
        });
        let status = match facts.activity {
            _ if facts.is_stuck(settings) => "stuck",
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
