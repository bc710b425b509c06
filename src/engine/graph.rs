//! What a job computes. The library's streams and SQL job files both compile to a [`Graph`].
//!
//! A batch runs in two phases. Each source's [`Feed`] takes one partition's records on the thread
//! that read them, and deposits what it made of them at [`Port`]s. Then the [`Operator`]s run in
//! order, once per lane, taking from ports and depositing at later ones. Neither has side effects:
//! both hand their [`Write`](super::Write)s to the task, and the engine commits or drops them.

use std::sync::Arc;
use std::time::Duration;

use super::{LaneRun, Log, Task};
use crate::ledger::Database;
use crate::settings::Settings;
use crate::sink::Sink;
use crate::state::StateSpec;
use crate::time::micros;
use crate::{Record, Result, Timestamp};

/// A job that is ready to run.
pub(crate) struct Plan {
    pub settings: Settings,
    pub graph: Graph,
}

/// Where tasks leave their results for an operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Port(pub(super) usize);

/// An index into [`Graph::states`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StateId(pub usize);

/// An index into [`Graph::sinks`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SinkId(pub usize);

/// Takes one partition's records of one batch.
pub(crate) trait Feed {
    /// Called with runs of records in offset order. The records are freed when it returns.
    fn feed(&mut self, records: &[Record<'_>], task: &mut Task<'_>);
    /// Deposits or writes whatever is still held.
    fn finish(self: Box<Self>, task: &mut Task<'_>);
}

/// A step that sees a lane's whole batch.
pub(crate) trait Operator: Send + Sync {
    /// Called for every batch of the lane, also when its ports are empty.
    fn run(&self, run: &mut LaneRun<'_>);
}

/// A value that is held in memory and loaded again on a timer, between batches.
pub(crate) trait Lookup: Send + Sync {
    fn name(&self) -> &str;
    /// `None` loads it once.
    fn refresh(&self) -> Option<Duration>;
    /// An `Unavailable` error makes the job wait and try again; any other stops it.
    fn load(&self, database: Option<&Database>) -> Result<()>;
}

/// Which topics a Kafka source reads.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum TopicSelector {
    Named(Vec<String>),
    /// A regular expression that must match a topic's whole name.
    Pattern(String),
}

/// Where a source begins on the job's first run. Partitions that appear later begin at their start.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Start {
    /// At the oldest record that Kafka still has.
    #[default]
    Earliest,
    /// After the newest record.
    Latest,
    /// At the first record with this timestamp or a later one, or else at the partition's end.
    At(Timestamp),
    /// At the given topic, partition and offset. Partitions that are not listed begin at their start.
    Offsets(Vec<(String, i32, i64)>),
}

pub(crate) enum Input {
    Kafka {
        topics: TopicSelector,
        start: Start,
    },
    /// The topic that an earlier stage writes; see [`Graph::add_regroup`].
    Regroup {
        topic: String,
        partitions: Option<i32>,
    },
    /// A socket, a directory, or a user's own source.
    Other(Arc<dyn Log>),
}

/// What a job does with a record that cannot be processed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum OnError {
    /// Stop, and name the record.
    #[default]
    Fail,
    /// Store it, raw, in the batch's transaction, and go on.
    DeadLetter,
}

/// How soon an event-time step is finished with an instant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grain {
    /// As soon as the watermark passes it: sessions, joins, deduplication.
    Instant,
    /// When the first window that holds it closes. Windows start at multiples of `slide`, and
    /// close when the watermark reaches their end.
    Windows { size: Duration, slide: Duration },
}

impl Grain {
    pub(super) fn has_closed(self, time: Timestamp, watermark: Timestamp) -> bool {
        match self {
            Self::Instant => time < watermark,
            Self::Windows { size, slide } => {
                let first_start = (time - size).floor(slide).micros().saturating_add(micros(slide));
                Timestamp::from_micros(first_start) + size <= watermark
            }
        }
    }
}

/// How a source's event times make its watermark.
#[derive(Debug, Clone)]
pub(crate) struct EventTimePolicy {
    /// How far a record may lie behind the newest before it in its partition.
    pub max_delay: Duration,
    /// How far a record may lie ahead of the batch's time.
    pub max_ahead: Duration,
    /// How long a partition must be caught up and quiet before it stops holding windows open.
    pub idle_after: Duration,
    /// Whether late records are stored beside the dead letters.
    pub keep_late: bool,
    /// One for each event-time step downstream, in any stage. With none, no record is late.
    pub grains: Vec<Grain>,
}

impl EventTimePolicy {
    pub fn new(max_delay: Duration) -> Self {
        Self {
            max_delay,
            max_ahead: Duration::from_secs(3600),
            idle_after: Duration::from_secs(60),
            keep_late: true,
            grains: Vec::new(),
        }
    }
}

/// Makes the [`Feed`] for one partition of one batch. It is not called for a partition without records.
pub(crate) type OpenFeed = Box<dyn Fn(&Task<'_>) -> Box<dyn Feed> + Send + Sync>;

pub(crate) struct Source {
    pub name: String,
    /// 0, or one more than the stage that writes its regroup topic.
    pub stage: usize,
    pub input: Input,
    pub on_error: OnError,
    /// A regroup source takes the policy of the sources before it, and its watermark from the topic.
    pub event_time: Option<EventTimePolicy>,
    /// Whether lanes rely on the promise that equal keys are in equal partition numbers.
    pub keyed_partitions: bool,
    pub open: OpenFeed,
}

/// The part of a job between two regroup topics. Most jobs have one.
#[derive(Default)]
pub(crate) struct Stage {
    /// Why the stage is one lane. Without a reason, each partition number is a lane.
    pub single_lane: Option<String>,
    pub operators: Vec<Box<dyn Operator>>,
    /// The regroup topics that this stage writes, which carry its watermark onwards.
    pub regroups: Vec<SinkId>,
}

#[derive(Default)]
pub(crate) struct Graph {
    pub sources: Vec<Source>,
    pub stages: Vec<Stage>,
    /// Each with the stage whose lanes hold it.
    pub states: Vec<(usize, StateSpec)>,
    pub sinks: Vec<Sink>,
    pub lookups: Vec<Arc<dyn Lookup>>,
    pub(super) ports: usize,
}

impl Graph {
    pub fn add_port(&mut self) -> Port {
        self.ports += 1;
        Port(self.ports - 1)
    }

    /// Returns the source's index.
    pub fn add_source(&mut self, source: Source) -> usize {
        self.stage(source.stage);
        self.sources.push(source);
        self.sources.len() - 1
    }

    /// Operators run in the order that they were added, so add one after those that feed it.
    pub fn add_operator(&mut self, stage: usize, operator: impl Operator + 'static) {
        self.stage(stage).operators.push(Box::new(operator));
    }

    pub fn add_state(&mut self, stage: usize, state: StateSpec) -> StateId {
        self.states.push((stage, state));
        StateId(self.states.len() - 1)
    }

    pub fn add_sink(&mut self, sink: Sink) -> SinkId {
        self.sinks.push(sink);
        SinkId(self.sinks.len() - 1)
    }

    /// Adds the sink with which `stage` writes a regroup topic, and returns it with the input for
    /// the next stage's source. Messages are placed by their key, and need a value and no headers.
    pub fn add_regroup(&mut self, job: &str, name: &str, stage: usize, partitions: Option<i32>) -> (SinkId, Input) {
        let topic = format!("{job}.regroup.{name}");
        let sink = self.add_sink(Sink::regroup(name, &topic));
        self.stage(stage).regroups.push(sink);
        (sink, Input::Regroup { topic, partitions })
    }

    /// Makes a stage one lane. `reason` completes "one lane, because ...", and the first is kept.
    pub fn require_single_lane(&mut self, stage: usize, reason: impl Into<String>) {
        self.stage(stage).single_lane.get_or_insert_with(|| reason.into());
    }

    fn stage(&mut self, stage: usize) -> &mut Stage {
        if self.stages.len() <= stage {
            self.stages.resize_with(stage + 1, Stage::default);
        }
        &mut self.stages[stage]
    }
}
