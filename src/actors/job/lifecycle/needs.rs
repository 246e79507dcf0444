//! How far a job's dependencies are. News of one costs the same however many there are.

use std::collections::BTreeSet;

use super::SourceEnd;
use crate::config::trigger::{Condition, Dependency};
use crate::event::{Event, EventKind, Name};

/// Every position is one in the job's `depends_on`, which is sorted by name.
#[derive(Default)]
pub(super) struct Needs {
    states: Vec<Need>,
    unmet: usize,
    /// Those that are unmet although their source has ended. The ones whose source failed come first.
    hopeless: BTreeSet<(bool, usize)>,
}

#[derive(Clone, Default)]
struct Need {
    met: bool,
    end: Option<SourceEnd>,
}

impl Needs {
    pub fn new(dependencies: &[Dependency]) -> Self {
        let unmet = dependencies.len();
        Self { states: vec![Need::default(); unmet], unmet, hopeless: BTreeSet::new() }
    }

    pub fn note_event(&mut self, dependencies: &[Dependency], event: &Event) {
        self.update(dependencies, &event.source, |need, condition| {
            need.end = None;
            need.met |= matches!(
                (condition, event.kind),
                (Condition::Started | Condition::Attempted, EventKind::Started)
                    | (Condition::Attempted, EventKind::Error)
                    | (Condition::ExitSuccess, EventKind::ExitSuccess)
            );
        });
    }

    /// Unlike the other conditions, health must hold at the moment of the start.
    pub fn note_health(&mut self, dependencies: &[Dependency], source: &Name, healthy: bool) {
        self.update(dependencies, source, |need, condition| {
            if condition == Condition::Healthy {
                need.met = healthy;
            }
        });
    }

    pub fn note_end(&mut self, dependencies: &[Dependency], end: &SourceEnd) {
        self.update(dependencies, &end.source, |need, _| need.end = Some(end.clone()));
    }

    fn update(&mut self, dependencies: &[Dependency], source: &Name, change: impl FnOnce(&mut Need, Condition)) {
        let Ok(position) = dependencies.binary_search_by_key(&source, |dependency| &dependency.source) else { return };
        let Some(need) = self.states.get_mut(position) else { return };
        let rank = |need: &Need| need.end.as_ref().filter(|_| !need.met).map(|end| (!end.failed, position));
        if let Some(rank) = rank(need) {
            self.hopeless.remove(&rank);
        }
        self.unmet -= usize::from(!need.met);
        change(need, dependencies[position].condition);
        self.unmet += usize::from(!need.met);
        self.hopeless.extend(rank(need));
    }

    pub fn are_met(&self) -> bool {
        self.unmet == 0
    }

    pub fn unmet<'a>(&self, dependencies: &'a [Dependency]) -> impl Iterator<Item = &'a Dependency> {
        dependencies.iter().zip(&self.states).filter(|(_, need)| !need.met).map(|(dependency, _)| dependency)
    }

    /// The gravest dependency that can no longer be met, and how its source ended.
    pub fn hopeless(&self, dependencies: &[Dependency]) -> Option<(Condition, &SourceEnd)> {
        let (_, position) = *self.hopeless.first()?;
        Some((dependencies[position].condition, self.states[position].end.as_ref()?))
    }
}
