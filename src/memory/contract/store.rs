//! The two places that hold a ledger, and batches to commit to either.

use std::collections::BTreeSet;
use std::sync::Arc;

use sqlx::AssertSqlSafe;

use crate::engine::outbox::Outbox;
use crate::engine::{
    Cause, ClaimedLane, Clocks, Commit, CommitError, LaneCommit, LaneHistory, LaneId, Ledger, Move, Origin, Plan,
    Position, Progress, SetAside, SinkId, StoredPartition, Task, Token, Write,
};
use crate::ledger::{Database, PgLedger, run};
use crate::memory::{MemoryLedger, World};
use crate::record::{OwnedRecord, PartitionId};
use crate::settings::Secret;
use crate::sink::table::{Cell, RowWriter};
use crate::sink::{Parcel, SinkKind};
use crate::state::Blob;
use crate::{Job, Message, Result, State, Table, Timestamp};

pub(super) const STATE: &str = "seen";
const TABLE: SinkId = SinkId(0);
const TOPIC: SinkId = SinkId(1);

/// A job with a table, a topic and a state, and a lane for each partition unless it `is_single`.
pub(super) fn plan(is_single: bool) -> Plan {
    let job = Job::new("contract");
    let numbers = job.kafka("in").json::<i64>();
    numbers.clone().to_postgres(Table::append("copies").column("n", "bigint"));
    let keyed = if is_single { numbers.key_by(|n| *n) } else { numbers.partitioned_by(["n"], |n| *n) };
    keyed.map_with_state(STATE, |_, n, _: &mut State<()>| n).to_kafka("out", |n| Message::json(&n));
    job.builder.finish().unwrap()
}

/// A database of one test's own.
pub(super) struct Scratch {
    server: Database,
    name: String,
    database: Database,
}

impl Scratch {
    fn new() -> Self {
        let url = std::env::var("DATABASE_URL").expect("DATABASE_URL is set: use `make test`");
        let connect = |url: &str| Database::new(&Secret::new(url), crate::runner::runtime().unwrap()).unwrap();
        let (server, name) = (connect(&url), format!("contract_{}", Token::new_v4().simple()));
        execute(&server, &format!("CREATE DATABASE {name} TEMPLATE template0")).unwrap();
        let mut url = url::Url::parse(&url).unwrap();
        url.set_path(&name);
        Self { server, name, database: connect(url.as_str()) }
    }

    pub fn execute(&self, sql: &str) {
        execute(&self.database, sql).unwrap();
    }

    fn numbers(&self, sql: &'static str) -> Vec<i64> {
        let query = sqlx::query_scalar(sql);
        self.database.call(Database::SLOW, async |connection| Ok(query.fetch_all(connection).await?)).unwrap()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = execute(&self.server, &format!("DROP DATABASE {} (FORCE)", self.name));
    }
}

fn execute(database: &Database, sql: &str) -> Result<()> {
    database.call(Database::SLOW, async |connection| Ok(run(connection, AssertSqlSafe(sql)).await?))
}

pub(super) enum Store {
    Memory(World),
    Postgres(Scratch),
}

/// All that commits have left. Each list has lane 0's and then lane 1's.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Contents {
    pub offsets: Vec<i64>,
    pub rows: Vec<i64>,
    pub dead_letters: Vec<i64>,
    pub state: Vec<u8>,
    pub outbox_bytes: u64,
}

impl Store {
    pub fn memory() -> Self {
        Self::Memory(World::new(Timestamp::from_millis(0)))
    }

    pub fn postgres() -> Self {
        Self::Postgres(Scratch::new())
    }

    pub fn open(&self, plan: Plan) -> Result<Client> {
        let plan = Arc::new(plan);
        Ok(match self {
            Self::Memory(world) => {
                let ledger = Arc::new(MemoryLedger::open(world.books.clone(), &plan)?);
                Client { plan, ledger: ledger.clone(), outbox: ledger }
            }
            Self::Postgres(scratch) => {
                let ledger = Arc::new(PgLedger::open(&scratch.database, &plan)?);
                Client { plan, ledger: ledger.clone(), outbox: ledger }
            }
        })
    }

    /// An instance of the job, whose two partitions begin at 0.
    pub fn client(&self) -> Client {
        let client = self.open(plan(false)).unwrap();
        client.ledger.start(&["in".into()], &[partition(0, 0), partition(1, 0)]).unwrap();
        client
    }

    pub fn contents(&self, client: &Client) -> Contents {
        let (rows, dead_letters) = match self {
            Self::Memory(world) => {
                let number = |row: &String| serde_json::from_str::<serde_json::Value>(row).unwrap()["n"].as_i64();
                let rows = world.table(&"copies".parse().unwrap()).iter().filter_map(number).collect();
                (rows, world.set_aside().iter().map(|aside| aside.record.offset).collect())
            }
            Self::Postgres(scratch) => (
                scratch.numbers("SELECT n FROM copies ORDER BY _batch"),
                scratch.numbers(r#"SELECT "offset" FROM onceflow.dead_letters ORDER BY id"#),
            ),
        };
        let view = client.ledger.view().unwrap();
        let blobs = view.tokens.iter().flat_map(|(lane, token)| client.ledger.state(*lane, *token, STATE).unwrap());
        Contents {
            offsets: view.progress.values().map(|progress| progress.position.offset).collect(),
            state: blobs.flat_map(|blob| blob.bytes).collect(),
            outbox_bytes: view.outbox_bytes,
            rows,
            dead_letters,
        }
    }
}

pub(super) fn partition(number: i32, offset: i64) -> StoredPartition {
    StoredPartition { id: PartitionId::new("in", number), stage: 0, identity: Some("one".into()), progress: at(offset) }
}

fn at(offset: i64) -> Progress {
    Progress { position: Position::at(offset), ..Progress::default() }
}

/// One instance of the job.
pub(super) struct Client {
    plan: Arc<Plan>,
    pub ledger: Arc<dyn Ledger>,
    pub outbox: Arc<dyn Outbox>,
}

impl Client {
    pub fn claim(&self, lane: i32) -> ClaimedLane {
        self.ledger.claim(&BTreeSet::from([LaneId(lane)])).unwrap().lanes.remove(0)
    }

    /// A batch that moves the lane's partition, and leaves `until` in a row, a dead letter, a blob and a parcel.
    pub fn batch(&self, lane: i32, token: Token, from: i64, until: u8) -> Commit {
        let (id, lane, end) = (PartitionId::new("in", lane), LaneId(lane), i64::from(until));
        let SinkKind::Table(table) = &self.plan.graph.sinks[TABLE.0].kind else { panic!("the first sink is a table") };
        let writes = Task::writes_of(|task| {
            let mut rows = RowWriter::new(TABLE, table.declared_shape().unwrap());
            rows.cell(Cell::Int(end));
            rows.end(Origin::UNKNOWN, task).unwrap();
            rows.flush(task);
            task.write(Write::Parcel(Parcel { sink: TOPIC, lane, address: "out".into(), payload: vec![until] }));
        });
        let record = OwnedRecord { offset: end, ..OwnedRecord::default() };
        let set_aside = vec![SetAside { partition: id.clone(), record, cause: Cause::Failed, reason: "bad".into() }];
        let ranges = vec![Move { partition: id, from: at(from), until: at(end), records: 1 }];
        let history = LaneHistory { lane, before: Clocks::default(), watermark: None, ranges };
        let state = vec![(STATE.into(), Blob { shard: 0, snapshot: false, bytes: vec![until] })];
        let lanes = vec![LaneCommit { history, token, next_token: Token::new_v4(), state }];
        Commit { time: Timestamp::from_millis(end), lanes, writes, set_aside, retried: Vec::new() }
    }

    /// Returns the batch's id, and its first lane's new token.
    pub fn commit(&self, commit: Commit) -> Result<(i64, Token)> {
        let token = commit.lanes[0].next_token;
        match self.ledger.commit(commit) {
            Ok(id) => Ok((id, token)),
            Err(CommitError::Other(error)) => Err(error),
            Err(CommitError::Refused(faults)) => panic!("no row is refused: {faults:?}"),
        }
    }
}
