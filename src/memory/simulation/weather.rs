//! How likely each event and fault is. Each seed has its own odds, since a rare order of events is
//! found only by runs in which those events are common.

use fastrand::Rng;

use super::faults::{Call, Fault};

#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    Step,
    /// Enough steps for an instance to claim, compute and commit.
    Burst,
    FinishCommit,
    Deliver,
    LookAround,
    Produce,
    TimePasses,
    Start,
    Kill,
    Rebalance,
    DelayedCommitArrives,
    ReplicaCatchesUp,
    DatabaseGoesBack,
    AddPartition,
}

/// Each event with the weights of which a seed picks one.
const EVENTS: [(Event, [u32; 3]); 14] = [
    (Event::Step, [10, 20, 40]),
    (Event::Burst, [0, 5, 15]),
    (Event::FinishCommit, [0, 5, 10]),
    (Event::Deliver, [2, 8, 20]),
    (Event::LookAround, [0, 2, 8]),
    (Event::Produce, [10, 15, 20]),
    (Event::TimePasses, [5, 10, 15]),
    (Event::Start, [2, 4, 10]),
    (Event::Kill, [0, 1, 2]),
    (Event::Rebalance, [1, 4, 12]),
    (Event::DelayedCommitArrives, [1, 3, 15]),
    (Event::ReplicaCatchesUp, [2, 5, 20]),
    (Event::DatabaseGoesBack, [1, 3, 12]),
    (Event::AddPartition, [0, 0, 2]),
];

pub(super) struct Weather {
    /// Each event as often as its weight.
    events: Vec<Event>,
    /// Of a thousand calls, about how many are struck.
    fault_rate: u32,
    /// One kind of call is struck far more often, by one kind of fault.
    weak_spot: (Call, Fault),
}

impl Weather {
    pub fn draw(rng: &mut Rng) -> Self {
        let weighted = |(event, weights): (Event, [u32; 3])| vec![event; weights[rng.usize(..3)] as usize];
        Self {
            events: EVENTS.into_iter().flat_map(weighted).collect(),
            fault_rate: [2, 15, 50][rng.usize(..3)],
            weak_spot: (Call::ALL[rng.usize(..Call::ALL.len())], Fault::ALL[rng.usize(..Fault::ALL.len())]),
        }
    }

    pub fn event(&self, rng: &mut Rng) -> Event {
        self.events[rng.usize(..self.events.len())]
    }

    pub fn fault(&self, call: Call, rng: &mut Rng) -> Option<Fault> {
        if call == self.weak_spot.0 && rng.u8(..4) == 0 {
            return Some(self.weak_spot.1);
        }
        let weight = if matches!(call, Call::Commit | Call::Deliver) { 3 } else { 1 };
        let faults = [Fault::Outage, Fault::Outage, Fault::Freeze, Fault::Freeze, Fault::Crash];
        (rng.u32(..1000) < self.fault_rate * weight).then(|| faults[rng.usize(..faults.len())])
    }
}
