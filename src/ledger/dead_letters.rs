//! Reads and discards dead letters. Batches store them, and mark those that they retry.

use std::collections::BTreeMap;

use sqlx::Row;
use sqlx::postgres::PgRow;

use super::StoredJob;
use crate::bytes::Cursor;
use crate::record::{OwnedRecord, PartitionId};
use crate::sink::messages::read_headers;
use crate::{Error, Result, Timestamp};

/// A page takes no further letter once it has this many bytes.
const PAGE_BYTES: i64 = 64 << 20;
const MATCHES: &str = "job = $1 AND (cardinality($2::bigint[]) = 0 OR id = ANY ($2)) AND cause = ANY ($3)
    AND ($4::text IS NULL OR topic = $4) AND (retried_in IS NULL OR $5)";

pub(crate) struct DeadLetter {
    pub id: i64,
    pub batch: i64,
    pub partition: PartitionId,
    pub record: OwnedRecord,
    pub cause: String,
    pub reason: String,
    pub retried_in: Option<i64>,
}

/// Which dead letters a command is about.
pub(crate) struct Selection {
    /// With none, any.
    pub ids: Vec<i64>,
    pub causes: Vec<&'static str>,
    pub topic: Option<String>,
    pub with_retried: bool,
}

/// How many letters a partition has of one cause, and the highest id among them.
pub(crate) type Tally = BTreeMap<(PartitionId, String), (u64, i64)>;

/// A record of a replayed batch that did not land in it.
pub(crate) struct Missed {
    pub partition: PartitionId,
    pub offset: i64,
    pub refused: bool,
    pub retried_in: Option<i64>,
}

type Query<'q> = sqlx::query::Query<'q, sqlx::Postgres, sqlx::postgres::PgArguments>;

fn letter(row: &PgRow) -> Result<DeadLetter> {
    let id = row.try_get("id")?;
    let damaged = || Error::failed(format!("the headers of dead letter {id} are damaged; discard it"));
    let record = OwnedRecord {
        offset: row.try_get("offset")?,
        timestamp: row.try_get::<Option<i64>, _>("timestamp")?.map(Timestamp::from_micros),
        key: row.try_get("key")?,
        value: row.try_get("value")?,
        headers: read_headers(&mut Cursor(row.try_get("headers")?)).ok_or_else(damaged)?,
    };
    Ok(DeadLetter {
        id,
        batch: row.try_get("batch")?,
        partition: PartitionId { topic: row.try_get("topic")?, number: row.try_get("partition")? },
        record,
        cause: row.try_get("cause")?,
        reason: row.try_get("reason")?,
        retried_in: row.try_get("retried_in")?,
    })
}

impl StoredJob {
    fn selecting<'q>(&self, statement: String, selection: &Selection) -> Query<'q> {
        let query = sqlx::query(sqlx::AssertSqlSafe(statement)).bind(self.name()).bind(&selection.ids);
        query.bind(&selection.causes).bind(&selection.topic).bind(selection.with_retried)
    }

    pub fn tally_dead_letters(&self, selection: &Selection) -> Result<Tally> {
        let statement = format!(
            "SELECT topic, partition, cause, count(*), max(id) FROM onceflow.dead_letters WHERE {MATCHES} GROUP BY 1, 2, 3"
        );
        let rows =
            self.read(async |connection| Ok(self.selecting(statement, selection).fetch_all(connection).await?))?;
        let entry = |row: &PgRow| {
            let partition = PartitionId { topic: row.try_get(0)?, number: row.try_get(1)? };
            Ok(((partition, row.try_get(2)?), (row.try_get::<i64, _>(3)?.unsigned_abs(), row.try_get(4)?)))
        };
        rows.iter().map(entry).collect()
    }

    /// Up to `limit` with ids above `after`, oldest first. Large ones make a page shorter.
    pub fn dead_letters(&self, selection: &Selection, after: i64, limit: u64) -> Result<Vec<DeadLetter>> {
        let statement = format!(
            "SELECT * FROM (
                 SELECT *, sum(octet_length(value)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW) AS before
                 FROM (SELECT * FROM onceflow.dead_letters WHERE {MATCHES} AND id > $6 ORDER BY id LIMIT $7) AS first) AS summed
             WHERE coalesce(before, 0) < {PAGE_BYTES} ORDER BY id"
        );
        let query = self.selecting(statement, selection).bind(after).bind(i64::try_from(limit).unwrap_or(i64::MAX));
        self.read(async |connection| query.fetch_all(connection).await?.iter().map(letter).collect())
    }

    pub fn discard_dead_letters(&self, selection: &Selection, description: &str) -> Result<()> {
        let query = self.selecting(format!("DELETE FROM onceflow.dead_letters WHERE {MATCHES}"), selection);
        self.amend(description, async |connection| Ok(query.execute(connection).await.map(drop)?))
    }

    /// What each of these batches rejected, of the records that a table refused or that were retried since.
    pub fn missed_in(&self, batches: &[i64]) -> Result<BTreeMap<i64, Vec<Missed>>> {
        let query = sqlx::query_as(
            r#"SELECT batch, topic, partition, "offset", cause = 'refused', retried_in FROM onceflow.dead_letters
               WHERE job = $1 AND batch = ANY ($2) AND (cause = 'refused' OR retried_in IS NOT NULL)"#,
        );
        let query = query.bind(self.name()).bind(batches);
        let rows: Vec<(i64, _, _, _, _, _)> = self.read(async |connection| Ok(query.fetch_all(connection).await?))?;
        let mut missed: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (batch, topic, number, offset, refused, retried_in) in rows {
            missed.entry(batch).or_default().push(Missed {
                partition: PartitionId { topic, number },
                offset,
                refused,
                retried_in,
            });
        }
        Ok(missed)
    }

    /// The letters that a batch retried.
    pub fn retried_in(&self, batch: i64) -> Result<Vec<DeadLetter>> {
        let query = sqlx::query("SELECT * FROM onceflow.dead_letters WHERE job = $1 AND retried_in = $2 ORDER BY id");
        let query = query.bind(self.name()).bind(batch);
        self.read(async |connection| query.fetch_all(connection).await?.iter().map(letter).collect())
    }
}
