//! How a job's partitions fall into lanes.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Graph;

const LANES_PER_STAGE: i32 = 1_000_000;

/// Enough for the cores of one machine, and for a snapshot to be a small part of the state.
const SHARDS_OF_A_SINGLE_LANE: usize = 32;

/// The unit of ownership, state and commit: a million times its stage, plus its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct LaneId(pub i32);

impl LaneId {
    /// Every job has this lane, and its owner does the job's housekeeping.
    pub const FIRST: Self = Self(0);

    pub fn new(stage: usize, number: i32) -> Self {
        Self(stage as i32 * LANES_PER_STAGE + number)
    }

    pub fn stage(self) -> usize {
        (self.0 / LANES_PER_STAGE) as usize
    }

    pub fn number(self) -> i32 {
        self.0 % LANES_PER_STAGE
    }
}

impl fmt::Display for LaneId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.stage() {
            0 => write!(f, "{}", self.number()),
            stage => write!(f, "{stage}.{}", self.number()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Lanes {
    PerPartition,
    Single,
}

/// The kind of lanes of each stage.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout(pub Vec<Lanes>);

impl Layout {
    pub fn of(graph: &Graph) -> Self {
        let kind = |stage: &super::Stage| stage.single_lane.as_ref().map_or(Lanes::PerPartition, |_| Lanes::Single);
        Self(graph.stages.iter().map(kind).collect())
    }

    pub fn lane(&self, stage: usize, partition: i32) -> LaneId {
        match self.0[stage] {
            Lanes::PerPartition => LaneId::new(stage, partition),
            Lanes::Single => LaneId::new(stage, 0),
        }
    }

    pub fn shards(&self, stage: usize) -> usize {
        match self.0[stage] {
            Lanes::PerPartition => 1,
            Lanes::Single => SHARDS_OF_A_SINGLE_LANE,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.0.iter().map(|lanes| match lanes {
            Lanes::PerPartition => "a lane per partition",
            Lanes::Single => "one lane",
        });
        f.write_str(&words.collect::<Vec<_>>().join(", then "))
    }
}
