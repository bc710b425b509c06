//! The workloads as library jobs, with default settings.

use std::process::ExitCode;

use onceflow::{Job, State, Table, Topics};
use serde::{Deserialize, Serialize};

use crate::engine::Engine;
use crate::{Workload, setting};

#[derive(Deserialize, Serialize)]
struct Event {
    id: i64,
    user: String,
    kind: String,
    amount: i64,
    ts: i64,
    page: String,
}

#[derive(Deserialize)]
struct Spend {
    user: String,
    amount: i64,
}

/// A count and a sum of amounts.
type Total = (u64, i64);

fn add(a: Total, b: Total) -> Total {
    (a.0 + b.0, a.1 + b.1)
}

pub fn run(engine: Engine, workload: Workload) -> ExitCode {
    let job = Job::new(setting::<String>("BENCH_NAME"));
    let source = job.kafka(Topics::named([setting::<String>("BENCH_TOPIC")]));
    if workload.copies() {
        source.json::<Event>().to_postgres(Table::append("events"));
        return onceflow::main(job);
    }

    let threshold = workload.threshold();
    let mut spends = source.json::<Spend>().map(|spend| (spend.user, (1, spend.amount)));
    // Adding up within a batch pays only where users recur in it.
    if threshold == 1 {
        spends = spends.reduce_by_key(add);
    }
    let totals = if engine == Engine::UpdateState {
        spends
            .update_state_by_key("totals", |new, old| new.into_iter().chain(old).reduce(add))
            .filter(move |(_, total)| total.0 >= threshold)
    } else {
        let update = move |user: &String, spend, state: &mut State<Total>| {
            let total = state.or_default();
            *total = add(*total, spend);
            (total.0 >= threshold).then(|| (user.clone(), *total))
        };
        spends.map_with_state("totals", update).flatten()
    };
    totals.to_postgres(Table::upsert("totals", ["user"]).columns(["user", "n", "amount"]));
    onceflow::main(job)
}
