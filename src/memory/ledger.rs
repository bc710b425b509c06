//! The ledger in memory. It keeps only the present, so that a job can run on it for good.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Tables;
use crate::engine::outbox::{Channel, Delivery, LastDelivery, Outbox, Receipt, Verdict};
use crate::engine::{
    Claim, ClaimedLane, Clocks, Commit, CommitError, LaneId, Layout, Ledger, Plan, Registration, SetAside, Started,
    StoredPartition, Token, View, Write,
};
use crate::record::PartitionId;
use crate::sink::SinkKind;
use crate::sink::table::Binding;
use crate::state::Blob;
use crate::{Error, Result};

#[derive(Clone, Default)]
struct Queue {
    last: Option<LastDelivery>,
    /// The parcels of the last delivery, while it is pending.
    numbered: Vec<(String, Vec<u8>)>,
    waiting: Vec<(String, Vec<u8>)>,
}

/// All that the database holds of one job.
#[derive(Clone, Default)]
pub(crate) struct Books {
    layout: Option<Layout>,
    series: Token,
    sources: BTreeSet<String>,
    signatures: BTreeMap<String, String>,
    partitions: BTreeMap<PartitionId, StoredPartition>,
    lanes: BTreeMap<LaneId, (Token, Clocks)>,
    /// By name, lane and shard.
    state: BTreeMap<(String, LaneId, usize), Vec<Blob>>,
    outbox: BTreeMap<Channel, Queue>,
    batches: i64,
    pub(super) tables: Tables,
    pub(super) set_aside: Vec<SetAside>,
}

impl Books {
    fn waiting(&self) -> impl Iterator<Item = (&Channel, &Queue)> {
        self.outbox.iter().filter(|(_, queue)| !queue.numbered.is_empty() || !queue.waiting.is_empty())
    }

    fn fence(&self, lane: LaneId, token: Token) -> Result<()> {
        match self.lanes.get(&lane) {
            Some((stored, _)) if *stored == token => Ok(()),
            _ => Err(Error::fenced(format!("lane {lane} has been taken over, or the ledger has lost commits"))),
        }
    }

    fn register(&mut self, plan: &Plan) -> Result<()> {
        let layout = Layout::of(&plan.graph);
        match &self.layout {
            None => self.series = Token::new_v4(),
            Some(stored) => {
                let mut states = self.signatures.clone();
                states.retain(|name, _| self.state.keys().any(|(stored, ..)| stored == name));
                let known_states = self.signatures.keys().cloned().collect();
                let registration = Registration {
                    layout: stored.clone(),
                    states,
                    known_states,
                    has_parcels: self.waiting().next().is_some(),
                };
                plan.check_against(&registration)?.iter().for_each(|warning| tracing::warn!("{warning}"));
                if *stored != layout {
                    self.lanes.clear();
                }
            }
        }
        self.layout = Some(layout);
        self.signatures.extend(plan.graph.states.iter().map(|(_, spec)| (spec.name.clone(), spec.signature.clone())));
        Ok(())
    }
}

pub(crate) struct MemoryLedger {
    books: Arc<Mutex<Books>>,
    plan: Arc<Plan>,
}

impl MemoryLedger {
    pub fn open(books: Arc<Mutex<Books>>, plan: &Arc<Plan>) -> Result<Self> {
        for sink in &plan.graph.sinks {
            if let SinkKind::Table(table) = &sink.kind {
                table.bind(Binding::in_memory()).map_err(Error::config)?;
            }
        }
        books.lock().register(plan)?;
        Ok(Self { books, plan: plan.clone() })
    }
}

impl Ledger for MemoryLedger {
    fn started(&self) -> Result<Started> {
        let books = self.books.lock();
        Ok(Started { sources: books.sources.clone(), partitions: books.partitions.values().cloned().collect() })
    }

    fn start(&self, sources: &[String], partitions: &[StoredPartition]) -> Result<()> {
        let mut books = self.books.lock();
        books.sources.extend(sources.iter().cloned());
        for partition in partitions {
            books.partitions.entry(partition.id.clone()).or_insert_with(|| partition.clone());
        }
        Ok(())
    }

    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim> {
        let mut books = self.books.lock();
        if books.layout != Some(Layout::of(&self.plan.graph)) {
            return Err(Error::failed("another version of the job has started, with other lanes"));
        }
        let claim = |lane: &LaneId| {
            let (token, clocks) = books.lanes.entry(*lane).or_default();
            ClaimedLane {
                lane: *lane,
                found: std::mem::replace(token, Token::new_v4()),
                token: *token,
                clocks: *clocks,
            }
        };
        Ok(Claim { lanes: lanes.iter().map(claim).collect(), partitions: books.partitions.values().cloned().collect() })
    }

    fn state(&self, lane: LaneId, token: Token, name: &str) -> Result<Vec<Blob>> {
        let books = self.books.lock();
        books.fence(lane, token)?;
        let shards = (name.to_owned(), lane, 0)..(name.to_owned(), lane, usize::MAX);
        Ok(books.state.range(shards).flat_map(|(_, log)| log.iter().cloned()).collect())
    }

    fn commit(&self, commit: Commit) -> Result<i64, CommitError> {
        let books = &mut *self.books.lock();
        commit.lanes.iter().try_for_each(|lane| books.fence(lane.history.lane, lane.token))?;
        let stored = |id| books.partitions.get(id).map(|stored| stored.progress.position.offset);
        let mut ranges = commit.lanes.iter().flat_map(|lane| &lane.history.ranges);
        if ranges.any(|range| stored(&range.partition) != Some(range.from.position.offset)) {
            return Err(Error::fenced("the stored offsets are not where the batch began").into());
        }
        for lane in commit.lanes {
            let id = lane.history.lane;
            books
                .lanes
                .insert(id, (lane.next_token, Clocks { time: Some(commit.time), watermark: lane.history.watermark }));
            for range in lane.history.ranges {
                books.partitions.entry(range.partition).and_modify(|stored| stored.progress = range.until);
            }
            for (name, blob) in lane.state {
                let log = books.state.entry((name, id, blob.shard)).or_default();
                log.retain(|_| !blob.snapshot);
                log.push(blob);
            }
        }
        let sinks = &self.plan.graph.sinks;
        for write in commit.writes {
            match write {
                Write::Rows(rows) => {
                    if let SinkKind::Table(table) = &sinks[rows.sink.0].kind {
                        books.tables.entry(table.spec.name.clone()).or_default().write(&table.spec.mode, &rows);
                    }
                }
                Write::Parcel(parcel) => books
                    .outbox
                    .entry(Channel::of(&parcel, sinks))
                    .or_default()
                    .waiting
                    .push((parcel.address, parcel.payload)),
                Write::Custom(_) | Write::Effect(_) => {}
            }
        }
        books.set_aside.extend(commit.set_aside);
        books.batches += 1;
        Ok(books.batches)
    }

    fn view(&self) -> Result<View> {
        let books = self.books.lock();
        Ok(View {
            tokens: books.lanes.iter().map(|(lane, (token, _))| (*lane, *token)).collect(),
            progress: books.partitions.iter().map(|(id, stored)| (id.clone(), stored.progress.clone())).collect(),
            outbox_bytes: books
                .waiting()
                .flat_map(|(_, queue)| queue.numbered.iter().chain(&queue.waiting))
                .map(|(_, payload)| payload.len() as u64)
                .sum(),
        })
    }
}

impl Outbox for MemoryLedger {
    fn waiting(&self) -> Result<Vec<Channel>> {
        Ok(self.books.lock().waiting().map(|(channel, _)| channel.clone()).collect())
    }

    fn next_delivery(&self, channel: &Channel, held: Option<Receipt>) -> Result<Option<Delivery>> {
        let books = &mut *self.books.lock();
        let (series, queue) = (books.series, books.outbox.entry(channel.clone()).or_default());
        let held = held.filter(|held| held.series == series);
        let first = LastDelivery {
            receipt: Receipt { series, number: 0, nonce: Token::nil() },
            pending: false,
            had_receipt: false,
        };
        let last = queue.last.get_or_insert(first);
        if let Verdict::Made = last.judge(channel, held, &self.plan.settings)? {
            queue.numbered = std::mem::take(&mut queue.waiting);
            (last.pending, last.had_receipt) = (!queue.numbered.is_empty(), held.is_some());
            if last.pending {
                last.receipt = Receipt { series, number: last.receipt.number + 1, nonce: Token::new_v4() };
            }
        }
        Ok(last.pending.then(|| Delivery { receipt: last.receipt, parcels: queue.numbered.clone() }))
    }
}
