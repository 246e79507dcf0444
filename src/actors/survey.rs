//! Asks the actors how things stand, and puts their answers together.

use std::collections::HashMap;
use std::time::Duration;

use actix::dev::ToEnvelope;
use actix::{Addr, Handler, Message};
use futures_util::future::join_all;
use nix::unistd::Pid;

use super::supervisor::{Inspect, Inspection, JobHandle};
use super::{Links, board, bus, check, job, telemetry, watch};
use crate::api::{CheckView, Health, HealthReport, JobState, JobView, LogLine, Overview, Release, WatchView};
use crate::health::{GIVEN_UP, Outcome, Status};
use crate::logs::Selection;
use crate::process::descendants::memory_of;

const LAST_LINES: usize = 10;
const LAST_CHECK_LINES: usize = 3;

/// An actor did not answer: it is being rebuilt, or is gone.
#[derive(Debug, thiserror::Error)]
#[error("a part of the supervisor does not answer; try again")]
pub(crate) struct NoAnswer;

pub(super) async fn ask<A, M>(actor: &Addr<A>, question: M) -> Result<M::Result, NoAnswer>
where
    A: Handler<M>,
    A::Context: ToEnvelope<A, M>,
    M: Message<Result: Send> + Send + 'static,
{
    // Longer than a store takes to give up on the disk.
    const PATIENCE: Duration = Duration::from_secs(8);
    actor.send(question).timeout(PATIENCE).await.map_err(|_| NoAnswer)
}

/// The checks of one job, or all.
pub(super) async fn checks(links: &Links, job: Option<&str>) -> Result<Vec<CheckView>, NoAnswer> {
    let mut enrolled = ask(&links.board, board::List).await?;
    enrolled.retain(|(placement, _)| job.is_none() || placement.job.as_deref() == job);
    let describe = async |(placement, address): &(check::Placement, _)| {
        ask(address, check::Describe).await.unwrap_or_else(|_| placement.view(Outcome::critical(GIVEN_UP)))
    };
    Ok(join_all(enrolled.iter().map(describe)).await)
}

/// The jobs that answer, each with its view. One that a reload has just removed does not.
pub(super) async fn jobs<'a>(handles: impl Iterator<Item = &'a JobHandle>) -> Vec<(&'a JobHandle, JobView)> {
    let describe = async |handle: &'a JobHandle| Some((handle, ask(&handle.address, job::Describe).await.ok()?));
    join_all(handles.map(describe)).await.into_iter().flatten().collect()
}

pub(super) async fn watches(inspection: &Inspection) -> Vec<WatchView> {
    let describe = async |(name, address): &(String, _)| {
        let given_up = |_| WatchView {
            name: name.clone(),
            instances: None,
            error: Some("the watch has been given up after internal errors".to_owned()),
        };
        ask(address, watch::Describe).await.unwrap_or_else(given_up)
    };
    join_all(inspection.directory.watches.iter().map(describe)).await
}

/// Everything, or with `only` the jobs of that name in more detail.
pub(super) async fn overview(links: &Links, only: Option<&str>) -> Result<Overview, NoAnswer> {
    let inspection = ask(&links.supervisor, Inspect).await?;
    let wanted = inspection.directory.jobs.iter().filter(|job| only.is_none_or(|name| name == &*job.spec.name));
    let mut jobs: Vec<JobView> = jobs(wanted).await.into_iter().map(|(_, view)| view).collect();
    let instances = jobs.iter().flat_map(|job| &job.instances);
    let groups = instances.filter_map(|instance| instance.pid.map(Pid::from_raw)).collect();
    let memory = crate::thread::run("memory", move || memory_of(&groups));

    let mut by_job = HashMap::<Option<String>, Vec<CheckView>>::new();
    // An actor that has been given up must not hide the status that says so.
    for check in checks(links, only).await.unwrap_or_default() {
        let job = check.job.clone().filter(|job| inspection.directory.has_job(job));
        by_job.entry(job).or_default().push(check);
    }
    // The rest is worth more than the memory, should /proc be slow.
    let memory =
        tokio::time::timeout(Duration::from_secs(1), memory).await.ok().and_then(Result::ok).unwrap_or_default();
    for job in &mut jobs {
        job.checks = by_job.get(&Some(job.name.clone())).cloned().unwrap_or_default();
        job.memory_bytes = job
            .instances
            .iter()
            .filter_map(|instance| memory.get(&Pid::from_raw(instance.pid?)).copied())
            .reduce(u64::saturating_add);
        if only.is_some() {
            job.events = ask(&links.bus, bus::Recent(job.name.as_str().into()))
                .await?
                .iter()
                .map(|event| (&**event).into())
                .collect();
            job.logs = last_lines(links, &job.name);
        }
    }

    let mut reported = ask(&links.telemetry, telemetry::Extensions).await.unwrap_or_default();
    let extension = |name: &str| crate::api::ExtensionView {
        name: name.to_owned(),
        failed: inspection
            .faults
            .iter()
            .any(|fault| fault.failed && fault.actor.strip_prefix("extension:") == Some(name)),
        ..reported.remove(name).unwrap_or_default()
    };
    Ok(Overview {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        pid: std::process::id(),
        maintenance: inspection.maintenance,
        jobs,
        checks: by_job.remove(&None).unwrap_or_default(),
        watches: watches(&inspection).await,
        extensions: inspection.directory.config.extensions.iter().map(|plugin| plugin.name).map(extension).collect(),
        faults: inspection.faults.clone(),
    })
}

/// A job's last lines, among those of its `health` check, which repeats itself and must not crowd them out.
fn last_lines(links: &Links, job: &str) -> Vec<LogLine> {
    let tail =
        |name: &str, last| links.logger.tail(&Selection { names: vec![name.into()], last, ..Selection::default() }).0;
    let mut lines = tail(&format!("check.{job}"), LAST_CHECK_LINES);
    lines.dedup_by(|later, earlier| later.text == earlier.text);
    lines.extend(tail(job, LAST_LINES));
    lines.sort_by_key(|line| line.time);
    lines.into_iter().map(Into::into).collect()
}

/// Whether every check passes. Those of a job that is done, or between two runs, are not expected to.
pub(super) async fn health(links: &Links) -> Result<HealthReport, NoAnswer> {
    let (inspection, checks) = (ask(&links.supervisor, Inspect).await?, checks(links, None).await?);
    let mut failing = HashMap::<Option<&str>, Vec<String>>::new();
    for check in checks.iter().filter(|check| check.status != Status::Passing) {
        let job = check.job.as_deref().filter(|job| inspection.directory.has_job(job));
        failing.entry(job).or_default().push(Outcome::new(check.status, &check.output).summary(&check.id));
    }
    let mut problems = failing.remove(&None).unwrap_or_default();
    problems.extend(inspection.maintenance.then(|| "maintenance is on".to_owned()));
    for (handle, job) in jobs(inspection.directory.jobs.iter()).await.into_iter().filter(|_| !inspection.maintenance) {
        let details = failing.get(&Some(job.name.as_str()));
        let is_checked = details.is_some() || !handle.spec.checks.is_empty() || handle.spec.deploy.is_some();
        let is_resting =
            job.state == JobState::Finished || (job.state == JobState::Waiting && handle.spec.trigger.repeats());
        let mut serving = job.instances.iter().filter(|instance| instance.release == Release::Current);
        if is_checked && !is_resting && !serving.all(|instance| instance.health == Health::Healthy) {
            problems.push(match details.filter(|_| job.state == JobState::Running) {
                Some(details) => format!("{}: {}", job.name, details.join("; ")),
                None if job.reason.is_empty() => format!("{}: not ready", job.name),
                None => format!("{}: {}: {}", job.name, job.state.name(), job.reason),
            });
        }
    }
    Ok(HealthReport { healthy: problems.is_empty(), problems, checks })
}
