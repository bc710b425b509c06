//! `scope = "batch"`: any query, on each batch alone, run by DataFusion.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::flow::{Flow, Frame, pick};
use super::output::{Output, Writer};
use super::planner::{self, Planner, Relation, set_batch_time};
use super::rule;
use super::source::{Chunk, Intake, OpenIntake, fail, held_bytes};
use crate::engine::{LaneRun, Operator, Origin, Port, Task};
use crate::error::panic_text;

pub(super) struct BatchQuery {
    planner: Arc<Planner>,
    plan: LogicalPlan,
    /// The parts of the query that treat each record alone, by source. They are run only to find a culprit.
    suspects: Vec<(usize, Flow)>,
    port: Port,
    output: Arc<Output>,
}

/// Keeps one source's chunks until the batch is complete.
struct Keep {
    source: usize,
    port: Port,
    columns: Arc<arrow::datatypes::Schema>,
    step: String,
}

impl BatchQuery {
    pub fn new(plan: &LogicalPlan, planner: &Arc<Planner>, port: Port, output: Arc<Output>) -> Result<Self> {
        let mut suspects = Vec::new();
        find_suspects(plan, Vec::new(), planner, &mut suspects);
        Ok(Self { planner: planner.clone(), plan: planner.prepare(plan)?, suspects, port, output })
    }

    pub fn intake(&self, source: usize, columns: arrow::datatypes::SchemaRef) -> OpenIntake {
        let keep = Arc::new(Keep { source, port: self.port, columns, step: self.output.step.clone() });
        Box::new(move || Box::new(keep.clone()))
    }
}

/// `uses` are the expressions that the node above evaluates for each of `plan`'s rows.
fn find_suspects(plan: &LogicalPlan, mut uses: Vec<Expr>, planner: &Arc<Planner>, found: &mut Vec<(usize, Flow)>) {
    if matches!(rule::check(plan), Ok(None)) {
        uses.extend(rule::columns(plan.schema()));
        let flow =
            |source| Some((source, Flow::compile(plan, source, planner).ok()?.project(&uses, plan.schema()).ok()?));
        return found.extend(planner::sources(plan).into_iter().filter_map(flow));
    }
    for input in plan.inputs() {
        let uses = match plan {
            LogicalPlan::Aggregate(aggregate) => super::aggregate::row_expressions(aggregate),
            _ => Vec::new(),
        };
        find_suspects(input, uses, planner, found);
    }
}

impl Intake for Arc<Keep> {
    fn take(&mut self, chunk: &Chunk, task: &mut Task<'_>) {
        match pick(&chunk.frame.batch, &self.columns) {
            Ok(batch) => {
                task.hold(held_bytes(&batch) + chunk.origins.len() * size_of::<Origin>());
                let frame = Frame { batch, inputs: chunk.frame.inputs.clone() };
                task.deposit(
                    self.port,
                    (
                        self.source,
                        Chunk { frame, origins: chunk.origins.clone(), deletions: Vec::new(), event_times: None },
                    ),
                );
            }
            Err(error) => fail(task, &self.step, &error),
        }
    }

    fn finish(self: Box<Self>, _: &mut Task<'_>) {}
}

impl Operator for BatchQuery {
    fn run(&self, run: &mut LaneRun<'_>) {
        let chunks: Vec<(usize, Chunk)> = run.take(self.port);
        if chunks.is_empty() {
            return;
        }
        let chunks_of =
            |wanted: usize| chunks.iter().filter(move |(source, _)| *source == wanted).map(|(_, chunk)| chunk);
        let rows = |relation: &Relation| match relation.source() {
            Some(source) => chunks_of(source).map(|chunk| chunk.frame.batch.clone()).collect(),
            None => relation.lookup_rows(),
        };
        run.once(|task| {
            set_batch_time(task.time);
            let result = catch_unwind(AssertUnwindSafe(|| self.planner.execute(&self.plan, rows)));
            match result.unwrap_or_else(|panic| exec_err!("a function {}", panic_text(&*panic))) {
                Ok(batches) => {
                    let mut writer = Writer::new(&self.output);
                    batches.iter().for_each(|batch| writer.write(batch.columns(), |_| Origin::UNKNOWN, task));
                    writer.finish(task);
                }
                Err(error) => {
                    for (chunk, flow) in self
                        .suspects
                        .iter()
                        .flat_map(|(source, flow)| chunks_of(*source).map(move |chunk| (chunk, flow)))
                    {
                        chunk.run(flow, &chunk.frame, &self.output.step, task, |_, _| ());
                    }
                    if task.is_sound() {
                        fail(task, &self.output.step, &error);
                    }
                }
            }
        });
    }
}
