//! Stored state against a plain map, and what damage does to it.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{Blob, Clock, LoadError, StateSpec, Store, shard_of};
use crate::Timestamp;
use crate::engine::Threads;

const SHARDS: usize = 3;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<Timestamp>)>;

fn load(log: Vec<Blob>) -> Result<Store, LoadError> {
    Store::load(&StateSpec::new("test", "", Clock::Batch), SHARDS, log, &Threads::inline())
}

fn random_bytes(rng: &mut Rng, longest: usize) -> Vec<u8> {
    let mut bytes = vec![0; rng.usize(..=longest)];
    // Zeros compress, and random bytes do not.
    if rng.bool() {
        rng.fill(&mut bytes);
    }
    bytes
}

/// Makes the same changes to both, and seals them.
fn run_batch(store: &mut Store, model: &mut Model, rng: &mut Rng, longest_value: usize) -> Vec<Blob> {
    for _ in 0..rng.usize(1..12) {
        let key = vec![rng.u8(..4); rng.usize(..4)];
        let shard = &mut store.shards_mut()[shard_of(&key, SHARDS)];
        if rng.u8(..4) == 0 {
            shard.remove(&key);
            model.remove(&key);
        } else {
            let (value, timer) =
                (random_bytes(rng, longest_value), rng.bool().then(|| Timestamp::from_micros(rng.i64(..))));
            shard.put(&key, &value, timer);
            model.insert(key, (value, timer));
        }
    }
    store.seal(&Threads::inline())
}

#[track_caller]
fn assert_holds(store: &mut Store, model: &Model, seed: u64) {
    assert_eq!(store.next_timer(), model.values().filter_map(|(_, timer)| *timer).min(), "seed {seed}");
    let entries = store.shards_mut().iter().flat_map(|shard| shard.iter());
    let held: Model = entries.map(|(key, entry)| (key.to_vec(), (entry.value.to_vec(), entry.timer))).collect();
    assert!(held == *model && store.keys() == model.len(), "seed {seed}");
}

#[test]
fn memory_and_the_log_both_follow_commits_and_rollbacks() {
    let mut snapshots = 0;
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let (mut store, mut committed, mut log) = (load(Vec::new()).unwrap(), Model::new(), Vec::<Blob>::new());
        for _ in 0..30 {
            // As in the engine, two batches may be ahead of the ledger, of which any first few commit.
            let mut model = committed.clone();
            let ahead = [(); 2].map(|()| (run_batch(&mut store, &mut model, &mut rng, 3000), model.clone()));
            assert_holds(&mut store, &model, seed);
            for (blobs, model) in ahead.into_iter().take(rng.usize(..4)) {
                for blob in blobs {
                    snapshots += u32::from(blob.snapshot);
                    log.retain(|earlier| !blob.snapshot || earlier.shard != blob.shard);
                    log.push(blob);
                }
                store.confirm();
                committed = model;
            }
            store.roll_back();
            assert_holds(&mut store, &committed, seed);
            if rng.u8(..5) == 0 {
                store = load(log.clone()).unwrap();
                assert_holds(&mut store, &committed, seed);
            }
        }
    }
    assert!(snapshots > 10, "only {snapshots} snapshots were taken");
}

#[test]
fn a_damaged_blob_is_reported_and_never_loaded() {
    for seed in 0..20 {
        let mut rng = Rng::with_seed(seed);
        for blob in run_batch(&mut load(Vec::new()).unwrap(), &mut Model::new(), &mut rng, 20) {
            let with = |bytes: Vec<u8>| Blob { bytes, ..blob.clone() };
            let flipped = (0..blob.bytes.len() * 8).map(|bit| {
                let mut bytes = blob.bytes.clone();
                bytes[bit / 8] ^= 1 << (bit % 8);
                with(bytes)
            });
            let cut = (0..blob.bytes.len()).map(|length| with(blob.bytes[..length].to_vec()));
            let others = [
                with([&blob.bytes[..], &[0]].concat()),
                with(random_bytes(&mut rng, 100)),
                Blob { snapshot: !blob.snapshot, ..blob.clone() },
                Blob { shard: (blob.shard + 1) % SHARDS, ..blob.clone() },
                Blob { shard: SHARDS, ..blob.clone() },
            ];
            for damaged in flipped.chain(cut).chain(others) {
                let loaded = load(vec![blob.clone(), damaged.clone()]);
                assert!(matches!(loaded, Err(LoadError::Damaged(_))), "seed {seed}: {damaged:?}");
            }
        }
    }
}

/// Damage from before the checksum was taken cannot always be told, but must not bring the job down.
#[test]
fn nonsense_under_a_valid_checksum_causes_no_panic() {
    let mut rng = Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let changes: Vec<_> = (0..rng.usize(1..20)).map(|_| [0, 1, 2, 3, 4, 0x80, 0xff][rng.usize(..7)]).collect();
        let mut blob = Blob::pack(0, false, &changes);
        if rng.bool() {
            let at = rng.usize(5..blob.bytes.len());
            blob.bytes.splice(at..=at, vec![rng.u8(..); rng.usize(..10)]);
            let checksum = crc32fast::hash(&blob.bytes[5..]);
            blob.bytes[1..5].copy_from_slice(&checksum.to_le_bytes());
        }
        refused += u32::from(load(vec![blob]).is_err());
    }
    assert!((1500..3000).contains(&refused), "{refused}");
}
