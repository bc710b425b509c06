//! The reading phase of a batch: each worker polls its own readers until the batch is cut.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::feeding::{Feeding, Harvest};
use super::holdings::Holdings;
use super::rejects::Rejects;
use super::{Parts, Position, Reader, Receiver, Threads};
use crate::record::PartitionId;
use crate::{Error, Record, Result, Timestamp};

/// What one worker's feeds may keep until a continuous batch ends. With an interval there is no
/// next batch to start at once, so a limit this low would cap the job's rate.
const HELD_BYTES: usize = 16 << 20;
/// How long exact ranges may yield nothing before the input counts as away.
const STALL: Duration = Duration::from_secs(30);
/// How long a reader may yield nothing of a partition that is known to have more.
const SILENCE: Duration = Duration::from_secs(15);
/// Readers ring when records arrive, so this only bounds the cost of a missed ring.
const POLL: Duration = Duration::from_millis(100);

/// Offsets that a batch must not reach, by partition.
pub(crate) type Bounds = BTreeMap<PartitionId, i64>;

/// When a batch ends.
#[derive(Clone, Copy)]
pub(super) enum Cut<'a> {
    /// At the limits or the deadline, or when there is nothing to read and nothing to wait for.
    /// While `busy` is set the batch could not commit anyway, so it keeps taking records.
    Limits { deadline: Duration, busy: &'a AtomicBool },
    /// When every partition has reached its bound.
    Exact,
}

pub(super) struct Request<'a> {
    pub parts: &'a Parts,
    pub held: &'a Holdings,
    pub rejects: &'a Rejects,
    pub time: Timestamp,
    pub bounds: &'a Bounds,
    pub cut: Cut<'a>,
}

struct Slot {
    /// An index into [`Holdings::partitions`].
    partition: usize,
    /// Where the reader is, which a bound may keep the partition's progress from following.
    reached: Position,
    /// When it was first seen to wait there although the partition has more.
    behind_since: Option<Instant>,
}

struct OpenReader {
    reader: Box<dyn Reader>,
    slots: Vec<Slot>,
}

/// The readers of each worker.
pub(super) struct Intake {
    workers: Vec<Vec<OpenReader>>,
    /// Moves what an uneven split leaves over, and which reader goes first, from batch to batch.
    turn: usize,
}

impl Intake {
    /// Opens readers at the partitions' progress, except for those that have reached `ends`.
    pub fn open(parts: &Parts, held: &Holdings, workers: usize, ends: &Bounds) -> Result<Self> {
        let mut dealt: BTreeMap<(usize, usize), Vec<usize>> = BTreeMap::new();
        let unfinished = held.partitions.iter().enumerate().filter(|(_, partition)| {
            ends.get(&partition.id).is_none_or(|end| partition.progress.position.offset < *end)
        });
        for (turn, (index, partition)) in unfinished.enumerate() {
            dealt.entry((turn % workers, partition.source)).or_default().push(index);
        }
        let mut workers: BTreeMap<usize, Vec<OpenReader>> = BTreeMap::new();
        for ((worker, source), indexes) in dealt {
            let position = |index: usize| held.partitions[index].progress.position.clone();
            let from: Vec<_> =
                indexes.iter().map(|index| (held.partitions[*index].id.clone(), position(*index))).collect();
            let reader = parts.logs[source].open(&from, &parts.shared.wake)?;
            let slots = indexes
                .into_iter()
                .map(|partition| Slot { partition, reached: position(partition), behind_since: None })
                .collect();
            workers.entry(worker).or_default().push(OpenReader { reader, slots });
        }
        Ok(Self { workers: workers.into_values().collect(), turn: 0 })
    }

    pub fn is_spent(&self) -> bool {
        self.workers.iter().flatten().any(|open| open.reader.spent())
    }

    /// Returns what each partition that had news has yielded, by its index.
    pub fn read(&mut self, request: &Request<'_>, threads: &Threads) -> Result<BTreeMap<usize, Harvest>> {
        self.turn += 1;
        let (settings, count, turn) = (&request.parts.plan.settings, self.workers.len() as u64, self.turn);
        let over = AtomicBool::new(false);
        let harvests = threads.map(self.workers.iter_mut().enumerate().collect(), |(number, readers)| {
            let share = |total: u64| total / count + u64::from(((number + turn) as u64 % count) < total % count);
            let budget = match request.cut {
                Cut::Limits { .. } => Budget {
                    records: share(settings.max_records),
                    bytes: share(settings.max_bytes),
                    held: settings.interval.map_or(HELD_BYTES, |_| usize::MAX),
                },
                Cut::Exact => Budget { records: u64::MAX, bytes: u64::MAX, held: usize::MAX },
            };
            readers.rotate_left(1);
            let mut worker = Worker { request, feedings: BTreeMap::new(), budget, failed: false };
            let result = worker.read(readers, &over);
            if result.is_err() || worker.failed || worker.budget.is_spent() {
                over.store(true, Ordering::Relaxed);
                request.parts.shared.wake.ring();
            }
            result.map(|()| {
                worker.feedings.into_iter().map(|(index, feeding)| (index, feeding.finish())).collect::<Vec<_>>()
            })
        });
        Ok(harvests.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}

struct Budget {
    records: u64,
    bytes: u64,
    held: usize,
}

impl Budget {
    fn is_spent(&self) -> bool {
        self.records == 0 || self.bytes == 0 || self.held == 0
    }
}

struct Worker<'a> {
    request: &'a Request<'a>,
    feedings: BTreeMap<usize, Feeding<'a>>,
    budget: Budget,
    failed: bool,
}

impl<'a> Worker<'a> {
    fn read(&mut self, readers: &mut [OpenReader], over: &AtomicBool) -> Result<()> {
        let wake = &self.request.parts.shared.wake;
        for open in readers.iter_mut() {
            open.reader.begin_batch();
            if matches!(self.request.cut, Cut::Exact) {
                open.slots.iter().for_each(|slot| self.follow(slot));
            }
        }
        let started = Instant::now();
        let mut last_news = started;
        loop {
            let seen = wake.rings();
            let mut news = false;
            for open in readers.iter_mut() {
                let mut receiver = Polling { worker: self, slots: &mut open.slots, news: false };
                open.reader.poll(&mut receiver)?;
                news |= receiver.news;
            }
            if self.failed || self.budget.is_spent() || over.load(Ordering::Relaxed) {
                return Ok(());
            }
            let patience = match self.request.cut {
                Cut::Limits { deadline, busy } => {
                    let waiting =
                        || busy.load(Ordering::Acquire) || readers.iter().any(|open| open.reader.expects_more());
                    let left = deadline.saturating_sub(started.elapsed());
                    if left.is_zero() || (!news && (self.request.parts.shared.is_stopping() || !waiting())) {
                        return if news { Ok(()) } else { self.check_silence(readers) };
                    }
                    left
                }
                Cut::Exact => {
                    let mut slots = readers.iter().flat_map(|open| &open.slots);
                    let Some(slot) = slots.find(|slot| slot.reached.offset < self.bound(slot)) else { return Ok(()) };
                    if news {
                        last_news = Instant::now();
                    } else if last_news.elapsed() > STALL {
                        let id = &self.request.held.partitions[slot.partition].id;
                        return Err(Error::unavailable(format!(
                            "{id} yields nothing from offset {}",
                            slot.reached.offset
                        )));
                    }
                    STALL
                }
            };
            if !news {
                wake.wait(seen, patience.min(POLL));
            }
        }
    }

    /// Bounds the wait for a client that stops fetching a partition without any error. This error
    /// makes the engine open new readers.
    fn check_silence(&self, readers: &mut [OpenReader]) -> Result<()> {
        let Some(ends) = self.request.parts.shared.news().ends else { return Ok(()) };
        for slot in readers.iter_mut().flat_map(|open| &mut open.slots) {
            let (id, offset) = (&self.request.held.partitions[slot.partition].id, slot.reached.offset);
            let end = ends.offsets.get(id).copied().flatten();
            if end.is_none_or(|end| end.min(self.bound(slot)) <= offset) {
                slot.behind_since = None;
            } else if slot.behind_since.get_or_insert_with(Instant::now).elapsed() > SILENCE {
                return Err(Error::unavailable(format!("{id} has more, but yields nothing from offset {offset}")));
            }
        }
        Ok(())
    }

    fn bound(&self, slot: &Slot) -> i64 {
        self.request.bounds.get(&self.request.held.partitions[slot.partition].id).copied().unwrap_or(i64::MAX)
    }

    fn feeding(&mut self, slot: &Slot) -> &mut Feeding<'a> {
        let Request { parts, held, rejects, time, .. } = *self.request;
        self.feedings.entry(slot.partition).or_insert_with(|| {
            let partition = &held.partitions[slot.partition];
            Feeding::new(parts, partition, rejects, time, held.lanes[&partition.lane].clocks.watermark, false)
        })
    }

    /// Moves the partition's progress up to its reader, as far as the bound allows.
    fn follow(&mut self, slot: &Slot) {
        let bound = self.bound(slot);
        let position = &mut self.feeding(slot).harvest.progress.position;
        if slot.reached.offset <= bound {
            position.clone_from(&slot.reached);
        } else if position.offset < bound {
            *position = Position { offset: bound, ..slot.reached.clone() };
        }
    }
}

/// One poll of one reader.
struct Polling<'p, 'a> {
    worker: &'p mut Worker<'a>,
    slots: &'p mut [Slot],
    news: bool,
}

impl Receiver for Polling<'_, '_> {
    fn records(&mut self, slot: usize, records: &[Record<'_>]) -> usize {
        let (worker, slot) = (&mut *self.worker, &mut self.slots[slot]);
        let bound = worker.bound(slot);
        let (mut count, mut bytes) = (0, 0);
        while let Some(record) = records.get(count).filter(|record| record.offset < bound && !worker.budget.is_spent())
        {
            worker.budget.records -= 1;
            worker.budget.bytes = worker.budget.bytes.saturating_sub(record.size() as u64);
            bytes += record.size() as u64;
            count += 1;
        }
        if count > 0 {
            self.news = true;
            let feeding = worker.feeding(slot);
            feeding.harvest.bytes += bytes;
            feeding.harvest.caught_up = Some(false);
            let (held, failed) = (feeding.take(&records[..count]), feeding.has_failed());
            worker.budget.held = worker.budget.held.saturating_sub(held);
            worker.failed |= failed;
        } else if let Some(next) =
            records.first().filter(|next| next.offset >= bound && next.offset > slot.reached.offset)
        {
            // Only a gap lies between the reader and this record.
            self.news = true;
            slot.reached.offset = next.offset;
            worker.follow(slot);
        }
        count
    }

    fn advanced(&mut self, slot: usize, position: Position) {
        let slot = &mut self.slots[slot];
        if position.offset >= slot.reached.offset && position != slot.reached {
            self.news = true;
            (slot.reached, slot.behind_since) = (position, None);
            self.worker.follow(slot);
        }
    }

    fn caught_up(&mut self, slot: usize) {
        self.worker.feeding(&self.slots[slot]).harvest.caught_up = Some(true);
    }
}
