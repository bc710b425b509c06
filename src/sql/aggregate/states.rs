//! Mergeable accumulators, each for many groups. Their bytes are stored, and so promised for good.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Decimal256Array, Float64Array, Int64Array};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, i256};
use datafusion::common::{Result, exec_datafusion_err};

use crate::bytes::{Cursor, put_number};
use crate::sql::codec::{put_wide, read_wide};
use crate::sql::flow::convert;
use crate::sql::numeric;

/// Which of an accumulator's results an aggregate function is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// The count, sum or chosen value.
    Plain,
    Mean,
    Spread {
        sample: bool,
        root: bool,
    },
}

/// Merging what was written, in the records' order, gives what updating with those records gives.
pub trait States: Send {
    /// Makes room for this many groups. New ones have seen nothing.
    fn grow(&mut self, groups: usize);

    /// Adds each row of `inputs` to the group at the same position.
    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()>;

    fn write(&self, group: usize, out: &mut Vec<u8>);

    /// Returns `None` if the bytes are malformed.
    fn merge(&mut self, group: usize, bytes: Cursor<'_>) -> Option<()>;

    /// The results, in `kind` or a type that casts to it.
    fn read(&self, groups: &[u32], reading: Reading, kind: &DataType) -> Result<ArrayRef>;

    /// The memory that does not follow from the number of groups.
    fn extra_bytes(&self) -> usize {
        0
    }

    /// Moves a group's distinct values out. `is_new` keeps each, and says whether it had not before.
    fn settle(&mut self, _group: usize, _is_new: &mut dyn FnMut(&[u8]) -> bool) {}
}

/// Calls `add` with the group and the position of each row that is not NULL.
#[inline]
pub fn each_present(groups: &[u32], input: &ArrayRef, mut add: impl FnMut(usize, usize)) {
    match input.logical_nulls() {
        None => groups.iter().enumerate().for_each(|(row, group)| add(*group as usize, row)),
        Some(nulls) => nulls.valid_indices().for_each(|row| add(groups[row] as usize, row)),
    }
}

#[derive(Default)]
pub struct Counts(Vec<u64>);

impl States for Counts {
    fn grow(&mut self, groups: usize) {
        self.0.resize(groups, 0);
    }

    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()> {
        match inputs.first() {
            Some(input) => each_present(groups, input, |group, _| self.0[group] += 1),
            None => groups.iter().for_each(|group| self.0[*group as usize] += 1),
        }
        Ok(())
    }

    fn write(&self, group: usize, out: &mut Vec<u8>) {
        put_number(out, self.0[group]);
    }

    fn merge(&mut self, group: usize, mut bytes: Cursor<'_>) -> Option<()> {
        self.0[group] += bytes.number()?;
        Some(())
    }

    fn read(&self, groups: &[u32], _: Reading, _: &DataType) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from_iter_values(groups.iter().map(|group| self.0[*group as usize] as i64))))
    }
}

/// Sums of integers and decimals, in 256 bits.
pub struct ExactSums {
    scale: i8,
    sums: Vec<(u64, i256)>,
}

impl ExactSums {
    pub fn new(input: &DataType) -> Self {
        Self { scale: numeric::scale_of(input), sums: Vec::new() }
    }

    #[inline]
    fn add(&mut self, group: usize, count: u64, sum: i256) -> Option<()> {
        let own = &mut self.sums[group];
        *own = (own.0 + count, own.1.checked_add(sum)?);
        Some(())
    }
}

impl States for ExactSums {
    fn grow(&mut self, groups: usize) {
        self.sums.resize(groups, (0, i256::ZERO));
    }

    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()> {
        let (input, mut fits) = (&inputs[0], true);
        if input.data_type().is_signed_integer() {
            let numbers = convert(input, &DataType::Int64)?;
            let numbers = numbers.as_primitive::<Int64Type>().values();
            each_present(groups, input, |group, row| fits &= self.add(group, 1, numbers[row].into()).is_some());
        } else if let Some(numbers) = input.as_primitive_opt::<Decimal128Type>() {
            each_present(groups, input, |group, row| fits &= self.add(group, 1, numbers.value(row).into()).is_some());
        } else {
            let (numbers, _) = numeric::unscaled(input)?;
            each_present(groups, input, |group, row| fits &= self.add(group, 1, numbers.value(row)).is_some());
        }
        fits.then_some(()).ok_or_else(|| exec_datafusion_err!("a sum has more than 76 digits"))
    }

    fn write(&self, group: usize, out: &mut Vec<u8>) {
        put_number(out, self.sums[group].0);
        put_wide(out, self.sums[group].1);
    }

    fn merge(&mut self, group: usize, mut bytes: Cursor<'_>) -> Option<()> {
        self.add(group, bytes.number()?, read_wide(&mut bytes)?)
    }

    fn read(&self, groups: &[u32], reading: Reading, kind: &DataType) -> Result<ArrayRef> {
        let sums = groups.iter().map(|group| Some(self.sums[*group as usize]).filter(|(count, _)| *count > 0));
        if reading == Reading::Mean {
            let mean = |(count, sum): (u64, i256)| numeric::divide((sum, self.scale), (i128::from(count).into(), 0));
            return numeric::wide_array(sums.map(|sum| sum.map(mean).transpose()));
        }
        // Arrow's cast from 256 bits is slow, so it is left for the sums that may not fit.
        let narrow = |sum: i256| sum.to_i128().filter(|sum| sum.unsigned_abs() < 10_u128.pow(38));
        if *kind == DataType::Decimal128(38, self.scale) && sums.clone().flatten().all(|(_, sum)| narrow(sum).is_some())
        {
            let sums: Decimal128Array = sums.map(|sum| sum.map(|(_, sum)| sum.as_i128())).collect();
            return Ok(Arc::new(sums.with_data_type(kind.clone())));
        }
        let sums: Decimal256Array = sums.map(|sum| sum.map(|(_, sum)| sum)).collect();
        Ok(Arc::new(sums.with_data_type(DataType::Decimal256(76, self.scale))))
    }
}

#[derive(Clone, Copy, Default)]
struct Moments {
    count: u64,
    sum: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Moments {
    /// Youngs and Cramer's formula, which Postgres uses too.
    #[inline]
    fn add(&mut self, other: Self, with_squares: bool) {
        if with_squares {
            self.squares += other.squares;
            if self.count > 0 && other.count > 0 {
                let (ours, theirs) = (self.count as f64, other.count as f64);
                let distance = self.sum / ours - other.sum / theirs;
                self.squares += ours * theirs * distance * distance / (ours + theirs);
            }
        }
        self.count += other.count;
        self.sum += other.sum;
    }
}

/// Sums of floats and, if asked, their spread.
pub struct FloatSums {
    with_squares: bool,
    groups: Vec<Moments>,
}

impl FloatSums {
    pub fn new(with_squares: bool) -> Self {
        Self { with_squares, groups: Vec::new() }
    }
}

impl States for FloatSums {
    fn grow(&mut self, groups: usize) {
        self.groups.resize(groups, Moments::default());
    }

    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()> {
        let floats = convert(&inputs[0], &DataType::Float64)?;
        let values = floats.as_primitive::<Float64Type>().values();
        each_present(groups, &floats, |group, row| {
            let squares = if values[row].is_finite() { 0.0 } else { f64::NAN };
            self.groups[group].add(Moments { count: 1, sum: values[row], squares }, self.with_squares);
        });
        Ok(())
    }

    fn write(&self, group: usize, out: &mut Vec<u8>) {
        let Moments { count, sum, squares } = self.groups[group];
        put_number(out, count);
        out.extend_from_slice(&sum.to_le_bytes());
        if self.with_squares {
            out.extend_from_slice(&squares.to_le_bytes());
        }
    }

    fn merge(&mut self, group: usize, mut bytes: Cursor<'_>) -> Option<()> {
        let (count, sum) = (bytes.number()?, f64::from_le_bytes(bytes.array()?));
        let squares = if self.with_squares { f64::from_le_bytes(bytes.array()?) } else { 0.0 };
        self.groups[group].add(Moments { count, sum, squares }, self.with_squares);
        Some(())
    }

    fn read(&self, groups: &[u32], reading: Reading, _: &DataType) -> Result<ArrayRef> {
        let result = |group: &u32| {
            let Moments { count, sum, squares } = self.groups[*group as usize];
            match reading {
                _ if count == 0 => None,
                Reading::Plain => Some(sum),
                Reading::Mean => Some(sum / count as f64),
                Reading::Spread { sample: true, .. } if count == 1 => None,
                Reading::Spread { sample, root } => {
                    let variance = squares / (count - u64::from(sample)) as f64;
                    Some(if root { variance.sqrt() } else { variance })
                }
            }
        };
        Ok(Arc::new(groups.iter().map(result).collect::<Float64Array>()))
    }
}
