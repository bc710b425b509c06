//! Runs real jobs on three brokers and real Postgres servers, breaks all of them at random,
//! and checks that every record took effect exactly once. It uses the `onceflow` binary as a
//! user would, and none of the engine's code. `make chaos` builds and starts it.

mod checker;
mod faults;
mod feeder;
mod jobs;
#[path = "../it/support/mod.rs"]
mod support;
mod usage;
mod world;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};

use faults::Fault;
use feeder::Feeder;
use jobs::Shape;
use usage::Usage;
use world::World;

#[derive(Parser)]
#[command(about = "Breaks running jobs, and checks that nothing is lost or repeated")]
struct Options {
    /// How long to cause faults. The run goes on until each kind has happened once
    #[arg(long, default_value = "5m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Fixes the choice and order of faults, though not their timing [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Input records a second
    #[arg(long, default_value_t = 200)]
    rate: u32,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    jobs: Vec<Shape>,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// The folder for the jobs' logs and usage.csv [default: chaos-results beside the binaries]
    #[arg(long)]
    output: Option<PathBuf>,
}

fn chosen<T: ValueEnum>(choices: Vec<T>) -> Vec<T> {
    if choices.is_empty() { T::value_variants().to_vec() } else { choices }
}

/// A choice as the command line spells it.
fn name(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().expect("no choice is hidden").get_name().to_owned()
}

fn main() -> std::io::Result<()> {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..));
    let mut random = fastrand::Rng::with_seed(seed);
    let output = options.output.unwrap_or_else(|| support::build_folder().join("chaos-results"));
    std::fs::create_dir_all(&output)?;
    println!("Seed {seed}. Logs and usage.csv go to {}", output.display());

    let (shapes, mut kinds) = (chosen(options.jobs), chosen(options.faults));
    let fails_over = kinds.contains(&Fault::Failover);
    kinds.retain(|fault| shapes.iter().any(|shape| fault.can_strike(*shape)));
    if kinds.is_empty() {
        return Err(std::io::Error::other("none of these faults can strike these jobs while they run"));
    }
    let mut world = World::start(&shapes, &output);
    let feeder = Feeder::start(&world, options.rate, random.fork());
    world.await_recovery(1);

    let mut usage = Usage::new(&output.join("usage.csv"))?;
    let mut counts: BTreeMap<String, u32> = BTreeMap::new();
    let mut deck: Vec<Fault> = Vec::new();
    let start = Instant::now();
    while start.elapsed() < options.duration || counts.len() < kinds.len() {
        // Faults come in bursts, so that some strike during the recovery from others.
        for _ in 0..random.u32(1..=4) {
            if deck.is_empty() {
                // The first deck has one of each, which keeps a short run short.
                let copies = |fault: Fault| if counts.is_empty() { 1 } else { fault.weight() };
                deck.extend(kinds.iter().flat_map(|&fault| vec![fault; copies(fault)]));
                random.shuffle(&mut deck);
            }
            let fault = deck.pop().expect("at least one kind of fault");
            print!("{:>6.1} s  {}: ", start.elapsed().as_secs_f64(), name(&fault));
            std::io::stdout().flush()?;
            println!("{}", fault.strike(&mut world, &mut random));
            *counts.entry(name(&fault)).or_default() += 1;
            std::thread::sleep(Duration::from_millis(random.u64(..1000)));
        }
        world.await_recovery(feeder.committed() + 1);
        usage.sample(start.elapsed(), &world)?;
    }
    let elapsed = start.elapsed();

    let sent = feeder.stop();
    let input = checker::Input::read(&world, &sent);
    world.await_recovery(input.len());
    checker::check(&mut world, &input);
    if fails_over {
        checker::check_outbox_stops_after_failover(&mut world, &input);
    }

    println!("\n{}", usage.summary());
    let faults: Vec<String> = counts.iter().map(|(name, count)| format!("{count} {name}")).collect();
    println!("{} faults in {} s: {}.", counts.values().sum::<u32>(), elapsed.as_secs(), faults.join(", "));
    println!("{} records were committed and {} aborted. None was lost or repeated.", input.len(), sent.aborted);
    Ok(())
}
