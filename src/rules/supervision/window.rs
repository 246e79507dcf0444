//! How long a set of jobs may take to stop.

use std::sync::Arc;
use std::time::Duration;

use super::wiring::wirings;
use crate::config::blocks::job::JobSpec;
use crate::config::{JobGraph, NodeId, Relation};
use crate::rules::job::StopStages;
use crate::vocabulary::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    /// The stages of each job, added up along the longest chain of jobs that stop one after another.
    pub jobs: Duration,
    /// `jobs` plus the time for hooks that run during or after the stops. At least `stopTimeout`, which extensions get.
    pub whole: Duration,
}

impl Window {
    /// `jobs` gives every job of the current configuration, each with whether it is to stop.
    pub fn of(jobs: impl Iterator<Item = (Arc<JobSpec>, bool)>, stop_timeout: Duration, is_shutdown: bool) -> Self {
        let (all, leaves): (Vec<_>, Vec<_>) = jobs.unzip();
        let graph = JobGraph::of(&Vec::from_iter(all.iter().map(|job| &**job)));
        // For each node: the time to stop, and that time plus a hook's run. Of jobs with one name, the slowest counts.
        let [mut stops, mut runs_and_stops] = [(); 2].map(|()| vec![Duration::ZERO; graph.node_count()]);
        for (position, wiring) in wirings(&all, stop_timeout).iter().enumerate().filter(|(at, _)| leaves[*at]) {
            let (job, node) = (&all[position], graph.node_of(position));
            let stop = StopStages::of(job, wiring, is_shutdown).total();
            let run = if job.is_hook() { job.timeout.unwrap_or(stop_timeout) } else { Duration::ZERO };
            (stops[node], runs_and_stops[node]) = (stops[node].max(stop), runs_and_stops[node].max(run + stop));
        }
        let mut order: Vec<_> = graph.stop_order().map(|edge| (edge.from, edge.to)).collect();
        let jobs = longest_chain(stops, &order);

        let mut hooks =
            graph.edges(Relation::Trigger).filter(|edge| leaves[edge.job] && all[edge.job].is_hook()).peekable();
        if hooks.peek().is_none() {
            return Self { jobs, whole: jobs.max(stop_timeout) };
        }
        // A hook ends after its source.
        order.extend(hooks.map(|edge| (edge.to, edge.from)));
        Self { jobs, whole: (jobs + longest_chain(runs_and_stops, &order)).min(limits::DURATION) }
    }
}

/// The greatest sum of the nodes' times along a path. An edge leads from a node to one that cannot finish before it.
fn longest_chain(mut times: Vec<Duration>, edges: &[(NodeId, NodeId)]) -> Duration {
    let (mut successors, mut waits) = (vec![Vec::new(); times.len()], vec![0; times.len()]);
    for &(first, then) in edges {
        successors[first].push(then);
        waits[then] += 1;
    }
    let mut ready: Vec<NodeId> = (0..times.len()).filter(|node| waits[*node] == 0).collect();
    let (mut begins, mut longest) = (vec![Duration::ZERO; times.len()], Duration::ZERO);
    while let Some(node) = ready.pop() {
        let ends = begins[node].saturating_add(std::mem::take(&mut times[node]));
        longest = longest.max(ends);
        for &then in &successors[node] {
            (begins[then], waits[then]) = (begins[then].max(ends), waits[then] - 1);
            ready.extend((waits[then] == 0).then_some(then));
        }
    }
    // Any nodes left are in or behind a cycle, as when a hook depends on its own source. Their sum is a safe bound.
    times.into_iter().fold(longest, Duration::saturating_add).min(limits::DURATION)
}

#[cfg(test)]
mod tests {
    use crate::config::tests::load;

    /// Returns `Window::jobs` and `Window::whole`, in seconds.
    fn window(jobs: &str) -> (u64, u64) {
        let config = load(&format!("{{stopTimeout: 5, jobs: [{jobs}]}}"));
        let window = super::Window::of(config.jobs.iter().map(|job| (job.clone(), true)), config.stop_timeout, true);
        (window.jobs.as_secs(), window.whole.as_secs())
    }

    #[test]
    fn the_window_is_the_sum_of_the_slowest_jobs_stages() {
        assert_eq!(window("{name: 'a', timeout: 60}"), (1 + 5, 1 + 5));
        assert_eq!(window("{name: 'a', killTimeout: 20, shutdownDelay: 3}, {name: 'b', killTimeout: 7}").0, 1 + 3 + 20);
        assert_eq!(window("{name: 'a'}, {name: 'h', when: {source: 'a', once: 'stopping'}}").0, 5 + 1 + 5);
    }

    #[test]
    fn times_add_up_along_dependencies_and_hooks() {
        let pair = "{name: 'db', killTimeout: 20}, {name: 'app', killTimeout: 10, dependsOn: {db: 'started'}}";
        assert_eq!(window(pair), (21 + 11, 21 + 11));
        let hooked = "{name: 'a', killTimeout: 20}, {name: 'h', timeout: 3, when: {source: 'a', once: 'stopped'}}";
        assert_eq!(window(hooked), (21, 21 + 21 + 3 + 6));
    }
}
