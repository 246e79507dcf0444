//! Whether `pilotlight health` passes.

use std::collections::{HashMap, HashSet};

use crate::api::{CheckView, Health, JobState, JobView, Release};
use crate::config::blocks::job::JobSpec;
use crate::vocabulary::health::{Outcome, Status};

/// Returns one line for each problem. The checks of a job are not expected to pass while the job is between two runs,
/// or is stopped and has `autostart` off.
pub(crate) fn problems(
    jobs: &[(&JobSpec, JobView)],
    checks: &[CheckView],
    in_maintenance: bool,
    is_strict: bool,
) -> Vec<String> {
    let names: HashSet<&str> = jobs.iter().map(|(spec, _)| &*spec.name).collect();
    let mut failing = HashMap::<Option<&str>, Vec<String>>::new();
    for check in checks.iter().filter(|check| check.status != Status::Passing) {
        let job = check.job.as_deref().filter(|job| names.contains(job));
        failing.entry(job).or_default().push(Outcome::new(check.status, &check.output).summary(&check.id));
    }
    let mut problems = failing.remove(&None).unwrap_or_default();
    if in_maintenance {
        problems.push("maintenance is on".to_owned());
        return problems;
    }
    for (spec, job) in jobs {
        let details = failing.get(&Some(job.name.as_str()));
        let is_checked = spec.is_checked(details.is_some());
        let is_dormant = !spec.autostart && job.state == JobState::Stopped;
        let is_resting = is_dormant || (job.state == JobState::Waiting && spec.trigger.repeats());
        let mut serving = job.instances.iter().filter(|instance| instance.release == Release::Current);
        let is_sick = is_checked && !is_resting && !serving.all(|instance| instance.health == Health::Healthy);
        let has_failed = job.state == JobState::Failed;
        let has_given_up = has_failed && job.restarts > 0 && (!spec.trigger.repeats() || spec.trigger.is_scheduled());
        let is_dead = has_given_up || (job.crash_loop && !spec.trigger.repeats());
        if is_dead && job.crash_loop {
            problems.push(format!(
                "{}: it does not stay up{}{}",
                job.name,
                if job.reason.is_empty() { "" } else { ": " },
                job.reason
            ));
        } else if is_sick || is_dead || (is_strict && (has_failed || job.blocked || job.crash_loop)) {
            problems.push(match details.filter(|_| job.state == JobState::Running) {
                Some(details) => format!("{}: {}", job.name, details.join("; ")),
                None if job.reason.is_empty() => format!("{}: not ready", job.name),
                None => format!("{}: {}: {}", job.name, job.state.name(), job.reason),
            });
        }
    }
    problems
}
