//! Which accumulator an aggregate function needs, and a query's accumulators side by side.

use std::ops::Range;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::{Expr, ExprSchemable, lit, when};

use super::choice::{Choices, Direction};
use super::distinct::{DistinctCounts, Sketches};
use super::exact;
use super::states::{Counts, FloatSums, Reading, States};
use crate::bytes::{Cursor, put_bytes};
use crate::sql::codec;

#[derive(Debug, Clone)]
pub(super) enum Kind {
    Count,
    Distinct,
    Sketch,
    Sum(DataType),
    Spread,
    Choice { greatest: bool, order: Option<Vec<Direction>> },
}

impl Kind {
    /// Part of the signature of stored state, and so never changes.
    pub fn name(&self) -> String {
        match self {
            Self::Count => "count".into(),
            Self::Distinct => "count_distinct".into(),
            Self::Sketch => "approx_distinct".into(),
            Self::Sum(_) => "sum".into(),
            Self::Spread => "variance".into(),
            Self::Choice { greatest, order: None } => if *greatest { "max" } else { "min" }.into(),
            Self::Choice { greatest, order: Some(order) } => {
                let word = |direction: &Direction| match (direction.descending, direction.nulls_first) {
                    (false, false) => "_asc",
                    (false, true) => "_asc_nulls_first",
                    (true, true) => "_desc",
                    (true, false) => "_desc_nulls_last",
                };
                std::iter::once(if *greatest { "last" } else { "first" }).chain(order.iter().map(word)).collect()
            }
        }
    }

    fn states(&self) -> Box<dyn States> {
        match self {
            Self::Count => Box::<Counts>::default(),
            Self::Distinct => Box::<DistinctCounts>::default(),
            Self::Sketch => Box::<Sketches>::default(),
            Self::Sum(input) => exact::states(input),
            Self::Spread => Box::new(FloatSums::new(true)),
            Self::Choice { greatest, order } => Box::new(Choices::new(*greatest, order.clone())),
        }
    }
}

/// The accumulator for a function, the expressions that it takes for each row, and how it is read.
pub(super) fn choose(function: &AggregateFunction, schema: &DFSchema) -> Result<(Kind, Vec<Expr>, Reading)> {
    let (name, params) = (function.func.name(), &function.params);
    let [argument] = &params.args[..] else {
        return unsupported(&format!("{name} with {} arguments", params.args.len()));
    };
    let input = argument.get_type(schema)?;
    let mut inputs = vec![argument.clone()];
    let spread = |sample, root| (Kind::Spread, Reading::Spread { sample, root });
    let (kind, reading) = match name {
        "count" if params.distinct => (Kind::Distinct, Reading::Plain),
        "approx_distinct" => (Kind::Sketch, Reading::Plain),
        "min" | "bool_and" | "max" | "bool_or" => {
            (Kind::Choice { greatest: matches!(name, "max" | "bool_or"), order: None }, Reading::Plain)
        }
        _ if params.distinct => return unsupported(&format!("{name}(DISTINCT ...)")),
        "count" => (Kind::Count, Reading::Plain),
        "sum" | "avg" if input.is_numeric() => {
            (Kind::Sum(input), if name == "avg" { Reading::Mean } else { Reading::Plain })
        }
        "sum" | "avg" => return plan_err!("{name} takes a number; for an interval, use extract(epoch FROM ...)"),
        "var" => spread(true, false),
        "var_pop" => spread(false, false),
        "stddev" => spread(true, true),
        "stddev_pop" => spread(false, true),
        "first_value" | "last_value" | "any_value" => {
            let skips_nulls = name == "any_value" || params.null_treatment == Some(NullTreatment::IgnoreNulls);
            inputs.insert(0, if skips_nulls { argument.clone() } else { lit(true) });
            inputs.extend(params.order_by.iter().map(|sort| sort.expr.clone()));
            let order =
                params.order_by.iter().map(|sort| Direction { descending: !sort.asc, nulls_first: sort.nulls_first });
            (Kind::Choice { greatest: name == "last_value", order: Some(order.collect()) }, Reading::Plain)
        }
        _ => return unsupported(name),
    };
    if matches!(kind, Kind::Distinct | Kind::Sketch | Kind::Choice { .. }) {
        inputs.iter().try_for_each(|input| require_storable(input, schema))?;
    }
    match &params.filter {
        // As in Postgres, an argument is not evaluated for the rows that FILTER leaves out.
        Some(filter) => {
            inputs = inputs.into_iter().map(|input| when((**filter).clone(), input).end()).collect::<Result<_>>()?
        }
        None if matches!(kind, Kind::Count) && argument.as_literal().is_some_and(|value| !value.is_null()) => {
            inputs.clear()
        }
        None => {}
    }
    Ok((kind, inputs, reading))
}

pub(super) fn require_storable(expr: &Expr, schema: &DFSchema) -> Result<()> {
    match codec::supports(&expr.get_type(schema)?) {
        true => Ok(()),
        false => {
            plan_err!("{} has a type that state cannot hold; use a number or text made from it", expr.human_display())
        }
    }
}

fn unsupported<T>(what: &str) -> Result<T> {
    plan_err!(
        "{what} cannot be kept as running state; use count, count(DISTINCT), approx_distinct, sum, avg, min, max, stddev, variance, \
         bool_and, bool_or, first_value or last_value, or set scope = \"batch\" to run the query on each batch alone"
    )
}

pub(super) struct Accumulator {
    pub kind: Kind,
    /// What it accumulates, in terms of the sources' columns.
    pub description: String,
    /// Stands for the description in stored state and in regroup topics.
    pub id: u32,
    /// Its inputs among the columns that the flow yields.
    pub inputs: Range<usize>,
}

/// For each accumulator in a stored value, its position among the query's, if it still has one.
pub(super) type Layout = [Option<usize>];

/// All of a query's accumulators, for groups numbered from 0.
pub(super) struct Groups {
    pub states: Vec<Box<dyn States>>,
    room: usize,
    scratch: Vec<u8>,
}

impl Groups {
    pub fn new(accumulators: &[Accumulator]) -> Self {
        Self {
            states: accumulators.iter().map(|accumulator| accumulator.kind.states()).collect(),
            room: 0,
            scratch: Vec::new(),
        }
    }

    /// Makes room for at least this many groups.
    #[inline]
    pub fn grow(&mut self, groups: usize) {
        if groups > self.room {
            self.room = groups.max(self.room + self.room / 4);
            self.states.iter_mut().for_each(|states| states.grow(self.room));
        }
    }

    /// Appends each accumulator's bytes, with their length.
    #[inline]
    pub fn write(&mut self, group: u32, out: &mut Vec<u8>) {
        for states in &self.states {
            // Nearly every length is one byte, so the accumulator is written in place after it.
            out.push(0);
            let start = out.len();
            states.write(group as usize, out);
            match out.len() - start {
                length @ ..0x80 => out[start - 1] = length as u8,
                _ => {
                    self.scratch.clear();
                    self.scratch.extend_from_slice(&out[start..]);
                    out.truncate(start - 1);
                    put_bytes(out, &self.scratch);
                }
            }
        }
    }

    /// Takes what `write` wrote off the front of `bytes`. Returns `None` if that is malformed.
    #[inline]
    pub fn merge(&mut self, group: u32, bytes: &mut Cursor<'_>, layout: &Layout) -> Option<()> {
        for position in layout {
            let own = Cursor(bytes.bytes()?);
            if let Some(position) = position {
                self.states[*position].merge(group as usize, own)?;
            }
        }
        Some(())
    }
}
