//! Writes one sink's rows of one batch, inside the batch's transaction.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, PgConnection};

use super::statements::{Array, Statements};
use super::{Mode, Row, Rows, Shape, TableName, TableSink, Wire};
use crate::Error;
use crate::engine::Fault;
use crate::ledger::{before_images_statement, classify, run, sqlstate};

/// What one statement's arrays may hold.
const STATEMENT_BYTES: usize = 8 << 20;
const COPY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const COPY_TRAILER: &[u8] = b"\xff\xff";

pub(crate) enum WriteError {
    /// The table refuses some row. The transaction is spoilt; a careful attempt finds which.
    SomeRow,
    Other(Error),
}

impl From<sqlx::Error> for WriteError {
    fn from(error: sqlx::Error) -> Self {
        if is_fault_of_a_row(&error) { Self::SomeRow } else { Self::Other(classify(&error)) }
    }
}

/// Bad data, a constraint, a key too long to index, or two keys that only the table takes for equal.
fn is_fault_of_a_row(error: &sqlx::Error) -> bool {
    // A malformed COPY or binary value means that a column's type has changed under the job.
    const CHANGED_TYPE: [&str; 2] = ["22P03", "22P04"];
    sqlstate(error).is_some_and(|code| {
        !CHANGED_TYPE.contains(&code)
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
}

impl Attempt {
    pub fn new(max_faults: Option<usize>) -> Self {
        Self { max_faults, faults: Vec::new(), accepted: 0 }
    }

    fn has_enough(&self) -> bool {
        self.max_faults.is_some_and(|most| self.faults.len() >= most)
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
    null_keys: bool,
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
            if self.sink.spec.mode == Mode::Append && can_copy && attempt.max_faults.is_none() {
                copy(connection, &statements, pieces).await?;
                continue;
            }
            for group in self.groups(shape, pieces) {
                self.write_group(connection, batch, &statements, &group, attempt).await?;
            }
        }
        Ok(())
    }

    /// An upsert's rows are reduced to the last for each key, and sorted by key, so that two
    /// writers lock rows in the same order. An increment's are summed and sorted by Postgres.
    fn groups<'r>(&self, shape: &Shape, pieces: &'r [Rows]) -> Vec<Group<'r>> {
        let rows = pieces.iter().flat_map(Rows::iter);
        if self.sink.spec.mode == Mode::Append {
            return vec![Group { rows: rows.collect(), deletes: false, null_keys: false }];
        }
        let (mut keys, mut keyed) = (Vec::new(), Vec::new());
        for row in rows {
            let (start, mut null_key) = (keys.len(), false);
            for cell in shape.key.iter().map(|index| row.cells().nth(*index).flatten()) {
                null_key |= cell.is_none();
                keys.extend_from_slice(&cell.map_or(u32::MAX, |bytes| bytes.len() as u32).to_be_bytes());
                keys.extend_from_slice(cell.unwrap_or_default());
            }
            keyed.push((start..keys.len(), null_key, row));
        }
        keyed.sort_by_key(|(key, ..)| &keys[key.clone()]);
        let keeps_all = self.sink.spec.distinct_keys || matches!(self.sink.spec.mode, Mode::Increment { .. });
        let mut groups = [(true, false), (true, true), (false, false), (false, true)]
            .map(|(deletes, null_keys)| Group { rows: Vec::new(), deletes, null_keys });
        for same in keyed.chunk_by(|(one, ..), (other, ..)| !keeps_all && keys[one.clone()] == keys[other.clone()]) {
            let (_, null_key, last) = &same[same.len() - 1];
            groups[usize::from(!last.deletes) * 2 + usize::from(*null_key)].rows.push(*last);
        }
        groups.into()
    }

    async fn write_group(
        &self,
        connection: &mut PgConnection,
        batch: i64,
        statements: &Statements<'_>,
        group: &Group<'_>,
        attempt: &mut Attempt,
    ) -> Result<(), WriteError> {
        let table = &self.sink.spec.name;
        if group.null_keys && !group.deletes && !self.sink.binding().null_keys {
            let reason = format!(
                "table {table} cannot hold a key with a NULL; filter such rows out, or give it a UNIQUE NULLS NOT DISTINCT key"
            );
            attempt.faults.extend(group.rows.iter().map(|row| Fault { origin: row.origin, reason: reason.clone() }));
            return Ok(());
        }
        let mut bytes = 0;
        let fits = |_: &Row<'_>, next: &Row<'_>| {
            bytes += next.tuple.len();
            bytes < STATEMENT_BYTES || std::mem::take(&mut bytes) == 0
        };
        let mut waiting: Vec<_> = group.rows.chunk_by(fits).collect();
        waiting.reverse();
        while let Some(rows) = waiting.pop().filter(|_| !attempt.has_enough()) {
            if attempt.max_faults.is_none() {
                self.apply(connection, batch, statements, group, rows).await?;
                continue;
            }
            run(connection, "SAVEPOINT rows").await?;
            match self.apply(connection, batch, statements, group, rows).await {
                Ok(()) => {
                    attempt.accepted += rows.len();
                    run(connection, "RELEASE rows").await?;
                }
                Err(error) if is_fault_of_a_row(&error) => {
                    run(connection, "ROLLBACK TO rows; RELEASE rows").await?;
                    match rows.split_at(rows.len() / 2) {
                        ([], [row]) => attempt.faults.push(Fault {
                            origin: row.origin,
                            reason: format!("table {table} refuses a row: {}", classify(&error)),
                        }),
                        (first, second) => waiting.extend([second, first]),
                    }
                }
                Err(error) => return Err(error.into()),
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
            let statement = before_images_statement(&statements.before_images(group.null_keys), arrays.len());
            let query = with_arrays(statement, &arrays).bind(job).bind(batch).bind(self.target.sql());
            query
                .bind(mode.key())
                .bind(statements.names())
                .bind(mode.added())
                .bind(group.null_keys)
                .execute(&mut *connection)
                .await?;
        }
        let statement = if group.deletes { statements.delete(group.null_keys) } else { statements.write() };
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

async fn copy(connection: &mut PgConnection, statements: &Statements<'_>, pieces: &[Rows]) -> sqlx::Result<()> {
    const SEND_BYTES: usize = 256 << 10;
    let mut copy = connection.copy_in_raw(&statements.copy()).await?;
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
    copy.finish().await.map(drop)
}
