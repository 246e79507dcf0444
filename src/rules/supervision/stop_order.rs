//! Closes jobs so that each stops after all that depend on it, also by way of a job that stays.

use std::collections::HashMap;

use super::ranks::Ranks;
use super::{Supervision, SupervisionEffect, SupervisionInput};
use crate::config::blocks::job::JobSpec;
use crate::rules::job::{Close, Closing, Input, JobKey, JobMessage, Wait};
use crate::vocabulary::event::Name;
use crate::vocabulary::tokens::{Activity, Hold, serial};

pub(super) struct StopOrder {
    /// Tells this closing from one that it has overtaken.
    number: u64,
    activity: Activity,
    /// The jobs that have dependencies or dependents, until they and their dependents have stopped.
    jobs: HashMap<JobKey, OrderedJob>,
    names: HashMap<Name, NeededName>,
}

struct OrderedJob {
    /// Its own, and that of its rank.
    names: Vec<Name>,
    needs: Vec<Name>,
    leaves: bool,
    has_stopped: bool,
}

#[derive(Default)]
struct NeededName {
    /// The jobs that depend on this name and are still in `jobs`.
    dependents: usize,
    /// The jobs of this name.
    keys: Vec<JobKey>,
}

impl StopOrder {
    fn awaits_dependents(&self, job: &OrderedJob) -> bool {
        job.names.iter().any(|name| self.names.get(name).is_some_and(|name| name.dependents > 0))
    }

    /// Strikes these jobs out where they are done, and so on down. Gives the leaving jobs that may now stop.
    fn advance(&mut self, mut candidates: Vec<JobKey>) -> Vec<JobKey> {
        let mut released = Vec::new();
        while let Some(key) = candidates.pop() {
            let is_done = |job: &OrderedJob| (job.has_stopped || !job.leaves) && !self.awaits_dependents(job);
            if !self.jobs.get(&key).is_some_and(is_done) {
                continue;
            }
            for name in self.jobs.remove(&key).into_iter().flat_map(|job| job.needs) {
                let Some(needed) = self.names.get_mut(&name) else { continue };
                needed.dependents -= 1;
                if needed.dependents == 0 {
                    let keys = needed.keys.clone();
                    released.extend(keys.iter().filter(|key| {
                        self.jobs.get(key).is_some_and(|job| job.leaves && !self.awaits_dependents(job))
                    }));
                    candidates.extend(keys);
                }
            }
        }
        released
    }
}

impl Supervision {
    /// Tells the jobs that leave to stop for good. Their work counts toward `activity`.
    pub(super) fn close(&mut self, leaves: impl Fn(JobKey) -> bool, closing: Closing, activity: &Activity) {
        let mut order =
            StopOrder { number: serial(), activity: activity.clone(), jobs: HashMap::new(), names: HashMap::new() };
        let ranks = Ranks::of(self.roster.iter().map(|job| &**job.spec()));
        let needs_of = |spec: &JobSpec| -> Vec<Name> {
            spec.depends_on.iter().map(|needed| &needed.source).chain(ranks.below(spec)).cloned().collect()
        };
        for needed in self.roster.iter().flat_map(|job| needs_of(job.spec())) {
            order.names.entry(needed).or_default().dependents += 1;
        }
        for job in self.roster.iter() {
            let (mut names, needs) = (
                Vec::from_iter([&job.spec().name].into_iter().chain(ranks.own(job.spec())).cloned()),
                needs_of(job.spec()),
            );
            names.retain(|name| order.names.get_mut(name).map(|needed| needed.keys.push(job.key)).is_some());
            if !names.is_empty() || !needs.is_empty() {
                order.jobs.insert(job.key, OrderedJob { names, needs, leaves: leaves(job.key), has_stopped: false });
            }
        }
        order.advance(order.jobs.keys().copied().collect());

        for job in self.roster.iter().filter(|job| leaves(job.key)) {
            let (post, key, number) = (self.post.clone(), job.key, order.number);
            let ordered = order.jobs.get(&key);
            let has_dependencies = ordered.is_some_and(|job| !job.needs.is_empty());
            let close = Close {
                closing: Closing {
                    after_dependents: ordered.is_some_and(|job| order.awaits_dependents(job)),
                    ..closing
                },
                activity: activity.clone(),
                busy: activity.busy(),
                until_stopped: has_dependencies
                    .then(|| Hold::new(move || post(SupervisionInput::Stopped(key, number)))),
            };
            self.effects.push(SupervisionEffect::Job(key, JobMessage::Close(close.into())));
        }
        self.stop_order = Some(order);
    }

    pub(super) fn note_stopped(&mut self, key: JobKey, closing: u64) {
        let Some(order) = self.stop_order.as_mut().filter(|order| order.number == closing) else { return };
        order.jobs.entry(key).and_modify(|job| job.has_stopped = true);
        for key in order.advance(vec![key]) {
            let release = JobMessage::Input(Input::Released(Wait::Dependents), Some(order.activity.busy()));
            self.effects.push(SupervisionEffect::Job(key, release));
        }
    }
}
