//! Going over to what the file says now.
//!
//! The file is read on another thread, one reading at a time. A reload then stops the jobs that
//! must go, and installs the new configuration once they have. Later reloads wait their turn.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use actix::{ActorFutureExt, AsyncContext, Context, Handler, Message, fut};
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};

use super::difference::{Plan, STATE_DIR_STAYS, Scope};
use super::reading::{log_refusal, off_thread, read};
use super::{Core, Mode, Order, Prepared, Supervisor, ports, shutdown};
use crate::actors::job::{Closing, Input};
use crate::actors::orders::roll_out;
use crate::actors::tokens::{Activity, Busy};
use crate::api::{Difference, Progress};
use crate::config::Config;
use crate::logs;

use crate::process::own;
use crate::task::{Task, detach};

/// Requests that may wait at once.
const BACKLOG: usize = 256;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("the supervisor is shutting down")]
    ShuttingDown,
    #[error("more reloads are waiting than the limit of {BACKLOG}")]
    Backlog,
    #[error("a reload is under way; try again once it is done")]
    Reloading,
}

type Answer<T> = oneshot::Sender<Result<T, Refusal>>;

pub(crate) enum ReloadKind {
    /// Every job starts anew. It is answered before that, since the caller may be one of them.
    Restart(Answer<()>),
    /// Only the difference, answered once that is done.
    Apply { dry_run: bool, answer: Answer<Difference> },
    /// Only reading, for a rollout.
    Read(Answer<Arc<Config>>),
}

impl ReloadKind {
    fn refuse(self, refusal: Refusal) {
        match self {
            Self::Restart(answer) => _ = answer.send(Err(refusal)),
            Self::Apply { answer, .. } => _ = answer.send(Err(refusal)),
            Self::Read(answer) => _ = answer.send(Err(refusal)),
        }
    }

    fn changes_anything(&self) -> bool {
        matches!(self, Self::Restart(_) | Self::Apply { dry_run: false, .. })
    }
}

#[derive(Default)]
pub(super) struct Reloads {
    /// For the next reading.
    asked: Vec<ReloadKind>,
    /// Set while the file is being read, which is a reason to stay even if the last job ends.
    reading: Option<Busy>,

    accepted: VecDeque<Accepted>,
}

struct Accepted {
    prepared: Prepared,
    /// Opened by the reading. Where one reading serves several requests, the first has it.
    log: Option<logs::Output>,
    scope: Scope,
    answer: Option<Answer<Difference>>,
}

pub(super) struct Reloading {
    accepted: Accepted,
    plan: Plan,
    /// Of the jobs and extensions that are stopping.
    pub activity: Activity,
    pub deadline: Option<Instant>,
    finishing: Vec<Task>,
    _busy: Busy,
}

impl Reloading {
    pub fn refuse(&mut self) {
        self.accepted.answer.take().into_iter().for_each(|answer| _ = answer.send(Err(Refusal::ShuttingDown)));
    }

    pub fn note_failure(&mut self, failure: String) {
        self.plan.difference.failures.push(failure);
    }

    pub fn replaces(&self, job: u64) -> bool {
        self.plan.stop.contains(&job)
    }
}

impl Reloads {
    pub fn refuse_all(&mut self) {
        self.reading = None;
        self.asked.drain(..).for_each(|kind| kind.refuse(Refusal::ShuttingDown));
        self.accepted
            .drain(..)
            .filter_map(|accepted| accepted.answer)
            .for_each(|answer| _ = answer.send(Err(Refusal::ShuttingDown)));
    }

    /// What was under way in an actor that has been rebuilt will never finish.
    pub fn forget_reading(&mut self) {
        self.reading = None;
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Reload(pub ReloadKind);

impl Handler<Reload> for Supervisor {
    type Result = ();

    fn handle(&mut self, Reload(kind): Reload, ctx: &mut Context<Self>) {
        self.request_reload(kind, ctx);
    }
}

impl Supervisor {
    pub(super) fn request_reload(&mut self, kind: ReloadKind, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        if core.is_shutting_down() {
            return kind.refuse(Refusal::ShuttingDown);
        } else if core.reloads.asked.len() + core.reloads.accepted.len() >= BACKLOG {
            return kind.refuse(Refusal::Backlog);
        }
        core.reloads.asked.push(kind);
        self.read_if_asked(ctx);
    }

    pub(super) fn read_if_asked(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        if core.reloads.asked.is_empty() || core.reloads.reading.is_some() {
            return;
        }
        core.reloads.reading = Some(core.links.activity.busy());
        let (asked, loader, environment) =
            (std::mem::take(&mut core.reloads.asked), core.loader.clone(), core.environment.clone());
        let open_log = asked.iter().any(ReloadKind::changes_anything);
        let reading = off_thread(move || read(&loader, &environment, open_log));
        ctx.spawn(fut::wrap_future(reading).map(move |result, supervisor: &mut Self, ctx| {
            let _busy = supervisor.core.reloads.reading.take();
            supervisor.core.accept(asked, result, open_log);
            supervisor.begin_next_reload(ctx);
            supervisor.read_if_asked(ctx);
        }));
    }

    pub(super) fn begin_next_reload(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        let Some(accepted) = core.reloads.accepted.pop_front_if(|_| matches!(core.mode, Mode::Running)) else { return };
        let plan = Plan::new(&core.directory, &core.incoming, &accepted.prepared.config, accepted.scope);
        tracing::info!("reloading the configuration");
        let activity = Activity::new(&core.links.supervisor, Order::Quiet);
        let _busy_until_all_are_told = activity.busy();

        let leaving: Vec<_> = core.directory.jobs.iter().filter(|job| plan.stop.contains(&job.key)).collect();
        let (window, now) = (core.directory.window(|job| plan.stop.contains(&job.key), false), Instant::now());
        let closing = Closing {
            is_shutdown: false,
            since: None,
            after_dependents: false,
            signal: None,
            hooks_until: now + window.jobs,
        };
        shutdown::close(&leaving, closing, &activity);
        let outdated =
            core.extensions.extract_if(.., |(plugin, _)| !accepted.prepared.config.extensions.contains(plugin));
        let finish = |(_, extension): (_, crate::actors::extension::Running)| {
            let busy = activity.busy();
            Task::spawn(async move { _ = (extension.finish().await, busy) })
        };
        let finishing = outdated.map(finish).collect();
        let deadline = Some(now + window.whole.max(core.directory.config.stop_timeout));
        core.mode = Mode::Reloading(Box::new(Reloading {
            accepted,
            plan,
            activity,
            deadline,
            finishing,
            _busy: core.links.activity.busy(),
        }));
        self.rearm(ctx);
    }

    /// The window has ended. Each job bounds what is left of its own stop.
    pub(super) fn reload_overdue(&mut self) {
        let core = &mut *self.core;
        let Mode::Reloading(reloading) = &mut core.mode else { return };
        reloading.deadline = None;
        reloading.finishing.clear();
        core.directory
            .jobs
            .iter()
            .filter(|job| reloading.plan.stop.contains(&job.key))
            .for_each(|job| job.address.do_send(Input::Hurry));
    }

    pub(super) fn finish_reload(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        let Mode::Reloading(reloading) = std::mem::replace(&mut core.mode, Mode::Running) else { return };
        let _busy = core.links.activity.busy();
        let Reloading {
            accepted: Accepted { prepared, log, scope, answer },
            plan: Plan { stop, roll, mut difference },
            ..
        } = *reloading;
        log.into_iter().for_each(|log| core.links.logger.reconfigure(prepared.config.logging.clone(), log));
        prepared.log_warnings();
        if prepared.config.state_dir != core.prepared.config.state_dir {
            tracing::warn!("{STATE_DIR_STAYS}");
        }
        core.move_ports(&prepared);
        // At once, since the next reload is planned before the rollouts begin.
        core.incoming.extend(roll.iter().cloned());
        core.install(prepared, &stop, scope);
        own::release_free_memory();

        let (directory, supervisor) = (core.directory.clone(), core.links.supervisor.clone());
        detach(async move {
            let (progress, _) = mpsc::unbounded_channel();
            let rolling = roll.into_iter().filter_map(|(key, spec)| {
                Some((directory.find(&spec.name, spec.ordinal).filter(|job| job.key == key)?, spec))
            });
            let results = join_all(
                rolling.map(async |(job, spec)| (&job.spec.name, roll_out(&supervisor, job, spec, &progress).await)),
            )
            .await;
            for (job, result) in results.into_iter().filter(|(_, result)| !result.is_success()) {
                if let Progress::Result { status, message, .. } = result {
                    difference.failures.push(format!("{job}: {status}: {message}"));
                }
            }
            answer.into_iter().for_each(|answer| _ = answer.send(Ok(difference.clone())));
        });
        self.begin_next_reload(ctx);
        self.rearm(ctx);
    }
}

impl Core {
    fn accept(
        &mut self,
        asked: Vec<ReloadKind>,
        read: Result<(Prepared, Option<logs::Output>), String>,
        is_real: bool,
    ) {
        let checked = read
            .and_then(|(prepared, log)| ports::check_free(&prepared, Some(&self.prepared)).map(|_| (prepared, log)));
        let (prepared, mut log) = match checked {
            _ if self.is_shutting_down() => {
                return asked.into_iter().for_each(|kind| kind.refuse(Refusal::ShuttingDown));
            }
            Ok(checked) => checked,
            Err(why) => {
                if is_real {
                    log_refusal("the configuration was not reloaded", &why);
                }
                return asked.into_iter().for_each(|kind| kind.refuse(Refusal::Invalid(why.clone())));
            }
        };
        for kind in asked {
            let (scope, answer) = match kind {
                // The reload would go on to roll out what it read earlier.
                ReloadKind::Read(answer)
                    if matches!(self.mode, Mode::Reloading(_)) || !self.reloads.accepted.is_empty() =>
                {
                    let _ = answer.send(Err(Refusal::Reloading));
                    continue;
                }
                ReloadKind::Read(answer) => {
                    let _ = answer.send(Ok(prepared.config.clone()));
                    continue;
                }
                ReloadKind::Apply { dry_run: true, answer } => {
                    let _ =
                        answer.send(Ok(
                            Plan::new(&self.directory, &self.incoming, &prepared.config, Scope::Changes).difference
                        ));
                    continue;
                }
                ReloadKind::Apply { dry_run: false, answer } => (Scope::Changes, Some(answer)),
                ReloadKind::Restart(answer) => {
                    let _ = answer.send(Ok(()));
                    // One restart of everything serves for all that are still to begin.
                    let superseded = self.reloads.accepted.pop_back_if(|last| last.scope == Scope::Everything);
                    log = log.or(superseded.and_then(|superseded| superseded.log));
                    (Scope::Everything, None)
                }
            };
            self.reloads.accepted.push_back(Accepted { prepared: prepared.clone(), log: log.take(), scope, answer });
        }
    }
}
