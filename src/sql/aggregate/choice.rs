//! Accumulators that keep one of a group's values: min, max, bool_and, bool_or, first and last.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::Result;

use super::states::{Reading, States, each_present};
use crate::bytes::{Cursor, put_bytes};
use crate::sql::codec::{self, Encoder, NULL};

/// One expression of ORDER BY.
#[derive(Debug, Clone, Copy)]
pub struct Direction {
    pub descending: bool,
    pub nulls_first: bool,
}

/// Where a group's rank and value lie in the arena.
#[derive(Clone, Copy, Default)]
struct Slot {
    start: usize,
    room: u32,
    rank: u32,
    /// Of both. It is 0 until the group has a value.
    length: u32,
}

pub struct Choices {
    /// Whether the greatest rank wins and, among equal ones, the latest record. Else the least and earliest.
    greatest: bool,
    /// With it, the inputs are a column that is NULL for rows that do not count, the value, and what to
    /// order by. Without it, the one input is its own rank.
    order: Option<Vec<Direction>>,
    slots: Vec<Slot>,
    arena: Vec<u8>,
}

impl Choices {
    pub fn new(greatest: bool, order: Option<Vec<Direction>>) -> Self {
        Self { greatest, order, slots: Vec::new(), arena: Vec::new() }
    }

    /// The rank and the value.
    #[inline]
    fn held(&self, group: usize) -> Option<(&[u8], &[u8])> {
        let slot = self.slots[group];
        (slot.length > 0).then(|| self.arena[slot.start..][..slot.length as usize].split_at(slot.rank as usize))
    }

    #[inline]
    fn wins(&self, group: usize, rank: &[u8]) -> bool {
        self.held(group).is_none_or(|(held, _)| (rank >= held) == self.greatest)
    }

    /// `both` is the rank and then the value.
    #[inline]
    fn keep(&mut self, group: usize, both: &[u8], rank: usize) {
        let slot = &mut self.slots[group];
        if both.len() > slot.room as usize {
            // Doubling bounds the waste when a group's value keeps growing.
            (slot.start, slot.room) = (self.arena.len(), (both.len() as u32).max(slot.room * 2));
            self.arena.resize(slot.start + slot.room as usize, 0);
        }
        self.arena[slot.start..][..both.len()].copy_from_slice(both);
        (slot.rank, slot.length) = (rank as u32, both.len() as u32);
    }
}

impl States for Choices {
    fn grow(&mut self, groups: usize) {
        self.slots.resize(groups, Slot::default());
    }

    fn update(&mut self, groups: &[u32], inputs: &[ArrayRef]) -> Result<()> {
        let (columns, order, mut both) = (Encoder::all(inputs)?, self.order.clone(), Vec::new());
        each_present(groups, &inputs[0], |group, row| {
            both.clear();
            match &order {
                None => columns[0].put(row, &mut both),
                Some(order) => columns[2..]
                    .iter()
                    .zip(order)
                    .for_each(|(column, direction)| put_rank(column, *direction, row, &mut both)),
            }
            if self.wins(group, &both) {
                let rank = both.len();
                if order.is_some() {
                    columns[1].put(row, &mut both);
                }
                self.keep(group, &both, rank);
            }
        });
        Ok(())
    }

    fn write(&self, group: usize, out: &mut Vec<u8>) {
        if let Some((rank, value)) = self.held(group) {
            put_bytes(out, rank);
            out.extend_from_slice(value);
        }
    }

    fn merge(&mut self, group: usize, mut bytes: Cursor<'_>) -> Option<()> {
        if !bytes.is_empty() {
            let rank = usize::try_from(bytes.number()?).ok()?;
            if self.wins(group, bytes.0.get(..rank)?) {
                self.keep(group, bytes.0, rank);
            }
        }
        Some(())
    }

    fn read(&self, groups: &[u32], _: Reading, kind: &DataType) -> Result<ArrayRef> {
        let value = |group: &u32| match self.held(*group as usize) {
            None => Cursor(&[NULL]),
            Some((rank, value)) => Cursor(if self.order.is_some() { value } else { rank }),
        };
        codec::decode(kind, &mut groups.iter().map(value).collect::<Vec<_>>())
    }

    fn extra_bytes(&self) -> usize {
        self.arena.len()
    }
}

fn put_rank(column: &Encoder, direction: Direction, row: usize, out: &mut Vec<u8>) {
    if column.is_null(row) {
        return out.push(if direction.nulls_first { 0 } else { 0xff });
    }
    let start = out.len();
    column.put(row, out);
    if direction.descending {
        out[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}
