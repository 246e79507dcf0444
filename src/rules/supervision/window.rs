//! How long a set of jobs may take to stop.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::ranks::Ranks;
use super::wiring::wirings;
use crate::config::blocks::job::JobSpec;
use crate::rules::job::StopStages;
use crate::vocabulary::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    /// The stages of each job, added up along the longest chain of jobs that stop one after another.
    pub jobs: Duration,
    /// With the hooks that run on beside them or follow them, and at least the time that extensions get.
    pub whole: Duration,
}

impl Window {
    /// Takes the jobs in force, each with whether it stops.
    pub fn of(jobs: impl Iterator<Item = (Arc<JobSpec>, bool)>, stop_timeout: Duration, is_shutdown: bool) -> Self {
        let (all, leaves): (Vec<_>, Vec<_>) = jobs.unzip();
        let wired = all.iter().zip(wirings(&all, stop_timeout)).zip(leaves).filter(|(_, leaves)| *leaves);
        let stops: Vec<(&JobSpec, Duration)> =
            wired.map(|((job, wiring), _)| (&**job, StopStages::of(job, &wiring, is_shutdown).total())).collect();
        let ranks = Ranks::of(all.iter().map(|job| &**job));
        let dependencies = || {
            all.iter().flat_map(|job| {
                let needed = job.depends_on.iter().map(|needed| &needed.source).chain(ranks.below(job));
                needed.map(|needed| (&*job.name, &**needed)).chain(ranks.own(job).map(|rank| (&**rank, &*job.name)))
            })
        };
        let jobs = longest_chain(stops.iter().map(|(job, time)| (&*job.name, *time)), dependencies());

        let mut hooks = stops.iter().filter(|(job, _)| job.is_hook()).peekable();
        if hooks.peek().is_none() {
            return Self { jobs, whole: jobs.max(stop_timeout) };
        }
        let run = |job: &JobSpec| if job.is_hook() { job.timeout.unwrap_or(stop_timeout) } else { Duration::ZERO };
        let after_sources = hooks.filter_map(|(job, _)| Some((&*job.trigger.topic()?.source, &*job.name)));
        let times = stops.iter().map(|(job, time)| (&*job.name, *time + run(job)));
        Self { jobs, whole: (jobs + longest_chain(times, dependencies().chain(after_sources))).min(limits::DURATION) }
    }
}

/// The greatest sum of times along a path. An edge leads from a job to one that cannot finish before it.
fn longest_chain<'a>(
    times: impl Iterator<Item = (&'a str, Duration)>,
    edges: impl Iterator<Item = (&'a str, &'a str)>,
) -> Duration {
    let mut own = HashMap::<&str, Duration>::new();
    for (name, time) in times {
        own.entry(name).and_modify(|longest| *longest = time.max(*longest)).or_insert(time);
    }
    let mut delayed = HashMap::<&str, Vec<&str>>::new();
    let mut waits = HashMap::<&str, usize>::new();
    for (first, then) in edges {
        delayed.entry(first).or_default().push(then);
        *waits.entry(then).or_default() += 1;
    }

    let mut begins = HashMap::<&str, Duration>::new();
    let mut ready: Vec<&str> = own
        .keys()
        .chain(delayed.keys())
        .copied()
        .filter(|name| !waits.contains_key(name))
        .collect::<HashSet<_>>()
        .into_iter()
        .collect();
    let mut longest = Duration::ZERO;
    while let Some(name) = ready.pop() {
        let ends = begins.get(name).copied().unwrap_or_default().saturating_add(own.remove(name).unwrap_or_default());
        longest = longest.max(ends);
        for then in delayed.remove(name).unwrap_or_default() {
            begins.entry(then).and_modify(|begins| *begins = ends.max(*begins)).or_insert(ends);
            ready.extend(waits.get_mut(then).filter(|left| **left > 0).and_then(|left| {
                *left -= 1;
                (*left == 0).then_some(then)
            }));
        }
    }
    // What is left waits in a circle, such as a hook that depends on its own source. The sum covers it.
    own.into_values().fold(longest, Duration::saturating_add).min(limits::DURATION)
}

#[cfg(test)]
mod tests {
    use crate::config::tests::load;

    /// In seconds: that of the jobs, and the whole.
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
