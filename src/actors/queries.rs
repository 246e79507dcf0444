//! Asks the actors how things stand, and puts their answers together.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use nix::unistd::Pid;
use tokio::sync::oneshot;

use super::ask::{NoAnswer, ask};
use super::bus;
use super::directory::JobHandle;
use super::job::DescribeJob;
use super::messages::{CheckHandle, DescribeCheck, ListExtensions, Placement};
use super::registry::ListChecks;
use super::services::{Inspect, Inspection, Services};
use super::watch::DescribeWatch;
use crate::api::{CheckView, DefinitionView, HealthReport, JobView, LogLine, Overview, WatchView};
use crate::config::JobGraph;
use crate::config::blocks::job::{JobSpec, OutputMode};
use crate::logs::{Destination, Route, Selection};
use crate::rules::broker::{BusMessage, Notice, Subscriber, Subscription};
use crate::rules::health;
use crate::rules::wait::{WaitResult, Waiter};
use crate::system::process::usage;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::{GIVEN_UP, Outcome};
use crate::vocabulary::tokens::serial;

/// How many jobs are asked in one batch, before yielding to the other actors.
const AT_ONCE: usize = 64;
const LAST_LINES: usize = 10;
const LAST_CHECK_LINES: usize = 3;

/// The checks of one job, or all.
pub(super) async fn checks(services: &Services, job: Option<&str>) -> Result<Vec<CheckView>, NoAnswer> {
    let mut enrolled = ask(&services.registry, ListChecks).await?;
    enrolled.retain(|(placement, _)| job.is_none() || placement.job.as_deref() == job);
    let describe = async |(placement, check): &(Placement, CheckHandle)| {
        ask(&check.describe, DescribeCheck).await.unwrap_or_else(|_| placement.view(Outcome::critical(GIVEN_UP)))
    };
    Ok(join_all(enrolled.iter().map(describe)).await)
}

/// Asks each job for its view. A job that does not answer, such as one that a reload has just removed, is left out.
pub(super) async fn jobs<'a>(handles: impl Iterator<Item = &'a JobHandle>) -> Vec<(&'a JobHandle, JobView)> {
    let describe = async |handle: &'a JobHandle| Some((handle, ask(&*handle.address, DescribeJob).await.ok()?));
    let (mut questions, mut answers) = (handles.map(describe).peekable(), Vec::new());
    while questions.peek().is_some() {
        answers.extend(join_all(questions.by_ref().take(AT_ONCE)).await.into_iter().flatten());
        tokio::task::yield_now().await;
    }
    answers
}

pub(super) fn definitions(jobs: &[Arc<JobSpec>]) -> Vec<DefinitionView> {
    let jobs = Vec::from_iter(jobs.iter().map(|job| &**job));
    jobs.iter().zip(JobGraph::of(&jobs).start_order(&jobs)).map(|(job, number)| definition(job, number)).collect()
}

fn definition(job: &JobSpec, start_order: usize) -> DefinitionView {
    let name_of = |route: &Route| match route {
        Route::Log => "log".to_owned(),
        Route::Nowhere => "none".to_owned(),
        Route::Direct(destination) | Route::Copied(destination) => match destination {
            Destination::Stdout => "stdout".to_owned(),
            Destination::Stderr => "stderr".to_owned(),
            Destination::File { path, .. } => std::path::absolute(path).as_ref().unwrap_or(path).display().to_string(),
        },
    };
    let (output, error_output) = match &job.output {
        OutputMode::Logged => (name_of(&Route::Log), Some(name_of(&Route::Log))),
        OutputMode::Routed(routing) => (name_of(&routing.stdout), routing.stderr.as_ref().map(name_of)),
        OutputMode::Raw => ("stdout".to_owned(), Some("stderr".to_owned())),
    };
    DefinitionView {
        name: job.name.to_string(),
        autostart: job.autostart,
        priority: job.priority.to_vec(),
        start_order,
        output,
        error_output,
    }
}

/// Describes every watch. The values of keys may be secrets, so only the watch named by `opened` includes them.
pub(super) async fn watches(inspection: &Inspection, opened: Option<&str>) -> Vec<WatchView> {
    let describe = async |(name, address): &(String, _)| {
        let given_up = |_| WatchView {
            name: name.clone(),
            error: Some("the watch has been given up after internal errors".to_owned()),
            ..WatchView::default()
        };
        ask(address, DescribeWatch { with_values: opened == Some(name) }).await.unwrap_or_else(given_up)
    };
    join_all(inspection.directory.watches.iter().map(describe)).await
}

/// How a status request measures the jobs' CPU and memory usage.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Measuring {
    Skipped,
    AtOnce,
    /// May wait briefly for a second sample, so that the CPU percentage is current.
    Settled,
}

/// Fills in the jobs' CPU and memory usage. If /proc is slow, the usage is left out rather than delay the answer.
pub(super) async fn add_usage(jobs: &mut [JobView], settles: bool) {
    let runs = |job: &JobView| {
        job.instances.iter().filter_map(|instance| Some((Pid::from_raw(instance.pid?), instance.age))).collect()
    };
    let runs: Vec<Vec<_>> = jobs.iter().map(runs).collect();
    let measuring = crate::system::thread::run("usage", move || usage::measure(&runs, settles));
    let usage =
        tokio::time::timeout(Duration::from_secs(2), measuring).await.ok().and_then(Result::ok).unwrap_or_default();
    for job in jobs {
        for instance in &mut job.instances {
            let Some(usage) = instance.pid.and_then(|pid| usage.get(&Pid::from_raw(pid))) else { continue };
            instance.memory_bytes = Some(usage.memory_bytes);
            (instance.cpu_percent, instance.cpu_seconds) = (Some(usage.cpu_percent), Some(usage.cpu_seconds));
            *job.memory_bytes.get_or_insert_default() += usage.memory_bytes;
            *job.cpu_percent.get_or_insert_default() += usage.cpu_percent;
            *job.cpu_seconds.get_or_insert_default() += usage.cpu_seconds;
        }
    }
}

/// The status of everything or, if `only` is set, of the jobs with that name, with their recent events and log lines.
pub(super) async fn overview(
    services: &Services,
    only: Option<&str>,
    measuring: Measuring,
) -> Result<Overview, NoAnswer> {
    let inspection = ask(&services.inspect, Inspect).await?;
    let wanted = inspection.directory.jobs.iter().filter(|job| only.is_none_or(|name| name == &*job.spec.name));
    let mut jobs: Vec<JobView> = jobs(wanted).await.into_iter().map(|(_, view)| view).collect();

    let mut by_job = HashMap::<Option<String>, Vec<CheckView>>::new();
    // If `CheckRegistry` has been given up, leave the checks out, so that the status can still report that fault.
    for check in checks(services, only).await.unwrap_or_default() {
        let job = check.job.clone().filter(|job| inspection.directory.has_job(job));
        by_job.entry(job).or_default().push(check);
    }
    if measuring != Measuring::Skipped {
        add_usage(&mut jobs, measuring == Measuring::Settled).await;
    }
    for job in &mut jobs {
        job.checks = by_job.get(&Some(job.name.clone())).cloned().unwrap_or_default();
        if only.is_some() {
            job.events = ask(&services.bus, bus::Recent(job.name.as_str().into()))
                .await?
                .iter()
                .map(|event| (&**event).into())
                .collect();
            job.logs = last_lines(services, &job.name);
        }
    }

    let mut reported = ask(&services.list_extensions, ListExtensions).await.unwrap_or_default();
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
        watches: watches(&inspection, None).await,
        extensions: inspection.directory.config.extensions.iter().map(|plugin| plugin.name).map(extension).collect(),
        faults: inspection.faults.clone(),
    })
}

/// A job's last log lines, merged with a few from its `health` check. The check repeats itself, so it has a separate
/// limit and cannot crowd out the job's lines.
fn last_lines(services: &Services, job: &str) -> Vec<LogLine> {
    let tail = |name: &str, last| {
        services.logger.tail(&Selection { names: vec![name.into()], last, ..Selection::default() }).0
    };
    let mut lines = tail(&format!("check.{job}"), LAST_CHECK_LINES);
    lines.dedup_by(|later, earlier| later.text == earlier.text);
    lines.extend(tail(job, LAST_LINES));
    crate::system::sort::by_key(&mut lines, |line| line.time);
    lines.into_iter().map(Into::into).collect()
}

pub(super) async fn health(services: &Services, is_strict: bool) -> Result<HealthReport, NoAnswer> {
    let (inspection, checks) = (ask(&services.inspect, Inspect).await?, checks(services, None).await?);
    let jobs = jobs(inspection.directory.jobs.iter()).await.into_iter();
    let jobs: Vec<_> = jobs.map(|(handle, view)| (&*handle.spec, view)).collect();
    let problems = health::problems(&jobs, &checks, inspection.maintenance, is_strict);
    Ok(HealthReport { healthy: problems.is_empty(), problems, checks })
}

/// Begins to wait for an event. The receiver gets the result.
pub(super) async fn wait(
    services: &Services,
    source: &str,
    kind: EventKind,
    is_job: bool,
) -> Result<oneshot::Receiver<WaitResult>, NoAnswer> {
    let (waiter, (answer, result)) = (Waiter::new(kind, is_job), oneshot::channel());
    let channels = waiter.channels(source.into());
    let subscriber = Arc::new(Waiting(Mutex::new((waiter, Some(answer)))));
    ask(&services.bus, BusMessage::Subscribe(Subscription { id: serial(), subscriber, channels, busy: None })).await?;
    Ok(result)
}

struct Waiting(Mutex<(Waiter, Option<oneshot::Sender<WaitResult>>)>);

impl Subscriber for Waiting {
    fn deliver(&self, notice: &Notice) {
        let (waiter, answer) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(result) = waiter.hear(notice)
            && let Some(answer) = answer.take()
        {
            let _ = answer.send(result);
        }
    }

    fn is_gone(&self) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).1.as_ref().is_none_or(oneshot::Sender::is_closed)
    }
}
