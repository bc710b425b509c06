//! A job's sources and lookups: their checks, how queries see them, and their place in the graph.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};

use super::aggregate::Window;
use super::planner::{METADATA, Query, Relation, Role, WINDOW_END, WINDOW_START, column_field};
use super::{Compiler, Purpose, source};
use crate::Start;
use crate::config::{JobFile, Mistake, SourceTable, nearest};
use crate::engine::{EventTimePolicy, Input, Lookup, Source, TopicSelector};
use crate::format::ColumnType;

/// Whether Kafka allows this name.
pub(super) fn check_topic(topic: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    match (1..=249).contains(&topic.len()) && topic.chars().all(allowed) {
        true => Ok(()),
        false => Err(format!("{topic:?} is not a topic's name, which has 1 to 249 letters, digits, '.', '_' or '-'")),
    }
}

pub(super) fn check(job: &JobFile) -> Result<(), Mistake> {
    if job.sources.is_empty() || job.sinks.is_empty() {
        let key = if job.sources.is_empty() { "sources" } else { "sinks" };
        return Err(Mistake::new(&[key], format_args!("a job needs at least one; add [{key}.NAME]")));
    }
    let names =
        job.sources.keys().map(|name| ["sources", name]).chain(job.lookups.keys().map(|name| ["lookups", name]));
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if let Some(keys) = names
        .chain(job.sinks.keys().map(|name| ["sinks", name]))
        .find(|[_, name]| !(1..=63).contains(&name.len()) || !name.chars().all(allowed))
    {
        return Err(Mistake::new(
            &keys,
            "this also names state, topics and files; use 1 to 63 letters, digits, '_' or '-'",
        ));
    }
    for (name, lookup) in &job.lookups {
        if job.sources.contains_key(name) {
            return Err(Mistake::new(&["lookups", name], "a source has the same name; rename one"));
        }
        if lookup.refresh.is_some_and(|span| span.0.is_zero()) {
            return Err(Mistake::new(
                &["lookups", name, "refresh"],
                "this must be more than 0; remove it to load the lookup once",
            ));
        }
    }
    let mut read = Vec::new();
    for (name, table) in &job.sources {
        check_columns(name, table)?;
        let selector = topics(name, table)?;
        let is_read = |topic: &String| match &selector {
            TopicSelector::Named(topics) => topics.contains(topic),
            TopicSelector::Pattern(pattern) => crate::kafka::topic_pattern(pattern).is_ok_and(|it| it.is_match(topic)),
        };
        if let Some((sink, _)) = job.sinks.iter().find(|(_, sink)| sink.topic.as_ref().is_some_and(is_read)) {
            return Err(Mistake::new(
                &["sinks", sink, "topic"],
                format_args!(
                    "the source {name} reads this topic, so the job would read its own results; write to another"
                ),
            ));
        }
        if let TopicSelector::Named(topics) = selector {
            if let Some(topic) =
                topics.iter().enumerate().find(|(at, topic)| read.contains(*topic) || topics[..*at].contains(topic))
            {
                let problem = format!(
                    "the job reads the topic {} twice; read it in one source, which any number of sinks can query",
                    topic.1
                );
                return Err(Mistake::new(&["sources", name], problem));
            }
            read.extend(topics);
        }
    }
    Ok(())
}

fn topics(name: &str, table: &SourceTable) -> Result<TopicSelector, Mistake> {
    let mistake = |key, problem: String| Mistake::new(&["sources", name, key], problem);
    let (key, topics) = match (&table.topic, &table.topics, &table.pattern) {
        (Some(topic), None, None) => ("topic", vec![topic.clone()]),
        (None, Some(topics), None) if !topics.is_empty() => ("topics", topics.clone()),
        (None, None, Some(pattern)) => {
            regex::Regex::new(pattern).map_err(|error| mistake("pattern", error.to_string()))?;
            return Ok(TopicSelector::Pattern(pattern.clone()));
        }
        _ => return Err(Mistake::new(&["sources", name], "give one of `topic`, `topics` and `pattern`")),
    };
    topics.iter().try_for_each(|topic| check_topic(topic)).map_err(|problem| mistake(key, problem))?;
    if let Start::Offsets(offsets) = &table.start.0
        && let Some((topic, ..)) = offsets.iter().find(|(topic, ..)| !topics.contains(topic))
    {
        return Err(mistake(
            "start",
            format!("the source does not read the topic {topic}; use {}", topics.join(" or ")),
        ));
    }
    Ok(TopicSelector::Named(topics))
}

fn check_columns(name: &str, table: &SourceTable) -> Result<(), Mistake> {
    if let Some((column, _)) = table.columns.iter().find(|(column, _)| *column != "_key" && METADATA.contains(column)) {
        let problem = format!(
            "every source has this column already; to read a field of that name, write field = {{ type = \"text\", path = \"{column}\" }}"
        );
        return Err(Mistake::new(&["sources", name, "columns", column], problem));
    }
    let known = |key, column: &str| {
        source::field(table, column).ok_or_else(|| {
            let hint = nearest(column, table.columns.iter().map(|(name, _)| name));
            let hint = hint.map_or("declare it in `columns`".into(), |likely| format!("did you mean {likely}?"));
            Mistake::new(&["sources", name, key], format_args!("the source has no column {column}; {hint}"))
        })
    };
    table.partitioned_by.iter().try_for_each(|column| known("partitioned_by", column).map(drop))?;
    if let Some(time) = &table.event_time
        && !matches!(known("event_time", &time.column)?.data_type(), DataType::Timestamp(..) | DataType::Date32)
    {
        let problem = format!(
            "{} is not a time; declare it as \"timestamptz\", or as {{ type = \"timestamptz\", epoch = \"ms\" }} for numbers",
            time.column
        );
        return Err(Mistake::new(&["sources", name, "event_time"], problem));
    }
    Ok(())
}

impl Compiler<'_> {
    /// What a query can read. A source has the metadata and window columns that the query's text mentions.
    pub(super) fn relations(&self, query: &Query, window: Option<Window>) -> Vec<Arc<Relation>> {
        let sources = self.job.sources.iter().enumerate().map(|(index, (name, table))| {
            let bounds = [WINDOW_START, WINDOW_END].into_iter().filter(|name| window.is_some() && query.mentions(name));
            let declared = table
                .columns
                .iter()
                .map(|(name, _)| name)
                .filter(|name| *name != "_key" && !bounds.clone().any(|bound| bound == *name));
            let names = declared.chain(METADATA.into_iter().filter(|name| query.mentions(name)));
            let time = table.event_time.as_ref().filter(|_| window.is_some_and(|window| window.by_event_time));
            let time = time.and_then(|time| table.columns.get(&time.column)).map(|column| column.kind());
            let time = time.filter(|kind| **kind == ColumnType::Timestamp).unwrap_or(&ColumnType::TimestampTz);
            let fields: Vec<Field> = names
                .filter_map(|name| source::field(table, name))
                .chain(bounds.clone().map(|name| column_field(name, time)))
                .collect();
            Relation { name: name.clone(), schema: Arc::new(Schema::new(fields)), role: Role::Source(index) }
        });
        let lookups = self.lookups.iter().map(|rows| Relation {
            name: rows.name().into(),
            schema: rows.schema(),
            role: Role::Lookup(rows.clone()),
        });
        sources.chain(lookups).map(Arc::new).collect()
    }

    pub(super) fn source(&self, index: usize) -> (&str, &SourceTable) {
        let (name, table) = self.job.sources.iter().nth(index).expect("relations are numbered as the sources are");
        (name, table)
    }

    /// Called after the sinks, which decide what is decoded.
    pub(super) fn add_sources(&mut self) -> Result<(), Mistake> {
        let is_spread =
            self.graph.stages.first().is_none_or(|stage| stage.single_lane.is_none()) && self.purpose == Purpose::Run;
        let needs = std::mem::take(&mut self.demands).into_iter().zip(std::mem::take(&mut self.grains));
        for ((name, table), (mut demand, grains)) in self.job.sources.iter().zip(needs) {
            if demand.intakes.is_empty() {
                return Err(Mistake::new(
                    &["sources", name],
                    "no sink reads this source, so its records would be passed over; query it, or remove it",
                ));
            }
            let time = table.event_time.as_ref().filter(|_| !grains.is_empty());
            let event_time = time.map(|time| {
                let usual = EventTimePolicy::new(time.max_delay.0);
                EventTimePolicy {
                    max_ahead: time.max_ahead.map_or(usual.max_ahead, |span| span.0),
                    idle_after: time.idle_after.map_or(usual.idle_after, |span| span.0),
                    keep_late: time.keep_late.unwrap_or(usual.keep_late),
                    grains,
                    ..usual
                }
            });
            let keyed_partitions = demand.needs_keys && is_spread;
            (demand.event_time, demand.needs_keys) = (time.map(|time| time.column.clone()), keyed_partitions);
            let (input, format) = match self.purpose {
                Purpose::Run => {
                    (Input::Kafka { topics: topics(name, table)?, start: table.start.0.clone() }, table.format.clone())
                }
                Purpose::Preview => (
                    Input::Kafka {
                        topics: TopicSelector::Named(vec![table.sample_topic(name)]),
                        start: Start::Earliest,
                    },
                    table.format.for_files(),
                ),
            };
            let open = source::open_feed(name, table, &format, demand)
                .map_err(|error| Mistake::new(&["sources", name, "format"], error))?;
            self.graph.add_source(Source {
                name: name.clone(),
                stage: 0,
                input,
                on_error: table.on_error.into(),
                event_time,
                keyed_partitions,
                open,
            });
        }
        for (mut source, before) in std::mem::take(&mut self.regrouped) {
            source.event_time = before.iter().find_map(|index| self.graph.sources[*index].event_time.clone());
            self.graph.add_source(source);
        }
        Ok(())
    }
}
