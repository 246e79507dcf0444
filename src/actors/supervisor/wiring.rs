//! What follows from all the jobs together: what each waits on, and how long stopping may take.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use crate::actors::job::Wiring;
use crate::config::deploy::Traffic;
use crate::config::job::JobSpec;
use crate::event::{EventKind, GLOBAL, Name};
use crate::limits;

/// The wiring of each job, in their order.
pub(crate) fn wirings(jobs: &[Arc<JobSpec>], stop_timeout: Duration) -> Vec<Wiring> {
    let names: HashSet<&Name> = jobs.iter().map(|job| &job.name).collect();
    let topics = jobs.iter().filter_map(|job| job.trigger.topic());
    let observed: HashSet<&Name> = topics
        .filter(|topic| matches!(topic.kind, EventKind::TimerExpired | EventKind::Stopping | EventKind::Stopped))
        .map(|topic| &topic.source)
        .collect();
    let wire = |job: &Arc<JobSpec>| {
        let waits_for_exit = job.trigger.topic().is_some_and(|topic| {
            &*topic.source == GLOBAL && matches!(topic.kind, EventKind::Shutdown | EventKind::Quit)
        });
        let waits_on_outside = !waits_for_exit && job.sources().any(|source| !names.contains(source));
        Wiring { stop_timeout, waits_on_outside, timeout_observed: observed.contains(&job.name) }
    };
    jobs.iter().map(wire).collect()
}

/// The time after which all that is left of these jobs is killed: `stop_timeout`, and the times that
/// they set themselves, added up along the longest chain of jobs that stop one after another.
pub(crate) fn window<'a>(jobs: impl Iterator<Item = &'a JobSpec> + Clone, stop_timeout: Duration) -> Duration {
    let mut own = HashMap::<&str, Duration>::new();
    // For each job, the jobs that cannot finish stopping before it has.
    let mut delayed = HashMap::<&str, Vec<&str>>::new();
    let mut waits = HashMap::<&str, usize>::new();
    for job in jobs {
        let farewell = job.trigger.topic().filter(|topic| topic.kind.is_farewell());
        let drain =
            job.deploy.as_ref().filter(|deploy| matches!(deploy.traffic, Traffic::Proxy(_))).map(|deploy| deploy.drain);
        let times =
            [job.stop.hook_timeout, Some(job.stop.delay), drain, job.stop.kill_timeout, farewell.and(job.timeout)];
        let time = own.entry(&job.name).or_default();
        *time = (*time).max(times.into_iter().flatten().sum());
        let hook_order = farewell.map(|topic| {
            if topic.kind == EventKind::Stopping { (&*job.name, &*topic.source) } else { (&*topic.source, &*job.name) }
        });
        for (first, then) in job.depends_on.iter().map(|dependency| (&*job.name, &*dependency.source)).chain(hook_order)
        {
            delayed.entry(first).or_default().push(then);
            *waits.entry(then).or_default() += 1;
        }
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
    own.into_values().fold(longest, Duration::saturating_add).saturating_add(stop_timeout).min(limits::DURATION)
}

#[cfg(test)]
mod tests {
    use crate::config::tests::load;

    fn window(jobs: &str) -> u64 {
        let config = load(&format!("{{stopTimeout: 5, jobs: [{jobs}]}}"));
        super::window(config.jobs.iter().map(|job| &**job), config.stop_timeout).as_secs()
    }

    #[test]
    fn only_times_that_jobs_set_extend_the_window() {
        assert_eq!(window("{name: 'a', timeout: 60}"), 5);
        assert_eq!(window("{name: 'a', killTimeout: 20}, {name: 'b', stopTimeout: 7, shutdownDelay: 1}"), 25);
    }

    #[test]
    fn times_add_up_along_dependencies_and_hooks() {
        assert_eq!(
            window("{name: 'db', killTimeout: 20}, {name: 'app', killTimeout: 10, dependsOn: {db: 'started'}}"),
            35
        );
        assert_eq!(
            window("{name: 'a', killTimeout: 20}, {name: 'h', timeout: 3, when: {source: 'a', once: 'stopped'}}"),
            28
        );
        assert_eq!(window("{name: 'h', timeout: 9, when: {once: 'shutdown'}}"), 14);
    }
}
