//! The part of a plan that treats each row alone, run over Arrow batches.
//!
//! We interpret it ourselves so that every row still knows the record that it came from.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{
    CastOptions, cast_with_options, concat_batches, filter_record_batch, prep_null_mask_filter, take_arrays,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{DFSchema, Result, exec_err, internal_datafusion_err, plan_err};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::join::LookupJoin;
use super::planner::{self, Planner, explain};
use super::unnest::Unnest;
use crate::error::panic_text;

/// The most rows that a join or an unnest makes at once.
const MAX_ROWS: usize = 1_000_000;

/// Beyond the limit a flow fails, and so is run on fewer records, until one alone is to blame.
pub(super) fn check_rows(rows: usize) -> Result<()> {
    if rows > MAX_ROWS {
        exec_err!("the record makes more than {MAX_ROWS} rows in a join or an unnest")
    } else {
        Ok(())
    }
}

/// Rows on their way through a flow.
#[derive(Clone)]
pub(super) struct Frame {
    pub batch: RecordBatch,
    /// For each row, the input that it came from. Never falls.
    pub inputs: UInt32Array,
}

impl Frame {
    pub fn new(batch: RecordBatch) -> Self {
        Self { inputs: UInt32Array::from_iter_values(0..batch.num_rows() as u32), batch }
    }

    pub fn len(&self) -> usize {
        self.batch.num_rows()
    }

    pub fn slice(&self, start: usize, length: usize) -> Self {
        Self { batch: self.batch.slice(start, length), inputs: self.inputs.slice(start, length) }
    }

    pub fn filter(&self, keep: &BooleanArray) -> Result<Self> {
        if keep.true_count() == self.len() {
            return Ok(self.clone());
        }
        let inputs = arrow::compute::filter(&self.inputs, keep)?.as_primitive().clone();
        Ok(Self { batch: filter_record_batch(&self.batch, keep)?, inputs })
    }

    pub fn take(&self, rows: &UInt32Array) -> Result<Self> {
        let batch = batch_of(&self.batch.schema(), take_arrays(self.batch.columns(), rows, None)?, rows.len())?;
        Ok(Self {
            batch,
            inputs: rows.values().iter().map(|row| self.inputs.value(*row as usize)).collect::<Vec<_>>().into(),
        })
    }

    /// The same rows with other columns.
    pub fn with_columns(&self, schema: &SchemaRef, columns: Vec<ArrayRef>) -> Result<Self> {
        Ok(Self { batch: batch_of(schema, columns, self.len())?, inputs: self.inputs.clone() })
    }
}

/// A cast that fails rather than yield NULL.
pub(super) fn convert(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    if array.data_type() == to {
        return Ok(array.clone());
    }
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

pub(super) fn batch_of(schema: &SchemaRef, mut columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        *column = convert(column, field.data_type())?;
    }
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

pub(super) fn column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    batch.column_by_name(name).ok_or_else(|| internal_datafusion_err!("the column {name} was not decoded"))
}

/// The columns that `schema` names.
pub(super) fn pick(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = schema.fields().iter().map(|field| column(batch, field.name()).cloned());
    batch_of(schema, columns.collect::<Result<_>>()?, batch.num_rows())
}

/// A plan's columns, all nullable, since DataFusion's idea of which are is not always right.
pub(super) fn loose(schema: &DFSchema) -> SchemaRef {
    Arc::new(Schema::new(
        schema.fields().iter().map(|field| Field::clone(field).with_nullable(true)).collect::<Vec<_>>(),
    ))
}

/// An expression that is ready to run.
pub(super) struct Formula(Arc<dyn PhysicalExpr>);

impl Formula {
    pub fn new(expr: &Expr, schema: &DFSchema) -> Result<Self> {
        create_physical_expr(expr, schema, &ExecutionProps::new(), &PhysicalPlanningContext::default()).map(Self)
    }

    pub fn all<'a>(exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Result<Vec<Self>> {
        exprs.into_iter().map(|expr| Self::new(expr, schema)).collect()
    }

    pub fn values(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        self.0.evaluate(batch)?.into_array(batch.num_rows())
    }

    /// Where the condition is true, without NULLs.
    pub fn holds(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        let mask = convert(&self.values(batch)?, &DataType::Boolean)?;
        Ok(if mask.nulls().is_some() { prep_null_mask_filter(mask.as_boolean()) } else { mask.as_boolean().clone() })
    }
}

pub(super) fn evaluate(formulas: &[Formula], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    formulas.iter().map(|formula| formula.values(batch)).collect()
}

enum Step {
    Pick(SchemaRef),
    Filter(Formula),
    Project(Vec<Formula>, SchemaRef),
    Unnest(Unnest),
    Join(Box<LookupJoin>),
    /// Each branch starts from the flow's input.
    Union(Vec<Flow>, SchemaRef),
}

#[derive(Default)]
pub(super) struct Flow(Vec<Step>);

impl Flow {
    /// What `plan` makes of one source's records or, if it has an aggregate, of that aggregate's rows.
    /// The plan must have passed [`super::rule::check`].
    pub fn compile(plan: &LogicalPlan, source: usize, planner: &Arc<Planner>) -> Result<Self> {
        let before = |input| Self::compile(input, source, planner);
        Ok(match plan {
            LogicalPlan::Aggregate(_) => Self::default(),
            LogicalPlan::TableScan(scan) => Self(vec![Step::Pick(loose(&scan.projected_schema))]),
            LogicalPlan::SubqueryAlias(alias) => before(&alias.input)?,
            LogicalPlan::Sort(sort) => before(&sort.input)?,
            LogicalPlan::Filter(filter) => {
                before(&filter.input)?.then(Step::Filter(Formula::new(&filter.predicate, filter.input.schema())?))
            }
            LogicalPlan::Projection(projection) => {
                before(&projection.input)?.project(&projection.expr, projection.input.schema())?
            }
            LogicalPlan::Unnest(unnest) => before(&unnest.input)?.then(Step::Unnest(Unnest::new(unnest)?)),
            LogicalPlan::Join(join) => {
                before(LookupJoin::stream(join))?.then(Step::Join(Box::new(LookupJoin::new(join, planner)?)))
            }
            LogicalPlan::Union(union) => {
                let own = union.inputs.iter().filter(|input| planner::sources(input).contains(&source));
                Self(vec![Step::Union(own.map(|input| before(input)).collect::<Result<_>>()?, loose(&union.schema))])
            }
            other => return plan_err!("{} cannot run on a stream", other.display()),
        })
    }

    /// Ends the flow with expressions over its columns, which `schema` describes.
    pub fn project(self, exprs: &[Expr], schema: &DFSchema) -> Result<Self> {
        let formulas = Formula::all(exprs, schema)?;
        let field = |(at, formula): (usize, &Formula)| {
            Ok(Field::new(at.to_string(), formula.0.data_type(schema.as_arrow())?, true))
        };
        let fields = formulas.iter().enumerate().map(field).collect::<Result<Vec<_>>>()?;
        Ok(self.then(Step::Project(formulas, Arc::new(Schema::new(fields)))))
    }

    fn then(mut self, step: Step) -> Self {
        self.0.push(step);
        self
    }

    /// Brings the joins up to date with their lookups, so that a failure there is not blamed on a record.
    pub fn refresh(&self) -> Result<()> {
        self.0.iter().try_for_each(|step| match step {
            Step::Join(join) => join.refresh(),
            Step::Union(branches, _) => branches.iter().try_for_each(Self::refresh),
            _ => Ok(()),
        })
    }

    pub fn run(&self, input: &Frame) -> Result<Frame> {
        catch_unwind(AssertUnwindSafe(|| self.steps(input)))
            .unwrap_or_else(|panic| exec_err!("a function {}", panic_text(&*panic)))
    }

    /// Runs over as many of the rows as it can. Halving finds the inputs that fail, which come with the reason.
    pub fn run_around_faults(&self, input: &Frame, take: &mut dyn FnMut(Result<Frame, (u32, String)>)) {
        let half = input.len() / 2;
        match self.run(input) {
            _ if input.len() == 0 => {}
            Ok(frame) => take(Ok(frame)),
            Err(error) if half == 0 => take(Err((input.inputs.value(0), explain(&error)))),
            Err(_) => {
                self.run_around_faults(&input.slice(0, half), take);
                self.run_around_faults(&input.slice(half, input.len() - half), take);
            }
        }
    }

    fn steps(&self, input: &Frame) -> Result<Frame> {
        self.0.iter().try_fold(input.clone(), |frame, step| match step {
            Step::Pick(schema) => Ok(Frame { batch: pick(&frame.batch, schema)?, inputs: frame.inputs }),
            Step::Filter(_) if frame.len() == 0 => Ok(frame),
            Step::Filter(condition) => frame.filter(&condition.holds(&frame.batch)?),
            // Some expressions would evaluate their constant parts, which may fail, for no row.
            Step::Project(_, schema) if frame.len() == 0 => Ok(Frame::new(RecordBatch::new_empty(schema.clone()))),
            Step::Project(formulas, schema) => frame.with_columns(schema, evaluate(formulas, &frame.batch)?),
            Step::Unnest(unnest) => unnest.run(&frame),
            Step::Join(join) => join.run(&frame),
            Step::Union(branches, schema) => union(branches, schema, &frame),
        })
    }
}

fn union(branches: &[Flow], schema: &SchemaRef, input: &Frame) -> Result<Frame> {
    let part = |branch: &Flow| {
        branch.steps(input).and_then(|frame| frame.with_columns(schema, frame.batch.columns().to_vec()))
    };
    let parts = branches.iter().map(part).collect::<Result<Vec<_>>>()?;
    if let [only] = &parts[..] {
        return Ok(only.clone());
    }
    let inputs: Vec<u32> = parts.iter().flat_map(|part| part.inputs.values().iter().copied()).collect();
    // Back into the records' order, on which "the last one wins" depends.
    let mut order: Vec<u32> = (0..inputs.len() as u32).collect();
    order.sort_by_key(|row| inputs[*row as usize]);
    Frame { batch: concat_batches(schema, parts.iter().map(|part| &part.batch))?, inputs: inputs.into() }
        .take(&order.into())
}
