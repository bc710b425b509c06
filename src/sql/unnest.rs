//! A row for each item of a list, or a column for each field of a record.

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{is_null, nullif, take};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{NullHandling, Result, not_impl_err};
use datafusion::logical_expr as logical;

use super::flow::{Frame, check_rows, convert, loose};

pub(super) struct Unnest {
    lists: Vec<usize>,
    records: Vec<usize>,
    empty: NullHandling,
    schema: SchemaRef,
}

impl Unnest {
    pub fn new(plan: &logical::Unnest) -> Result<Self> {
        let lists: Vec<usize> = plan.list_type_columns.iter().map(|(index, _)| *index).collect();
        if plan.list_type_columns.iter().any(|(_, list)| list.depth != 1) {
            return not_impl_err!(
                "unnest(unnest(...)) of a nested list is not supported; unnest the outer list in a subquery"
            );
        }
        Ok(Self {
            lists,
            records: plan.struct_type_columns.clone(),
            empty: plan.options.null_handling,
            schema: loose(&plan.schema),
        })
    }

    pub fn run(&self, input: &Frame) -> Result<Frame> {
        let as_list = |column: &ArrayRef| match column.data_type() {
            DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                convert(column, &DataType::List(item.clone()))
            }
            _ => Ok(column.clone()),
        };
        let lists = self.lists.iter().map(|at| as_list(input.batch.column(*at))).collect::<Result<Vec<_>>>()?;
        let lists: Vec<_> = lists.iter().map(|list| list.as_list::<i32>()).collect();
        // Lists side by side are padded with NULL to the longest.
        let (mut rows, mut items) = (Vec::new(), vec![Vec::new(); lists.len()]);
        for row in 0..input.len() {
            let lengths = lists.iter().map(|list| match (list.is_valid(row), self.empty) {
                (true, NullHandling::PreserveAndExpandEmpty) => list.value_length(row).max(1),
                (true, _) => list.value_length(row),
                (false, handling) => i32::from(handling != NullHandling::Drop),
            });
            let length = lengths.max().unwrap_or(1);
            check_rows(rows.len() + length as usize)?;
            for at in 0..length {
                rows.push(row as u32);
                for (list, items) in lists.iter().zip(&mut items) {
                    items.push(
                        (list.is_valid(row) && at < list.value_length(row)).then(|| (list.offsets()[row] + at) as u32),
                    );
                }
            }
        }
        // Repeating the lists themselves would take memory by the square of their length.
        let others: Vec<usize> = (0..input.batch.num_columns()).filter(|at| !self.lists.contains(at)).collect();
        let repeated =
            Frame { batch: input.batch.project(&others)?, inputs: input.inputs.clone() }.take(&rows.into())?;
        let (mut others, mut columns) = (repeated.batch.columns().iter(), Vec::new());
        for at in 0..input.batch.num_columns() {
            if let Some(list) = self.lists.iter().position(|list| *list == at) {
                columns.push(take(lists[list].values(), &UInt32Array::from(std::mem::take(&mut items[list])), None)?);
            } else if let Some(column) = others.next() {
                match self.records.contains(&at) {
                    false => columns.push(column.clone()),
                    true => {
                        for field in column.as_struct().columns() {
                            columns.push(nullif(field, &is_null(column)?)?);
                        }
                    }
                }
            }
        }
        repeated.with_columns(&self.schema, columns)
    }
}
