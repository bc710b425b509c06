//! Times one run. Every time is a commit's, as Postgres recorded it, so watching costs no accuracy.

use std::time::{Duration, Instant};

use crate::Workload;
use crate::engine::{Engine, Launcher, Run};
use crate::input::{self, Input};
use crate::results::{Figures, Metric};

/// An engine that takes longer than this for one workload counts as stuck.
const LIMIT: Duration = Duration::from_secs(1800);
const LATENCY_RATE: u64 = 10_000;

/// How many records had taken effect by each moment, in order.
pub type Timeline = Vec<(f64, u64)>;

/// Works a backlog off, and checks the result.
pub fn backlog(launcher: &mut Launcher, engine: Engine, workload: Workload, input: &Input) -> Figures {
    let mut run = launcher.launch(engine, workload, input);
    let threshold = workload.threshold();
    let (timeline, mut figures);
    if engine == Engine::Bare {
        wait(&mut run, Duration::from_millis(200), |run| run.process.stdout().ends_with('\n'));
        figures = usage(&run);
        let totals;
        (timeline, totals) = serde_json::from_str(&run.process.stdout()).expect("the loop's report");
        input.check_totals(totals, threshold);
    } else if workload.copies() {
        await_events(&mut run, input.records);
        figures = usage(&run);
        timeline = events_timeline(&run);
        input.check_events(&run.database);
    } else {
        timeline = await_totals(&mut run, input.counted(threshold), Duration::from_millis(200));
        figures = usage(&run);
        input.check_totals(run.database.rows("TABLE totals"), threshold);
    }

    let &(end, done) = timeline.last().expect("an input large enough to yield a row");
    figures.push((Metric::Wall, input.records as f64 / (end - run.launched) / 1e6));
    // Behind a threshold, the table does not tell how far the engine has read.
    let warm = timeline.iter().find(|point| point.1 >= done / 3).filter(|_| threshold == 1);
    if let Some(&(from, before)) = warm.filter(|point| point.0 < end) {
        figures.push((Metric::Warm, (done - before) as f64 / (end - from) / 1e6));
    }
    figures
}

/// Copies a steady flow, and takes the time from each record's creation to its commit.
pub fn latency(launcher: &mut Launcher, engine: Engine, duration: Duration) -> Figures {
    let mut input = Input::empty(input::PARTITIONS, input::USERS, "10");
    let mut run = launcher.launch(engine, Workload::Latency, &input);
    input.send_random();
    input.flush();
    await_events(&mut run, 1);
    input.flow(LATENCY_RATE, duration);
    await_events(&mut run, input.records);
    let mut figures = usage(&run);
    input.check_events(&run.database);
    for (metric, share) in [(Metric::P50, 0.5), (Metric::P99, 0.99)] {
        let millis = run.database.scalar(&format!(
            "SELECT percentile_cont({share}) WITHIN GROUP
                 (ORDER BY extract(epoch FROM pg_xact_commit_timestamp(xmin)) * 1000 - ts)
             FROM events WHERE id >= {}",
            input.records * 2 / 3
        ));
        figures.push((metric, millis));
    }
    figures
}

/// Waits until the counts in `totals` add up to `expected`.
pub fn await_totals(run: &mut Run, expected: u64, pause: Duration) -> Timeline {
    let mut timeline = Timeline::new();
    wait(run, pause, |run| {
        timeline.extend(points(
            run,
            "SELECT extract(epoch FROM max(pg_xact_commit_timestamp(xmin))), sum(n)
             FROM totals HAVING count(*) > 0",
        ));
        timeline.last().map_or(0, |point| point.1) >= expected
    });
    timeline
}

/// Waits until `events` has `expected` rows. Counting is dear, so it waits for the table to rest first.
fn await_events(run: &mut Run, expected: u64) {
    let mut before = 0;
    wait(run, Duration::from_secs(1), |run| {
        let size: u64 = run.database.scalar("SELECT pg_relation_size('events')");
        std::mem::replace(&mut before, size) == size && run.database.count("events") as u64 >= expected
    });
}

fn events_timeline(run: &Run) -> Timeline {
    points(
        run,
        "SELECT extract(epoch FROM at), sum(n) OVER (ORDER BY at)
         FROM (SELECT pg_xact_commit_timestamp(xmin) AS at, count(*) AS n FROM events GROUP BY 1) commits
         ORDER BY at",
    )
}

fn points(run: &Run, sql: &str) -> Timeline {
    let point = |row: &str| {
        let (time, count) = row.split_once('|')?;
        Some((time.parse().ok()?, count.parse().ok()?))
    };
    run.database.rows(sql).iter().map(|row| point(row).expect("a time and a count")).collect()
}

fn usage(run: &Run) -> Figures {
    vec![(Metric::Cpu, run.cpu_seconds()), (Metric::Memory, run.peak_mib())]
}

fn wait(run: &mut Run, pause: Duration, mut done: impl FnMut(&Run) -> bool) {
    let deadline = Instant::now() + LIMIT;
    while !done(run) {
        assert!(run.process.is_running(), "the engine ended before its work was done");
        assert!(Instant::now() < deadline, "the engine did not finish in {LIMIT:?}");
        std::thread::sleep(pause);
    }
}
