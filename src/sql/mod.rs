//! Compiles a job file's queries onto the engine's graph.
//!
//! DataFusion plans each query once. The plan's stateless part runs as a [`flow::Flow`] on the thread that
//! read the records, and its aggregate, if any, on our own accumulators and state.

mod aggregate;
mod batch;
mod cells;
mod codec;
mod files;
mod flow;
mod inputs;
mod interner;
mod join;
mod lookup;
mod numeric;
mod output;
mod planner;
mod rows;
mod rule;
mod sink;
mod source;
mod target;
mod unnest;

use std::sync::Arc;

pub(crate) use lookup::{LookupRows, describe_lookups};

use crate::config::{JobFile, Mistake};
use crate::engine::{Grain, Graph, Lookup};

/// Planning recurses as deep as a query nests.
const PLANNING_STACK_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Run,
    /// Every source is a topic of its own name, and every sink but a topic's is a table of its own name.
    /// Windows show their rows without waiting to close, and nothing is repartitioned.
    Preview,
}

pub(crate) struct Compiled {
    pub graph: Graph,
    /// Those that a query reads.
    pub lookups: Vec<Arc<LookupRows>>,
}

/// A job on its way to a graph.
struct Compiler<'a> {
    job: &'a JobFile,
    purpose: Purpose,
    planner: Arc<planner::Planner>,
    graph: Graph,
    lookups: Vec<Arc<LookupRows>>,
    /// The lookups that the sinks so far read, with repeats.
    joined: Vec<Arc<LookupRows>>,
    /// For each source, what the sinks so far need of it.
    demands: Vec<source::Demand>,
    /// For each source, the event-time windows over it.
    grains: Vec<Vec<Grain>>,
    /// The sources of the second stage, each with the first-stage sources before it.
    regrouped: Vec<(crate::engine::Source, Vec<usize>)>,
}

pub(crate) fn compile(job: &JobFile, purpose: Purpose) -> Result<Compiled, Mistake> {
    let failed = |problem: String| Mistake::new(&["sinks"], format_args!("the queries cannot be planned: {problem}"));
    std::thread::scope(|scope| {
        let planning = std::thread::Builder::new()
            .stack_size(PLANNING_STACK_BYTES)
            .spawn_scoped(scope, || compile_here(job, purpose));
        planning
            .map_err(|error| failed(error.to_string()))?
            .join()
            .map_err(|panic| failed(crate::error::panic_text(&*panic)))?
    })
}

fn compile_here(job: &JobFile, purpose: Purpose) -> Result<Compiled, Mistake> {
    inputs::check(job)?;
    let lookup = |(name, table): (&String, _)| {
        LookupRows::new(name, table).map_err(|problem| Mistake::new(&["lookups", name], problem))
    };
    let mut compiler = Compiler {
        job,
        purpose,
        planner: planner::Planner::new(),
        graph: Graph::default(),
        lookups: job.lookups.iter().map(lookup).collect::<Result<_, _>>()?,
        joined: Vec::new(),
        demands: job.sources.keys().map(|_| source::Demand::default()).collect(),
        grains: vec![Vec::new(); job.sources.len()],
        regrouped: Vec::new(),
    };
    job.sinks.iter().try_for_each(|(name, table)| compiler.add_sink(name, table))?;
    compiler.add_sources()?;
    compiler.lookups.retain(|lookup| compiler.joined.iter().any(|joined| Arc::ptr_eq(joined, lookup)));
    if purpose == Purpose::Run {
        compiler.graph.lookups = compiler.lookups.iter().map(|lookup| lookup.clone() as Arc<dyn Lookup>).collect();
    }
    Ok(Compiled { graph: compiler.graph, lookups: compiler.lookups })
}

/// The topic that a sink writes in a preview, which is no source's.
pub(crate) fn preview_topic(sink: &str) -> String {
    format!("onceflow.preview.{sink}")
}
