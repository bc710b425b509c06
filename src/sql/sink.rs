//! Compiles one sink: its query, its state, and what it needs of the lanes.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::DataFusionError;
use datafusion::logical_expr::{Aggregate, LogicalPlan};

use super::aggregate::{self, Destination, Grouping, Merge, Window};
use super::batch::BatchQuery;
use super::flow::Flow;
use super::planner::{self, Query, Relation, Role, explain};
use super::rows::Rows;
use super::rule::{self, Traced};
use super::target::{Changes, Draft};
use super::{Compiler, Purpose, source};
use crate::OnError;
use crate::config::{Mistake, Repartition, Scope, SinkTable};
use crate::engine::Source;

/// What is wrong with a sink.
enum Problem {
    Key(Mistake),
    Query(String),
}

impl From<Mistake> for Problem {
    fn from(mistake: Mistake) -> Self {
        Self::Key(mistake)
    }
}

impl From<DataFusionError> for Problem {
    fn from(error: DataFusionError) -> Self {
        Self::Query(explain(&error))
    }
}

impl Compiler<'_> {
    pub(super) fn add_sink(&mut self, name: &str, table: &SinkTable) -> Result<(), Mistake> {
        self.compile_sink(name, table).map_err(|problem| match problem {
            Problem::Key(mistake) => mistake,
            Problem::Query(text) if text.contains("Utf8") => {
                Mistake::new(&["sinks", name, "query"], in_postgres_words(text) + &self.guessed_types(table))
            }
            Problem::Query(text) => Mistake::new(&["sinks", name, "query"], in_postgres_words(text)),
        })
    }

    /// Says so if a query may have been refused only because Postgres was not asked for a lookup's types.
    fn guessed_types(&self, table: &SinkTable) -> String {
        let query = Query::parse(&table.query).ok();
        let is_read = |name: &str| query.as_ref().is_some_and(|query| query.mentions(&name.to_lowercase()));
        let guessed = self.job.lookups.iter().find(|(name, lookup)| lookup.columns.is_none() && is_read(name));
        guessed.map_or(String::new(), |(name, _)| {
            format!("\nWithout Postgres, the columns of lookup {name} are taken to be text; if they are not, declare its `columns`")
        })
    }

    fn compile_sink(&mut self, name: &str, table: &SinkTable) -> Result<(), Problem> {
        let window = Window::of(name, table)?;
        let query = Query::parse(&table.query).map_err(Problem::Query)?;
        let plan = self.planner.plan(&query, &self.relations(&query, window))?;
        let draft = Draft::new(name, table, &plan)?;
        let sources = planner::sources(&plan);
        if sources.is_empty() {
            return Err(Problem::Query("the query reads no source; name one after FROM".into()));
        }
        for scan in planner::scans(&plan) {
            match &Relation::of(&scan).role {
                Role::Source(source) => {
                    let names = scan.projected_schema.fields().iter().map(|field| field.name().clone());
                    self.demands[*source].columns.extend(names);
                }
                Role::Lookup(rows) => self.joined.push(rows.clone()),
            }
        }
        let aggregate = if table.scope == Scope::Stream { rule::check(&plan)? } else { None };
        let is_repartitioned = table.repartition.is_some_and(|repartition| repartition != Repartition::Switch(false));
        if let Some(key) =
            [("window", window.is_some()), ("repartition", is_repartitioned)].iter().find(|(_, is_set)| *is_set)
            && aggregate.is_none()
        {
            return Err(draft
                .mistake(key.0, "this needs a query with GROUP BY, and not scope = \"batch\"; change one of them")
                .into());
        }
        let deleting = sources.iter().map(|source| self.source(*source)).find(|(_, table)| table.format.deletes());
        if let Some((source, _)) =
            deleting.filter(|_| aggregate.is_some() || table.scope == Scope::Batch || table.key.is_none())
        {
            return Err(Problem::Query(format!(
                "the records of {source} update and delete rows, which only a sink with `key`, no aggregate and no `scope` can follow; \
                 keep such a table in step, and put a view over it"
            )));
        }
        match aggregate {
            Some(aggregate) => self.add_aggregate(&draft, &plan, aggregate, window),
            None if table.scope == Scope::Batch => self.add_batch_query(&draft, &plan),
            None => self.add_rows(&draft, &plan),
        }
    }

    fn add_rows(&mut self, draft: &Draft<'_>, plan: &LogicalPlan) -> Result<(), Problem> {
        let (output, files) = self.add_output(draft, &Changes::Rows)?;
        let columns = rule::columns(plan.schema());
        let keys = rule::trace(output.key.iter().map(|at| columns[*at].clone()).collect(), plan)?;
        if !output.key.is_empty() && draft.table.table.is_some() {
            self.keep_together(&keys, format!("sink {} upserts by a key that may be in any partition", draft.name));
        }
        for source in planner::sources(plan) {
            let mut source_key = None;
            if self.source(source).1.format.deletes() {
                let own = keys.iter().filter(|branch| branch.source == Some(source));
                let names = own.map(|branch| {
                    (0..output.key.len()).map(|at| branch.column(at).map(str::to_owned)).collect::<Option<Vec<_>>>()
                });
                let [Some(names)] = &names.collect::<Vec<_>>()[..] else {
                    let problem = "a deletion has only the source's own key, so these must be columns of the source as they are, and it must be read once";
                    return Err(draft.mistake("key", problem).into());
                };
                self.demands[source].deleting_by.extend(names.iter().cloned());
                source_key = Some(names.clone());
            }
            let rows = Rows { flow: Flow::compile(plan, source, &self.planner)?, output: output.clone(), source_key };
            self.demands[source].intakes.push(rows.into_intake());
        }
        files.into_iter().for_each(|files| self.graph.add_operator(0, files));
        Ok(())
    }

    fn add_batch_query(&mut self, draft: &Draft<'_>, plan: &LogicalPlan) -> Result<(), Problem> {
        let (output, files) = self.add_output(draft, &Changes::Rows)?;
        let query = BatchQuery::new(plan, &self.planner, self.graph.add_port(), output)?;
        for source in planner::sources(plan) {
            let scans = planner::scans(plan).into_iter().filter(|scan| Relation::of(scan).source() == Some(source));
            let mut names: Vec<_> =
                scans.flat_map(|scan| scan.projected_schema.columns()).map(|column| column.name).collect();
            names.sort();
            names.dedup();
            let fields: Vec<Field> =
                names.iter().filter_map(|name| source::field(self.source(source).1, name)).collect();
            self.demands[source].intakes.push(query.intake(source, Arc::new(Schema::new(fields))));
        }
        self.graph.require_single_lane(0, format!("sink {} runs its query on whole batches", draft.name));
        self.graph.add_operator(0, query);
        files.into_iter().for_each(|files| self.graph.add_operator(0, files));
        Ok(())
    }

    fn add_aggregate(
        &mut self,
        draft: &Draft<'_>,
        plan: &LogicalPlan,
        aggregate: &Aggregate,
        mut window: Option<Window>,
    ) -> Result<(), Problem> {
        let (sources, final_only) = (planner::sources(plan), window.is_some_and(|window| window.final_only));
        if let Some(window) = &mut window {
            window.final_only &= self.purpose == Purpose::Run;
            for source in sources.iter().filter(|_| window.by_event_time) {
                if let (name, None) = (self.source(*source).0, &self.source(*source).1.event_time) {
                    let problem = format!(
                        "the source {name} has no event time; give it event_time = {{ column = \"...\", max_delay = \"1m\" }}, or set time = \"batch\" here"
                    );
                    return Err(draft.mistake("window", problem).into());
                }
                self.grains[*source].push(window.grain());
            }
        }
        let grouping = Arc::new(Grouping::new(aggregate, window)?);
        let result = rule::trace(rule::columns(plan.schema()), plan)?.remove(0);
        let key = grouping.key_columns(aggregate, &result, draft.columns("key", &draft.table.key)?)?;
        let key_exprs: Vec<_> = key.iter().map(|at| result.exprs[*at].clone()).collect();
        let (output, files) = self.add_output(draft, &Changes::Groups { key, final_only })?;

        let port = self.graph.add_port();
        let (stage, destination) = match self.repartition(draft, aggregate, window)? {
            None => {
                let keys = rule::trace(aggregate.group_expr.clone(), &aggregate.input)?;
                self.keep_together(&keys, format!("sink {} groups records of all partitions", draft.name));
                (0, Destination::Port(port))
            }
            Some(partitions) => {
                let (sink, input) = self.graph.add_regroup(&self.job.name, draft.name, 0, partitions);
                let crate::engine::Input::Regroup { topic, .. } = &input else {
                    unreachable!("a regroup is read from its topic")
                };
                let destination = Destination::Topic(sink, topic.clone());
                let open = aggregate::open_regrouped(&grouping, port, &output.step);
                let name = format!("regroup.{}", draft.name);
                let source = Source {
                    name,
                    stage: 1,
                    input,
                    on_error: OnError::Fail,
                    event_time: None,
                    keyed_partitions: false,
                    open,
                };
                self.regrouped.push((source, if window.is_some() { sources.clone() } else { Vec::new() }));
                (1, destination)
            }
        };
        for source in &sources {
            let flow = grouping.flow(aggregate, *source, &self.planner)?;
            self.demands[*source].intakes.push(aggregate::intake(&grouping, flow, destination.clone(), &output.step));
        }
        let merge = Merge {
            state: self.graph.add_state(stage, aggregate::state_spec(draft.name, &grouping)),
            result: Flow::compile(plan, sources[0], &self.planner)?,
            key: Flow::default().project(&key_exprs, &aggregate.schema)?,
            fingerprint: fingerprint(draft, &result, final_only),
            grouping,
            port,
            output,
        };
        self.graph.add_operator(stage, merge);
        files.into_iter().for_each(|files| self.graph.add_operator(stage, files));
        Ok(())
    }

    /// Whether the sink is repartitioned and, if it says so, into how many partitions.
    fn repartition(
        &self,
        draft: &Draft<'_>,
        aggregate: &Aggregate,
        window: Option<Window>,
    ) -> Result<Option<Option<i32>>, Mistake> {
        let partitions = match draft.table.repartition {
            None | Some(Repartition::Switch(false)) => return Ok(None),
            Some(Repartition::Switch(true)) => None,
            Some(Repartition::Partitions(count @ 1..=10_000)) => Some(count),
            Some(_) => return Err(draft.mistake("repartition", "give true, or 1 to 10,000 partitions")),
        };
        if aggregate.group_expr.is_empty() {
            return Err(draft.mistake(
                "repartition",
                "an aggregate without GROUP BY has one row, which cannot be spread; remove this",
            ));
        }
        if window.is_some_and(|window| !window.by_event_time) {
            return Err(draft.mistake(
                "repartition",
                "a window of batch time could close before its records arrive through the topic; use event time",
            ));
        }
        Ok((self.purpose == Purpose::Run).then_some(partitions))
    }

    /// Makes the job one lane, unless rows with equal `keys` are sure to come from equal partition numbers.
    fn keep_together(&mut self, keys: &[Traced], reason: String) {
        let position =
            |branch: &Traced, name: &str| (0..branch.exprs.len()).find(|at| branch.column(*at) == Some(name));
        let by_number: Vec<_> = keys.iter().map(|branch| position(branch, "_partition")).collect();
        if by_number[0].is_some() && by_number.iter().all(|at| *at == by_number[0]) {
            return;
        }
        let promised = |branch: &Traced| -> Option<Vec<usize>> {
            let columns = &self.source(branch.source?).1.partitioned_by;
            columns.first().and_then(|_| columns.iter().map(|name| position(branch, name)).collect())
        };
        let promised: Vec<_> = keys.iter().map(promised).collect();
        if promised[0].is_some() && promised.iter().all(|columns| *columns == promised[0]) {
            keys.iter().filter_map(|branch| branch.source).for_each(|source| self.demands[source].needs_keys = true);
        } else {
            self.graph.require_single_lane(0, reason);
        }
    }
}

/// DataFusion's complaints name types as Arrow does.
fn in_postgres_words(text: String) -> String {
    #[rustfmt::skip]
    const NAMES: [(&str, &str); 10] = [
        ("Utf8", "text"), ("Int16", "smallint"), ("Int32", "integer"), ("Int64", "bigint"), ("Float32", "real"),
        ("Float64", "double precision"), ("Decimal128", "numeric"), ("Date32", "date"),
        ("Timestamp(µs, \"UTC\")", "timestamptz"), ("Timestamp(µs)", "timestamp"),
    ];
    NAMES.iter().fold(text, |text, (arrow, postgres)| text.replace(&format!(" {arrow}"), &format!(" {postgres}")))
}

/// A hash of all that decides which row a group gives, and where it goes.
fn fingerprint(draft: &Draft<'_>, result: &Traced, final_only: bool) -> u64 {
    let names = draft.schema.fields().iter().map(|field| field.name().clone());
    let exprs = result.exprs.iter().chain(&result.conditions).map(ToString::to_string);
    let place = draft.table.table.iter().chain(&draft.table.topic).cloned();
    let text: Vec<_> = names.chain(exprs).chain(place).chain([final_only.to_string()]).collect();
    xxhash_rust::xxh3::xxh3_64(text.join("\n").as_bytes())
}
