//! The routes behind the operator's commands.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt, stream};
use http::StatusCode;
use tokio::sync::oneshot;

use super::call::{Answer, Call, Problem};
use crate::actors::ask::{NoAnswer, ask};
use crate::actors::bus::History;
use crate::actors::commands::{self, JobCommand};
use crate::actors::directory::Directory;
use crate::actors::queries::{self, Measuring};
use crate::actors::services::{Inspect, Part, Reload};
use crate::api::{EventView, LogLine, Progress};
use crate::config::blocks::job::OutputMode;
use crate::config::blocks::values::parse_duration;
use crate::logs::Selection;
use crate::net::server::{self, json_line};
use crate::rules::wait::WaitResult;
use crate::system::process::Signal;
use crate::system::text::suggestion;
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::{EventKind, GLOBAL, Name};

/// How often a `follow` stream looks for new lines. With polling, a slow client blocks nothing, and nothing is spent
/// while no client follows.
const POLL: Duration = Duration::from_millis(50);
/// An idle `follow` stream sends an empty line this often, so that a failed write reveals a client that has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// A status with at least this many jobs is serialised on another thread, so that it delays no restart.
const MANY_JOBS: usize = 200;

fn bad_request(why: impl Into<String>) -> Problem {
    Problem(StatusCode::BAD_REQUEST, why.into())
}

fn not_found(why: String) -> Problem {
    Problem(StatusCode::NOT_FOUND, why)
}

impl Call {
    async fn directory(&self) -> Result<Arc<Directory>, NoAnswer> {
        Ok(ask(&self.services.inspect, Inspect).await?.directory)
    }

    async fn require_job(&self, name: &str) -> Result<(), Problem> {
        let directory = self.directory().await?;
        directory.named(name).next().map(drop).ok_or_else(|| not_found(directory.no_such_job(name)))
    }

    /// Rejects unknown parameters, so that a misspelt `dryRun` cannot turn a dry run into a real one.
    fn allow_only(&self, known: &[&str]) -> Result<(), Problem> {
        let unknown = self.request.parameter_names().find(|name| !known.contains(name));
        unknown.map_or(Ok(()), |name| {
            Err(bad_request(format!("unknown parameter `{name}`; this route takes {}", known.join(", "))))
        })
    }

    fn measuring(&self) -> Measuring {
        match self.request.parameter("usage") {
            Some("false") => Measuring::Skipped,
            Some("settled") => Measuring::Settled,
            _ => Measuring::AtOnce,
        }
    }

    fn required(&self, name: &'static str) -> Result<&str, Problem> {
        self.request.parameter(name).ok_or_else(|| bad_request(format!("the parameter `{name}` is missing")))
    }

    fn number<T: std::str::FromStr>(&self, name: &'static str) -> Result<T, Problem> {
        self.required(name)?.parse().map_err(|_| bad_request(format!("`{name}` must be a whole number")))
    }
}

pub(super) async fn status(call: Call) -> Answer {
    let overview = queries::overview(&call.services, None, call.measuring()).await?;
    let text = match overview.jobs.len() {
        ..MANY_JOBS => json_line(&overview),
        _ => crate::system::thread::run("status", move || json_line(&overview)).await.map_err(|_| NoAnswer)?,
    };
    Ok(server::respond(StatusCode::OK, "application/json", text))
}

pub(super) async fn job(call: Call) -> Answer {
    // A reload can replace the job between finding it and asking it.
    for _ in 0..3 {
        call.require_job(&call.subject).await?;
        let overview = queries::overview(&call.services, Some(&call.subject), call.measuring()).await?;
        if !overview.jobs.is_empty() {
            return Ok(server::json(StatusCode::OK, &overview));
        }
    }
    Err(NoAnswer.into())
}

pub(super) async fn health(call: Call) -> Answer {
    let report = queries::health(&call.services, call.request.flag("strict")).await?;
    Ok(server::json(if report.healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, &report))
}

pub(super) async fn watch(call: Call) -> Answer {
    let name = call.subject.strip_prefix("watch.").unwrap_or(&call.subject);
    let watches = queries::watches(&ask(&call.services.inspect, Inspect).await?, Some(name)).await;
    match watches.iter().find(|watch| watch.name == name) {
        Some(watch) => Ok(server::json(StatusCode::OK, watch)),
        None => Err(not_found(format!(
            "no watch is named `{name}`{}",
            suggestion(name, watches.iter().map(|watch| &*watch.name))
        ))),
    }
}

pub(super) async fn apply(call: Call) -> Answer {
    call.allow_only(&["dryRun", "only", "drop"])?;
    let [only, dropped] = ["only", "drop"]
        .map(|name| call.request.parameters(name).map(str::to_owned).collect::<std::collections::HashSet<_>>());
    let part = (!only.is_empty() || !dropped.is_empty()).then_some(Part { only, dropped });
    let (answer, applied) = oneshot::channel();
    call.services.reload.do_send(Reload::Apply { dry_run: call.request.flag("dryRun"), part, answer });
    Ok(server::json(StatusCode::OK, &applied.await.map_err(|_| NoAnswer)??))
}

/// The client calls this on each supervisor that it finds, to choose among them. It asks no actor, so that a busy
/// supervisor does not delay a command meant for another.
pub(super) async fn identity(call: Call) -> Answer {
    let identity = crate::api::SupervisorIdentity { pid: std::process::id().cast_signed(), config: call.origin.name() };
    Ok(server::json(StatusCode::OK, &identity))
}

pub(super) async fn shut_down(call: Call) -> Answer {
    call.services.supervisor.do_send(crate::rules::supervision::SupervisionInput::ShutDown(None));
    Ok(server::text(StatusCode::OK, "shutting down"))
}

pub(super) async fn definitions(call: Call) -> Answer {
    call.allow_only(&["fromFile"])?;
    let jobs = if call.request.flag("fromFile") {
        let (answer, read) = oneshot::channel();
        call.services.reload.do_send(Reload::Read(answer));
        read.await.map_err(|_| NoAnswer)??.0.jobs.clone()
    } else {
        call.directory().await?.jobs.iter().map(|job| job.spec.clone()).collect()
    };
    Ok(server::json(StatusCode::OK, &queries::definitions(&jobs)))
}

/// Streams the lines in `first`. If `follows` is set, it then polls `read` for the lines after the latest position.
fn follow(
    first: (String, u64),
    follows: bool,
    read: impl AsyncFn(u64) -> Option<(String, u64)> + 'static,
) -> impl Stream<Item = String> {
    let (lines, position) = first;
    let later = stream::unfold((read, position), async |(read, mut position)| {
        let since = Instant::now();
        loop {
            tokio::time::sleep(POLL).await;
            let lines;
            (lines, position) = read(position).await?;
            if !lines.is_empty() || since.elapsed() > KEEP_ALIVE {
                return Some((if lines.is_empty() { "\n".to_owned() } else { lines }, (read, position)));
            }
        }
    });
    stream::iter((!lines.is_empty()).then_some(lines)).chain(later.take(if follows { usize::MAX } else { 0 }))
}

pub(super) async fn logs(call: Call) -> Answer {
    call.allow_only(&["job", "lines", "follow"])?;
    let mut names: Vec<Name> = call.request.parameters("job").map(Into::into).collect();
    crate::system::sort::by(&mut names, Ord::cmp);
    names.dedup();
    for name in &names {
        if call.require_job(name.strip_prefix("check.").unwrap_or(name)).await.is_err() {
            call.require_job(name).await?;
        }
    }
    let last = if call.request.parameter("lines").is_some() { call.number("lines")? } else { usize::MAX };
    let directory = call.directory().await?;
    let raw = directory.jobs.iter().map(|job| &job.spec).filter(|job| job.output == OutputMode::Raw);
    let unkept: Vec<String> = raw
        .filter(|job| names.is_empty() || names.contains(&job.name))
        .map(|job| crate::net::escape(&job.name).to_string())
        .take(20)
        .collect();
    let logger = call.services.logger.clone();
    let read = move |after, last| {
        let (lines, position) = logger.tail(&Selection { names: names.clone(), pid: None, after, last });
        (lines.into_iter().map(|line| json_line(&LogLine::from(line))).collect(), position)
    };
    let lines =
        follow(read(None, last), call.request.flag("follow"), async move |after| Some(read(Some(after), usize::MAX)));
    let mut answer = server::json_lines(lines);
    if let (false, Ok(unkept)) = (unkept.is_empty(), unkept.join(",").parse()) {
        answer.headers_mut().insert(crate::api::UNKEPT_JOBS, unkept);
    }
    Ok(answer)
}

pub(super) async fn events(call: Call) -> Answer {
    call.allow_only(&["follow"])?;
    let bus = call.services.bus.clone();
    let read = async move |after| {
        let (events, position) = ask(&bus, History { after }).await.ok()?;
        Some((events.iter().map(|event| json_line(&EventView::from(&**event))).collect(), position))
    };
    Ok(server::json_lines(follow(read(0).await.ok_or(NoAnswer)?, call.request.flag("follow"), read)))
}

/// The events that a source can emit, if it exists.
async fn events_of(call: &Call, source: &str) -> Result<Vec<EventKind>, Problem> {
    let directory = call.directory().await?;
    let config = &directory.config;
    let is_check =
        async |id| Ok::<_, NoAnswer>(queries::checks(&call.services, None).await?.iter().any(|check| check.id == id));
    Ok(match (source, config.extensions.iter().find(|extension| extension.name == source)) {
        _ if directory.has_job(source) => EventKind::OF_JOB.into(),
        (_, Some(extension)) => extension.events.iter().map(|name| EventKind::named(name)).collect(),
        (GLOBAL, None) => EventKind::OF_SUPERVISOR.into(),
        ("SIGHUP" | "SIGUSR2", None) => vec![EventKind::Signal],
        _ if config.watches.iter().any(|watch| &*watch.source() == source) => EventKind::OF_WATCH.into(),
        _ if source.starts_with("check.") && is_check(&source["check.".len()..]).await? => EventKind::OF_CHECK.into(),
        _ if source.strip_prefix("check.").is_some_and(|job| directory.has_job(job)) => {
            EventKind::OF_HEALTH_COMMAND.into()
        }
        _ => return Err(not_found(directory.no_such_job(source))),
    })
}

pub(super) async fn wait(call: Call) -> Answer {
    call.allow_only(&["source", "event", "timeout"])?;
    let (source, typed) = (call.required("source")?, call.required("event")?);
    let timeout = call
        .request
        .parameter("timeout")
        .map(parse_duration)
        .transpose()
        .map_err(bad_request)?
        .unwrap_or(crate::vocabulary::limits::DURATION);
    let possible = events_of(&call, source).await?;
    let kind = possible.iter().find(|kind| kind.name().eq_ignore_ascii_case(typed)).ok_or_else(|| {
        let names: Vec<&str> = possible.iter().map(|kind| kind.name()).collect();
        bad_request(format!("`{source}` never emits `{typed}`; its events are {}", names.join(", ")))
    })?;
    let result = queries::wait(&call.services, source, *kind, call.directory().await?.has_job(source)).await?;
    match tokio::time::timeout(timeout, result).await {
        Ok(Ok(WaitResult::Came(event))) => Ok(server::json(StatusCode::OK, &EventView::from(&*event))),
        Ok(_) => Err(Problem(
            StatusCode::GONE,
            format!("`{source}` has ended, or can never start, so `{kind}` will not come"),
        )),
        Err(_) => Err(Problem(
            StatusCode::REQUEST_TIMEOUT,
            format!("timed out: `{source}` did not emit `{kind}` within {}", show_duration(timeout)),
        )),
    }
}

/// Runs a job command. If it ends at once, the HTTP status reflects the result. Otherwise the response streams the
/// progress, and its last line is the result.
async fn command(call: Call, command: JobCommand) -> Answer {
    call.require_job(&call.subject).await?;
    let mut progress = commands::issue(call.services, call.subject, command);
    let first = progress.recv().await.ok_or(NoAnswer)?;
    match &first {
        Progress::Result { .. } => {
            Ok(server::json(if first.is_success() { StatusCode::OK } else { StatusCode::CONFLICT }, &first))
        }
        Progress::Instance { .. } | Progress::Waiting { .. } => {
            let steps = stream::iter([first]).chain(stream::poll_fn(move |cx| progress.poll_recv(cx)));
            Ok(server::json_lines(steps.map(|step| json_line(&step))))
        }
    }
}

pub(super) async fn start(call: Call) -> Answer {
    command(call, JobCommand::Start).await
}

pub(super) async fn stop(call: Call) -> Answer {
    command(call, JobCommand::Stop).await
}

pub(super) async fn restart(call: Call) -> Answer {
    command(call, JobCommand::Restart).await
}

pub(super) async fn deploy(call: Call) -> Answer {
    command(call, JobCommand::Deploy).await
}

pub(super) async fn cancel(call: Call) -> Answer {
    command(call, JobCommand::CancelDeploy).await
}

pub(super) async fn rollback(call: Call) -> Answer {
    command(call, JobCommand::Rollback).await
}

pub(super) async fn scale(call: Call) -> Answer {
    let replicas = call.number("replicas")?;
    command(call, JobCommand::Scale(replicas)).await
}

pub(super) async fn signal(call: Call) -> Answer {
    let signal = call.required("signal")?.parse::<Signal>().map_err(bad_request)?;
    command(call, JobCommand::Signal(signal.number())).await
}
