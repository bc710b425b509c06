//! Joins a stream with lookups.
//!
//! The side without a source may be any query. It is run and indexed again when a lookup is reloaded.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_arrays};
use arrow::datatypes::SchemaRef;
use datafusion::common::{JoinType, NullEquality, Result, plan_err};
use datafusion::logical_expr::{Join, LogicalPlan};
use parking_lot::Mutex;

use super::codec::Encoder;
use super::flow::{Formula, Frame, batch_of, check_rows, evaluate, loose};
use super::interner::Interner;
use super::lookup::LookupRows;
use super::planner::{self, Planner, Relation, Role};

/// How many pairs of rows are tested against the join's condition at once.
const PAIRS_AT_ONCE: usize = 16_384;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Inner,
    /// Keeps the stream's rows that match nothing.
    Outer,
    Semi,
    Anti,
    /// `NOT IN`, for which NULL may equal anything.
    NotIn,
    /// Adds a column that says whether the row has a match.
    Mark,
}

struct Index {
    /// The version of each lookup when this was built.
    versions: Vec<u64>,
    rows: RecordBatch,
    keys: Interner,
    rows_by_key: Vec<Vec<u32>>,
    rows_with_null: Vec<u32>,
}

/// The side of a join that has no source.
pub(super) struct Side {
    planner: Arc<Planner>,
    plan: LogicalPlan,
    schema: SchemaRef,
    lookups: Vec<Arc<LookupRows>>,
    keys: Vec<Formula>,
    index: Mutex<Option<Arc<Index>>>,
}

pub(super) struct LookupJoin {
    kind: Kind,
    stream_is_left: bool,
    side: Side,
    keys: Vec<Formula>,
    nulls_match: bool,
    /// With the columns of both sides, which it sees.
    condition: Option<(Formula, SchemaRef)>,
    schema: SchemaRef,
}

impl LookupJoin {
    /// The side that has a source.
    pub fn stream(join: &Join) -> &LogicalPlan {
        if planner::sources(&join.left).is_empty() { &join.right } else { &join.left }
    }

    pub fn new(join: &Join, planner: &Arc<Planner>) -> Result<Self> {
        let stream_is_left = !planner::sources(&join.left).is_empty();
        let kind = match if stream_is_left { join.join_type } else { join.join_type.swap() } {
            JoinType::Inner => Kind::Inner,
            JoinType::Left => Kind::Outer,
            JoinType::LeftSemi => Kind::Semi,
            JoinType::LeftAnti if join.null_aware => Kind::NotIn,
            JoinType::LeftAnti => Kind::Anti,
            JoinType::LeftMark => Kind::Mark,
            _ => {
                return plan_err!(
                    "this join returns rows of the lookup that no record matches, which a later record could make wrong; \
                     put the source on the left of a JOIN or LEFT JOIN, or set scope = \"batch\""
                );
            }
        };
        let left = Formula::all(join.on.iter().map(|(left, _)| left), join.left.schema())?;
        let right = Formula::all(join.on.iter().map(|(_, right)| right), join.right.schema())?;
        let (keys, side_keys, plan) =
            if stream_is_left { (left, right, &join.right) } else { (right, left, &join.left) };
        let both = join.left.schema().join(join.right.schema())?;
        let lookups = planner::scans(plan).into_iter().filter_map(|scan| match &Relation::of(&scan).role {
            Role::Lookup(rows) => Some(rows.clone()),
            Role::Source(_) => None,
        });
        let side = Side {
            planner: planner.clone(),
            plan: planner.prepare(plan)?,
            schema: loose(plan.schema()),
            lookups: lookups.collect(),
            keys: side_keys,
            index: Mutex::new(None),
        };
        Ok(Self {
            kind,
            stream_is_left,
            side,
            keys,
            nulls_match: join.null_equality == NullEquality::NullEqualsNull,
            condition: join
                .filter
                .as_ref()
                .map(|filter| Formula::new(filter, &both))
                .transpose()?
                .map(|it| (it, loose(&both))),
            schema: loose(&join.schema),
        })
    }

    /// Runs the side without a source if its lookups have changed. An error is no record's fault.
    pub fn refresh(&self) -> Result<()> {
        self.side.index().map(drop)
    }

    pub fn run(&self, input: &Frame) -> Result<Frame> {
        let index = self.side.index()?;
        let pairs = self.matches(input, &index)?;
        let mut matched = vec![false; input.len()];
        pairs.iter().for_each(|(row, _)| matched[*row as usize] = true);
        match self.kind {
            Kind::Semi => input.filter(&matched.into()),
            Kind::Anti | Kind::NotIn => input.filter(&arrow::compute::not(&matched.into())?),
            Kind::Mark => {
                let mark: ArrayRef = Arc::new(BooleanArray::from(matched));
                input.with_columns(&self.schema, input.batch.columns().iter().cloned().chain([mark]).collect())
            }
            Kind::Inner | Kind::Outer => {
                let mut pairs: Vec<_> = pairs.into_iter().map(|(row, other)| (row, Some(other))).collect();
                if self.kind == Kind::Outer {
                    pairs.extend((0..input.len() as u32).filter(|row| !matched[*row as usize]).map(|row| (row, None)));
                    pairs.sort_by_key(|(row, _)| *row);
                }
                self.side_by_side(input, &index, pairs.into_iter(), &self.schema)
            }
        }
    }

    /// The pairs of a stream's row and a lookup's row that satisfy the join, in the stream's order.
    fn matches(&self, input: &Frame, index: &Index) -> Result<Vec<(u32, u32)>> {
        let keys = Encoder::all(&evaluate(&self.keys, &input.batch)?)?;
        let (mut matches, mut candidates, mut key) = (Vec::new(), Vec::new(), Vec::new());
        for row in 0..input.len() {
            key.clear();
            keys.iter().for_each(|column| column.put(row, &mut key));
            let has_null = keys.iter().any(|column| column.is_null(row));
            let equal = index.keys.find(&key).filter(|_| self.nulls_match || !has_null);
            let mut all = 0..0;
            let mut unknown = &[][..];
            if self.kind == Kind::NotIn {
                unknown = &index.rows_with_null;
                all.end = if has_null { index.rows.num_rows() as u32 } else { 0 };
            }
            let others =
                equal.iter().flat_map(|id| &index.rows_by_key[*id as usize]).chain(unknown).copied().chain(all);
            let one_is_enough = self.condition.is_none() && !matches!(self.kind, Kind::Inner | Kind::Outer);
            candidates.extend(others.take(if one_is_enough { 1 } else { usize::MAX }).map(|other| (row as u32, other)));
            if candidates.len() >= PAIRS_AT_ONCE || row + 1 == input.len() && !candidates.is_empty() {
                if let Some((condition, schema)) = &self.condition {
                    let pairs = self.side_by_side(
                        input,
                        index,
                        candidates.iter().map(|(row, other)| (*row, Some(*other))),
                        schema,
                    )?;
                    let holds = condition.holds(&pairs.batch)?;
                    let mut holds = holds.values().iter();
                    candidates.retain(|_| holds.next() == Some(true));
                }
                if !matches!(self.kind, Kind::Inner | Kind::Outer) {
                    candidates.dedup_by_key(|(row, _)| *row);
                }
                matches.append(&mut candidates);
                check_rows(matches.len())?;
            }
        }
        Ok(matches)
    }

    fn side_by_side(
        &self,
        input: &Frame,
        index: &Index,
        pairs: impl Iterator<Item = (u32, Option<u32>)>,
        schema: &SchemaRef,
    ) -> Result<Frame> {
        let (rows, others): (Vec<_>, Vec<_>) = pairs.unzip();
        let own = input.take(&rows.into())?;
        let mut sides =
            [own.batch.columns().to_vec(), take_arrays(index.rows.columns(), &UInt32Array::from(others), None)?];
        if !self.stream_is_left {
            sides.reverse();
        }
        own.with_columns(schema, sides.concat())
    }
}

impl Side {
    fn index(&self) -> Result<Arc<Index>> {
        let versions: Vec<u64> = self.lookups.iter().map(|lookup| lookup.version()).collect();
        let mut cached = self.index.lock();
        if let Some(index) = cached.as_ref().filter(|index| index.versions == versions) {
            return Ok(index.clone());
        }
        let batches = self.planner.execute(&self.plan, Relation::lookup_rows)?;
        let batches = batches.iter().map(|batch| batch_of(&self.schema, batch.columns().to_vec(), batch.num_rows()));
        let rows = concat_batches(&self.schema, &batches.collect::<Result<Vec<_>>>()?)?;
        let columns = Encoder::all(&evaluate(&self.keys, &rows)?)?;
        let mut index =
            Index { versions, rows, keys: Interner::default(), rows_by_key: Vec::new(), rows_with_null: Vec::new() };
        let mut key = Vec::new();
        for row in 0..index.rows.num_rows() {
            key.clear();
            columns.iter().for_each(|column| column.put(row, &mut key));
            let (id, _) = index.keys.add(&key);
            index.rows_by_key.resize_with(index.keys.len(), Vec::new);
            index.rows_by_key[id as usize].push(row as u32);
            if columns.iter().any(|column| column.is_null(row)) {
                index.rows_with_null.push(row as u32);
            }
        }
        Ok(cached.insert(Arc::new(index)).clone())
    }
}
