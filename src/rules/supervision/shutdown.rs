//! The stages from the decision to exit to the exit.

use std::time::{Duration, Instant};

use super::exit::{self, ExitCause};
use super::window::Window;
use super::{Mode, Supervision, SupervisionEffect};
use crate::rules::job::{AFTER_KILL_AT_SHUTDOWN as AFTER_KILL, Closing, Input, Urgency};
use crate::system::process::Signal;
use crate::vocabulary::event::EventKind;

/// How long the last log lines wait for a slow reader when nobody has asked the supervisor to stop.
const UNHURRIED_FLUSH: Duration = Duration::from_secs(30);
/// The shortest time that the last log lines are given once someone has asked the supervisor to stop.
const HURRIED_FLUSH: Duration = Duration::from_millis(500);

pub(super) struct Shutdown {
    cause: ExitCause,
    /// Whether anyone has asked the supervisor to stop, even if only after the shutdown began.
    pub was_asked: bool,
    stage: ShutdownStage,
    urgency: Urgency,
    /// When the current stage runs out of time at the current `urgency`.
    deadline: Instant,
    window: Window,
    /// When the window ends, counted from the beginning of the shutdown.
    window_end: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ShutdownStage {
    Jobs,
    /// The jobs that wait for `quit`.
    Quit,
    /// Stray processes, extensions and deregistrations.
    Leftovers,
    /// The control socket's last answers.
    Answers,
    Flush,
    Done,
}

impl Shutdown {
    pub fn deadline(&self) -> Option<Instant> {
        (self.stage != ShutdownStage::Done).then_some(self.deadline)
    }

    fn note_further_cause(&mut self, cause: ExitCause, now: Instant) {
        match cause {
            ExitCause::Asked(_) => {
                self.was_asked = true;
                if self.stage == ShutdownStage::Flush {
                    self.deadline = self.deadline.min(now + HURRIED_FLUSH);
                }
            }
            ExitCause::Broken => self.cause = cause,
            ExitCause::NothingLeft { .. } | ExitCause::Essential(..) => {}
        }
    }

    fn begin_flush(&mut self, now: Instant) -> SupervisionEffect {
        let left = if self.urgency == Urgency::Killed { now } else { self.deadline.min(self.window_end) };
        self.deadline = if self.was_asked { left.max(now + HURRIED_FLUSH) } else { now + UNHURRIED_FLUSH };
        self.stage = ShutdownStage::Flush;
        SupervisionEffect::Flush
    }
}

impl Supervision {
    pub(super) fn shut_down(&mut self, cause: ExitCause, now: Instant) {
        if let Mode::ShuttingDown(shutdown) = &mut self.mode {
            return shutdown.note_further_cause(cause, now);
        }
        // A rollout's new instances stop by their own definition.
        let window = Window::of(self.definitions().map(|spec| (spec.clone(), true)), self.config.stop_timeout, true);
        let (since, signal) = match cause {
            ExitCause::Essential(_, at) => (Some(at), None),
            ExitCause::Asked(signal) => (None, signal),
            ExitCause::NothingLeft { .. } | ExitCause::Broken => (None, None),
        };
        self.effects.push(SupervisionEffect::ShutdownBegun(exit::explain(cause, &self.roster)));
        let closing = Closing { is_shutdown: true, since, signal, ..Closing::for_reload(now, now + window.jobs) };
        self.close(|_| true, closing, &self.work.clone());
        self.announce(EventKind::Shutdown, now);
        self.own_work = None;
        self.mode = Mode::ShuttingDown(Shutdown {
            cause,
            was_asked: matches!(cause, ExitCause::Asked(_)),
            stage: ShutdownStage::Jobs,
            urgency: Urgency::Orderly,
            deadline: now + window.whole,
            window,
            window_end: now + window.whole,
        });
        if window.whole.is_zero() {
            self.kill_everything(now);
        }
    }

    pub(super) fn kill_everything(&mut self, now: Instant) {
        let Mode::ShuttingDown(shutdown) = &mut self.mode else { return };
        if shutdown.stage >= ShutdownStage::Flush {
            return self.exit();
        }
        if std::mem::replace(&mut shutdown.urgency, Urgency::Killed) != Urgency::Killed {
            shutdown.deadline = now + AFTER_KILL;
            if shutdown.stage >= ShutdownStage::Leftovers {
                let sweep = SupervisionEffect::Sweep(Signal::SIGKILL, self.work.busy());
                self.effects.extend([SupervisionEffect::DropExtensions, sweep]);
            }
            self.tell_all(|_| true, &Input::Kill);
        }
    }

    pub(super) fn poll_shutdown(&mut self, now: Instant) {
        use ShutdownStage::{Answers, Done, Flush, Jobs, Leftovers, Quit};
        let Mode::ShuttingDown(shutdown) = &mut self.mode else { return };
        // A reload that this shutdown has overtaken may still be stopping extensions.
        let is_quiet = self.work.is_quiet() && self.reload_work.is_quiet();
        let (is_killed, stop_timeout) = (shutdown.urgency == Urgency::Killed, self.config.stop_timeout);
        match shutdown.stage {
            Jobs if is_quiet => {
                shutdown.stage = Quit;
                if shutdown.urgency == Urgency::Orderly {
                    shutdown.deadline = now + shutdown.window.whole;
                }
                self.announce(EventKind::Quit, now);
            }
            Quit if is_quiet => {
                shutdown.stage = Leftovers;
                let (signal, time) =
                    if is_killed { (Signal::SIGKILL, AFTER_KILL / 2) } else { (Signal::SIGTERM, stop_timeout) };
                if !is_killed {
                    shutdown.deadline = now + time;
                }
                self.effects.push(SupervisionEffect::FinishExtensions(time, self.work.busy()));
                self.effects.push(SupervisionEffect::Sweep(signal, self.work.busy()));
            }
            Leftovers if is_quiet => {
                shutdown.stage = Answers;
                self.effects.push(SupervisionEffect::FinishAnswers(self.work.busy()));
            }
            Answers if is_quiet => self.effects.push(shutdown.begin_flush(now)),
            Done => {}
            Jobs | Quit | Leftovers | Answers | Flush if now < shutdown.deadline => {}

            Jobs | Quit if shutdown.urgency == Urgency::Orderly => {
                // No job's stop stages outlast `window.jobs`, so the kill at this deadline hits only a stuck job.
                (shutdown.urgency, shutdown.deadline) = (Urgency::Hurried, now + shutdown.window.jobs + AFTER_KILL);
                self.effects.push(SupervisionEffect::DropExtensions);
                self.tell_all(|_| true, &Input::Hurry);
            }
            Jobs | Quit | Leftovers | Answers if !is_killed => self.kill_everything(now),
            Jobs | Quit | Leftovers | Answers => {
                let sweep = SupervisionEffect::Sweep(Signal::SIGKILL, self.work.busy());
                self.effects.extend([sweep, SupervisionEffect::LeaveProcesses, shutdown.begin_flush(now)]);
            }
            Flush => self.exit(),
        }
    }

    pub(super) fn exit(&mut self) {
        if let Mode::ShuttingDown(shutdown) = &mut self.mode
            && std::mem::replace(&mut shutdown.stage, ShutdownStage::Done) != ShutdownStage::Done
        {
            self.effects.push(SupervisionEffect::Exit(exit::code(shutdown.cause, &self.roster)));
        }
    }
}
