//! Running and windowed aggregates.
//!
//! Each reading thread folds its records into partial groups. Each shard of the state then merges its
//! share of those into the stored groups, and writes the rows of the groups that changed.
//!
//! A group's key is the start of its window, if it has one, and then its other GROUP BY values in the
//! order of their descriptions, so that reordering them changes nothing.

mod accumulator;
mod choice;
mod distinct;
mod emit;
pub(super) mod exact;
mod merge;
mod partial;
mod regroup;
mod sessions;
mod states;
mod stored;
mod window;

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};

use accumulator::{Accumulator, require_storable};
pub(super) use merge::Merge;
pub(super) use partial::{Destination, intake};
pub(super) use regroup::open_regrouped;
use states::Reading;
pub(super) use stored::state_spec;
pub(super) use window::Window;

use super::codec;
use super::flow::{Flow, loose};
use super::planner::{Planner, WINDOW_END, WINDOW_START};
use super::rule::{self, Traced};

/// What an expression of GROUP BY is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Part {
    WindowStart,
    WindowEnd,
    /// By its position in the key.
    Value(usize),
}

/// An aggregate's keys and accumulators.
pub(super) struct Grouping {
    window: Option<Window>,
    /// One for each expression of GROUP BY.
    parts: Vec<Part>,
    /// The description and the type of each value in a key.
    values: Vec<(String, DataType)>,
    accumulators: Vec<Accumulator>,
    /// For each aggregate function: its accumulator, and how that is read.
    functions: Vec<(usize, Reading)>,
    /// What is evaluated for each row: a bound of its window, its key's values, and the accumulators' inputs.
    inputs: Vec<Expr>,
    /// The GROUP BY values and then the functions' results.
    schema: SchemaRef,
}

fn function_of(expr: &Expr) -> Result<&AggregateFunction> {
    match expr {
        Expr::Alias(alias) => function_of(&alias.expr),
        Expr::AggregateFunction(function) => Ok(function),
        other => plan_err!("{} cannot be kept as running state", other.human_display()),
    }
}

/// What an aggregate evaluates for every row.
pub(super) fn row_expressions(aggregate: &Aggregate) -> Vec<Expr> {
    let functions = aggregate.aggr_expr.iter().filter_map(|expr| function_of(expr).ok());
    let arguments = functions
        .flat_map(|function| function.params.filter.as_deref().map_or(&function.params.args[..], std::slice::from_ref));
    aggregate.group_expr.iter().chain(arguments).cloned().collect()
}

/// An expression in terms of the sources' columns, with the class of its type.
fn describe(expr: &Expr, input: &LogicalPlan) -> Result<String> {
    let mut branches: Vec<_> =
        rule::trace(vec![expr.clone()], input)?.iter().map(|traced| traced.exprs[0].to_string()).collect();
    branches.sort();
    branches.dedup();
    Ok(format!("{}: {}", branches.join(" or "), codec::class(&expr.get_type(input.schema())?)))
}

impl Grouping {
    pub fn new(aggregate: &Aggregate, window: Option<Window>) -> Result<Self> {
        let input = &*aggregate.input;
        let traced = rule::trace(aggregate.group_expr.clone(), input)?;
        let is = |at, name| window.is_some() && traced.iter().all(|branch| branch.column(at) == Some(name));
        let (mut parts, mut values) = (Vec::new(), Vec::new());
        for (at, expr) in aggregate.group_expr.iter().enumerate() {
            require_storable(expr, input.schema())?;
            parts.push(if is(at, WINDOW_END) { Part::WindowEnd } else { Part::WindowStart });
            if !is(at, WINDOW_START) && !is(at, WINDOW_END) {
                values.push((describe(expr, input)?, at));
            }
        }
        values.sort();
        values.iter().enumerate().for_each(|(position, (_, at))| parts[*at] = Part::Value(position));

        let mut grouping = Self {
            window,
            values: values
                .iter()
                .map(|(description, at)| (description.clone(), aggregate.schema.field(*at).data_type().clone()))
                .collect(),
            parts,
            accumulators: Vec::new(),
            functions: Vec::new(),
            inputs: Vec::new(),
            schema: loose(&aggregate.schema),
        };
        match (window, grouping.bound()) {
            (None, _) => {}
            (Some(window), Some((at, part))) if part == Part::WindowStart || !window.is_session() => {
                grouping.inputs.push(aggregate.group_expr[at].clone())
            }
            _ => return plan_err!("the sink has a `window`, so its query must GROUP BY window_start; add that"),
        }
        grouping.inputs.extend(values.iter().map(|(_, at)| aggregate.group_expr[*at].clone()));
        aggregate.aggr_expr.iter().try_for_each(|expr| grouping.add_function(function_of(expr)?, input))?;

        if window.is_some_and(|window| window.is_session()) {
            let traced = rule::trace(grouping.inputs[1..].to_vec(), input)?;
            let mut used = traced
                .iter()
                .flat_map(|branch| branch.exprs.iter().chain(&branch.conditions))
                .flat_map(Expr::column_refs);
            if used.any(|column| [WINDOW_START, WINDOW_END].contains(&column.name.as_str())) {
                return plan_err!(
                    "a session's bounds are known only after grouping; use them in GROUP BY as they are, in SELECT and in HAVING"
                );
            }
        }
        Ok(grouping)
    }

    fn add_function(&mut self, function: &AggregateFunction, input: &LogicalPlan) -> Result<()> {
        let (kind, inputs, reading) = accumulator::choose(function, input.schema())?;
        let arguments = inputs.iter().map(|expr| describe(expr, input)).collect::<Result<Vec<_>>>()?;
        let description = format!("{}({})", kind.name(), arguments.join(", "));
        let position = self
            .accumulators
            .iter()
            .position(|known| known.description == description && self.inputs[known.inputs.clone()] == inputs);
        self.functions.push((position.unwrap_or(self.accumulators.len()), reading));
        if position.is_none() {
            // Two columns may read alike, such as those of one name in two lookups.
            let alike = self.accumulators.iter().filter(|known| known.description.starts_with(&description)).count();
            let description = description + &"'".repeat(alike);
            let id = xxhash_rust::xxh3::xxh3_64(description.as_bytes()) as u32;
            self.accumulators.push(Accumulator {
                kind,
                description,
                id,
                inputs: self.inputs.len()..self.inputs.len() + inputs.len(),
            });
            self.inputs.extend(inputs);
        }
        Ok(())
    }

    /// The expression of GROUP BY that tells a row's window.
    fn bound(&self) -> Option<(usize, Part)> {
        let find = |wanted| self.parts.iter().position(|part| *part == wanted).map(|at| (at, wanted));
        find(Part::WindowStart).or_else(|| find(Part::WindowEnd))
    }

    fn is_session(&self) -> bool {
        self.window.is_some_and(|window| window.is_session())
    }

    /// The layout of values that this query wrote.
    fn own_layout(&self) -> Vec<Option<usize>> {
        (0..self.accumulators.len()).map(Some).collect()
    }

    /// What each of a source's records adds to the groups.
    pub fn flow(&self, aggregate: &Aggregate, source: usize, planner: &Arc<Planner>) -> Result<Flow> {
        Flow::compile(&aggregate.input, source, planner)?.project(&self.inputs, aggregate.input.schema())
    }

    /// The GROUP BY value that one of the aggregate's columns is. DISTINCT ON selects each as its own first value.
    fn part_at(&self, aggregate: &Aggregate, index: usize) -> Option<Part> {
        let Some(position) = index.checked_sub(self.parts.len()) else { return Some(self.parts[index]) };
        let function = function_of(aggregate.aggr_expr.get(position)?).ok()?;
        (function.func.name() == "first_value" && function.params.filter.is_none()).then_some(())?;
        let bare = |expr: &Expr| expr.clone().unalias_nested().data;
        let value = bare(function.params.args.first()?);
        Some(self.parts[aggregate.group_expr.iter().position(|expr| bare(expr) == value)?])
    }

    /// The result's columns that tell its rows apart. `given` is the sink's `key`, which is checked.
    pub fn key_columns(&self, aggregate: &Aggregate, result: &Traced, given: Option<Vec<usize>>) -> Result<Vec<usize>> {
        let part = |column| self.part_at(aggregate, aggregate.schema.index_of_column(column).ok()?);
        let part_of = |at: usize| result.exprs[at].try_as_col().and_then(part);
        let candidates = given.clone().unwrap_or_else(|| (0..result.exprs.len()).collect());
        let find = |wanted| candidates.iter().copied().find(|at| part_of(*at) == Some(wanted));
        let mut key = Vec::new();
        for (expr, part) in aggregate.group_expr.iter().zip(&self.parts) {
            let found = match part {
                Part::Value(_) => find(*part),
                _ => find(Part::WindowStart).or(find(Part::WindowEnd).filter(|_| !self.is_session())),
            };
            let place = if given.is_some() { "`key`" } else { "SELECT" };
            let Some(found) = found else {
                return plan_err!(
                    "a group's row is found by its GROUP BY values, and {} is not in {place}; add it as it is",
                    expr.human_display()
                );
            };
            key.push(found);
        }
        key.sort_unstable();
        key.dedup();
        let key = given.unwrap_or(key);
        let is_fixed = |column| part(column).is_some_and(|part| part != Part::WindowEnd || !self.is_session());
        if key
            .iter()
            .any(|at| result.exprs[*at].is_volatile() || !result.exprs[*at].column_refs().into_iter().all(is_fixed))
        {
            return plan_err!(
                "`key` has a column that changes while its group grows; keep only the GROUP BY values, or remove `key`"
            );
        }
        Ok(key)
    }
}
