//! Closes jobs so that each stops after all its dependents, including indirect ones through a job that keeps running.

use std::collections::HashMap;

use super::roster::Roster;
use super::{Supervision, SupervisionEffect, SupervisionInput};
use crate::config::{JobGraph, NodeId, Relation};
use crate::rules::job::{Close, Closing, Input, JobKey, JobMessage, Wait};
use crate::vocabulary::tokens::{Activity, Hold, serial};

pub(super) struct StopOrder {
    /// A serial number, so that `Stopped` inputs from an earlier `StopOrder` are ignored.
    number: u64,
    activity: Activity,
    /// The jobs that have dependencies or dependents. A job is removed once it and its dependents have stopped.
    jobs: HashMap<JobKey, OrderedJob>,
    /// Indexed by `NodeId`.
    nodes: Vec<NeededNode>,
}

#[derive(Default)]
struct OrderedJob {
    /// The job's nodes in the `JobGraph`: that of its name, and that of its `priority` if it has one.
    nodes: Vec<NodeId>,
    /// The nodes whose jobs stop after this job.
    needs: Vec<NodeId>,
    leaves: bool,
    has_stopped: bool,
}

#[derive(Clone, Default)]
struct NeededNode {
    /// How many of the jobs that need this node are still in `StopOrder::jobs`.
    dependents: usize,
    /// The jobs that belong to this node.
    keys: Vec<JobKey>,
}

impl StopOrder {
    fn new(roster: &Roster, leaves: impl Fn(JobKey) -> bool, activity: &Activity) -> Self {
        let graph = JobGraph::of(&Vec::from_iter(roster.iter().map(|job| &**job.spec())));
        let mut nodes = vec![NeededNode::default(); graph.node_count()];
        let mut all: Vec<OrderedJob> = (roster.iter().enumerate())
            .map(|(at, job)| OrderedJob {
                nodes: vec![graph.node_of(at)],
                leaves: leaves(job.key),
                ..Default::default()
            })
            .collect();
        for edge in graph.stop_order() {
            if edge.relation == Relation::InRank {
                all[edge.job].nodes.push(edge.from);
            } else {
                all[edge.job].needs.push(edge.to);
                nodes[edge.to].dependents += 1;
            }
        }
        let mut jobs = HashMap::new();
        for (mut job, record) in all.into_iter().zip(roster.iter()) {
            job.nodes.retain(|node| nodes[*node].dependents > 0);
            job.nodes.iter().for_each(|node| nodes[*node].keys.push(record.key));
            if !job.nodes.is_empty() || !job.needs.is_empty() {
                jobs.insert(record.key, job);
            }
        }
        let mut order = Self { number: serial(), activity: activity.clone(), jobs, nodes };
        order.advance(order.jobs.keys().copied().collect());
        order
    }

    fn awaits_dependents(&self, job: &OrderedJob) -> bool {
        job.nodes.iter().any(|node| self.nodes[*node].dependents > 0)
    }

    /// Removes each candidate that is done from `jobs`, and then tries the jobs that it needed in the same way. Returns
    /// the leaving jobs that no longer wait for a dependent, and so may stop.
    fn advance(&mut self, mut candidates: Vec<JobKey>) -> Vec<JobKey> {
        let mut released = Vec::new();
        while let Some(key) = candidates.pop() {
            let is_done = |job: &OrderedJob| (job.has_stopped || !job.leaves) && !self.awaits_dependents(job);
            if !self.jobs.get(&key).is_some_and(is_done) {
                continue;
            }
            for node in self.jobs.remove(&key).into_iter().flat_map(|job| job.needs) {
                let needed = &mut self.nodes[node];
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
        let order = StopOrder::new(&self.roster, &leaves, activity);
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
