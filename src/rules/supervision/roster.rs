//! The jobs of the current configuration, each with the latest `Summary` that it has reported.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use crate::config::blocks::job::JobSpec;
use crate::rules::job::{JobKey, Summary};
use crate::vocabulary::status::Outlook;
use crate::vocabulary::tokens::serial;

#[derive(Clone)]
pub(super) struct JobRecord {
    pub key: JobKey,
    pub summary: Summary,
    /// When this job, or a job that it replaces, last finished a run for its trigger.
    pub answered_at: Option<Instant>,
}

impl JobRecord {
    pub fn new(definition: Arc<JobSpec>, predecessor: Option<&Self>) -> Self {
        let same_trigger = predecessor.filter(|job| job.spec().trigger == definition.trigger);
        Self {
            key: JobKey(serial()),
            answered_at: same_trigger.and_then(|job| job.answered_at),
            summary: Summary { outlook: Outlook::MayRun, definition, incoming: None, is_unprepared: false },
        }
    }

    pub fn spec(&self) -> &Arc<JobSpec> {
        &self.summary.definition
    }

    pub fn update(&mut self, summary: Summary) {
        let has_run = summary.outlook.ending().filter(|ending| ending.code.is_some());
        self.answered_at = has_run.map(|ending| ending.at).or(self.answered_at);
        self.summary = summary;
    }
}

/// The jobs, in the order of the configuration file.
#[derive(Default)]
pub(super) struct Roster {
    jobs: Vec<JobRecord>,
    positions: HashMap<JobKey, usize>,
}

impl Roster {
    pub fn new(jobs: Vec<JobRecord>) -> Self {
        Self { positions: jobs.iter().enumerate().map(|(position, job)| (job.key, position)).collect(), jobs }
    }

    pub fn iter(&self) -> std::slice::Iter<'_, JobRecord> {
        self.jobs.iter()
    }

    pub fn get_mut(&mut self, key: JobKey) -> Option<&mut JobRecord> {
        self.jobs.get_mut(*self.positions.get(&key)?)
    }

    /// The jobs keyed by name and ordinal, which is how a job is matched with its definition in the next configuration.
    pub fn by_identity(&self) -> HashMap<(&str, u32), &JobRecord> {
        self.iter().map(|job| ((&*job.spec().name, job.spec().ordinal), job)).collect()
    }
}
