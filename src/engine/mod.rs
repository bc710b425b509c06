//! Triggers, lanes and the batch loop. Nothing here knows Kafka's or Postgres's client.

mod graph;
mod lane_run;
mod layout;
mod log;
mod task;
mod threads;

pub(crate) use graph::{
    EventTimePolicy, Feed, Grain, Graph, Input, Lookup, OpenFeed, Operator, Plan, Port, SinkId, Source, Stage, StateId,
    TopicSelector,
};
pub use graph::{OnError, Start};
pub(crate) use lane_run::LaneRun;
pub(crate) use layout::{LaneId, Lanes, Layout};
pub(crate) use log::{Log, PartitionInfo, Position, Reader, Receiver, Wake};
pub(crate) use task::{Arrival, Cause, Fault, Origin, Task, Write};
pub(crate) use threads::Threads;
