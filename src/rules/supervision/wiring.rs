//! Derives each job's `Wiring` from all the jobs together: what the job waits for, and which jobs wait for it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::Topic;
use crate::rules::job::Wiring;
use crate::vocabulary::event::{EventKind, GLOBAL, Name};

/// The wiring of each job, in their order.
pub(crate) fn wirings(jobs: &[Arc<JobSpec>], stop_timeout: Duration) -> Vec<Wiring> {
    let names: HashSet<&Name> = jobs.iter().map(|job| &job.name).collect();
    let has_command = |job: &&Arc<JobSpec>| job.checks.iter().any(|check| check.is_health_command());
    let probed: HashSet<&str> = jobs.iter().filter(has_command).map(|job| &*job.name).collect();
    let is_inside =
        |source: &Name| names.contains(source) || source.strip_prefix("check.").is_some_and(|job| probed.contains(job));
    let topics = jobs.iter().filter_map(|job| job.trigger.topic());
    let observed: HashSet<&Name> = topics
        .filter(|topic| matches!(topic.kind, EventKind::TimerExpired | EventKind::Stopping | EventKind::Stopped))
        .map(|topic| &topic.source)
        .collect();
    let mut stopping_hooks = HashMap::<&Name, Duration>::new();
    for job in jobs {
        if let Some(Topic { source, kind: EventKind::Stopping }) = job.trigger.topic() {
            let longest = stopping_hooks.entry(source).or_default();
            *longest = job.timeout.unwrap_or_default().max(*longest);
        }
    }
    let wire = |job: &Arc<JobSpec>| {
        let waits_for_exit = job.trigger.topic().is_some_and(|topic| {
            &*topic.source == GLOBAL && matches!(topic.kind, EventKind::Shutdown | EventKind::Quit)
        });
        let waits_on_outside = !waits_for_exit && job.sources().any(|source| !is_inside(source));
        Wiring {
            stop_timeout,
            waits_on_outside,
            timeout_observed: observed.contains(&job.name),
            begins_for_deploy: false,
            begins_unprepared: false,
            longest_stopping_hook: stopping_hooks.get(&job.name).copied(),
        }
    };
    jobs.iter().map(wire).collect()
}
