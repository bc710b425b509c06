//! Records that are left out when their batch is read again, and the limit on how many may be.

use std::collections::BTreeMap;

use super::{BatchReport, Cause, Fault, OnError, Origin, Parts};
use crate::record::PartitionId;
use crate::{Error, Result};

/// The reject rate is taken over at least this many records, once there have been as many.
const RECENT_RECORDS: u64 = 10_000;
/// Fewer rejects than this say nothing about a rate.
const MIN_REJECTS: u64 = 100;

#[derive(Default)]
pub(super) struct Rejects {
    /// By partition key and offset.
    culprits: BTreeMap<(u32, i64), (Cause, String)>,
    committed: Tally,
    /// Also counts the batches that have not committed yet.
    recent: Tally,
}

/// Recent records, and how many of them were rejected.
#[derive(Default, Clone, Copy)]
struct Tally {
    records: u64,
    rejects: u64,
}

impl Tally {
    fn add(&mut self, records: u64, rejects: u64) {
        if self.records >= 2 * RECENT_RECORDS {
            *self = Self { records: RECENT_RECORDS, rejects: self.rejects * RECENT_RECORDS / self.records };
        }
        self.records += records;
        self.rejects += rejects;
    }
}

/// The error that stops a job at a bad record.
pub(super) fn bad_record(partition: &PartitionId, offset: i64, reason: &str) -> Error {
    Error::failed(format!(
        "{partition}, offset {offset}: {reason}. Nothing of its batch was committed. Mend the job, or set such records \
         aside with on_error = \"dead-letter\" on the source (in Rust, OnError::DeadLetter)"
    ))
}

impl Rejects {
    pub fn is_empty(&self) -> bool {
        self.culprits.is_empty()
    }

    pub fn get(&self, key: u32, offset: i64) -> Option<&(Cause, String)> {
        self.culprits.get(&(key, offset))
    }

    /// Notes the culprits for the next attempt, or returns the error that stops the job.
    pub fn blame(
        &mut self,
        parts: &Parts,
        keys: &indexmap::IndexMap<PartitionId, usize>,
        mut faults: Vec<Fault>,
        cause: Cause,
    ) -> Result<()> {
        faults.sort_by_key(|fault| fault.origin);
        faults.dedup_by_key(|fault| fault.origin);
        // A row made of several records may be refused only for having a culprit among them.
        if faults.first().is_some_and(|fault| fault.origin != Origin::UNKNOWN) {
            faults.retain(|fault| fault.origin != Origin::UNKNOWN);
        }
        for Fault { origin, reason } in faults {
            let Some((partition, source)) = keys.get_index(origin.partition as usize) else {
                return Err(Error::failed(format!(
                    "{reason}. No one record is to blame, and nothing of the batch was committed"
                )));
            };
            // A culprit that is blamed twice was not left out, so another attempt would not help.
            let again = self.get(origin.partition, origin.offset).is_some();
            if again || parts.plan.graph.sources[*source].on_error == OnError::Fail {
                return Err(bad_record(partition, origin.offset, &reason));
            }
            self.culprits.insert((origin.partition, origin.offset), (cause, reason));
        }
        Ok(())
    }

    pub fn leave_out(&mut self, key: u32, offset: i64) {
        self.culprits.insert((key, offset), (Cause::Refused, "it was rejected when its batch first ran".into()));
    }

    /// Forgets the culprits of a partition that lie before a committed offset.
    pub fn forget_before(&mut self, key: u32, offset: i64) {
        self.culprits.extract_if((key, i64::MIN)..(key, offset), |_, _| true).for_each(drop);
    }

    pub fn count_commit(&mut self, report: &BatchReport) {
        let records = report.lanes.iter().flat_map(|lane| &lane.ranges).map(|range| range.records);
        let rejects = [Cause::Failed, Cause::Refused].into_iter().filter_map(|cause| report.set_aside.get(&cause));
        self.committed.add(records.sum(), rejects.sum());
    }

    /// Uncounts the batches that were dropped, since their records will be read again.
    pub fn undo(&mut self) {
        self.recent = self.committed;
    }

    /// Counts a batch, and stops the job before it commits if too much is being rejected.
    pub fn check_rate(&mut self, parts: &Parts, records: u64, rejects: u64, example: Option<&str>) -> Result<()> {
        self.recent.add(records, rejects);
        let (Tally { records, rejects }, limit) = (self.recent, parts.plan.settings.max_reject_rate);
        match example {
            Some(example) if rejects >= MIN_REJECTS && rejects as f64 > records as f64 * limit => {
                Err(Error::failed(format!(
                    "{rejects} of the last {records} records were rejected, which is above the limit of {limit} and looks \
                     like a fault of the job rather than of the records. One reason: {example}. Mend the job, or raise \
                     dead_letters.max_rate (in Rust, Job::max_reject_rate)"
                )))
            }
            _ => Ok(()),
        }
    }
}
