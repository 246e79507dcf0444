//! The actor of one check. It probes or waits for reports, and sends each `Verdict` to the check's owner.

mod alias;
mod probes;
mod reported;
mod runner;

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, MessageResult, SpawnHandle, fut};

use super::alarm::{Alarm, Timed};
use super::links::Links;
use super::messages::{CheckCommand, CheckHandle, CheckNews, DescribeCheck, Placement, Subject, Verdict};
use super::tree::{Child, Importance, Kept, mailbox};
use crate::api::CheckView;
use crate::config::blocks::check::{CheckKind, CheckSpec, ProbeSpec};
use crate::probe::{self, LastExec, ProbeContext};
use crate::rules::broker::{BusMessage, Channel, Notice, Replay, Subscription};
use crate::rules::cadence::{Cadence, Weight};
use crate::rules::pacing::QueryPacer;
use crate::rules::thresholds::Streak;
use crate::vocabulary::event::{Event, EventKind};
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::limits;
use crate::vocabulary::tokens::serial;
use runner::ThroughReaper;

/// For a check with no `ttl`: how often it fails toward `check_restart` while its process is not ready, or
/// while the job that an alias follows does not run.
const SILENCE: Duration = Duration::from_secs(1);

/// How long a check other than `health` keeps quiet about failures after a start.
const BOOT_QUIET: Duration = Duration::from_secs(10);

pub(super) struct HealthCheck {
    state: Kept<CheckState>,
    alarm: Alarm,
    /// The probe or query under way.
    attempt: Option<SpawnHandle>,
}

struct CheckState {
    placement: Placement,
    links: Rc<Links>,
    /// Set while the check is active.
    subject: Option<Subject>,
    cadence: Option<Cadence>,
    /// The latest result, whether or not it counted toward `check_restart`.
    outcome: Option<Outcome>,
    streak: Streak,
    expires: Option<Instant>,
    /// The period that the process has set with `WATCHDOG_USEC=`, in place of `ttl`.
    watchdog: Option<Duration>,
    /// For a remote alias while Consul is unreachable: when the outage next counts as a failure.
    tolerated_until: Option<Instant>,
    latency: Option<Duration>,
    last_exec: LastExec,
    /// The latest `STATUS=` text.
    said: String,
    /// Whether the process has said READY=1, or the job that an alias follows runs.
    ready: bool,
    /// For a local alias: whether its job runs and is checked, and its health.
    followed: Option<(bool, bool, Option<Status>)>,
}

impl HealthCheck {
    pub fn start(placement: Placement, importance: Importance, links: &Rc<Links>) -> (Addr<Self>, Child) {
        let (address, mailbox) = mailbox::<Self>();
        if let Some(service) = placement.spec.local_alias() {
            let channels = vec![
                (service.clone(), Channel::Status, Replay::Present),
                (service.clone(), Channel::Event(EventKind::Unhealthy), Replay::Nothing),
            ];
            links.bus.do_send(BusMessage::Subscribe(Subscription {
                id: serial(),
                subscriber: Arc::new(address.clone().recipient::<Notice>()),
                channels,
                busy: None,
            }));
        }
        let handle = CheckHandle { commands: address.clone().recipient(), describe: address.clone().recipient() };
        links.check_news.do_send(CheckNews::Created(placement.clone(), handle));
        let name = format!("check:{}", placement.id());
        let state = CheckState {
            streak: Streak::new(placement.spec.thresholds),
            watchdog: None,
            tolerated_until: None,
            placement,
            links: links.clone(),
            subject: None,
            cadence: None,
            outcome: None,
            expires: None,
            latency: None,
            last_exec: LastExec::default(),
            said: String::new(),
            ready: false,
            followed: None,
        };
        (
            address,
            links.tree.supervise(name, importance, mailbox, state, |state, _| Self {
                state,
                alarm: Alarm::default(),
                attempt: None,
            }),
        )
    }

    fn spec(&self) -> Arc<CheckSpec> {
        self.state.placement.spec.clone()
    }

    fn conclude(&mut self, outcome: Outcome) {
        self.announce(outcome, true);
    }

    /// Stores the outcome. If the check is active, also publishes its event and sends a `Verdict` to the owner.
    fn announce(&mut self, mut outcome: Outcome, counts: bool) {
        let CheckState { placement, links, subject, .. } = &*self.state;
        // An HTTP probe has already applied `output_limit`, to the response body alone.
        if !matches!(placement.spec.kind, CheckKind::Polled { probe: ProbeSpec::Http(_), .. }) {
            outcome.output.truncate(outcome.output.floor_char_boundary(placement.spec.output_limit));
        }
        if let Some(subject) = subject {
            if let Some(source) = placement.spec.source() {
                let kind = if outcome.status == Status::Passing { EventKind::Healthy } else { EventKind::Unhealthy };
                links.publish(Event::new(source, kind, outcome.output.lines().next().unwrap_or_default()));
            }
            placement.owner.do_send(Verdict {
                run: subject.run,
                check: placement.spec.id.clone(),
                outcome: outcome.clone(),
                counts,
            });
        }
        self.state.outcome = Some(outcome);
    }

    fn begin(&mut self, subject: Subject, ctx: &mut Context<Self>) {
        static TURNS: AtomicU64 = AtomicU64::new(0);
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        self.halt(ctx);
        let (spec, now) = (self.spec(), Instant::now());
        let first = subject.since.map_or(now, |since| now.max(since + spec.grace()));
        // A check that was registered at run time has no `since`: nothing is booting, so its first failure counts.
        let quiet = subject.since.map(|_| match (&self.state.outcome, spec.is_health()) {
            // The check is resuming after maintenance. A failure must replace its earlier pass at once.
            (Some(_), _) => Duration::ZERO,
            (None, true) => limits::DURATION,
            (None, false) => BOOT_QUIET,
        });
        (self.state.subject, self.state.streak) = (Some(subject), Streak::new(spec.thresholds));
        let known = self
            .state
            .outcome
            .clone()
            .filter(|_| !matches!(spec.kind, CheckKind::Polled { .. } | CheckKind::RemoteAlias { .. }));
        let initial =
            (spec.initial != Status::Critical && self.state.outcome.is_none()).then(|| Outcome::new(spec.initial, ""));
        match &spec.kind {
            CheckKind::Polled { interval, .. } if !spec.is_eager => {
                self.state.cadence = Some(Cadence::strict(*interval, first))
            }
            CheckKind::Polled { interval, .. } => {
                self.state.cadence =
                    Some(Cadence::new(*interval, first, quiet, TURNS.fetch_add(1, Ordering::Relaxed), *ORIGIN))
            }
            CheckKind::Ttl(ttl) => _ = self.state.expires.get_or_insert(first + *ttl),
            // With `check_restart`, a process that never sends READY=1 counts as hung, even without a `ttl`.
            CheckKind::Notify { ttl } => {
                let overdue = (spec.restarts_job() && !self.state.ready).then_some(first);
                self.state.expires = self.state.expires.or(ttl.map(|ttl| first + ttl)).or(overdue)
            }
            CheckKind::LocalAlias { .. } => {
                self.state.expires = (spec.restarts_job() && !self.state.ready).then_some(first)
            }
            CheckKind::RemoteAlias { .. } => {}
        }
        if let Some(outcome) = known.or(initial) {
            self.announce(outcome, false);
        }
    }

    fn halt(&mut self, ctx: &mut Context<Self>) {
        (self.state.subject, self.state.cadence) = (None, None);
        if let Some(attempt) = self.attempt.take() {
            let _ = ctx.cancel_future(attempt);
        }
    }

    /// Does what is due, and sets the alarm for what is next.
    fn advance(&mut self, ctx: &mut Context<Self>) {
        let (spec, now) = (self.spec(), Instant::now());
        if self.state.expires.take_if(|expires| *expires <= now).is_some() {
            self.expire(&spec, now);
        }
        let mut deadline = self.state.expires;
        if let (Some(subject), None) = (self.state.subject.clone(), self.attempt) {
            match (&spec.kind, self.state.cadence.map(|cadence| cadence.due())) {
                (CheckKind::Polled { timeout, .. }, Some(due)) if due <= now => self.probe(&subject, *timeout, ctx),
                (CheckKind::RemoteAlias { .. }, _) => self.follow_remote(QueryPacer::new(now), 0, Duration::ZERO, ctx),
                (_, due) => deadline = deadline.or(due),
            }
        }
        self.set_alarm(deadline, ctx);
    }

    fn probe(&mut self, subject: &Subject, timeout: Duration, ctx: &mut Context<Self>) {
        let (spec, began) = (self.spec(), Instant::now());
        let runner = ThroughReaper::new(self.state.links.reaper.clone(), self.state.links.logger.clone(), subject);
        let context = ProbeContext {
            job: subject.job.as_ref().map(|job| job.name.clone()),
            pid: subject.pid,
            port: subject.port,
            timeout,
            output_limit: spec.output_limit,
            runner: Some(Rc::new(runner)),
            last_exec: self.state.last_exec.clone(),
        };
        let attempt = async move {
            match &spec.kind {
                CheckKind::Polled { probe, .. } => Some(probe::attempt(probe, &context).await),
                _ => None,
            }
        };
        self.attempt = Some(ctx.spawn(fut::wrap_future(attempt).map(move |outcome, check: &mut Self, ctx| {
            let now = Instant::now();
            // A probe that was cancelled can still get here.
            let (Some(mut outcome), Some(_)) = (outcome, check.attempt.take_if(|attempt| *attempt == ctx.handle()))
            else {
                return;
            };
            if check.spec().is_health() && outcome.status == Status::Warning {
                outcome.status = Status::Critical;
            }
            check.state.latency = Some(now - began);
            match check.state.cadence.as_mut().map_or(Weight::Silent, |cadence| cadence.finished(outcome.status, now)) {
                Weight::Silent
                    if check.state.outcome.as_ref().is_some_and(|known| known.status != Status::Critical) => {}
                Weight::Silent => check.state.outcome = Some(outcome),
                Weight::Reported => check.announce(outcome, false),
                Weight::Counted => check.count(outcome, now - began >= timeout),
            }
            check.advance(ctx);
        })));
    }

    fn count(&mut self, outcome: Outcome, has_timed_out: bool) {
        let spec = self.spec();
        if let Some(job) = self.state.placement.job.as_ref().filter(|_| spec.is_health_command()) {
            let kind = if outcome.status == Status::Passing { EventKind::ExitSuccess } else { EventKind::ExitFailed };
            self.state.links.publish(Event::new(format!("check.{job}"), kind, outcome.output()));
        }
        // As in Consul, a script that times out is critical at once, regardless of the thresholds.
        let is_hung = has_timed_out && matches!(spec.kind, CheckKind::Polled { probe: ProbeSpec::Script(_), .. });
        let standing = match if is_hung { Some(Status::Critical) } else { self.state.streak.note(outcome.status) } {
            Some(status) => Outcome { status, ..outcome },
            None => self.state.outcome.clone().unwrap_or(outcome),
        };
        self.conclude(standing);
    }
}

impl Actor for HealthCheck {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.advance(ctx);
    }
}

impl Timed for HealthCheck {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        self.advance(ctx);
    }
}

impl Handler<CheckCommand> for HealthCheck {
    type Result = ();

    fn handle(&mut self, control: CheckCommand, ctx: &mut Context<Self>) {
        match control {
            CheckCommand::Begin(subject) => self.begin(subject, ctx),
            CheckCommand::Pause => self.halt(ctx),
            CheckCommand::End { closing } => {
                self.halt(ctx);
                if matches!(self.spec().kind, CheckKind::Ttl(_)) && !closing {
                    self.state.links.check_news.do_send(CheckNews::RunEnded {
                        id: self.state.placement.id(),
                        check: self.state.placement.key,
                    });
                }
                if self.spec().local_alias().is_none() {
                    (self.state.outcome, self.state.expires, self.state.ready) = (None, None, false);
                    self.state.said.clear();
                    self.state.watchdog = None;
                }
            }
            CheckCommand::Report { outcome, lasts, counts } => {
                self.state.expires = Some(Instant::now() + lasts);
                self.announce(outcome, counts);
            }
            CheckCommand::Notified(notification) => self.notified(notification),
        }
        self.advance(ctx);
    }
}

impl Handler<DescribeCheck> for HealthCheck {
    type Result = MessageResult<DescribeCheck>;

    fn handle(&mut self, _: DescribeCheck, _: &mut Context<Self>) -> Self::Result {
        let CheckState { placement, outcome, subject, latency, ready, .. } = &*self.state;
        let unknown = || match placement.spec.local_alias() {
            Some(job) if *ready => alias::unproven(job),
            Some(job) => alias::absent(job),
            None => Outcome::critical(""),
        };
        let view = placement.view(outcome.clone().unwrap_or_else(unknown));
        MessageResult(CheckView {
            active: subject.is_some(),
            latency_seconds: latency.map(|latency| latency.as_secs_f64()),
            ..view
        })
    }
}
