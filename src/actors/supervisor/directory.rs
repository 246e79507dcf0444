//! A snapshot of what the supervisor runs, for those who look jobs up by name.

use std::collections::HashMap;
use std::sync::Arc;

use actix::Addr;

use crate::actors::job::Job;
use crate::actors::watch::Watch;
use crate::config::Config;
use crate::config::job::JobSpec;
use crate::event::Name;
use crate::text::suggestion;

#[derive(Clone)]
pub(crate) struct JobHandle {
    pub key: u64,
    /// As the file defines it. Scaling by hand does not show here.
    pub spec: Arc<JobSpec>,
    pub address: Addr<Job>,
}

pub(crate) struct Directory {
    pub config: Arc<Config>,
    /// In the order of the file.
    pub jobs: Vec<JobHandle>,
    pub(in crate::actors) watches: Vec<(String, Addr<Watch>)>,
    /// By name and ordinal.
    positions: HashMap<(Name, u32), usize>,
}

impl Directory {
    pub(super) fn new(config: Arc<Config>, jobs: Vec<JobHandle>, watches: Vec<(String, Addr<Watch>)>) -> Self {
        let positions = jobs
            .iter()
            .enumerate()
            .map(|(position, job)| ((job.spec.name.clone(), job.spec.ordinal), position))
            .collect();
        Self { config, jobs, watches, positions }
    }

    pub fn find(&self, name: &Name, ordinal: u32) -> Option<&JobHandle> {
        self.jobs.get(*self.positions.get(&(name.clone(), ordinal))?)
    }

    pub fn named(&self, name: &str) -> impl Iterator<Item = &JobHandle> + use<'_> {
        let name = Name::from(name);
        (0..).map_while(move |ordinal| self.find(&name, ordinal))
    }

    pub fn no_such_job(&self, typed: &str) -> String {
        format!("no job is named `{typed}`{}", suggestion(typed, self.jobs.iter().map(|job| &*job.spec.name)))
    }
}
