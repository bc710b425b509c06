//! `FROM orders, unnest(items)`, which DataFusion plans as a join that it cannot run.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, NullHandling, Result, not_impl_err};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, lit};

/// Replaces each such join by an unnest of its left side.
pub(super) fn flatten(plan: LogicalPlan) -> Result<LogicalPlan> {
    let flattened = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Join(join) = &node else { return Ok(Transformed::no(node)) };
        if !refers_outwards(&join.right) {
            return Ok(Transformed::no(node));
        }
        let Some(grafted) = graft(&join.right, &join.left, join.join_type == JoinType::Left)? else {
            return Ok(Transformed::no(node));
        };
        let condition = join.filter.clone().filter(|condition| *condition != lit(true));
        Ok(Transformed::yes(match (join.join_type, condition) {
            (JoinType::Inner | JoinType::Left, None) if join.on.is_empty() => grafted,
            (JoinType::Inner, Some(condition)) => LogicalPlanBuilder::from(grafted).filter(condition)?.build()?,
            _ => return not_impl_err!("unnest is joined with a comma, CROSS JOIN, JOIN, or LEFT JOIN ... ON true"),
        }))
    });
    Ok(flattened?.data)
}

fn refers_outwards(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Subquery(subquery) => !subquery.outer_ref_columns.is_empty(),
        _ => plan.contains_outer_reference() || plan.inputs().into_iter().any(refers_outwards),
    }
}

/// `right` with `left` in the place of its one empty row, and `left`'s columns carried through.
fn graft(right: &LogicalPlan, left: &LogicalPlan, keep_empty: bool) -> Result<Option<LogicalPlan>> {
    let (input, exprs) = match right {
        LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => return Ok(Some(left.clone())),
        LogicalPlan::Subquery(subquery) => return graft(&subquery.subquery, left, keep_empty),
        LogicalPlan::Unnest(unnest) => {
            let Some(input) = graft(&unnest.input, left, keep_empty)? else { return Ok(None) };
            let mut options = unnest.options.clone();
            if keep_empty {
                options.null_handling = NullHandling::PreserveAndExpandEmpty;
            }
            return LogicalPlanBuilder::from(input)
                .unnest_columns_with_options(unnest.exec_columns.clone(), options)?
                .build()
                .map(Some);
        }
        LogicalPlan::Projection(projection) => (&projection.input, projection.expr.clone()),
        LogicalPlan::SubqueryAlias(alias) => (&alias.input, columns(&alias.input).collect()),
        _ => return Ok(None),
    };
    let Some(input) = graft(input, left, keep_empty)? else { return Ok(None) };
    let own = exprs.into_iter().zip(right.schema().iter()).map(|(expr, (table, field))| {
        let inner = expr.unalias().transform_up(|part| match part {
            Expr::OuterReferenceColumn(_, column) if left.schema().has_column(&column) => {
                Ok(Transformed::yes(Expr::Column(column)))
            }
            other => Ok(Transformed::no(other)),
        });
        Ok(inner?.data.alias_qualified(table.cloned(), field.name()))
    });
    let exprs = columns(left).map(Ok).chain(own).collect::<Result<_>>()?;
    Ok(Some(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?)))
}

fn columns(plan: &LogicalPlan) -> impl Iterator<Item = Expr> {
    plan.schema().iter().map(|field| Expr::Column(Column::from(field)))
}
