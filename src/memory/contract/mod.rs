//! What the engine relies on in a ledger. Each rule is tested on the ledger in memory and on the one
//! in Postgres, so that what the simulation shows of the first holds for the second.

mod store;

use std::collections::BTreeSet;

use store::{Contents, STATE, Store, partition, plan};

use crate::engine::outbox::{Channel, Destination, Receipt};
use crate::engine::{Clocks, Epoch, LaneId, Position, Progress, Token};
use crate::state::Blob;
use crate::{ErrorKind, Result, Timestamp};

macro_rules! on_both {
    ($($rule:ident),* $(,)?) => {
        mod in_memory {
            $(#[test] fn $rule() { super::$rule(&super::Store::memory()) })*
        }
        mod in_postgres {
            $(#[test] fn $rule() { super::$rule(&super::Store::postgres()) })*
        }
    };
}

on_both!(
    a_partition_begins_only_once,
    a_commit_stores_everything_and_the_next_claim_finds_it,
    an_earlier_owner_commits_nothing,
    one_lost_lane_fails_the_whole_commit,
    a_batch_must_begin_at_the_stored_offsets,
    state_is_each_shards_last_snapshot_and_the_deltas_since,
    state_is_read_only_under_the_lanes_token,
    a_delivery_is_repeated_until_its_receipt_is_shown,
    a_version_with_other_lanes_fences_the_old_one_or_is_refused,
    rivals_never_commit_the_same_range,
);

#[track_caller]
fn assert_fails<T>(result: Result<T>, kind: ErrorKind) {
    let error = result.map(drop).expect_err("it is refused");
    assert_eq!(error.kind(), kind, "{error}");
}

/// What lane 0's batches leave, if they ended at these offsets.
fn after(ends: &[u8]) -> Contents {
    let rows: Vec<_> = ends.iter().copied().map(i64::from).collect();
    Contents {
        offsets: vec![rows.last().copied().unwrap_or(0), 0],
        dead_letters: rows.clone(),
        rows,
        state: ends.to_vec(),
        outbox_bytes: ends.len() as u64,
    }
}

fn a_partition_begins_only_once(store: &Store) {
    let ledger = store.open(plan(false)).unwrap().ledger;
    assert!(ledger.started().unwrap().sources.is_empty());
    ledger.start(&["in".into()], &[partition(0, 5)]).unwrap();
    ledger.start(&["in".into(), "more".into()], &[partition(0, 9), partition(1, 0)]).unwrap();
    let started = ledger.started().unwrap();
    assert_eq!(Vec::from_iter(started.sources), ["in", "more"]);
    assert_eq!(started.partitions, [partition(0, 5), partition(1, 0)]);
}

fn a_commit_stores_everything_and_the_next_claim_finds_it(store: &Store) {
    let client = store.client();
    let claimed = client.claim(0);
    assert_eq!(claimed.clocks, Clocks::default());
    let (first, token) = client.commit(client.batch(0, claimed.token, 0, 3)).unwrap();

    let (time, watermark) = (Timestamp::from_micros(1_000_001), Some(Timestamp::from_micros(-7)));
    let position = Position { offset: 8, epoch: Some(Epoch { leader: 2, offset: 6 }), cursor: Some("é".into()) };
    let progress = Progress { position, newest: Some(time), idle: true, upstream: vec![None, watermark] };
    let mut batch = client.batch(0, token, 3, 8);
    (batch.time, batch.lanes[0].history.watermark) = (time, watermark);
    batch.lanes[0].history.ranges[0].until = progress.clone();
    let (second, token) = client.commit(batch).unwrap();
    assert!(second > first);
    assert_eq!(store.contents(&client), after(&[3, 8]));

    let claim = store.client().ledger.claim(&BTreeSet::from([LaneId(0)])).unwrap();
    assert_eq!((claim.lanes[0].found, claim.lanes[0].clocks), (token, Clocks { time: Some(time), watermark }));
    assert_eq!(claim.partitions[0].progress, progress);
    assert_eq!(client.ledger.view().unwrap().tokens[&LaneId(0)], claim.lanes[0].token);
}

fn an_earlier_owner_commits_nothing(store: &Store) {
    let (old, new) = (store.client(), store.client());
    let (stale, current) = (old.claim(0).token, new.claim(0).token);
    assert_fails(old.commit(old.batch(0, stale, 0, 3)), ErrorKind::Fenced);
    new.commit(new.batch(0, current, 0, 4)).unwrap();

    // A timer's batch moves no offset, so only the token can stop it.
    for token in [stale, current] {
        let mut batch = old.batch(0, token, 4, 4);
        batch.lanes[0].history.ranges.clear();
        assert_fails(old.commit(batch), ErrorKind::Fenced);
    }
    assert_eq!(store.contents(&new), after(&[4]));
}

fn one_lost_lane_fails_the_whole_commit(store: &Store) {
    let client = store.client();
    let (kept, lost) = (client.claim(0).token, client.claim(1).token);
    store.client().claim(1);
    let mut batch = client.batch(0, kept, 0, 3);
    batch.lanes.extend(client.batch(1, lost, 0, 3).lanes);
    assert_fails(client.commit(batch), ErrorKind::Fenced);
    assert_eq!(store.contents(&client), after(&[]));
    assert_eq!(client.claim(0).found, kept);
}

fn a_batch_must_begin_at_the_stored_offsets(store: &Store) {
    let client = store.client();
    assert_fails(client.commit(client.batch(0, client.claim(0).token, 1, 3)), ErrorKind::Fenced);
    // As when a failover has forgotten a new partition.
    assert_fails(client.commit(client.batch(2, client.claim(2).token, 0, 3)), ErrorKind::Fenced);
    assert_eq!(store.contents(&client), after(&[]));
}

fn state_is_each_shards_last_snapshot_and_the_deltas_since(store: &Store) {
    let (client, mut rng) = (store.client(), fastrand::Rng::with_seed(1));
    let (mut token, mut written) = (client.claim(0).token, Vec::<Blob>::new());
    for round in 0..30 {
        let blob = Blob { shard: [0, 1, 31][rng.usize(..3)], snapshot: rng.u8(..5) == 0, bytes: vec![round, 0, 255] };
        let mut batch = client.batch(0, token, round.into(), round + 1);
        batch.lanes[0].state = vec![(STATE.into(), blob.clone())];
        token = client.commit(batch).unwrap().1;

        written.retain(|earlier| !blob.snapshot || earlier.shard != blob.shard);
        written.push(blob);
        written.sort_by_key(|blob| blob.shard);
        assert_eq!(client.ledger.state(LaneId(0), token, STATE).unwrap(), written);
    }
    assert_eq!(client.ledger.state(LaneId(0), token, "other").unwrap(), []);
    assert_eq!(client.ledger.state(LaneId(1), client.claim(1).token, STATE).unwrap(), []);
}

/// Else a failover that brings the first token back would let its owner go on from state that the
/// ledger has forgotten, and count those records twice.
fn state_is_read_only_under_the_lanes_token(store: &Store) {
    let (slow, quick) = (store.client(), store.client());
    let token = slow.claim(0).token;
    quick.commit(quick.batch(0, quick.claim(0).token, 0, 3)).unwrap();
    assert_fails(slow.ledger.state(LaneId(0), token, STATE), ErrorKind::Fenced);
}

fn a_delivery_is_repeated_until_its_receipt_is_shown(store: &Store) {
    let (client, channel) = (store.client(), Channel { destination: Destination::Kafka, lane: LaneId(0) });
    let next = |held| {
        let delivery = client.outbox.next_delivery(&channel, held).unwrap().expect("parcels are waiting");
        (delivery.receipt, delivery.parcels.into_iter().flat_map(|(_, payload)| payload).collect::<Vec<_>>())
    };
    let token = client.commit(client.batch(0, client.claim(0).token, 0, 1)).unwrap().1;
    let token = client.commit(client.batch(0, token, 1, 2)).unwrap().1;
    assert_eq!(client.outbox.waiting().unwrap(), std::slice::from_ref(&channel));
    let (first, parcels) = next(None);
    assert_eq!(parcels, [1, 2]);

    client.commit(client.batch(0, token, 2, 3)).unwrap();
    assert_eq!(store.contents(&client), after(&[1, 2, 3]));
    assert_eq!(next(None), (first, parcels));
    let (second, parcels) = next(Some(first));
    assert_eq!((second.number, &parcels[..]), (first.number + 1, &[3][..]));
    assert_eq!(next(Some(first)), (second, parcels));

    // A receipt that has vanished, and two that the ledger never gave out.
    let unknown = [Receipt { nonce: Token::new_v4(), ..second }, Receipt { number: second.number + 1, ..second }];
    for held in unknown.map(Some).into_iter().chain([None]) {
        assert_fails(client.outbox.next_delivery(&channel, held), ErrorKind::Failed);
    }
    assert!(client.outbox.next_delivery(&channel, Some(second)).unwrap().is_none());
    assert_eq!((client.outbox.waiting().unwrap(), store.contents(&client).outbox_bytes), (Vec::new(), 0));
}

fn a_version_with_other_lanes_fences_the_old_one_or_is_refused(store: &Store) {
    let old = store.client();
    let token = old.claim(0).token;
    let new = store.open(plan(true)).unwrap();
    assert_fails(old.commit(old.batch(0, token, 0, 3)), ErrorKind::Fenced);
    assert_fails(old.ledger.claim(&BTreeSet::from([LaneId(0)])), ErrorKind::Failed);

    new.commit(new.batch(0, new.claim(0).token, 0, 4)).unwrap();
    assert_fails(store.open(plan(false)), ErrorKind::Config);
    assert_eq!(store.contents(&new), after(&[4]));
}

fn rivals_never_commit_the_same_range(store: &Store) {
    const END: u8 = 30;
    let race = |client: store::Client| {
        loop {
            let round = client.ledger.claim(&BTreeSet::from([LaneId(0)])).and_then(|claim| {
                let offset = claim.partitions[0].progress.position.offset;
                if offset < i64::from(END) {
                    client.commit(client.batch(0, claim.lanes[0].token, offset, offset as u8 + 1))?;
                }
                Ok(offset)
            });
            match round {
                Ok(offset) if offset == i64::from(END) => return,
                Ok(_) => {}
                Err(error) => assert!(error.passes(), "{error}"),
            }
        }
    };
    std::thread::scope(|scope| {
        for client in [store.client(), store.client(), store.client()] {
            scope.spawn(move || race(client));
        }
    });
    assert_eq!(store.contents(&store.client()), after(&Vec::from_iter(1..=END)));
}

/// The ledger in memory commits in one step, and this shows that the other does as well.
#[test]
fn postgres_keeps_nothing_of_a_commit_that_dies_at_any_of_its_steps() {
    let store = Store::postgres();
    let (Store::Postgres(database), client) = (&store, store.client()) else { unreachable!() };
    database.execute(
        "CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); PERFORM pg_sleep(60); RETURN NULL; END'",
    );
    let token = client.claim(0).token;
    let ledger = ["lanes", "state", "dead_letters", "outbox", "batches", "offsets"];
    let tables = ledger.map(|table| format!("onceflow.{table}")).into_iter().chain(["copies".into()]);
    let at_commit = ("copies".into(), "INITIALLY DEFERRED");
    for (table, when) in tables.map(|table| (table, "")).chain([at_commit]) {
        database.execute(&format!(
            "CREATE CONSTRAINT TRIGGER die AFTER INSERT OR UPDATE ON {table} {when} FOR EACH ROW EXECUTE FUNCTION die()"
        ));
        assert_fails(client.commit(client.batch(0, token, 0, 3)), ErrorKind::Unavailable);
        database.execute(&format!("DROP TRIGGER die ON {table}"));
        assert_eq!(store.contents(&client), after(&[]), "after dying at {table} {when}");
    }
    client.commit(client.batch(0, token, 0, 3)).unwrap();
    assert_eq!(store.contents(&client), after(&[3]));
}
