//! Writes one sink's rows of one batch, inside the batch's transaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use sqlx::{AssertSqlSafe, PgConnection};

use super::statements::{Array, Nulls, Statements};
use super::{Mode, Row, Rows, Shape, TableName, TableSink, Wire};
use crate::Error;
use crate::engine::Fault;
use crate::ledger::{before_images_statement, classify, run, sqlstate};

/// What one statement's arrays may hold.
const STATEMENT_BYTES: usize = 8 << 20;
/// A careful attempt starts from runs of this many rows, so that one culprit does not have a large batch written often.
const CAREFUL_ROWS: usize = 8192;
const COPY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const COPY_TRAILER: &[u8] = b"\xff\xff";

pub(crate) enum WriteError {
    /// The table refuses some row, for this reason. The transaction is spoilt; a careful attempt finds which.
    SomeRow(String),
    Other(Error),
}

impl From<sqlx::Error> for WriteError {
    fn from(error: sqlx::Error) -> Self {
        if is_fault_of_a_row(&error) {
            Self::SomeRow(classify(&error).to_string())
        } else {
            Self::Other(classify(&error))
        }
    }
}

/// Bad data, a constraint, a key too long to index, or two keys that only the table takes for equal.
fn is_fault_of_a_row(error: &sqlx::Error) -> bool {
    // A malformed COPY or binary value, and a sequence that has run out.
    const OF_THE_TABLE: [&str; 3] = ["22P03", "22P04", "2200H"];
    sqlstate(error).is_some_and(|code| {
        !OF_THE_TABLE.contains(&code)
            && (code.starts_with("22") || code.starts_with("23") || code == "54000" || code == "21000")
    })
}

/// One try at a batch's rows.
pub(crate) struct Attempt {
    /// With a limit, rows are written under savepoints and halved until that many culprits are found.
    pub max_faults: Option<usize>,
    pub faults: Vec<Fault>,
    /// How many rows a careful attempt has written.
    pub accepted: usize,
    ended: bool,
}

impl Attempt {
    pub fn new(max_faults: Option<usize>) -> Self {
        Self { max_faults, faults: Vec::new(), accepted: 0, ended: false }
    }

    /// A cumulative row may be refused for what another culprit added to it, so only a first refusal proves anything.
    fn blame(&mut self, fault: Fault, cumulative: bool) {
        if !cumulative || self.faults.is_empty() {
            self.faults.push(fault);
        }
        self.ended = cumulative;
    }

    fn has_enough(&self) -> bool {
        self.ended || self.max_faults.is_some_and(|most| self.faults.len() >= most)
    }
}

pub(crate) struct TableWriter {
    pub sink: Arc<TableSink>,
    /// With its schema. In a replay it is not the sink's own table.
    pub target: TableName,
    /// The job under whose name replaced rows are kept, if they are.
    pub before_images_of: Option<String>,
}

/// Rows that one statement can take.
struct Group<'r> {
    rows: Vec<Row<'r>>,
    deletes: bool,
    nulls: Nulls,
}

impl TableWriter {
    /// `pieces` are in the order in which they were made.
    pub async fn write(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        pieces: &mut [Rows],
        attempt: &mut Attempt,
    ) -> Result<(), WriteError> {
        pieces.iter_mut().for_each(|piece| piece.tag(batch));
        for pieces in pieces.chunk_by(|one, other| is_same_shape(&one.shape, &other.shape)) {
            let shape = &pieces[0].shape;
            let statements = Statements::new(&self.target, &self.sink.spec.mode, shape);
            let can_copy = self.sink.binding().can_copy && shape.columns.iter().all(|column| column.wire != Wire::Cast);
            let rows = pieces.iter().flat_map(Rows::iter);
            if attempt.max_faults.is_some() {
                self.write_carefully(connection, batch, shape, &statements, &rows.collect::<Vec<_>>(), attempt).await?;
            } else if self.sink.spec.mode == Mode::Append && can_copy {
                copy(connection, &statements, pieces).await?;
            } else {
                self.write_groups(connection, batch, &statements, &self.groups(shape, rows)).await?;
            }
        }
        Ok(())
    }

    /// Halves the rows in the order of their records, not of their keys. So a row is blamed only if
    /// the table refuses it after all that came before it, as when one row frees a unique value for another.
    async fn write_carefully(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        shape: &Shape,
        statements: &Statements<'_>,
        rows: &[Row<'_>],
        attempt: &mut Attempt,
    ) -> Result<(), WriteError> {
        let mut waiting: Vec<_> = rows.chunks(CAREFUL_ROWS).rev().collect();
        while let Some(rows) = waiting.pop().filter(|_| !attempt.has_enough()) {
            run(connection, "SAVEPOINT rows").await?;
            match self.write_groups(connection, batch, statements, &self.groups(shape, rows.iter().copied())).await {
                Ok(()) => {
                    attempt.accepted += rows.len();
                    run(connection, "RELEASE rows").await?;
                }
                Err(WriteError::SomeRow(reason)) => {
                    run(connection, "ROLLBACK TO rows; RELEASE rows").await?;
                    match rows.split_at(rows.len() / 2) {
                        ([], [row]) => {
                            let reason = format!("table {} refuses a row: {reason}", self.sink.spec.name);
                            attempt.blame(Fault { origin: row.origin, reason }, self.sink.spec.cumulative);
                        }
                        (first, second) => waiting.extend([second, first]),
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// An upsert's rows are reduced to the last for each key, and sorted by key, so that two
    /// writers lock rows in the same order. An increment's are summed and sorted by Postgres.
    fn groups<'r>(&self, shape: &Shape, rows: impl Iterator<Item = Row<'r>>) -> Vec<Group<'r>> {
        if self.sink.spec.mode == Mode::Append {
            return vec![Group { rows: rows.collect(), deletes: false, nulls: 0 }];
        }
        let (mut keys, mut keyed) = (Vec::new(), Vec::new());
        for row in rows {
            let (start, mut nulls) = (keys.len(), 0);
            for (cell, at) in shape.key.iter().map(|index| row.cells().nth(*index).flatten()).zip(0_u32..) {
                nulls |= Nulls::from(cell.is_none()) << at;
                keys.extend_from_slice(&cell.map_or(u32::MAX, |bytes| bytes.len() as u32).to_be_bytes());
                keys.extend_from_slice(cell.unwrap_or_default());
            }
            keyed.push((start..keys.len(), nulls, row));
        }
        keyed.sort_by_key(|(key, ..)| &keys[key.clone()]);
        let keeps_all = self.sink.spec.distinct_keys || matches!(self.sink.spec.mode, Mode::Increment { .. });
        // Deletions come first, since they may free a unique value.
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for same in keyed.chunk_by(|(one, ..), (other, ..)| !keeps_all && keys[one.clone()] == keys[other.clone()]) {
            let (_, nulls, last) = &same[same.len() - 1];
            groups.entry((!last.deletes, *nulls)).or_default().push(*last);
        }
        groups.into_iter().map(|((writes, nulls), rows)| Group { rows, deletes: !writes, nulls }).collect()
    }

    async fn write_groups(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        statements: &Statements<'_>,
        groups: &[Group<'_>],
    ) -> Result<(), WriteError> {
        for group in groups {
            if group.nulls != 0 && !group.deletes && !self.sink.binding().null_keys {
                return Err(WriteError::SomeRow(
                    "its key holds a NULL; filter such rows out, or give the table a UNIQUE NULLS NOT DISTINCT key"
                        .into(),
                ));
            }
            let mut bytes = 0;
            let fits = |_: &Row<'_>, next: &Row<'_>| {
                bytes += next.tuple.len();
                bytes < STATEMENT_BYTES || std::mem::take(&mut bytes) == 0
            };
            for rows in group.rows.chunk_by(fits).collect::<Vec<_>>() {
                self.apply(connection, batch, statements, group, rows).await?;
            }
        }
        Ok(())
    }

    async fn apply(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        statements: &Statements<'_>,
        group: &Group<'_>,
        rows: &[Row<'_>],
    ) -> sqlx::Result<()> {
        let arrays = statements.arrays(rows);
        let mode = &self.sink.spec.mode;
        if let Some(job) = self.before_images_of.as_ref().filter(|_| *mode != Mode::Append) {
            let statement = before_images_statement(&statements.before_images(group.nulls), arrays.len());
            let query = with_arrays(statement, &arrays).bind(job).bind(batch).bind(self.target.sql());
            query
                .bind(mode.key())
                .bind(statements.names())
                .bind(mode.added())
                .bind(group.nulls != 0)
                .execute(&mut *connection)
                .await?;
        }
        let statement = match mode {
            _ if group.deletes => statements.delete(group.nulls),
            Mode::Increment { .. } if self.sink.binding().has_checks => statements.update_or_insert(group.nulls),
            _ => statements.write(),
        };
        with_arrays(statement, &arrays).execute(connection).await.map(drop)
    }
}

fn with_arrays(
    statement: String,
    arrays: &[Array],
) -> sqlx::query::Query<'_, sqlx::Postgres, sqlx::postgres::PgArguments> {
    arrays.iter().fold(sqlx::query(AssertSqlSafe(statement)), |query, array| query.bind(array))
}

fn is_same_shape(one: &Arc<Shape>, other: &Arc<Shape>) -> bool {
    Arc::ptr_eq(one, other)
        || one.columns.iter().map(|column| &column.name).eq(other.columns.iter().map(|column| &column.name))
}

async fn copy(connection: &mut PgConnection, statements: &Statements<'_>, pieces: &[Rows]) -> Result<(), WriteError> {
    const SEND_BYTES: usize = 256 << 10;
    const NO_SUCH_OPERATOR: &str = "42883";
    let mut copy = connection.copy_in_raw(&statements.copy()).await.map_err(|error| match sqlstate(&error) {
        Some(NO_SUCH_OPERATOR) => {
            WriteError::Other(Error::failed("a column's type has changed since the job started; start it again"))
        }
        _ => error.into(),
    })?;
    // Each send is a system call, so small pieces travel together.
    let mut buffer = COPY_HEADER.to_vec();
    for piece in pieces {
        buffer.extend_from_slice(piece.tuples());
        if buffer.len() >= SEND_BYTES {
            copy.send(buffer.as_slice()).await?;
            buffer.clear();
        }
    }
    buffer.extend_from_slice(COPY_TRAILER);
    copy.send(buffer).await?;
    Ok(copy.finish().await.map(drop)?)
}
