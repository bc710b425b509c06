//! `sum` and `avg` with Postgres's result types, in the form that DataFusion plans and runs.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use parking_lot::Mutex;

use super::states::{ExactSums, FloatSums, Reading, States};
use crate::bytes::Cursor;
use crate::sql::codec::damaged;
use crate::sql::flow::convert;
use crate::sql::numeric::{WIDE, scale_of};

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sum {
    mean: bool,
    signature: Signature,
}

pub fn function(mean: bool) -> Arc<AggregateUDF> {
    Arc::new(AggregateUDF::new_from_impl(Sum { mean, signature: Signature::any(1, Volatility::Immutable) }))
}

pub(super) fn states(input: &DataType) -> Box<dyn States> {
    if input.is_floating() { Box::new(FloatSums::new(false)) } else { Box::new(ExactSums::new(input)) }
}

impl AggregateUDFImpl for Sum {
    fn name(&self) -> &str {
        if self.mean { "avg" } else { "sum" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// A sum has room for ten billion of its largest inputs.
    fn return_type(&self, inputs: &[DataType]) -> Result<DataType> {
        Ok(match &inputs[0] {
            input if input.is_floating() => DataType::Float64,
            _ if self.mean => WIDE,
            DataType::Int64 | DataType::UInt64 => DataType::Decimal128(38, 0),
            input if input.is_integer() => DataType::Int64,
            DataType::Decimal128(..=28, scale) => DataType::Decimal128(38, *scale),
            DataType::Decimal128(_, scale) => DataType::Decimal256(48, *scale),
            input => DataType::Decimal256(76, scale_of(input)),
        })
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::Binary, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let mut states = states(args.expr_fields[0].data_type());
        states.grow(1);
        let reading = if self.mean { Reading::Mean } else { Reading::Plain };
        Ok(Box::new(OneGroup { states: Mutex::new(states), reading, result: args.return_field.data_type().clone() }))
    }
}

struct OneGroup {
    /// Never locked: DataFusion only asks that an accumulator be `Sync`.
    states: Mutex<Box<dyn States>>,
    reading: Reading,
    result: DataType,
}

impl fmt::Debug for OneGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reading.fmt(f)
    }
}

impl Accumulator for OneGroup {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.states.get_mut().update(&vec![0; values[0].len()], values)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let result = self.states.get_mut().read(&[0], self.reading, &self.result)?;
        ScalarValue::try_from_array(&convert(&result, &self.result)?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let mut bytes = Vec::new();
        self.states.get_mut().write(0, &mut bytes);
        Ok(vec![ScalarValue::Binary(Some(bytes))])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let mut written = states[0].as_binary::<i32>().iter().flatten();
        written.try_for_each(|bytes| self.states.get_mut().merge(0, Cursor(bytes))).ok_or_else(damaged)
    }
}
