//! Stopping jobs in order, and the stages from the decision to exit to the exit.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use actix::Context;

use super::wiring::Window;
use super::{Core, JobHandle, Mode, Supervisor};
use crate::actors::job::{AFTER_KILL_AT_SHUTDOWN as AFTER_KILL, Close, Closing, Input, Urgency};
use crate::actors::tokens::{Activity, Hold};
use crate::actors::{board, control, discovery, reaper, telemetry};
use crate::event::{Event, EventKind, GLOBAL, Name};
use crate::process::{Signal, streams};
use crate::task::Task;

/// How long the last lines wait for a slow reader when nobody has asked us to stop.
const UNHURRIED_FLUSH: Duration = Duration::from_secs(30);
/// The least that they wait.
const HURRIED_FLUSH: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Why {
    /// By a signal, or by the embedding program. With the signal that a wrapped command gets.
    Asked(Option<Signal>),
    NothingLeft,
    /// An essential job ended at this time.
    Essential(Instant),
    /// A vital actor has spent its budget.
    Broken,
}

pub(super) struct Shutdown {
    stage: Stage,
    asked: bool,
    window: Window,
    /// When the window ends, counted from the beginning of the shutdown.
    window_end: Instant,
    /// When the urgency next rises, or once all is killed, when that was.
    deadline: Instant,
    urgency: Urgency,
    /// What a reload that this shutdown overtook was still stopping.
    overtaken: Option<Activity>,
    finishing: Vec<Task>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Jobs,
    /// The jobs that wait for `quit`.
    Quit,
    /// Stray processes, extensions and deregistrations.
    Leftovers,
    /// The control socket's last answers.
    Answers,
    Flush {
        until: Instant,
    },
    Done,
}

impl Shutdown {
    pub fn alarm(&self) -> Option<Instant> {
        match self.stage {
            Stage::Flush { until } => Some(until),
            Stage::Done => None,
            Stage::Jobs | Stage::Quit | Stage::Leftovers | Stage::Answers => {
                Some(self.deadline + if self.urgency == Urgency::Killed { AFTER_KILL } else { Duration::ZERO })
            }
        }
    }
}

/// Tells the jobs to stop for good, each after those that depend on it.
pub(super) fn close(jobs: &[&JobHandle], closing: Closing, activity: &Activity) {
    let mut holds: HashMap<&Name, Vec<Hold>> =
        jobs.iter().flat_map(|job| &job.spec.depends_on).map(|needed| (&needed.source, Vec::new())).collect();
    for job in jobs {
        holds.entry(&job.spec.name).and_modify(|holds| holds.push(Close::hold_for(&job.address)));
    }
    for job in jobs {
        job.address.do_send(Close {
            closing: Closing { after_dependents: holds.contains_key(&job.spec.name), ..closing },
            activity: activity.clone(),
            _busy: activity.busy(),
            dependency_holds: job.spec.depends_on.iter().flat_map(|needed| holds[&needed.source].clone()).collect(),
        });
    }
}

impl Core {
    pub(super) fn is_shutting_down(&self) -> bool {
        matches!(self.mode, Mode::ShuttingDown(_))
    }

    pub(super) fn was_asked_to_stop(&self) -> bool {
        matches!(&self.mode, Mode::ShuttingDown(shutdown) if shutdown.asked)
    }
}

impl Supervisor {
    pub(super) fn shut_down(&mut self, why: Why, ctx: &mut Context<Self>) {
        let (core, now) = (&mut *self.core, Instant::now());
        let asked = matches!(why, Why::Asked(_));
        if let Mode::ShuttingDown(shutdown) = &mut core.mode {
            shutdown.asked |= asked;
            if let (Stage::Flush { until }, true) = (&mut shutdown.stage, asked) {
                *until = (*until).min(now + HURRIED_FLUSH);
            }
            return self.rearm(ctx);
        }
        let (links, directory) = (core.links.clone(), core.directory.clone());
        // A rollout's new instances stop by their own definition.
        let specs = directory.jobs.iter().map(|job| &job.spec).chain(core.incoming.iter().map(|(_, spec)| spec));
        let window = Window::of(&specs.cloned().collect::<Vec<_>>(), |_| true, directory.config.stop_timeout, true);
        let deadline = now + window.whole.max(directory.config.stop_timeout);
        let overtaken = if let Mode::Reloading(reloading) = &mut core.mode {
            reloading.refuse();
            Some(reloading.activity.clone())
        } else {
            None
        };
        core.mode = Mode::ShuttingDown(Shutdown {
            stage: Stage::Jobs,
            asked,
            window,
            window_end: deadline,
            deadline,
            urgency: Urgency::Orderly,
            overtaken,
            finishing: Vec::new(),
        });
        core.reloads.refuse_all();
        core.watches.clear();
        links.telemetry.do_send(telemetry::Request::List(false));
        links.board.do_send(board::Request::Maintenance(true));

        let since = if let Why::Essential(at) = why { Some(at) } else { None };
        let signal = if let Why::Asked(signal) = why { signal } else { None };
        let closing =
            Closing { is_shutdown: true, since, after_dependents: false, signal, hooks_until: now + window.jobs };
        close(&directory.jobs.iter().collect::<Vec<_>>(), closing, &links.activity);
        links.publish(Event::new(GLOBAL, EventKind::Shutdown, ""));
        core.own_reason_to_stay = None;
        if deadline <= now { self.kill_everything(ctx) } else { self.rearm(ctx) }
    }

    pub(super) fn kill_everything(&mut self, ctx: &mut Context<Self>) {
        let (core, now) = (&mut *self.core, Instant::now());
        let Mode::ShuttingDown(shutdown) = &mut core.mode else { return };
        if let Stage::Flush { until } = &mut shutdown.stage {
            *until = now;
        } else if std::mem::replace(&mut shutdown.urgency, Urgency::Killed) != Urgency::Killed {
            shutdown.deadline = now;
            core.directory.jobs.iter().for_each(|job| job.address.do_send(Input::Kill));
            if shutdown.stage >= Stage::Leftovers {
                shutdown.finishing.clear();
                core.sweep(Signal::SIGKILL);
            }
        }
        self.rearm(ctx);
    }

    /// The stage's deadline has come.
    pub(super) fn shutdown_overdue(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        match &mut core.mode {
            Mode::ShuttingDown(Shutdown { stage: Stage::Flush { .. }, .. }) => core.exit(),
            Mode::ShuttingDown(
                shutdown @ Shutdown { stage: Stage::Jobs | Stage::Quit, urgency: Urgency::Orderly, .. },
            ) => {
                // No job's own stages take longer than this, so the kill that follows is only for a job that is wedged.
                (shutdown.urgency, shutdown.deadline) =
                    (Urgency::Hurried, Instant::now() + shutdown.window.jobs + AFTER_KILL);
                for job in &core.directory.jobs {
                    job.address.do_send(Input::Hurry);
                }
            }
            Mode::ShuttingDown(Shutdown { urgency: Urgency::Orderly | Urgency::Hurried, .. }) => {
                self.kill_everything(ctx)
            }
            Mode::ShuttingDown(_) => {
                tracing::error!("some processes have outlasted SIGKILL, and are left behind");
                self.core.sweep(Signal::SIGKILL);
                self.core.control.do_send(control::Request::Serve(None));
                self.flush(ctx);
            }
            Mode::Running | Mode::Reloading(_) => {}
        }
    }

    /// Nothing is under way, so the stage is over.
    pub(super) fn advance_shutdown(&mut self, ctx: &mut Context<Self>) {
        let (core, now) = (&mut *self.core, Instant::now());
        let links = core.links.clone();
        let Mode::ShuttingDown(shutdown) = &mut core.mode else { return };
        if !links.activity.is_quiet() || shutdown.overtaken.as_ref().is_some_and(|activity| !activity.is_quiet()) {
            return;
        }
        match shutdown.stage {
            Stage::Jobs => {
                shutdown.stage = Stage::Quit;
                if shutdown.urgency == Urgency::Orderly {
                    shutdown.deadline = shutdown.deadline.max(now + shutdown.window.whole);
                }
                links.publish(Event::new(GLOBAL, EventKind::Quit, ""));
            }
            Stage::Quit => {
                shutdown.stage = Stage::Leftovers;
                let is_killed = shutdown.urgency == Urgency::Killed;
                if !is_killed {
                    shutdown.deadline = now + core.directory.config.stop_timeout;
                }
                let patience = (shutdown.deadline + AFTER_KILL / 2).saturating_duration_since(now);
                for (_, extension) in core.extensions.drain(..) {
                    let busy = links.activity.busy();
                    shutdown.finishing.push(Task::spawn(async move {
                        _ = (tokio::time::timeout(patience, extension.finish()).await, busy)
                    }));
                }
                links.discovery.do_send(discovery::Request::AwaitWithdrawals(Hold::of(links.activity.busy())));
                let signal = if is_killed { Signal::SIGKILL } else { Signal::SIGTERM };
                core.sweep(signal);
            }
            Stage::Leftovers => {
                shutdown.stage = Stage::Answers;
                core.control.do_send(control::Request::Finish(links.activity.busy()));
            }
            Stage::Answers => self.flush(ctx),
            Stage::Flush { .. } | Stage::Done => {}
        }
        self.rearm(ctx);
    }

    fn flush(&mut self, ctx: &mut Context<Self>) {
        let (core, now) = (&mut *self.core, Instant::now());
        let Mode::ShuttingDown(shutdown) = &mut core.mode else { return };
        let until = if shutdown.asked {
            shutdown.deadline.min(shutdown.window_end).max(now + HURRIED_FLUSH)
        } else {
            now + UNHURRIED_FLUSH
        };
        shutdown.stage = Stage::Flush { until };
        let (flushed, supervisor) = (core.links.logger.close(), core.links.supervisor.clone());
        shutdown.finishing.push(Task::spawn(async move {
            tokio::join!(flushed, streams::finish());
            supervisor.do_send(super::Order::Exit);
        }));
        self.rearm(ctx);
    }
}

impl Core {
    /// An embedding program's other children are not ours to end.
    fn sweep(&self, signal: Signal) {
        let busy = self.links.activity.busy();
        self.links.reaper.do_send(if self.embedded {
            reaper::Request::Settle(busy)
        } else {
            reaper::Request::Sweep(signal, busy)
        });
    }

    pub(super) fn exit(&mut self) {
        if let Mode::ShuttingDown(shutdown) = &mut self.mode {
            shutdown.stage = Stage::Done;
        }
        if let Some(exited) = self.exited.take() {
            let _ = exited.send(self.exit_code.unwrap_or(0));
        }
    }
}
