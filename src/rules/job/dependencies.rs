//! How far a job's dependencies are. News of one costs the same however many there are.

use std::collections::BTreeSet;

use crate::config::blocks::trigger::{Condition, Dependency};
use crate::vocabulary::event::Name;
use crate::vocabulary::status::{Ending, Grade, JobStatus, Outlook};

/// Every position is one in the job's `depends_on`, which is sorted by name.
pub(super) struct Dependencies {
    states: Vec<(DependencyState, Renewal)>,
    unmet: usize,
    /// Those that are unmet although their source has ended. The ones whose source failed come first.
    hopeless: BTreeSet<(bool, usize)>,
}

/// What the latest status of its source means for one dependency.
#[derive(Clone, Copy)]
enum DependencyState {
    Met,
    Awaited,
    Hopeless(Ending),
}

/// Whether a dependency is being run again, which a rollout waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Renewal {
    /// It is met, or has been in the run that is under way.
    None,
    Ahead,
    /// It runs, and only its health is missing.
    Booting,
    /// It has ended, or was stopped by hand, without being met.
    Failed,
}

impl Renewal {
    fn of(condition: Condition, state: DependencyState, status: &JobStatus) -> Self {
        match (state, condition) {
            (DependencyState::Met, Condition::ExitSuccess) if status.running => Self::Ahead,
            (DependencyState::Met, _) => Self::None,
            (DependencyState::Hopeless(_), _) => Self::Failed,
            _ if status.outlook != Outlook::MayRun => Self::Failed,
            (_, Condition::Healthy) if status.was_healthy => Self::None,
            (_, Condition::Healthy) if status.running => Self::Booting,
            _ => Self::Ahead,
        }
    }
}

/// How a source has ended, if that keeps those who wait for it from running. A shutdown does so by itself.
pub(super) fn final_ending(status: &JobStatus) -> Option<Ending> {
    status.outlook.ending().filter(|ending| !ending.was_closed)
}

impl DependencyState {
    fn of(condition: Condition, status: &JobStatus) -> Self {
        let is_met = match condition {
            Condition::Started => status.started,
            Condition::Attempted => status.attempted,
            Condition::Healthy => status.is_healthy(),
            Condition::ExitSuccess => status.succeeded,
        };
        if is_met { Self::Met } else { final_ending(status).map_or(Self::Awaited, Self::Hopeless) }
    }

    fn ending(self) -> Option<Ending> {
        if let Self::Hopeless(ending) = self { Some(ending) } else { None }
    }

    fn is_unmet(self) -> bool {
        !matches!(self, Self::Met)
    }
}

impl Dependencies {
    pub fn new(dependencies: &[Dependency]) -> Self {
        let unmet = dependencies.len();
        Self { states: vec![(DependencyState::Awaited, Renewal::Ahead); unmet], unmet, hopeless: BTreeSet::new() }
    }

    pub fn note(&mut self, dependencies: &[Dependency], source: &Name, status: &JobStatus) {
        let Ok(position) = dependencies.binary_search_by_key(&source, |dependency| &dependency.source) else { return };
        let state = DependencyState::of(dependencies[position].condition, status);
        let renewal = Renewal::of(dependencies[position].condition, state, status);
        let (before, _) = std::mem::replace(&mut self.states[position], (state, renewal));
        let rank = |state: DependencyState| state.ending().map(|ending| (ending.grade == Grade::Success, position));
        if let Some(rank) = rank(before) {
            self.hopeless.remove(&rank);
        }
        self.hopeless.extend(rank(state));
        self.unmet = self.unmet + usize::from(state.is_unmet()) - usize::from(before.is_unmet());
    }

    pub fn are_met(&self) -> bool {
        self.unmet == 0
    }

    pub fn unmet<'a>(&self, dependencies: &'a [Dependency]) -> impl Iterator<Item = &'a Dependency> {
        dependencies
            .iter()
            .zip(&self.states)
            .filter(|(_, (state, _))| state.is_unmet())
            .map(|(dependency, _)| dependency)
    }

    pub fn renewals(&self) -> impl Iterator<Item = Renewal> {
        self.states.iter().map(|(_, renewal)| *renewal)
    }

    /// The gravest dependency that can no longer be met, and how its source ended.
    pub fn hopeless<'a>(&self, dependencies: &'a [Dependency]) -> Option<(&'a Dependency, Ending)> {
        let (_, position) = *self.hopeless.first()?;
        Some((&dependencies[position], self.states[position].0.ending()?))
    }
}
