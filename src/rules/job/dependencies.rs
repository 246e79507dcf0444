//! Tracks which of a job's dependencies are met. An update does not scan the other dependencies.

use std::collections::BTreeSet;

use crate::config::blocks::trigger::{Condition, Dependency};
use crate::vocabulary::event::Name;
use crate::vocabulary::status::{Ending, Grade, JobStatus, Outlook};

/// Positions are indexes into the job's `depends_on`, which is sorted by name.
pub(super) struct Dependencies {
    states: Vec<(DependencyState, Renewal)>,
    unmet: usize,
    /// The unmet dependencies whose source has ended, as (source succeeded, position), so failed sources sort first.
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
    /// The dependency is met, or was met earlier in its source's current run.
    None,
    Ahead,
    /// The source is running, and only has to become healthy.
    Booting,
    /// The source has ended, or was stopped by hand, without meeting the dependency.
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

/// The source's ending, if it blocks the jobs that wait for the source. An ending caused by a shutdown does not count,
/// because the shutdown closes those jobs anyway.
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

    /// A dependency that can no longer be met, and how its source ended. One whose source failed is preferred.
    pub fn hopeless<'a>(&self, dependencies: &'a [Dependency]) -> Option<(&'a Dependency, Ending)> {
        let (_, position) = *self.hopeless.first()?;
        Some((&dependencies[position], self.states[position].0.ending()?))
    }
}
