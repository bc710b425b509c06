//! What the batch loop and the threads around it tell each other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::{Cause, LaneHistory, LaneId, Position, SinkId, View, Wake};
use crate::record::PartitionId;
use crate::settings::Settings;
use crate::{Error, Timestamp};

/// The default of `max.poll.interval.ms`, which is how long the job's own code may take.
const STUCK: Duration = Duration::from_secs(300);

/// Each partition that exists and is in the ledger, with the index of its source.
pub(crate) type Directory = BTreeMap<PartitionId, usize>;

/// Where the partitions ended at some moment.
#[derive(Debug, Clone)]
pub(crate) struct Ends {
    /// Taken before asking.
    pub at: Timestamp,
    pub offsets: BTreeMap<PartitionId, Option<i64>>,
}

/// What the batch loop is told.
#[derive(Default, Clone)]
pub(crate) struct News {
    /// The lanes dealt to this instance; `None` until the first deal.
    pub assigned: Option<Arc<BTreeSet<LaneId>>>,
    pub directory: Arc<Directory>,
    pub ends: Option<Arc<Ends>>,
    /// With the [`Shared::moment`] before it was asked for.
    pub view: Option<(u64, Arc<View>)>,
    /// A failure outside the loop that stops the job.
    pub failure: Option<Error>,
}

/// What the batch loop is doing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Activity {
    #[default]
    Starting,
    /// It holds no lane.
    Standby,
    /// It is claiming lanes and loading their state.
    Restoring,
    Running,
    /// It is backing off after `Facts::last_error`.
    Retrying,
    /// It is waiting for a full outbox to be delivered.
    Throttled,
    Stopping,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct StateSize {
    pub name: String,
    pub keys: u64,
    pub bytes: u64,
}

/// What the batch loop tells.
#[derive(Default, Clone)]
pub(crate) struct Facts {
    pub activity: Activity,
    pub lanes: BTreeSet<LaneId>,
    /// For the partitions of those lanes.
    pub committed: BTreeMap<PartitionId, Position>,
    /// Set while feeds and operators run, which is where user code can hang.
    pub computing_since: Option<Instant>,
    /// Set while outputs outside the transaction run, where user code can hang too.
    pub effects_since: Option<Instant>,
    pub states: Vec<StateSize>,
    /// The first stage's, with the partition that holds it back.
    pub watermark: Option<Timestamp>,
    pub holding_back: Option<PartitionId>,
    pub last_error: Option<(Timestamp, Error)>,
    pub retries: u64,
    pub rebalances: u64,
}

impl Facts {
    /// Whether the job's own code has not returned for too long. Waiting for the database does not
    /// count, since another instance, or this one restarted, would wait no less.
    pub fn is_stuck(&self, settings: &Settings) -> bool {
        let millis = settings.kafka.properties.get("max.poll.interval.ms").and_then(|text| text.expose().parse().ok());
        let limit = millis.map_or(STUCK, Duration::from_millis).saturating_add(settings.interval.unwrap_or_default());
        self.computing_since.into_iter().chain(self.effects_since).any(|since| since.elapsed() > limit)
    }
}

/// A batch that has committed.
#[derive(Debug, Clone)]
pub(crate) struct BatchReport {
    pub id: i64,
    pub time: Timestamp,
    pub lanes: Vec<LaneHistory>,
    pub bytes: u64,
    /// The rows written to each table.
    pub rows: BTreeMap<SinkId, u64>,
    /// The bytes put in the outbox for each sink.
    pub parcel_bytes: BTreeMap<SinkId, u64>,
    pub set_aside: BTreeMap<Cause, u64>,
    /// The timestamp of the oldest record read.
    pub oldest_record: Option<Timestamp>,
    /// From the batch's time to its start.
    pub delay: Duration,
    pub reading: Duration,
    pub computing: Duration,
    pub committing: Duration,
}

type Listener = Box<dyn Fn(&BatchReport) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Shared {
    /// Rung for the batch loop and its workers.
    pub wake: Arc<Wake>,
    /// Rung when the job is asked to stop.
    pub stop_wake: Wake,
    pub facts: Mutex<Facts>,
    news: Mutex<News>,
    stopping: AtomicBool,
    moments: AtomicU64,
    listeners: RwLock<Vec<Listener>>,
}

impl Shared {
    pub fn news(&self) -> News {
        self.news.lock().clone()
    }

    pub fn tell(&self, change: impl FnOnce(&mut News)) {
        change(&mut self.news.lock());
        self.wake.ring();
    }

    /// Stops the job with this error.
    pub fn fail(&self, error: Error) {
        self.tell(|news| news.failure = news.failure.take().or(Some(error)));
    }

    /// Asks for a graceful stop.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.wake.ring();
        self.stop_wake.ring();
    }

    /// Asks for a graceful stop, and logs the first reason.
    pub fn stop_because(&self, reason: &str) {
        if !self.is_stopping() {
            tracing::info!("stopping, because {reason}");
            self.stop();
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// A number greater than any before, to order events across threads.
    pub fn moment(&self) -> u64 {
        self.moments.fetch_add(1, Ordering::SeqCst)
    }

    /// `listener` runs on the committing thread after each commit, and must not block.
    pub fn listen(&self, listener: impl Fn(&BatchReport) + Send + Sync + 'static) {
        self.listeners.write().push(Box::new(listener));
    }

    pub(super) fn announce(&self, report: &BatchReport) {
        self.listeners.read().iter().for_each(|listener| listener(report));
    }
}
