//! A snapshot of what the supervisor runs, for those who look jobs up by name.

use std::collections::HashMap;
use std::sync::Arc;

use actix::Addr;

use super::job::JobAddress;
use super::watch::Watch;
use crate::config::Config;
use crate::config::blocks::job::JobSpec;
use crate::rules::job::JobKey;
use crate::system::process::Signal;
use crate::system::text::suggestion;
use crate::vocabulary::event::Name;

#[derive(Clone)]
pub(crate) struct JobHandle {
    pub key: JobKey,
    /// As the file defines it. Scaling by hand does not show here.
    pub spec: Arc<JobSpec>,
    pub address: JobAddress,
}

pub(crate) struct Directory {
    pub config: Arc<Config>,
    /// In the order of the file.
    pub jobs: Vec<JobHandle>,
    pub(super) watches: Vec<(String, Addr<Watch>)>,
    /// For each name, the indices into `jobs` of the jobs with that name, in the order of their ordinals.
    positions: HashMap<Name, Vec<usize>>,
    /// The indices into `jobs` of the jobs with `forwardSignals`, so that a signal need not visit the other jobs.
    forwarding: Vec<usize>,
}

impl Directory {
    pub(super) fn new(config: Arc<Config>, jobs: Vec<JobHandle>, watches: Vec<(String, Addr<Watch>)>) -> Self {
        let mut positions = HashMap::<Name, Vec<usize>>::with_capacity(jobs.len());
        for (position, job) in jobs.iter().enumerate() {
            positions.entry(job.spec.name.clone()).or_default().push(position);
        }
        let forwarding = (0..jobs.len()).filter(|position| !jobs[*position].spec.forward_signals.is_empty()).collect();
        Self { config, jobs, watches, positions, forwarding }
    }

    pub fn named(&self, name: &str) -> impl DoubleEndedIterator<Item = &JobHandle> + use<'_> {
        self.positions.get(name).into_iter().flatten().map(|position| &self.jobs[*position])
    }

    pub(super) fn listening_for(&self, signal: Signal) -> impl Iterator<Item = &JobHandle> {
        let jobs = self.forwarding.iter().map(|position| &self.jobs[*position]);
        jobs.filter(move |job| job.spec.forward_signals.contains(&signal))
    }

    /// The job whose command is the one after `--`.
    pub(super) fn wrapped(&self) -> Option<&JobHandle> {
        self.named(crate::config::APP).find(|job| job.spec.is_wrapped)
    }

    pub fn has_job(&self, name: &str) -> bool {
        self.positions.contains_key(name)
    }

    pub fn no_such_job(&self, typed: &str) -> String {
        format!("no job is named `{typed}`{}", suggestion(typed, self.jobs.iter().map(|job| &*job.spec.name)))
    }
}
