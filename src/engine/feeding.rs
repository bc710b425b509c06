//! Hands one partition's records of one batch to its source's feed.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::holdings::Partition;
use super::rejects::{Rejects, bad_record};
use super::task::{Reading, TaskOutput};
use super::{Cause, Feed, Input, OnError, Parts, Progress, SetAside, Source, Task, watermark};
use crate::error::panic_text;
use crate::{Error, Record, Timestamp};

/// What a partition has contributed to a batch.
#[derive(Default)]
pub(super) struct Harvest {
    pub progress: Progress,
    pub records: u64,
    pub bytes: u64,
    pub oldest_record: Option<Timestamp>,
    /// What its reader last said, if anything.
    pub caught_up: Option<bool>,
    /// Each record's cause, also where the record is not kept.
    pub causes: Vec<Cause>,
    pub set_aside: Vec<SetAside>,
    pub output: TaskOutput,
}

pub(super) struct Feeding<'a> {
    partition: &'a Partition,
    source: &'a Source,
    rejects: &'a Rejects,
    task: Task<'a>,
    feed: Option<Box<dyn Feed>>,
    pub harvest: Harvest,
}

impl<'a> Feeding<'a> {
    /// `retrying` is for dead letters, which come out of their partition's order.
    pub fn new(
        parts: &'a Parts,
        partition: &'a Partition,
        rejects: &'a Rejects,
        time: Timestamp,
        watermark: Option<Timestamp>,
        retrying: bool,
    ) -> Self {
        let source = &parts.plan.graph.sources[partition.source];
        let mut task = Task::new(time, partition.lane, parts.layout.shards(source.stage));
        task.reading = Some(Reading {
            partition: partition.key,
            policy: source.event_time.as_ref(),
            in_order: source.stage == 0 && !retrying,
            watermark: watermark.unwrap_or(Timestamp::MIN),
            newest: partition.progress.newest,
            set_aside: Vec::new(),
            held_bytes: 0,
        });
        let harvest = Harvest { progress: partition.progress.clone(), ..Harvest::default() };
        Self { partition, source, rejects, task, feed: None, harvest }
    }

    pub fn has_failed(&self) -> bool {
        self.task.has_failed()
    }

    /// Returns how many more bytes are held until the batch ends.
    pub fn take(&mut self, records: &[Record<'_>]) -> usize {
        if let Some(stamp) = records.first().and_then(|record| record.timestamp) {
            self.harvest.oldest_record = Some(self.harvest.oldest_record.map_or(stamp, |oldest| oldest.min(stamp)));
        }
        let regrouped = matches!(self.source.input, Input::Regroup { .. });
        let mut start = 0;
        if regrouped || !self.rejects.is_empty() {
            for (index, record) in records.iter().enumerate() {
                let rejected = self.rejects.get(self.partition.key, record.offset);
                if rejected.is_some() || (regrouped && watermark::note_marker(record, &mut self.harvest.progress)) {
                    self.feed(&records[start..index]);
                    start = index + 1;
                }
                if let Some((cause, reason)) = rejected {
                    self.harvest.records += 1;
                    self.set_aside(record, *cause, reason.clone());
                }
            }
        }
        self.feed(&records[start..]);
        std::mem::take(&mut self.reading().held_bytes)
    }

    pub fn finish(mut self) -> Harvest {
        if let Some(feed) = self.feed.take().filter(|_| !self.task.has_failed()) {
            guard(self.source, &mut self.task, |task| feed.finish(task));
        }
        if let Some((offset, _, reason)) = self.reading().set_aside.pop() {
            self.task.fail(bad_record(&self.partition.id, offset, &reason));
        }
        self.harvest.progress.newest = self.reading().newest;
        Harvest { output: self.task.output, ..self.harvest }
    }

    fn reading(&mut self) -> &mut Reading<'a> {
        self.task.reading.as_mut().expect("a feed's task is reading")
    }

    fn feed(&mut self, records: &[Record<'_>]) {
        if records.is_empty() || self.task.has_failed() {
            return;
        }
        self.harvest.records += records.len() as u64;
        let Self { source, task, feed, .. } = self;
        guard(source, task, |task| feed.get_or_insert_with(|| (source.open)(task)).feed(records, task));

        let mut set_aside = std::mem::take(&mut self.reading().set_aside);
        set_aside.sort_by_key(|(offset, cause, _)| (*offset, *cause));
        set_aside.dedup_by_key(|(offset, ..)| *offset);
        for (offset, cause, reason) in set_aside {
            let found = records.binary_search_by_key(&offset, |record| record.offset);
            match found.ok().filter(|_| cause != Cause::Failed || self.source.on_error == OnError::DeadLetter) {
                Some(index) => self.set_aside(&records[index], cause, reason),
                None => self.task.fail(bad_record(&self.partition.id, offset, &reason)),
            }
        }
    }

    fn set_aside(&mut self, record: &Record<'_>, cause: Cause, reason: String) {
        self.harvest.causes.push(cause);
        if cause != Cause::Late || self.source.event_time.as_ref().is_some_and(|policy| policy.keep_late) {
            self.task.hold(record.size() + reason.len() + size_of::<SetAside>());
            self.harvest.set_aside.push(SetAside {
                partition: self.partition.id.clone(),
                record: record.detach(),
                cause,
                reason,
            });
        }
    }
}

/// A panic that no step has caught has no known culprit, and stops the job.
fn guard<'a>(source: &Source, task: &mut Task<'a>, work: impl FnOnce(&mut Task<'a>)) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| work(task))) {
        task.fail(Error::failed(format!("a step after source {} {}", source.name, panic_text(&*panic))));
    }
}
