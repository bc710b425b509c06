//! The typed API. A chain of per-record steps is fused and runs on the thread that read the record;
//! a step that brings records together ends a chain, and starts another from its operator.

mod batch;
mod broadcast;
mod builder;
mod combine;
mod constant;
mod decode;
mod event;
mod files;
mod foreach;
mod frame;
mod gather;
mod join;
mod kafka;
mod machine;
mod map;
mod push;
mod regroup;
mod row;
mod source;
mod state;
mod table;
mod topics;
mod window;

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use broadcast::Broadcast;
pub(crate) use builder::Builder;
pub use decode::{Change, Format, Schema};
pub use event::{EventTime, EventWindows, Window};
pub use foreach::Batch;
pub use kafka::Message;
pub(crate) use push::Step;
use push::{Meta, Opening, Outlet, Push};
pub use regroup::Regroup;
pub(crate) use source::Undecoded;
pub use source::{Envelope, Received, Source, Values, WithMetadata};
pub use state::{State, StateSpec};
pub use table::Table;
pub use topics::Topics;
pub(crate) use topics::check_topic_name;

use crate::Timestamp;
use crate::engine::{LaneRun, Operator};

/// What state can hold: any type with serde's two traits.
pub trait Stored: Serialize + DeserializeOwned + Send + 'static {}
impl<T: Serialize + DeserializeOwned + Send + 'static> Stored for T {}

/// What state can be keyed by. Two keys are the same if they serialize to the same.
pub trait Key: Stored + Hash + Eq + Clone {}
impl<T: Stored + Hash + Eq + Clone> Key for T {}

/// A sequence of batches of `T`: Spark's `DStream`.
///
/// Each operator takes the stream and returns another. To feed several, clone it: the records are
/// read and computed once, and cloned for each further consumer. The records of one partition
/// keep their order, and so do those of one key after a keyed step.
///
/// A mistake, such as a window that does not fit the interval, is reported when the job starts.
#[must_use = "a stream does nothing until it reaches an output"]
pub struct Stream<T> {
    builder: Builder,
    outlet: Arc<Outlet<T>>,
    lineage: Lineage,
}

/// What is known of a stream when the job is built.
#[derive(Debug, Clone, Default)]
struct Lineage {
    stage: usize,
    /// The sources of this stage that feed it.
    sources: Vec<usize>,
    /// How often it has a batch, if a window has set that.
    slide: Option<Duration>,
    /// Whether each item is one record of one source, still in the call that read it.
    direct: bool,
    /// Whether a record's items depend, through state, on the records before it.
    cumulative: bool,
    /// The sources, of any stage, whose event times its items carry. Empty if they carry none.
    timed_by: Vec<usize>,
    /// Whether its items are pairs, and equal keys are promised to be in equal partition numbers.
    key_promised: bool,
    /// The columns of which the same is promised.
    promised_columns: Vec<String>,
}

impl Lineage {
    /// After user code that may have changed the key.
    fn rekeyed(&self) -> Self {
        Self { key_promised: false, ..self.clone() }
    }

    /// After a step that holds items back, or makes several of one.
    fn indirect(&self) -> Self {
        Self { direct: false, ..self.clone() }
    }

    /// After a step whose items are made of several records.
    fn merged(&self) -> Self {
        Self { timed_by: Vec::new(), ..self.indirect() }
    }
}

impl<T: Clone> Clone for Stream<T> {
    fn clone(&self) -> Self {
        self.outlet.allow_copies();
        if self.lineage.direct && self.lineage.timed_by.is_empty() {
            self.builder.edit(|draft| draft.sources[self.lineage.sources[0]].forked_untimed = true);
        }
        Self { builder: self.builder.clone(), outlet: self.outlet.clone(), lineage: self.lineage.clone() }
    }
}

impl<T: Send + 'static> Stream<T> {
    fn new(builder: &Builder, lineage: Lineage) -> Self {
        Self { builder: builder.clone(), outlet: Arc::default(), lineage }
    }

    /// Adds a consumer, which is opened for each task that has items.
    fn attach<P: Push<T> + 'static>(&self, open: impl Fn(&Opening<'_>) -> P + Send + Sync + 'static) {
        self.builder.edit(|_| self.outlet.add(Box::new(move |opening| Box::new(open(opening)))));
    }

    /// Adds a step that sees the lane's whole batch, whenever a stream of this lineage has one.
    fn on_each_batch(&self, work: impl Fn(&mut LaneRun<'_>) + Send + Sync + 'static) {
        let operator = OnTicks { slide: self.lineage.slide, work };
        self.builder.edit(|draft| draft.graph.add_operator(self.lineage.stage, operator));
    }

    fn interval(&self) -> Option<Duration> {
        self.builder.edit(|draft| draft.settings.interval)
    }

    fn mistake(&self, step: &Step, problem: impl std::fmt::Display) {
        self.builder.mistake(format!("{step}: {problem}"));
    }

    /// The step needs the job's whole batch.
    fn needs_whole_batch(&self, step: &Step) {
        let reason = format!("{step} sees the whole batch");
        self.builder.edit(|draft| draft.graph.require_single_lane(self.lineage.stage, reason));
    }

    /// The step needs all items of a key, which a lane has if that was `promised`.
    fn needs_whole_keys(&self, step: &Step, promised: bool) {
        self.builder.edit(|draft| match promised {
            true => self.lineage.sources.iter().for_each(|&source| draft.graph.sources[source].keyed_partitions = true),
            false => {
                let reason = format!("{step} brings together keys that no `partitioned_by` covers");
                draft.graph.require_single_lane(self.lineage.stage, reason);
            }
        });
    }
}

/// Makes one value of two.
type Reduce<V> = Arc<dyn Fn(V, V) -> V + Send + Sync>;

/// The longest duration of which both are multiples.
fn common_divisor(one: Duration, another: Duration) -> Duration {
    let (mut one, mut another) = (crate::time::micros(one), crate::time::micros(another));
    while another != 0 {
        (one, another) = (another, one % another);
    }
    Duration::from_micros(one.unsigned_abs())
}

fn is_tick(time: Timestamp, slide: Option<Duration>) -> bool {
    slide.is_none_or(|slide| time.floor(slide) == time)
}

/// The first multiple of `step` that is not before `time`.
fn round_up(time: Timestamp, step: Duration) -> Timestamp {
    let floor = time.floor(step);
    if floor == time { time } else { floor + step }
}

struct OnTicks<F> {
    slide: Option<Duration>,
    work: F,
}

impl<F: Fn(&mut LaneRun<'_>) + Send + Sync> Operator for OnTicks<F> {
    fn run(&self, run: &mut LaneRun<'_>) {
        if is_tick(run.time, self.slide) {
            (self.work)(run);
        }
    }
}
