//! Several instances of the real engine in one [`World`](super::World), under faults that a seed
//! chooses, checked against plain recomputation. docs/verification.md describes it.

mod faults;
mod instance;
mod jobs;
mod mutation;
mod schedule;
mod tally;
mod weather;
mod workload;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicBool, Ordering};

use faults::{Call, Fault, Side};
use mutation::Mutation;
use schedule::{Failure, Simulation};
use tally::{Happening, Tally};

use crate::error::panic_text;

const SEEDS: Range<u64> = 0..2000;

/// `SEEDS=17` runs one seed and prints all that happens; `SEEDS=0..100000` runs a range.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number, or a range like 0..1000");
    Some(text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to)))
}

fn run(seed: u64, mutation: Option<Mutation>, verbose: bool) -> Result<Tally, Failure> {
    catch_unwind(|| Simulation::run(seed, mutation, verbose))
        .unwrap_or_else(|panic| Err(Failure::Stopped(panic_text(&*panic))))
}

#[test]
fn results_are_exact_under_every_fault() {
    let (seeds, failed) = (chosen_seeds().unwrap_or(SEEDS), AtomicBool::new(false));
    let (threads, verbose) = (std::thread::available_parallelism().map_or(1, usize::from), seeds.clone().count() == 1);
    let share = |thread: usize| {
        let mut total = Tally::default();
        for seed in seeds.clone().skip(thread).step_by(threads).take_while(|_| !failed.load(Ordering::Relaxed)) {
            total.add(run(seed, None, verbose).map_err(|failure| {
                failed.store(true, Ordering::Relaxed);
                format!("seed {seed}: {failure}\nRepeat it with: SEEDS={seed} cargo test --lib results_are_exact")
            })?);
        }
        Ok::<_, String>(total)
    };
    let mut total = Tally::default();
    std::thread::scope(|scope| {
        for worker in (0..threads).map(|thread| scope.spawn(move || share(thread))).collect::<Vec<_>>() {
            total.add(worker.join().unwrap().unwrap_or_else(|failure| panic!("{failure}")));
        }
    });
    println!("seeds {seeds:?}: {total}");
    if chosen_seeds().is_none() {
        let faults = Call::ALL.into_iter().flat_map(|call| {
            let sides = Fault::ALL.into_iter().flat_map(|fault| [(fault, Side::Before), (fault, Side::After)]);
            sides.map(move |(fault, side)| Happening::Fault(fault, side, call))
        });
        let missing: Vec<_> = faults.chain(Happening::OTHERS).filter(|what| total.count(*what) == 0).collect();
        assert!(missing.is_empty(), "no seed had {missing:?}");
    }
}

#[test]
fn a_seed_always_runs_the_same_way() {
    for seed in 0..40 {
        assert_eq!(run(seed, None, false), run(seed, None, false), "seed {seed}");
    }
}

/// Only wrong results count, and only on a seed that passes without the mutation.
fn assert_caught(mutation: Mutation) {
    let wrong = |seed| match run(seed, Some(mutation), false) {
        Err(Failure::Wrong(how)) => Some((seed, how)),
        _ => None,
    };
    let (seed, how) = SEEDS.into_iter().find_map(wrong).unwrap_or_else(|| panic!("no seed catches {mutation:?}"));
    run(seed, None, false).unwrap();
    println!("seed {seed} catches {mutation:?}: {how}");
}

#[test]
fn taking_out_the_fence_is_caught() {
    assert_caught(Mutation::NoFence);
}

#[test]
fn committing_offsets_apart_from_results_is_caught() {
    assert_caught(Mutation::OffsetsApart);
}

#[test]
fn keeping_memory_after_a_failed_commit_is_caught() {
    assert_caught(Mutation::KeepMemory);
}
