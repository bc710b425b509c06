//! A job while it is being described.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::engine::{self, Graph, Plan, SinkId, StateId};
use crate::settings::Settings;
use crate::sink::{Sink, SinkKind};
use crate::state::StateSpec;
use crate::{Error, Result};

/// What the library knows of a source beside the engine's [`engine::Source`].
#[derive(Default)]
pub(super) struct SourceNotes {
    /// Read by the source's feeds, which exist before it is known whether lanes rely on keys.
    pub needs_keys: Arc<AtomicBool>,
    /// Whether its stream was cloned before it had an event time.
    pub forked_untimed: bool,
}

pub(crate) struct Draft {
    pub settings: Settings,
    /// Set when the job is built, for inputs that connect by themselves.
    pub final_settings: Arc<OnceLock<Settings>>,
    pub graph: Graph,
    pub(super) sources: Vec<SourceNotes>,
    mistakes: Vec<String>,
}

/// Shared by a job and its streams.
#[derive(Clone)]
pub(crate) struct Builder(Arc<Mutex<Option<Draft>>>);

impl Builder {
    pub fn new(settings: Settings) -> Self {
        let draft = Draft {
            settings,
            final_settings: Arc::default(),
            graph: Graph::default(),
            sources: Vec::new(),
            mistakes: Vec::new(),
        };
        Self(Arc::new(Mutex::new(Some(draft))))
    }

    pub fn edit<R>(&self, edit: impl FnOnce(&mut Draft) -> R) -> R {
        edit(self.0.lock().as_mut().expect("a stream cannot be changed after its job has started"))
    }

    pub fn mistake(&self, problem: impl Into<String>) {
        self.edit(|draft| draft.mistakes.push(problem.into()));
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn finish(self) -> Result<Plan> {
        self.0.lock().take().expect("only the job finishes its builder").finish()
    }
}

impl Draft {
    pub(super) fn add_source(&mut self, mut source: engine::Source, notes: SourceNotes) -> usize {
        source.name = unused(source.name, |name| self.graph.sources.iter().any(|other| other.name == name));
        self.sources.push(notes);
        self.graph.add_source(source)
    }

    pub(super) fn add_sink(&mut self, name: impl Into<String>, kind: SinkKind) -> SinkId {
        let name = unused(name.into(), |name| self.graph.sinks.iter().any(|other| other.name == name));
        self.graph.add_sink(Sink::new(name, kind))
    }

    pub(super) fn add_state(&mut self, stage: usize, spec: StateSpec) -> StateId {
        let name = &spec.name;
        if name.is_empty() || name.contains('\0') {
            self.mistakes.push(format!("{name:?} cannot name a state; use some text without NUL"));
        } else if self.graph.states.iter().any(|(_, other)| other.name == *name) {
            self.mistakes.push(format!("two steps keep their state under the name {name:?}; give each its own"));
        }
        self.graph.add_state(stage, spec)
    }

    fn finish(mut self) -> Result<Plan> {
        for (source, notes) in self.graph.sources.iter_mut().zip(&self.sources) {
            source.keyed_partitions &= self.graph.stages[source.stage].single_lane.is_none();
            notes.needs_keys.store(source.keyed_partitions, Ordering::Relaxed);
            // A late record that had reached the other branch would count twice there when it is retried.
            if notes.forked_untimed && source.event_time.is_some() && source.stage == 0 {
                let name = &source.name;
                self.mistakes.push(format!("the stream of {name} is cloned before its event_time; clone it after"));
            }
        }
        if self.graph.sources.is_empty() {
            self.mistakes.push("the job has no input; add one, such as job.kafka(..).json()".into());
        } else if self.graph.sinks.is_empty() {
            self.mistakes.push("the job has no output; end a stream with one, such as to_postgres or print".into());
        }
        if let Err(error) = self.settings.check() {
            self.mistakes.push(error.to_string());
        }
        self.final_settings.get_or_init(|| self.settings.clone());
        match self.mistakes.is_empty() {
            true => Ok(Plan { settings: self.settings, graph: self.graph }),
            false => Err(Error::config(self.mistakes.join("\n"))),
        }
    }
}

/// `name`, or else the first of `name-2`, `name-3`, ... that is free.
fn unused(name: String, is_taken: impl Fn(&str) -> bool) -> String {
    let mut candidate = name.clone();
    for number in 2.. {
        if !is_taken(&candidate) {
            break;
        }
        candidate = format!("{name}-{number}");
    }
    candidate
}
