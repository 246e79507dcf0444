//! Tracks which of a job's dependencies are met. An update does not scan the other dependencies.

use std::collections::BTreeSet;

use crate::config::blocks::trigger::{Condition, Dependency};
use crate::vocabulary::event::{EventKind, Name};
use crate::vocabulary::status::{Ending, Grade, JobStatus, Outlook};

/// Positions are indexes into the job's `depends_on`, which is sorted by name.
pub(super) struct Dependencies {
    tracked: Vec<Tracked>,
    unmet: usize,
    /// The unmet dependencies whose source has ended, as (source succeeded, position), so failed sources sort first.
    hopeless: BTreeSet<(bool, usize)>,
}

/// What the latest status of its source means for one dependency.
#[derive(Clone, Copy)]
pub(super) struct Tracked {
    pub state: DependencyState,
    pub renewal: Renewal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DependencyState {
    Met,
    Awaited,
    Hopeless(Ending),
}

/// Whether a dependency is being run again, which a rollout or a restart waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Renewal {
    /// The dependency is met, was met earlier in its source's current run, or its source `rests`.
    None,
    Ahead,
    /// As `Ahead`, during a run whose success would meet the dependency.
    Running,
    /// The source has failed, ended or been stopped by hand, without meeting the dependency.
    Failed,
}

impl Renewal {
    fn of(condition: Condition, state: DependencyState, status: &JobStatus) -> Self {
        match (state, condition) {
            (_, Condition::ExitSuccess) if status.running && status.outlook == Outlook::MayRun => {
                if status.has_command { Self::Running } else { Self::Ahead }
            }
            (DependencyState::Met, _) => Self::None,
            (DependencyState::Hopeless(_), _) => Self::Failed,
            // A failed task that is still stopping has no ending yet, by which a restart could be refused.
            (_, Condition::ExitSuccess) if status.holds(EventKind::Failed) && !status.holds(EventKind::Stopped) => {
                Self::Running
            }
            _ if status.outlook != Outlook::MayRun || status.holds(EventKind::Failed) => Self::Failed,
            _ if status.rests && status.holds(EventKind::ExitFailed) => Self::Failed,
            _ if status.rests => Self::None,
            (_, Condition::Healthy) if status.was_healthy => Self::None,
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
}

impl Tracked {
    fn is_unmet(self) -> bool {
        self.state != DependencyState::Met
    }

    fn ending(self) -> Option<Ending> {
        if let DependencyState::Hopeless(ending) = self.state { Some(ending) } else { None }
    }
}

impl Dependencies {
    pub fn new(dependencies: &[Dependency]) -> Self {
        let unknown = Tracked { state: DependencyState::Awaited, renewal: Renewal::Ahead };
        Self { tracked: vec![unknown; dependencies.len()], unmet: dependencies.len(), hopeless: BTreeSet::new() }
    }

    pub fn note(&mut self, dependencies: &[Dependency], source: &Name, status: &JobStatus) {
        let Ok(position) = dependencies.binary_search_by_key(&source, |dependency| &dependency.source) else { return };
        let state = DependencyState::of(dependencies[position].condition, status);
        let renewal = Renewal::of(dependencies[position].condition, state, status);
        let tracked = Tracked { state, renewal };
        let before = std::mem::replace(&mut self.tracked[position], tracked);
        let rank = |tracked: Tracked| tracked.ending().map(|ending| (ending.grade == Grade::Success, position));
        if let Some(rank) = rank(before) {
            self.hopeless.remove(&rank);
        }
        self.hopeless.extend(rank(tracked));
        self.unmet = self.unmet + usize::from(tracked.is_unmet()) - usize::from(before.is_unmet());
    }

    pub fn are_met(&self) -> bool {
        self.unmet == 0
    }

    pub fn unmet<'a>(&self, dependencies: &'a [Dependency]) -> impl Iterator<Item = &'a Dependency> {
        self.all(dependencies).filter(|(_, tracked)| tracked.is_unmet()).map(|(dependency, _)| dependency)
    }

    pub fn all<'a>(&self, dependencies: &'a [Dependency]) -> impl Iterator<Item = (&'a Dependency, Tracked)> {
        dependencies.iter().zip(self.tracked.iter().copied())
    }

    /// A dependency that can no longer be met, and how its source ended. One whose source failed is preferred.
    pub fn hopeless<'a>(&self, dependencies: &'a [Dependency]) -> Option<(&'a Dependency, Ending)> {
        let (_, position) = *self.hopeless.first()?;
        Some((&dependencies[position], self.tracked[position].ending()?))
    }
}
