//! Rewrites expressions where DataFusion's answer would not be Postgres's.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};

use super::catalog::{tagged_as_json, tagged_as_uuid};
use super::functions::{Op, call};
use super::time::{INTERVAL, LOCAL};
use crate::sql::aggregate::exact;
use crate::sql::numeric::WIDE;

/// Before DataFusion coerces types: the rewrites that change an expression's type.
pub(super) fn choose_types(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite(plan, |mut expr, schema| {
        let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
        prefer_floats(compared(&mut expr), schema);
        prefer_floats(alternatives(&mut expr), schema);
        type_literals(compared(&mut expr), schema);
        type_literals(alternatives(&mut expr), schema);
        match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                prefer_floats(vec![left, right], schema);
                let types = [type_of(left), type_of(right)];
                let exact = types.iter().all(|kind| kind.is_integer() || kind.is_decimal());
                let wide = types.iter().any(|kind| matches!(kind, DataType::Decimal256(..)));
                let args = || vec![(**left).clone(), (**right).clone()];
                match op {
                    Operator::Divide if exact && types.iter().any(DataType::is_decimal) => {
                        return call(Op::NumericDivide, args(), WIDE);
                    }
                    Operator::Multiply if exact && wide => return call(Op::NumericMultiply, args(), WIDE),
                    // DataFusion would keep a date, and so drop the interval's hours.
                    Operator::Plus | Operator::Minus => match types {
                        [DataType::Date32, DataType::Interval(_)] => **left = cast((**left).clone(), LOCAL),
                        [DataType::Interval(_), DataType::Date32] => **right = cast((**right).clone(), LOCAL),
                        _ => {}
                    },
                    _ => {}
                }
            }
            Expr::Cast(conversion) if tagged_as_uuid(&conversion.field) => {
                return call(Op::ToUuid, vec![(*conversion.expr).clone()], DataType::Utf8);
            }
            Expr::Cast(conversion) if tagged_as_json(&conversion.field) => {
                return call(Op::ToJson, vec![(*conversion.expr).clone()], DataType::Utf8);
            }
            Expr::ScalarFunction(function)
                if function.name() == "round"
                    && matches!(&function.args[..], [only] if type_of(only).is_floating()) =>
            {
                return call(Op::RoundFloat, function.args.clone(), DataType::Float64);
            }
            Expr::AggregateFunction(function) if matches!(function.func.name(), "sum" | "avg") => {
                if let [argument] = &mut function.params.args[..] {
                    narrow_literals(argument);
                    let kind = type_of(argument);
                    if kind.is_numeric() && !function.params.distinct {
                        function.func = exact::function(function.func.name() == "avg");
                    } else if kind == DataType::Int64 {
                        *argument = cast(argument.clone(), DataType::Decimal128(28, 0));
                    }
                }
            }
            _ => {}
        }
        expr
    })
}

/// After coercion: integers do not wrap, nothing is divided by zero, casts round, and intervals compare by length.
pub(super) fn check_arithmetic(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite(plan, |mut expr, schema| {
        let Ok(result) = expr.get_type(schema) else { return expr };
        let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
        for part in compared(&mut expr).into_iter().filter(|part| type_of(part) == INTERVAL) {
            *part = call(Op::IntervalInDays, vec![part.clone()], INTERVAL);
        }
        match &expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if type_of(left) == result && type_of(right) == result => {
                let op = match op {
                    Operator::Plus if result.is_integer() => Op::Add,
                    Operator::Minus if result.is_integer() => Op::Subtract,
                    Operator::Multiply if result.is_integer() => Op::Multiply,
                    Operator::Divide if result.is_floating() => Op::FloatDivide,
                    _ => return expr,
                };
                call(op, vec![(**left).clone(), (**right).clone()], result)
            }
            Expr::Negative(inner) if result.is_integer() => call(Op::Negate, vec![(**inner).clone()], result),
            Expr::Cast(conversion) => {
                let from = type_of(&conversion.expr);
                let rounds = (from.is_floating() || from.is_decimal()) && result.is_integer()
                    || from.is_floating() && result.is_decimal();
                let from_wide = from == WIDE && (result.is_floating() || result.is_string());
                if rounds || from_wide { call(Op::Convert, vec![(*conversion.expr).clone()], result) } else { expr }
            }
            _ => expr,
        }
    })
}

/// DataFusion takes NULL into account only where NOT IN is a whole condition, and elsewhere would keep too many rows.
pub(super) fn check_subqueries(plan: &LogicalPlan) -> Result<()> {
    fn tells_null_from_false(expr: &Expr) -> bool {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
                tells_null_from_false(left) || tells_null_from_false(right)
            }
            Expr::InSubquery(test) => test.negated,
            other => other.exists(|part| Ok(matches!(part, Expr::InSubquery(_)))).unwrap_or(false),
        }
    }
    let is_whole = |condition: &Expr| match condition {
        Expr::Not(inner) => matches!(**inner, Expr::InSubquery(_)),
        other => matches!(other, Expr::InSubquery(_)),
    };
    plan.apply_with_subqueries(|node| match node {
        LogicalPlan::Filter(filter)
            if split_conjunction(&filter.predicate)
                .into_iter()
                .any(|it| !is_whole(it) && tells_null_from_false(it)) =>
        {
            plan_err!("NOT IN with a subquery cannot be part of a larger expression, such as an OR; use NOT EXISTS")
        }
        _ => Ok(TreeNodeRecursion::Continue),
    })?;
    Ok(())
}

/// Applies `rule` to every expression from the leaves up, and keeps the columns' names.
fn rewrite(plan: LogicalPlan, rule: impl Fn(Expr, &DFSchema) -> Expr) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        let node = node.map_expressions(|expr| {
            let name = names.save(&expr);
            let expr = expr.transform_up(|part| Ok(Transformed::yes(rule(part, &schema))))?;
            Ok(expr.update_data(|expr| name.restore(expr)))
        })?;
        node.map_data(LogicalPlan::recompute_schema)
    });
    Ok(rewritten?.data)
}

/// The parts of an expression that are compared with each other.
fn compared(expr: &mut Expr) -> Vec<&mut Expr> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
            right,
        }) => {
            vec![&mut **left, &mut **right]
        }
        Expr::Between(between) => vec![&mut *between.expr, &mut *between.low, &mut *between.high],
        Expr::InList(list) => std::iter::once(&mut *list.expr).chain(&mut list.list).collect(),
        Expr::Case(case) => match case.expr.as_deref_mut() {
            Some(value) => {
                std::iter::once(value).chain(case.when_then_expr.iter_mut().map(|(when, _)| &mut **when)).collect()
            }
            None => Vec::new(),
        },
        Expr::ScalarFunction(function) => match function.name() {
            "nullif" | "greatest" | "least" => function.args.iter_mut().collect(),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}

/// The parts of an expression of which one becomes its value.
fn alternatives(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::Case(case) => {
            case.when_then_expr.iter_mut().map(|(_, then)| &mut **then).chain(case.else_expr.as_deref_mut()).collect()
        }
        Expr::ScalarFunction(function)
            if matches!(function.name(), "coalesce" | "nullif" | "greatest" | "least" | "nvl") =>
        {
            function.args.iter_mut().collect()
        }
        _ => Vec::new(),
    }
}

/// Where floats meet decimals, Postgres computes in floats, and DataFusion in decimals.
fn prefer_floats(exprs: Vec<&mut Expr>, schema: &DFSchema) {
    let is = |expr: &Expr, test: fn(&DataType) -> bool| expr.get_type(schema).is_ok_and(|kind| test(&kind));
    if exprs.iter().any(|expr| is(expr, DataType::is_floating)) {
        for expr in exprs.into_iter().filter(|expr| is(expr, DataType::is_decimal)) {
            *expr = cast(expr.clone(), DataType::Float64);
        }
    }
}

/// In Postgres a quoted literal takes the type of what it meets. DataFusion would compare a uuid by its spelling,
/// and count a time in nanoseconds, which end in 2262.
fn type_literals(exprs: Vec<&mut Expr>, schema: &DFSchema) {
    let (literals, others): (Vec<_>, Vec<_>) =
        exprs.into_iter().partition(|expr| matches!(**expr, Expr::Literal(ScalarValue::Utf8(Some(_)), _)));
    let Some((_, met)) = others.first().and_then(|other| other.to_field(schema).ok()) else { return };
    for literal in literals {
        match met.data_type() {
            DataType::Timestamp(_, zone) => {
                *literal = cast(literal.clone(), DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
            }
            DataType::Date32 => *literal = cast(literal.clone(), DataType::Date32),
            DataType::Duration(_) | DataType::Interval(_) => *literal = cast(literal.clone(), INTERVAL),
            DataType::Utf8 if tagged_as_uuid(&met) => {
                *literal = call(Op::ToUuid, vec![literal.clone()], DataType::Utf8)
            }
            _ => {}
        }
    }
}

/// A small literal is an `integer` in Postgres, which makes `sum(CASE ... THEN 1 ELSE 0 END)` a bigint.
fn narrow_literals(expr: &mut Expr) {
    match expr {
        Expr::Literal(ScalarValue::Int64(Some(number)), _) => {
            if let Ok(small) = i32::try_from(*number) {
                *expr = lit(small);
            }
        }
        _ => alternatives(expr).into_iter().for_each(narrow_literals),
    }
}
