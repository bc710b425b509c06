//! Records that are left out when their batch is read again, and the limit on how many may be.

use std::collections::BTreeMap;

use super::{Cause, Fault, OnError, Parts};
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
    recent_records: u64,
    recent_rejects: u64,
}

/// The error that stops a job at a bad record.
pub(super) fn bad_record(partition: &PartitionId, offset: i64, reason: &str) -> Error {
    Error::failed(format!(
        "{partition}, offset {offset}: {reason}. Nothing of its batch was committed. Mend the job, or set such records \
         aside with on_error = \"dead-letter\" on the source"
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

    /// Counts a batch, and stops the job before it commits if too much is being rejected.
    pub fn check_rate(&mut self, parts: &Parts, records: u64, rejects: u64, example: Option<&str>) -> Result<()> {
        self.recent_records += records;
        self.recent_rejects += rejects;
        let limit = parts.plan.settings.max_reject_rate;
        if let Some(example) = example
            && self.recent_rejects >= MIN_REJECTS
            && self.recent_rejects as f64 > self.recent_records as f64 * limit
        {
            return Err(Error::failed(format!(
                "{} of the last {} records were rejected, which is above the limit of {limit} and looks like a fault of \
                 the job rather than of the records. One reason: {example}. Mend the job, or raise the dead letters' max_rate",
                self.recent_rejects, self.recent_records
            )));
        }
        if self.recent_records >= 2 * RECENT_RECORDS {
            self.recent_rejects = self.recent_rejects * RECENT_RECORDS / self.recent_records;
            self.recent_records = RECENT_RECORDS;
        }
        Ok(())
    }
}
