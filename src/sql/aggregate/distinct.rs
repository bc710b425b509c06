//! Counting distinct values, exactly and approximately.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::datatypes::DataType;
use datafusion::common::Result;

use super::states::{Reading, States, each_present};
use crate::bytes::{Cursor, put_bytes, put_number};
use crate::sql::codec::Encoder;
use crate::sql::interner::Interner;

#[derive(Clone, Copy, Default)]
struct Set {
    /// The values that have been moved out to entries of their own.
    settled: u64,
    held: u32,
    /// The latest of the held values, which leads to the others.
    last: Option<u32>,
}

/// Exact. Stored values are settled into entries of their own, so that a batch does not rewrite a large set.
#[derive(Default)]
pub struct DistinctCounts {
    sets: Vec<Set>,
    /// A group's number followed by a value.
    members: Interner,
    /// For each member, the one before it in its group.
    previous: Vec<Option<u32>>,
    member: Vec<u8>,
}

impl DistinctCounts {
    #[inline]
    fn add(&mut self, group: usize, value: impl FnOnce(&mut Vec<u8>)) {
        self.member.clear();
        self.member.extend_from_slice(&(group as u32).to_le_bytes());
        value(&mut self.member);
        if let (id, true) = self.members.add(&self.member) {
            self.previous.push(self.sets[group].last.replace(id));
            self.sets[group].held += 1;
        }
    }

    fn values(&self, group: usize) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(self.sets[group].last, |id| self.previous[*id as usize])
            .map(|id| &self.members.key(id)[4..])
    }
}

impl States for DistinctCounts {
    fn grow(&mut self, groups: usize) {
        self.sets.resize(groups, Set::default());
    }

    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()> {
        let values = Encoder::new(&inputs[0])?;
        each_present(groups, &inputs[0], |group, row| self.add(group, |out| values.put(row, out)));
        Ok(())
    }

    fn write(&self, group: usize, out: &mut Vec<u8>) {
        put_number(out, self.sets[group].settled);
        self.values(group).for_each(|value| put_bytes(out, value));
    }

    fn merge(&mut self, group: usize, mut bytes: Cursor<'_>) -> Option<()> {
        self.sets[group].settled += bytes.number()?;
        while !bytes.is_empty() {
            let value = bytes.bytes()?;
            self.add(group, |out| out.extend_from_slice(value));
        }
        Some(())
    }

    fn read(&self, groups: &[u32], _: Reading, _: &DataType) -> Result<ArrayRef> {
        let sets = groups.iter().map(|group| self.sets[*group as usize]);
        Ok(Arc::new(Int64Array::from_iter_values(sets.map(|set| set.settled as i64 + i64::from(set.held)))))
    }

    fn extra_bytes(&self) -> usize {
        self.members.size()
    }

    fn settle(&mut self, group: usize, is_new: &mut dyn FnMut(&[u8]) -> bool) {
        let new = self.values(group).filter(|value| is_new(value)).count();
        self.sets[group] = Set { settled: self.sets[group].settled + new as u64, ..Set::default() };
    }
}

/// 4,096 registers give a standard error of 1.6%.
const INDEX_BITS: u32 = 12;
const REGISTERS: usize = 1 << INDEX_BITS;
const MAX_RANK: usize = 64 - INDEX_BITS as usize + 1;

/// HyperLogLog over the XXH3 hashes of the encoded values. A group holds only its registers that are
/// set, in order, each as its index times 256 plus its rank.
#[derive(Default)]
pub struct Sketches {
    groups: Vec<Vec<u32>>,
    set_registers: usize,
}

impl Sketches {
    #[inline]
    fn raise(&mut self, group: usize, index: u32, rank: u8) {
        let (registers, raised) = (&mut self.groups[group], index << 8 | u32::from(rank));
        match registers.binary_search_by_key(&index, |register| register >> 8) {
            Ok(at) => registers[at] = registers[at].max(raised),
            Err(at) => {
                registers.insert(at, raised);
                self.set_registers += 1;
            }
        }
    }
}

/// Ertl's estimator, which needs no correction for small counts.
fn estimate(registers: &[u32]) -> i64 {
    if registers.is_empty() {
        return 0;
    }
    let all = REGISTERS as f64;
    let (mut power, mut weight) = (1.0 - registers.len() as f64 / all, 1.0);
    let mut sigma = power;
    while power > 1e-20 {
        power *= power;
        sigma += power * weight;
        weight *= 2.0;
    }
    let sum: f64 = registers.iter().map(|register| 0.5f64.powi((register & 0xff) as i32)).sum();
    (all * all / (2.0 * std::f64::consts::LN_2 * (all * sigma + sum))).round() as i64
}

impl States for Sketches {
    fn grow(&mut self, groups: usize) {
        self.groups.resize_with(groups, Vec::new);
    }

    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()> {
        let (values, mut value) = (Encoder::new(&inputs[0])?, Vec::new());
        each_present(groups, &inputs[0], |group, row| {
            value.clear();
            values.put(row, &mut value);
            let hash = xxhash_rust::xxh3::xxh3_64(&value);
            self.raise(
                group,
                (hash >> (64 - INDEX_BITS)) as u32,
                (hash.trailing_zeros() as usize + 1).min(MAX_RANK) as u8,
            );
        });
        Ok(())
    }

    /// For each register, the distance from the one before, and its rank.
    fn write(&self, group: usize, out: &mut Vec<u8>) {
        let mut before = 0;
        for register in &self.groups[group] {
            put_number(out, ((register >> 8) - std::mem::replace(&mut before, register >> 8)).into());
            out.push(*register as u8);
        }
    }

    fn merge(&mut self, group: usize, mut bytes: Cursor<'_>) -> Option<()> {
        let mut index = 0;
        while !bytes.is_empty() {
            index = bytes.number()?.checked_add(index).filter(|index| *index < REGISTERS as u64)?;
            self.raise(group, index as u32, bytes.array::<1>()?[0]);
        }
        Some(())
    }

    fn read(&self, groups: &[u32], _: Reading, _: &DataType) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from_iter_values(groups.iter().map(|group| estimate(&self.groups[*group as usize])))))
    }

    fn extra_bytes(&self) -> usize {
        self.set_registers * size_of::<u32>()
    }
}
