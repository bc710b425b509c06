//! Triggers, lanes and the batch loop. Nothing here knows Kafka's or Postgres's client.

mod batch;
mod committer;
mod describe;
mod discovery;
mod driver;
mod feeding;
mod graph;
mod holdings;
mod intake;
mod lane_run;
mod layout;
mod ledger;
mod log;
pub(crate) mod outbox;
mod parts;
mod rejects;
mod script;
mod shared;
mod split;
mod task;
mod threads;
mod trigger;
mod watermark;

pub(crate) use driver::{Engine, Step};
pub(crate) use graph::{
    EventTimePolicy, Feed, Grain, Graph, Input, Lookup, OpenFeed, Operator, Plan, Port, SinkId, Source, Stage, StateId,
    TopicSelector,
};
pub use graph::{OnError, Start};
pub(crate) use lane_run::LaneRun;
pub(crate) use layout::{LaneId, Layout};
pub(crate) use ledger::{
    Claim, ClaimedLane, Clocks, Commit, CommitError, LaneCommit, LaneHistory, Ledger, Move, Progress, SetAside,
    Started, StoredPartition, Token, View,
};
pub(crate) use log::{Epoch, Log, PartitionInfo, Position, Reader, Receiver, Wake};
pub(crate) use parts::{Parts, Registration};
pub(crate) use script::Script;
pub(crate) use shared::{Activity, BatchReport, Directory, Ends, News, Shared, StateSize};
pub(crate) use task::{Arrival, Cause, Fault, Origin, Task, Write};
pub(crate) use threads::Threads;
