//! The subcommands that ask or steer a running supervisor.

use http::Method;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::arguments::{Remote, ReportedStatus, Shape, Target, Targets};
use super::client::{Ask, Client, parse};
use super::screen::{Screen, Tone};
use super::{CliResult, Failure, complain, print, print_json, progress, render, status};
use crate::api::JobState::{Backoff, Failed, Running, Starting, Stopped};
use crate::api::{Action, Difference, EventView, HealthReport, JobState, LogLine, Overview, Progress, WatchView};
use crate::logs::printable;
use crate::net::{escape, join_host_port};
use crate::system::process::Signal;

pub(super) fn run(command: Remote, client: &Client) -> CliResult {
    let screen = Screen::of_stdout();
    match command {
        Remote::Status { job: None, shape } => {
            show(client, Ask::get("/v3/status?usage=settled"), shape, |overview| status::everything(&screen, overview))
                .map(drop)
        }
        Remote::Status { job: Some(job), shape } => {
            show(client, Ask::get(format!("/v3/jobs/{}?usage=settled", escape(&job))), shape, |overview| {
                status::in_detail(&screen, overview)
            })
            .map(drop)
        }
        Remote::Logs { follow, lines, jobs, shape } => {
            let query: String = jobs
                .iter()
                .map(|job| format!("&job={}", escape(job)))
                .chain(lines.map(|lines| format!("&lines={lines}")))
                .collect();
            stream(
                client,
                format!("/v3/logs?follow={follow}{query}"),
                shape,
                |LogLine { time, job, instance, pid, msg }| {
                    let job = crate::logs::instance_name(&job, instance);
                    let text =
                        if screen.is_terminal { printable(&msg.replace('\t', "    ")).into_owned() } else { msg };
                    format!(
                        "{} {} {pid} {text}\n",
                        screen.paint(&screen.time(time).0, Tone::Dim),
                        screen.paint(&job, Tone::Bold)
                    )
                },
            )
        }
        Remote::Events { follow, shape } => {
            stream(client, format!("/v3/events?follow={follow}"), shape, |event| event_line(&screen, &event))
        }
        Remote::Start(targets) => {
            steer_each(client, targets, "start", |state| matches!(state, Stopped | Failed), screen)
        }
        Remote::Stop(targets) => {
            steer_each(client, targets, "stop", |state| matches!(state, Starting | Running | Backoff), screen)
        }
        Remote::Restart(targets) => {
            steer_each(client, targets, "restart", |state| matches!(state, Starting | Running | Backoff), screen)
        }
        Remote::Top => super::top::run(client),
        Remote::Render { source, destination } => render::run(&source, destination.as_deref(), client),
        Remote::Deploy { target, cancel } => steer(client, &target, if cancel { "cancel" } else { "deploy" }, screen),
        Remote::Rollback(target) => steer(client, &target, "rollback", screen),
        Remote::Scale { target, replicas } => steer(client, &target, &format!("scale?replicas={replicas}"), screen),
        Remote::Signal { mut words, all, shape } => {
            let signal = words
                .pop()
                .filter(|_| all == words.is_empty())
                .ok_or("give jobs or --all, and then a signal".to_owned());
            let signal = signal.and_then(|typed| typed.parse::<Signal>()).map_err(Failure::Usage)?;
            let verb = format!("signal?signal={}", signal.number());
            steer_each(
                client,
                Targets { jobs: words, all, shape },
                &verb,
                |state| matches!(state, Starting | Running),
                screen,
            )
        }
        Remote::Reload { dry_run, shape } => {
            let ask = Ask::post(format!("/v3/apply?dryRun={dry_run}")).unhurried();
            let difference: Difference =
                show(client, ask, shape, |difference| describe_difference(&screen, difference, dry_run))?;
            for warning in difference.warnings.iter() {
                complain(format_args!("warning: {}", printable(warning)));
            }
            for failure in difference.failures.iter() {
                complain(format_args!("error: {}", printable(failure)));
            }
            if difference.failures.is_empty() { Ok(()) } else { Err(Failure::Reported) }
        }
        Remote::Wait { job, event, timeout, shape } => {
            let timeout =
                timeout.map(|timeout| format!("&timeout={}ms", timeout.as_millis().max(1))).unwrap_or_default();
            let ask =
                Ask::get(format!("/v3/wait?source={}&event={}{timeout}", escape(&job), escape(&event))).unhurried();
            show(client, ask, shape, |_: &EventView| String::new()).map(drop)
        }
        Remote::Health { strict, shape } => {
            let report =
                show(client, Ask::get(format!("/v3/health?strict={strict}")), shape, |report: &HealthReport| {
                    match report.healthy {
                        true => screen.paint("healthy", Tone::Good) + "\n",
                        false => {
                            report.problems.iter().fold(screen.paint("unhealthy", Tone::Bad) + "\n", |text, problem| {
                                text + &screen.wrap(problem, "  ", Tone::Plain)
                            })
                        }
                    }
                })?;
            if report.healthy { Ok(()) } else { Err(Failure::Reported) }
        }
        Remote::Instances { name, shape } => {
            let watch =
                show(client, Ask::get(format!("/v3/watches/{}", escape(&name))), shape, |watch: &WatchView| {
                    watch
                        .instances
                        .iter()
                        .flatten()
                        .map(|instance| join_host_port(&printable(&instance.address), instance.port) + "\n")
                        .collect()
                })?;
            // Fail if the catalog has not answered yet, since an empty list would make a script drop every upstream.
            let unknown = || {
                format!(
                    "the catalog has not answered for `{name}` yet{}",
                    watch.error.map(|why| format!(": {}", printable(&why))).unwrap_or_default()
                )
            };
            if watch.key_count.is_some() {
                let advice = format!("`{name}` follows keys, not a service; use `render`, or --json");
                return if shape.json { Ok(()) } else { Err(Failure::Error(advice)) };
            }
            watch.instances.map(drop).ok_or_else(|| Failure::Error(unknown()))
        }
        Remote::Check { verdict, id, note } => {
            let status = match verdict {
                ReportedStatus::Pass => crate::Status::Passing,
                ReportedStatus::Warn => crate::Status::Warning,
                ReportedStatus::Fail => crate::Status::Critical,
            };
            client.send(
                Ask::new(Method::PUT, format!("/v1/agent/check/update/{}", escape(&id)))
                    .with(json!({"Status": status, "Output": note})),
            )
        }
    }
}

/// Sends the request and prints the answer: as JSON with `--json`, and otherwise as `describe` formats it.
fn show<T: DeserializeOwned>(
    client: &Client,
    ask: Ask,
    shape: Shape,
    describe: impl FnOnce(&T) -> String,
) -> Result<T, Failure> {
    let json: Box<RawValue> = client.json(ask)?;
    let answer = parse(json.get())?;
    // The JSON is printed as it came, with any field that this version does not know.
    if shape.json { print_json(&parse::<Value>(json.get())?) } else { print(describe(&answer)) }.map(|()| answer)
}

fn stream<T: DeserializeOwned>(
    client: &Client,
    path: String,
    shape: Shape,
    describe: impl Fn(T) -> String,
) -> CliResult {
    client.lines(Ask::get(path).unhurried().with_notes(), |line| {
        print(if shape.json { format!("{line}\n") } else { describe(parse(line)?) })
    })
}

/// Sends `verb` to each job in turn, even after a failure. `--all` selects the jobs whose state passes `suits`.
fn steer_each(
    client: &Client,
    Targets { mut jobs, all, shape }: Targets,
    verb: &str,
    suits: fn(JobState) -> bool,
    screen: Screen,
) -> CliResult {
    if all {
        let (mut overview, mut seen): (Overview, _) =
            (client.json(Ask::get("/v3/status?usage=false"))?, std::collections::HashSet::new());
        overview.jobs.retain(|job| suits(job.state) && seen.insert(job.name.clone()));
        jobs = overview.jobs.into_iter().map(|job| job.name).collect();
        let order = client.start_order()?;
        crate::system::sort::by_key(&mut jobs, |job| order.get(job));
        if verb == "stop" {
            jobs.reverse();
        }
    }
    let mut result = Ok(());
    for job in jobs {
        let Err(failure) = steer(client, &Target { job, shape }, verb, screen) else { continue };
        if let Failure::Error(why) = failure {
            complain(format_args!("error: {}", why.trim_end()));
        }
        result = Err(Failure::Reported);
    }
    result
}

fn steer(client: &Client, Target { job, shape }: &Target, verb: &str, screen: Screen) -> CliResult {
    let (mut display, mut succeeded) = (progress::Display::new(job, screen), None);
    client.lines(Ask::post(format!("/v3/jobs/{}/{verb}", escape(job))).unhurried(), |line| {
        let progress: Progress = parse(line)?;
        succeeded = matches!(progress, Progress::Result { .. }).then(|| progress.is_success());
        // Keep reading if stdout is closed: `OutputClosed` exits with 0, which would hide a failed command.
        match if shape.json { print(format!("{line}\n")) } else { display.show(&progress) } {
            Err(Failure::OutputClosed) => Ok(()),
            shown => shown,
        }
    })?;
    match succeeded {
        Some(true) => Ok(()),
        Some(false) => Err(Failure::Reported),
        None => Err(Failure::Error("the supervisor went away before the command was done".to_owned())),
    }
}

fn event_line(screen: &Screen, EventView { time, source, event, detail }: &EventView) -> String {
    screen.entry(&[screen.time(*time), (format!("{source:<12}"), Tone::Bold), status::event_name(event)], detail)
}

fn describe_difference(screen: &Screen, difference: &Difference, dry_run: bool) -> String {
    let has_failed = |job: &str| difference.failures.iter().any(|failure| failure.starts_with(&format!("{job}: ")));
    let line = |change: &crate::api::Change| {
        let (mark, done, tone) = match change.action {
            Action::Add => ("+", "added", Tone::Good),
            Action::Remove => ("-", "removed", Tone::Bad),
            Action::Change if change.kind == "job" => ("~", "replaced", Tone::Doubtful),
            Action::Change => ("~", "changed", Tone::Doubtful),
            Action::Rollout if has_failed(&change.name) => ("!", "left as it was", Tone::Bad),
            Action::Rollout => ("~", "rolled out", Tone::Doubtful),
        };
        let tense = if dry_run { "would be " } else { "" };
        screen.paint(&format!("{mark} {} {} ({tense}{done})", change.kind, change.name), tone) + "\n"
    };
    let unchanged =
        format!("{} job{} unchanged", difference.unchanged, if difference.unchanged == 1 { "" } else { "s" });
    let summary = match (difference.changes.is_empty(), dry_run) {
        (true, _) => format!("No changes; {unchanged}.\n"),
        (false, true) => format!("Dry run, so nothing was applied; {unchanged}.\n"),
        (false, false) if !difference.failures.is_empty() => format!("Reloaded in part; {unchanged}.\n"),
        (false, false) => format!("Reloaded; {unchanged}.\n"),
    };
    difference.changes.iter().map(line).chain([summary]).collect()
}
