//! The graph of jobs: who waits for whom, and why.
//!
//! The search for cycles, the choice of jobs, the order of stopping and the time that it may take all read this graph.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};

use crate::config::blocks::job::JobSpec;

/// A node is either a name (of jobs, or of another source of events) or a rank, which stands for all the jobs of one
/// `priority`. Nodes are numbered from 0, so they can index a list.
pub(crate) type NodeId = usize;

/// Why an edge's `from` starts after its `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// From a job to a key of its `dependsOn`.
    DependsOn,
    /// From a job to its `when.source`.
    Trigger,
    /// From a job to one of its `deploy.before`.
    Before,
    /// From a job to the next lower rank.
    LowerRank,
    /// From a rank to a job in it. Together with `LowerRank`, this orders jobs by priority with only two edges per job.
    InRank,
}

#[derive(Clone, Copy)]
pub(crate) struct JobEdge {
    /// The index of the job whose definition made this edge. Jobs of the same name share a node, but not their edges.
    pub job: usize,
    pub relation: Relation,
    pub from: NodeId,
    pub to: NodeId,
}

#[derive(Default)]
pub(crate) struct JobGraph<'a> {
    /// The name of each node, indexed by `NodeId`. A rank's name is empty.
    names: Vec<&'a str>,
    nodes: HashMap<&'a str, NodeId>,
    /// The node of each job, by its position.
    job_nodes: Vec<NodeId>,
    edges: Vec<JobEdge>,
    outranked: Vec<(usize, usize)>,
}

impl<'a> JobGraph<'a> {
    pub fn of(jobs: &[&'a JobSpec]) -> Self {
        let (mut graph, mut ranks) = (Self::default(), BTreeMap::<&[i64], NodeId>::new());
        for job in jobs.iter().filter(|job| !job.priority.is_empty()) {
            ranks.entry(&job.priority).or_insert_with(|| {
                graph.names.push("");
                graph.names.len() - 1
            });
        }
        for (job, spec) in jobs.iter().enumerate() {
            let own = graph.add(&spec.name);
            graph.job_nodes.push(own);
            let needs = spec.depends_on.iter().map(|needed| (Relation::DependsOn, &needed.source));
            let trigger = spec.trigger.topic().map(|topic| (Relation::Trigger, &topic.source));
            let before = spec.deploy.iter().flat_map(|deploy| &deploy.before).map(|name| (Relation::Before, name));
            for (relation, name) in needs.chain(trigger).chain(before) {
                let to = graph.add(name);
                graph.edges.push(JobEdge { job, relation, from: own, to });
            }
        }
        if !ranks.is_empty() {
            graph.add_ranks(jobs, &ranks);
        }
        graph
    }

    /// A job is ranked no lower than any job that it depends on, directly or not. So where `priority` and `dependsOn`
    /// disagree the dependency wins, and the order of stopping has no cycle.
    fn add_ranks(&mut self, jobs: &[&JobSpec], ranks: &BTreeMap<&[i64], NodeId>) {
        let mut dependants = vec![Vec::new(); self.node_count()];
        self.edges(Relation::DependsOn).for_each(|edge| dependants[edge.to].push(edge.job));
        let mut by_priority = Vec::from_iter((0..jobs.len()).filter(|job| !jobs[*job].priority.is_empty()));
        crate::system::sort::by_key(&mut by_priority, |job| &jobs[*job].priority);
        let (mut is_ranked, mut ranked) = (vec![false; jobs.len()], Vec::new());
        for &highest in by_priority.iter().rev() {
            let priority = &*jobs[highest].priority;
            let mut ahead = vec![highest];
            while let Some(job) = ahead.pop() {
                let own = self.job_nodes[job];
                ahead.append(&mut dependants[own]);
                if std::mem::replace(&mut is_ranked[job], true) || jobs[job].priority.is_empty() {
                    continue;
                }
                ranked.push((job, ranks[priority]));
                self.outranked.extend((*jobs[job].priority != *priority).then_some((job, highest)));
            }
        }
        // A rank may have lost all its jobs to higher ones, so each job is tied to the next rank that has any.
        let mut lower = None;
        for members in ranked.chunk_by(|(_, one), (_, other)| one == other).rev() {
            for &(job, rank) in members {
                let own = self.job_nodes[job];
                self.edges.push(JobEdge { job, relation: Relation::InRank, from: rank, to: own });
                self.edges.extend(lower.map(|to| JobEdge { job, relation: Relation::LowerRank, from: own, to }));
            }
            lower = Some(members[0].1);
        }
    }

    /// Each job whose `priority` is lower than that of a job on which it depends, with that job, by their positions.
    pub fn outranked(&self) -> &[(usize, usize)] {
        &self.outranked
    }

    fn add(&mut self, name: &'a str) -> NodeId {
        *self.nodes.entry(name).or_insert_with(|| {
            self.names.push(name);
            self.names.len() - 1
        })
    }

    pub fn node_count(&self) -> usize {
        self.names.len()
    }

    pub fn name(&self, node: NodeId) -> &'a str {
        self.names[node]
    }

    pub fn node_of(&self, job: usize) -> NodeId {
        self.job_nodes[job]
    }

    /// In the order of the jobs.
    pub fn edges(&self, relation: Relation) -> impl Iterator<Item = JobEdge> {
        self.edges.iter().copied().filter(move |edge| edge.relation == relation)
    }

    /// The edges whose `from` must have stopped before their `to` begins to.
    pub fn stop_order(&self) -> impl Iterator<Item = JobEdge> {
        let orders_stops = |edge: &JobEdge| match edge.relation {
            Relation::DependsOn | Relation::LowerRank | Relation::InRank => true,
            Relation::Trigger | Relation::Before => false,
        };
        self.edges.iter().copied().filter(orders_stops)
    }

    /// Numbers the jobs that the graph was made of, so that each comes after its `dependsOn`, and otherwise by rising
    /// `priority` and in their order.
    pub fn start_order(&self, jobs: &[&JobSpec]) -> Vec<usize> {
        let (mut dependants, mut unmet) = (vec![Vec::new(); self.node_count()], vec![0_usize; jobs.len()]);
        let is_job = HashSet::<NodeId>::from_iter(self.job_nodes.iter().copied());
        for edge in self.edges(Relation::DependsOn).filter(|edge| is_job.contains(&edge.to)) {
            dependants[edge.to].push(edge.job);
            unmet[edge.job] += 1;
        }
        let entry = |job: usize| Reverse((&*jobs[job].priority, job));
        let mut ready = BinaryHeap::from_iter((0..jobs.len()).filter(|job| unmet[*job] == 0).map(entry));
        let mut order = vec![0; jobs.len()];
        for number in 0.. {
            let Some(Reverse((_, job))) = ready.pop() else { break };
            order[job] = number;
            for dependant in std::mem::take(&mut dependants[self.job_nodes[job]]) {
                unmet[dependant] -= 1;
                ready.extend((unmet[dependant] == 0).then(|| entry(dependant)));
            }
        }
        order
    }

    /// For each node, whether it is `start` or is reachable from it through `dependsOn`, `when` and `deploy.before`.
    pub fn needed_by(&self, start: &str) -> Vec<bool> {
        let mut targets = vec![Vec::new(); self.node_count()];
        for relation in [Relation::DependsOn, Relation::Trigger, Relation::Before] {
            self.edges(relation).for_each(|edge| targets[edge.from].push(edge.to));
        }
        let (mut is_reached, mut ahead) =
            (vec![false; self.node_count()], Vec::from_iter(self.nodes.get(start).copied()));
        while let Some(node) = ahead.pop() {
            is_reached[node] = true;
            ahead.append(&mut targets[node]);
        }
        is_reached
    }
}
