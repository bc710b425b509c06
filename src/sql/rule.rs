//! The rule: a sink holds what its query would return over everything read so far. This finds the
//! queries that cannot keep it, and where a query's values come from.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result, plan_err};
use datafusion::logical_expr::expr::Unnest;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};

use super::join::LookupJoin;
use super::planner::{Relation, sources};

const PER_BATCH: &str = "or set scope = \"batch\" to run the query on each batch alone";

/// Returns the plan's aggregate, if it has one, or says why the plan cannot keep the rule.
pub(super) fn check(plan: &LogicalPlan) -> Result<Option<&Aggregate>> {
    let plain = |input, problem: &str| match check(input)? {
        None => Ok(None),
        Some(_) => plan_err!("{problem}"),
    };
    let mut has_subquery = false;
    plan.apply_subqueries(|_| {
        has_subquery = true;
        Ok(datafusion::common::tree_node::TreeNodeRecursion::Stop)
    })?;
    if has_subquery {
        return plan_err!("a subquery cannot stand here; write it as a join with a lookup, {PER_BATCH}");
    }
    match plan {
        LogicalPlan::TableScan(_) => Ok(None),
        LogicalPlan::Projection(node) => check(&node.input),
        LogicalPlan::SubqueryAlias(node) => check(&node.input),
        // A table has no order.
        LogicalPlan::Sort(node) if node.fetch.is_none() => check(&node.input),
        LogicalPlan::Filter(node) => match check(&node.input)? {
            Some(_) if node.predicate.is_volatile() => {
                plan_err!(
                    "HAVING is tested only when a group changes, so it cannot use now() or random(); filter on time when reading the table"
                )
            }
            aggregate => Ok(aggregate),
        },
        LogicalPlan::Aggregate(node) if node.group_expr.iter().any(|expr| matches!(expr, Expr::GroupingSet(_))) => {
            plan_err!("ROLLUP, CUBE and GROUPING SETS have no one key; write a sink for each grouping, {PER_BATCH}")
        }
        LogicalPlan::Aggregate(node) => {
            let problem = "an aggregate over another aggregate or a DISTINCT would have to take back rows that change; \
                           use count(DISTINCT ...), or write the inner one to a table and put a view over it";
            plain(&node.input, problem).map(|_: Option<&Aggregate>| Some(node))
        }
        LogicalPlan::Unnest(node) => {
            plain(&node.input, "unnest after an aggregate makes rows with no key; unnest before grouping")
        }
        LogicalPlan::Union(node) => {
            for input in &node.inputs {
                if sources(input).is_empty() {
                    return plan_err!(
                        "every part of a UNION must read a source; insert constant rows into the table yourself"
                    );
                }
                plain(
                    input,
                    "a UNION of aggregates has no one key; give each a sink of its own, or group after the UNION ALL",
                )?;
            }
            Ok(None)
        }
        LogicalPlan::Join(node) if !sources(&node.left).is_empty() && !sources(&node.right).is_empty() => plan_err!(
            "a join or a subquery between sources would have to remember every record; join with a lookup, \
             use the library's interval join, {PER_BATCH}"
        ),
        LogicalPlan::Join(node) => plain(
            LookupJoin::stream(node),
            "a join after an aggregate would leave old groups with old values of the lookup; join first, and group by the lookup's columns too",
        ),
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => {
            plan_err!(
                "LIMIT and OFFSET would have to take back rows when later ones displace them; limit when reading the table, {PER_BATCH}"
            )
        }
        LogicalPlan::Window(_) => plan_err!(
            "a function with OVER depends on records that are yet to come; use GROUP BY, DISTINCT ON or the sink's `window`, {PER_BATCH}"
        ),
        other => {
            plan_err!("this part of the query cannot run on a stream: {}; remove it, {PER_BATCH}", other.display())
        }
    }
}

/// Expressions in terms of a scan's columns, or an aggregate's.
pub(super) struct Traced {
    /// The source that is scanned, or `None` for an aggregate.
    pub source: Option<usize>,
    pub exprs: Vec<Expr>,
    /// What a row must satisfy on its way up, as far as it concerns the same columns.
    pub conditions: Vec<Expr>,
}

impl Traced {
    /// The name of the column that an expression is, if it is nothing more.
    pub fn column(&self, index: usize) -> Option<&str> {
        self.exprs[index].try_as_col().map(|column| column.name.as_str())
    }
}

/// A plan's columns, as expressions.
pub(super) fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

/// Follows expressions over a checked plan's columns down to its aggregate, or to each of its scans.
/// Columns of lookups become variables. The scans' columns lose their table, so that aliases do not matter.
pub(super) fn trace(exprs: Vec<Expr>, plan: &LogicalPlan) -> Result<Vec<Traced>> {
    let count = exprs.len();
    let mut found = Vec::new();
    follow(exprs, plan, &mut |source, mut exprs| {
        found.push(Traced { source, conditions: exprs.split_off(count), exprs })
    })?;
    Ok(found)
}

fn follow(mut exprs: Vec<Expr>, plan: &LogicalPlan, found: &mut dyn FnMut(Option<usize>, Vec<Expr>)) -> Result<()> {
    let own = plan.schema();
    let (input, meanings) = match plan {
        LogicalPlan::TableScan(scan) => {
            let names: Vec<_> =
                own.fields().iter().map(|field| Expr::Column(Column::new_unqualified(field.name()))).collect();
            found(Relation::of(scan).source(), substitute(exprs, own, &names)?);
            return Ok(());
        }
        LogicalPlan::Union(union) => {
            return union
                .inputs
                .iter()
                .try_for_each(|input| follow(substitute(exprs.clone(), own, &columns(input.schema()))?, input, found));
        }
        LogicalPlan::Projection(node) => (&*node.input, node.expr.clone()),
        LogicalPlan::SubqueryAlias(node) => (&*node.input, columns(node.input.schema())),
        LogicalPlan::Sort(node) => (&*node.input, columns(own)),
        LogicalPlan::Filter(node) => {
            exprs.push(node.predicate.clone());
            (&*node.input, columns(own))
        }
        LogicalPlan::Unnest(node) => {
            let inputs = columns(node.input.schema());
            let meaning = |(at, field): (&usize, &Arc<Field>)| match inputs[*at].clone() {
                list if node.list_type_columns.iter().any(|(index, _)| index == at) => Expr::Unnest(Unnest::new(list)),
                record if node.struct_type_columns.contains(at) => datafusion::functions::core::expr_fn::get_field(
                    record,
                    field.name().rsplit('.').next().unwrap_or_default(),
                ),
                other => other,
            };
            (&*node.input, node.dependency_indices.iter().zip(own.fields()).map(meaning).collect())
        }
        LogicalPlan::Join(node) => {
            let stream = LookupJoin::stream(node);
            exprs.extend(node.on.iter().map(|(left, right)| left.clone().eq(right.clone())).chain(node.filter.clone()));
            let hide = |column: Column| match stream.schema().has_column(&column) {
                true => Ok(Expr::Column(column)),
                false => Ok(Expr::ScalarVariable(
                    Arc::new(Field::new("", DataType::Null, true)),
                    vec!["lookup".into(), column.name],
                )),
            };
            return follow(replace_columns(exprs, hide)?, stream, found);
        }
        _ => {
            found(None, exprs);
            return Ok(());
        }
    };
    follow(substitute(exprs, own, &meanings)?, input, found)
}

fn substitute(exprs: Vec<Expr>, schema: &DFSchema, meanings: &[Expr]) -> Result<Vec<Expr>> {
    replace_columns(exprs, |column| Ok(meanings[schema.index_of_column(&column)?].clone().unalias_nested().data))
}

fn replace_columns(exprs: Vec<Expr>, meaning: impl Fn(Column) -> Result<Expr>) -> Result<Vec<Expr>> {
    let replace = |part| match part {
        Expr::Column(column) => meaning(column).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    };
    exprs.into_iter().map(|expr| Ok(expr.unalias_nested().data.transform_up(replace)?.data)).collect()
}
