//! Sinks without an aggregate: each record's rows are appended or upserted as they are read.

use std::sync::Arc;

use datafusion::common::Result;

use super::flow::{Flow, Frame, column};
use super::output::{Output, Writer};
use super::source::{Chunk, Intake, OpenIntake, fail};
use crate::engine::Task;

pub(super) struct Rows {
    pub flow: Flow,
    pub output: Arc<Output>,
    /// For a source with deletions: its columns that are the sink's key.
    pub source_key: Option<Vec<String>>,
}

impl Rows {
    pub fn into_intake(self) -> OpenIntake {
        let plan = Arc::new(self);
        Box::new(move || Box::new(RowsIntake { writer: Writer::new(&plan.output), plan: plan.clone() }))
    }
}

struct RowsIntake {
    plan: Arc<Rows>,
    writer: Writer,
}

impl Intake for RowsIntake {
    fn take(&mut self, chunk: &Chunk, task: &mut Task<'_>) {
        let plan = self.plan.clone();
        match &plan.source_key {
            None => chunk
                .run(&plan.flow, &chunk.frame, &plan.output.step, task, |frame, task| self.write(&frame, chunk, task)),
            Some(key) => {
                self.follow_changes(chunk, key, task).unwrap_or_else(|error| fail(task, &plan.output.step, &error))
            }
        }
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        self.writer.finish(task);
    }
}

impl RowsIntake {
    fn write(&mut self, frame: &Frame, chunk: &Chunk, task: &mut Task<'_>) {
        self.writer.write(frame.batch.columns(), |row| chunk.origins[frame.inputs.value(row) as usize], task);
    }

    /// Each record is its key's whole state, so one that yields no row removes the key's row, as a deletion does.
    fn follow_changes(&mut self, chunk: &Chunk, key: &[String], task: &mut Task<'_>) -> Result<()> {
        let records = &chunk.frame;
        let is_row = records.inputs.values().iter().map(|input| Some(chunk.deletions.binary_search(input).is_err()));
        let mut results = Vec::new();
        chunk.run(&self.plan.flow, &records.filter(&is_row.collect())?, &self.plan.output.step, task, |frame, _| {
            results.push(frame)
        });

        // How many of the records have been dealt with.
        let mut done = 0;
        for frame in &results {
            let inputs = frame.inputs.values();
            let mut start = 0;
            for run in inputs.chunk_by(|before, after| after - before <= 1) {
                let position = |input| records.inputs.values().partition_point(|other| *other < input);
                self.delete(&records.slice(done, position(run[0]).saturating_sub(done)), chunk, key, task)?;
                self.write(&frame.slice(start, run.len()), chunk, task);
                start += run.len();
                done = position(run[run.len() - 1] + 1);
            }
        }
        self.delete(&records.slice(done, records.len() - done), chunk, key, task)
    }

    fn delete(&mut self, records: &Frame, chunk: &Chunk, key: &[String], task: &mut Task<'_>) -> Result<()> {
        let keys = key.iter().map(|name| column(&records.batch, name).cloned()).collect::<Result<Vec<_>>>()?;
        self.writer.delete(&keys, records.len(), |row| chunk.origins[records.inputs.value(row) as usize], task);
        Ok(())
    }
}
