//! Postgres's spellings that DataFusion lacks or reads differently, put into ones that it reads rightly.

use bigdecimal::BigDecimal;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Value,
};

/// The parts of Postgres's patterns for times, longest first where one starts another, and strftime's for them.
#[rustfmt::skip]
const PATTERNS: [(&str, &str); 21] = [
    ("YYYY", "%Y"), ("IYYY", "%G"), ("YY", "%y"), ("MM", "%m"), ("DDD", "%j"), ("DD", "%d"), ("IW", "%V"), ("ID", "%u"),
    ("HH24", "%H"), ("HH12", "%I"), ("HH", "%I"), ("MI", "%M"), ("SS", "%S"), ("MS", "%3f"), ("US", "%6f"),
    ("AM", "%p"), ("PM", "%p"), ("FMMonth", "%B"), ("FMDay", "%A"), ("Mon", "%b"), ("Dy", "%a"),
];

/// Rewrites one expression, whose parts have been rewritten, or says why it is refused.
pub(super) fn respell(expr: &mut Expr) -> Result<(), String> {
    use BinaryOperator::{Arrow, LongArrow, Multiply};
    let is_interval = |expr: &Expr| match expr {
        Expr::Cast { data_type, .. } => matches!(data_type, ast::DataType::Interval { .. }),
        other => matches!(other, Expr::Interval(_)),
    };
    *expr = match &mut *expr {
        Expr::BinaryOp { left, op: Arrow, right } => call("json_field", [&**left, &**right]),
        Expr::BinaryOp { left, op: LongArrow, right } => call("json_field_text", [&**left, &**right]),
        Expr::BinaryOp { left, op: Multiply, right } if is_interval(left) => call("interval_mul", [&**left, &**right]),
        Expr::BinaryOp { left, op: Multiply, right } if is_interval(right) => call("interval_mul", [&**right, &**left]),
        Expr::AtTimeZone { timestamp, time_zone } => call("timezone", [&**time_zone, &**timestamp]),
        // The items of DataFusion's own ARRAY cannot see the tables before an unnest.
        Expr::Array(array) if !array.elem.is_empty() => call("make_array", &array.elem),
        Expr::SimilarTo { .. } => {
            return Err("SIMILAR TO is not supported; use LIKE, or ~ with a regular expression".into());
        }
        Expr::Function(ast::Function { name, args: FunctionArguments::List(list), .. }) => {
            let [
                FunctionArg::Unnamed(FunctionArgExpr::Expr(first)),
                FunctionArg::Unnamed(FunctionArgExpr::Expr(second)),
            ] = &mut list.args[..]
            else {
                return Ok(());
            };
            match name.to_string().to_lowercase().as_str() {
                "mod" => Expr::BinaryOp {
                    left: Box::new(first.clone()),
                    op: BinaryOperator::Modulo,
                    right: Box::new(second.clone()),
                },
                "to_char" | "to_date" | "to_timestamp" => {
                    if let Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(pattern), .. }) = second
                        && !pattern.contains('%')
                    {
                        *pattern = strftime(pattern)?;
                    }
                    return Ok(());
                }
                _ => return Ok(()),
            }
        }
        _ => return Ok(()),
    };
    Ok(())
}

fn call<'a>(name: &str, args: impl IntoIterator<Item = &'a Expr>) -> Expr {
    Expr::Function(ast::Function {
        name: Ident::new(name).into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args: args.into_iter().map(|arg| FunctionArg::Unnamed(FunctionArgExpr::Expr(arg.clone()))).collect(),
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

fn strftime(pattern: &str) -> Result<String, String> {
    let (mut rest, mut out) = (pattern, String::new());
    while let Some(first) = rest.chars().next() {
        // The case of a pattern is that of the names that it gives, and means nothing for numbers.
        let starts = |(ours, theirs): &&(&str, &str)| match *theirs {
            "%p" | "%B" | "%A" | "%b" | "%a" => rest.starts_with(ours),
            _ => rest.get(..ours.len()).is_some_and(|start| start.eq_ignore_ascii_case(ours)),
        };
        let (taken, text) = match (
            PATTERNS.iter().find(starts),
            rest.strip_prefix('"').and_then(|it| it.split_once('"')),
        ) {
            (Some((ours, theirs)), _) if !rest.starts_with("SSSS") => (ours.len(), *theirs),
            (_, Some((quoted, _))) => (quoted.len() + 2, quoted),
            _ if !first.is_ascii_alphabetic() => (first.len_utf8(), &rest[..first.len_utf8()]),
            _ => {
                let known = PATTERNS.map(|(ours, _)| ours).join(", ");
                return Err(format!(
                    "the pattern {pattern:?} is not supported at {rest:?}; use {known} and text in double quotes, or strftime's % patterns"
                ));
            }
        };
        out.push_str(text);
        rest = &rest[taken..];
    }
    Ok(out)
}

/// DataFusion would give `1e3` a negative scale, which its arithmetic cannot take. The point keeps it a `numeric`.
pub(super) fn without_exponent(number: &str) -> Result<String, String> {
    let exact = number.parse::<BigDecimal>().ok().filter(|it| it.fractional_digit_count().unsigned_abs() <= 36);
    let plain = exact
        .ok_or_else(|| format!("{number} has too many digits for a numeric; write '{number}'::float8"))?
        .to_plain_string();
    Ok(if plain.contains('.') { plain } else { plain + "." })
}
