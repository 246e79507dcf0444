//! The record that the observer keeps of each job.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::blocks::job::JobSpec;
use crate::rules::job::{InstanceId, RolloutFailure};
use crate::rules::supervision::Scope;
use crate::system::process::Exit;
use crate::vocabulary::event::{Event, EventKind};

/// What one job has been seen to do. Times are in milliseconds.
#[derive(Clone, Default)]
pub(super) struct Observations {
    pub spawns: Vec<u128>,
    pub signals: Vec<(u128, i32)>,
    pub events: Vec<(u128, EventKind)>,
    pub rollouts: Vec<Result<(), RolloutFailure>>,
    pub refusals: usize,
    /// The last stop or start command that the job accepted was a stop.
    pub is_stopped_by_hand: bool,
    /// The job has emitted `stopping`, and not yet `stopped`.
    pub is_stopping: bool,
    pub is_hurried: bool,
    pub has_had_maintenance: bool,
    /// Another job's deploy has asked for a run, which starts this job even if it was stopped by hand.
    pub may_be_rerun: bool,
    /// The definition that the job had when its rollout began.
    pub before_rollout: Option<Arc<JobSpec>>,
    /// The job has received its trigger, and has not yet run for it.
    pub owes_run: bool,
    /// The events for which this job, or a job that it replaces, has finished a run.
    pub answered: Vec<Arc<Event>>,
    /// The latest exit of each instance.
    pub exits: BTreeMap<InstanceId, Exit>,
}

impl Observations {
    pub fn times_of(&self, kind: EventKind) -> Vec<u128> {
        self.events.iter().filter(|(_, emitted)| *emitted == kind).map(|(time, _)| *time).collect()
    }

    pub fn for_successor(self, scope: Scope, has_same_trigger: bool) -> Self {
        let answered = if has_same_trigger { self.answered } else { Vec::new() };
        Self { is_stopped_by_hand: self.is_stopped_by_hand && scope == Scope::Changes, answered, ..Self::default() }
    }
}
