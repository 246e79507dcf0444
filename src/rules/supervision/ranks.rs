//! The order that `priority` gives to stops, put as dependencies on ranks.

use std::collections::BTreeMap;

use crate::config::blocks::job::JobSpec;
use crate::vocabulary::event::Name;

/// Each priority in use, with a name that no job can have.
pub(super) struct Ranks(BTreeMap<Box<[i64]>, Name>);

impl Ranks {
    pub fn of<'a>(jobs: impl Iterator<Item = &'a JobSpec>) -> Self {
        let priorities = jobs.map(|job| &*job.priority).filter(|priority| !priority.is_empty());
        Self(priorities.map(|priority| (priority.into(), format!("\0{priority:?}").into())).collect())
    }

    pub fn own(&self, job: &JobSpec) -> Option<&Name> {
        self.0.get(&*job.priority)
    }

    /// The rank whose jobs stop after this one.
    pub fn below(&self, job: &JobSpec) -> Option<&Name> {
        self.0.range(..job.priority.clone()).next_back().map(|(_, name)| name)
    }
}
