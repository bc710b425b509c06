//! Our own scalar functions.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Datum, Scalar, StringArray, StringBuilder};
use arrow::compute::kernels::numeric as kernels;
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int64Type};
use arrow::error::ArrowError;
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use serde_json::value::RawValue;

use super::{column_field, time};
use crate::Timestamp;
use crate::format::ColumnType;
use crate::sql::flow::convert;
use crate::sql::numeric;

thread_local! {
    static BATCH_TIME: Cell<i64> = const { Cell::new(0) };
}

/// Sets what `now()` returns on this thread. Expressions are planned once, and so cannot hold it.
pub fn set_batch_time(time: Timestamp) {
    BATCH_TIME.set(time.micros());
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Op {
    Add,
    Subtract,
    Multiply,
    Negate,
    FloatDivide,
    NumericDivide,
    NumericMultiply,
    Convert,
    RoundFloat,
    Now,
    AtTimeZone,
    IntervalMultiply,
    IntervalInDays,
    ToUuid,
    ToJson,
    JsonField,
    JsonFieldText,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function {
    op: Op,
    /// Appears in the signatures of stored state, and so must not change.
    name: String,
    returns: DataType,
    signature: Signature,
}

fn function(op: Op, name: String, returns: DataType) -> ScalarUDF {
    let signature = match op {
        // Volatile, so that the planner does not evaluate it.
        Op::Now => Signature::nullary(Volatility::Volatile),
        Op::JsonField | Op::JsonFieldText | Op::AtTimeZone | Op::IntervalMultiply => {
            Signature::any(2, Volatility::Immutable)
        }
        _ => Signature::variadic_any(Volatility::Immutable),
    };
    ScalarUDF::new_from_impl(Function { op, name, returns, signature })
}

pub(super) fn call(op: Op, args: Vec<Expr>, returns: DataType) -> Expr {
    let name = match op {
        Op::Add => "add".into(),
        Op::Subtract => "subtract".into(),
        Op::Multiply | Op::NumericMultiply => "multiply".into(),
        Op::Negate => "negate".into(),
        Op::RoundFloat => "round".into(),
        Op::IntervalInDays => "in_days".into(),
        Op::ToUuid => "to_uuid".into(),
        Op::ToJson => "to_json".into(),
        Op::FloatDivide | Op::NumericDivide => "divide".into(),
        _ => format!("to_{}", crate::sql::codec::class(&returns)),
    };
    function(op, name, returns).call(args)
}

/// The functions that a query calls by name.
pub(super) fn named(name: &str) -> Option<Arc<ScalarUDF>> {
    let (op, returns) = match name {
        "now" | "current_timestamp" => (Op::Now, ColumnType::TimestampTz),
        "localtimestamp" => (Op::Now, ColumnType::Timestamp),
        "current_date" | "today" => (Op::Now, ColumnType::Date),
        "current_time" | "localtime" => (Op::Now, ColumnType::Time),
        "json_field" => (Op::JsonField, ColumnType::Jsonb),
        "json_field_text" => (Op::JsonFieldText, ColumnType::Text),
        "timezone" => (Op::AtTimeZone, ColumnType::Timestamp),
        "interval_mul" => return Some(Arc::new(function(Op::IntervalMultiply, name.into(), time::INTERVAL))),
        _ => return None,
    };
    Some(Arc::new(function(op, name.into(), returns.arrow_type())))
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let kind = |at: usize| args.arg_fields.get(at).map_or(&DataType::Null, |field| field.data_type());
        if let (Op::AtTimeZone, Some(Some(zone))) = (self.op, args.scalar_arguments.first()) {
            zone.try_as_str().flatten().map(time::zone).transpose()?;
        }
        Ok(Arc::new(match self.op {
            Op::JsonField | Op::JsonFieldText if !kind(0).is_string() => {
                return plan_err!("-> and ->> take json or jsonb; a record's field is written column.field");
            }
            Op::AtTimeZone
                if !kind(0).is_string() || !matches!(kind(1), DataType::Timestamp(..) | DataType::Date32) =>
            {
                return plan_err!("AT TIME ZONE takes a timestamptz, a timestamp or a date, and a zone's name");
            }
            Op::IntervalMultiply if !kind(1).is_numeric() => return plan_err!("an interval is multiplied by a number"),
            Op::AtTimeZone if matches!(kind(1), DataType::Timestamp(_, None)) => {
                column_field(&self.name, &ColumnType::TimestampTz)
            }
            Op::JsonField | Op::ToJson => column_field(&self.name, &ColumnType::Jsonb),
            Op::ToUuid => column_field(&self.name, &ColumnType::Uuid),
            _ => arrow::datatypes::Field::new(&self.name, self.returns.clone(), true),
        }))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let args = &call.args;
        let arrays = || ColumnarValue::values_to_arrays(args);
        let binary = |kernel: fn(&dyn Datum, &dyn Datum) -> Result<ArrayRef, ArrowError>| -> Result<ArrayRef> {
            Ok(kernel(&*datum(&args[0])?, &*datum(&args[1])?)?)
        };
        let result: ArrayRef = match self.op {
            Op::Now => {
                let now = ScalarValue::TimestampMicrosecond(Some(BATCH_TIME.get()), Some("UTC".into()));
                return Ok(ColumnarValue::Scalar(now.cast_to(&self.returns)?));
            }
            Op::Add => binary(kernels::add)?,
            Op::Subtract => binary(kernels::sub)?,
            Op::Multiply => binary(kernels::mul)?,
            Op::Negate => kernels::neg(&arrays()?[0])?,
            Op::FloatDivide => divide_floats(&arrays()?)?,
            Op::NumericDivide => numeric::combine(&arrays()?, numeric::divide)?,
            Op::NumericMultiply => numeric::combine(&arrays()?, numeric::multiply)?,
            Op::Convert => numeric::cast(&arrays()?[0], &self.returns)?,
            Op::RoundFloat => {
                let floats = convert(&arrays()?[0], &DataType::Float64)?;
                Arc::new(floats.as_primitive::<Float64Type>().unary::<_, Float64Type>(f64::round_ties_even))
            }
            Op::AtTimeZone => {
                arrays().and_then(|args| time::at_time_zone(&args[0], &args[1], call.return_field.data_type()))?
            }
            Op::IntervalMultiply => arrays().and_then(|args| time::multiply_intervals(&args[0], &args[1]))?,
            Op::IntervalInDays => time::in_days(&arrays()?[0])?,
            Op::ToUuid => uuids(&arrays()?[0])?,
            Op::ToJson => documents(&arrays()?[0])?,
            Op::JsonField | Op::JsonFieldText => json_fields(&arrays()?, self.op == Op::JsonFieldText)?,
        };
        if args.iter().all(|arg| matches!(arg, ColumnarValue::Scalar(_))) {
            return Ok(ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?));
        }
        Ok(ColumnarValue::Array(result))
    }
}

fn datum(value: &ColumnarValue) -> Result<Box<dyn Datum>> {
    Ok(match value {
        ColumnarValue::Array(array) => Box::new(array.clone()),
        ColumnarValue::Scalar(scalar) => Box::new(Scalar::new(scalar.to_array()?)),
    })
}

fn divide_floats(args: &[ArrayRef]) -> Result<ArrayRef> {
    let divisors = convert(&args[1], &DataType::Float64)?;
    let mut divisors = divisors.as_primitive::<Float64Type>().iter().enumerate();
    if divisors.any(|(row, divisor)| divisor == Some(0.0) && args[0].is_valid(row)) {
        return Err(ArrowError::DivideByZero.into());
    }
    Ok(kernels::div(&args[0], &args[1])?)
}

/// Each in the one spelling that sources give it, so that equal ones compare equal.
fn uuids(texts: &ArrayRef) -> Result<ArrayRef> {
    let (texts, mut uuids) = (convert(texts, &DataType::Utf8)?, StringBuilder::new());
    for text in texts.as_string::<i32>() {
        match text.map(|text| (text, uuid::Uuid::try_parse(text))) {
            None => uuids.append_null(),
            Some((_, Ok(uuid))) => uuids.append_value(&*uuid.hyphenated().encode_lower(&mut [0; 36])),
            Some((text, Err(_))) => return exec_err!("{text:?} is not a uuid"),
        }
    }
    Ok(Arc::new(uuids.finish()))
}

/// Sinks write JSON as it is, so text must be checked before it is called that.
fn documents(texts: &ArrayRef) -> Result<ArrayRef> {
    let texts = convert(texts, &DataType::Utf8)?;
    for text in texts.as_string::<i32>().iter().flatten() {
        if let Err(error) = serde_json::from_str::<&RawValue>(text) {
            return exec_err!("text that is cast to JSON is malformed: {error}");
        }
    }
    Ok(texts)
}

/// Postgres's `->` and `->>`.
fn json_fields(args: &[ArrayRef], as_text: bool) -> Result<ArrayRef> {
    let documents = convert(&args[0], &DataType::Utf8)?;
    let by_position = args[1].data_type().is_integer();
    let selectors = convert(&args[1], if by_position { &DataType::Int64 } else { &DataType::Utf8 })?;
    let field = |row: usize, document| -> Option<Cow<'_, str>> {
        selectors.is_valid(row).then_some(())?;
        let found: &RawValue = if by_position {
            let items: Vec<&RawValue> = serde_json::from_str(document).ok()?;
            let at = selectors.as_primitive::<Int64Type>().value(row);
            items.get(usize::try_from(if at < 0 { at + items.len() as i64 } else { at }).ok()?)?
        } else {
            let fields: HashMap<Cow<'_, str>, &RawValue> = serde_json::from_str(document).ok()?;
            fields.get(selectors.as_string::<i32>().value(row))?
        };
        match found.get() {
            "null" if as_text => None,
            text if as_text && text.starts_with('"') => serde_json::from_str::<String>(text).ok().map(Cow::Owned),
            text => Some(Cow::Borrowed(text)),
        }
    };
    let rows = documents.as_string::<i32>().iter().enumerate();
    Ok(Arc::new(rows.map(|(row, document)| field(row, document?)).collect::<StringArray>()))
}
