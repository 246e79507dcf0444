//! The steps by which an instance's process is stopped.

use std::time::{Duration, Instant};

use super::{InstanceState, JobInstance, PortState, Process, ProcessStage, Role};
use crate::config::blocks::deploy::Traffic;
use crate::rules::job::{Closing, Effect, LogLevel, Stop, StopStages, Timer, Wiring};
use crate::system::process::{Reach, Refused, Signal};
use crate::vocabulary::duration::show_duration;

/// The longest wait for SIGKILL to work. A process in uninterruptible sleep can outlast it.
const AFTER_KILL: Duration = Duration::from_secs(5);
pub(crate) const AFTER_KILL_AT_SHUTDOWN: Duration = Duration::from_secs(1);

/// What the stop of a process waits for.
#[derive(Clone, Copy, Debug)]
pub(in crate::rules::job) enum StopProgress {
    /// The catalog, to deregister the instance.
    Leaving { until: Instant },
    /// The end of `shutdownDelay`, and of the open connections.
    Draining { pause_until: Instant, connections_until: Instant },
    /// The exit of the leader.
    Signalled(Countdown),
}

/// The time that a signalled process has left.
#[derive(Clone, Copy, Debug)]
pub(in crate::rules::job) struct Countdown {
    pub deadline: Instant,
    /// The signal was SIGKILL.
    pub is_killed: bool,
    /// Why a signal was not delivered.
    pub refused: Option<Refused>,
}

/// What a stop needs from the instance's job.
pub(in crate::rules::job) struct StopContext<'a> {
    pub wiring: &'a Wiring,
    pub closing: Option<Closing>,
    pub now: Instant,
    pub effects: &'a mut Vec<Effect>,
}

impl StopContext<'_> {
    fn is_shutdown(&self) -> bool {
        self.closing.is_some_and(|closing| closing.is_shutdown)
    }
}

impl StopProgress {
    pub(super) fn timer(self, port: &PortState, is_closing: bool) -> Option<(Timer, Instant)> {
        match self {
            Self::Leaving { until } => Some((Timer::WithdrawalTimedOut, until)),
            Self::Draining { pause_until, connections_until } if *port == PortState::InUse => {
                Some((Timer::DrainOver, pause_until.max(connections_until)))
            }
            Self::Draining { pause_until, .. } => Some((Timer::DrainOver, pause_until)),
            Self::Signalled(countdown) => countdown.timer(is_closing),
        }
    }
}

impl Countdown {
    pub(super) fn timer(self, is_closing: bool) -> Option<(Timer, Instant)> {
        match self.is_killed {
            false => Some((Timer::StopTimedOut, self.deadline)),
            // Signalling the process was refused. Wait until someone else ends it, rather than start a second one.
            true if self.refused.is_some() && !is_closing => None,
            true => Some((Timer::KillTimedOut, self.deadline)),
        }
    }
}

impl JobInstance {
    /// Set once the instance's processes have been signalled.
    pub(in crate::rules::job) fn countdown(&self) -> Option<Countdown> {
        match self.state {
            InstanceState::Live(Process {
                stage: ProcessStage::Stopping(_, StopProgress::Signalled(countdown)),
                ..
            })
            | InstanceState::Clearing { countdown, .. } => Some(countdown),
            InstanceState::Idle | InstanceState::Queued | InstanceState::BackingOff { .. } | InstanceState::Live(_) => {
                None
            }
        }
    }

    pub(in crate::rules::job) fn change_countdown(&mut self, change: impl FnOnce(&mut Countdown)) {
        if let InstanceState::Live(Process {
            stage: ProcessStage::Stopping(_, StopProgress::Signalled(countdown)),
            ..
        })
        | InstanceState::Clearing { countdown, .. } = &mut self.state
        {
            change(countdown);
        }
    }

    /// Whether it has been asked to stop but not yet signalled, so that the stop can be taken back.
    pub(in crate::rules::job) fn is_only_asked_to_stop(&self) -> bool {
        matches!(
            self.process_stage(),
            Some(ProcessStage::Stopping(Stop::Asked, StopProgress::Leaving { .. } | StopProgress::Draining { .. }))
        )
    }

    /// Makes an instance that has been replaced, but not yet signalled, take the traffic again.
    pub(in crate::rules::job) fn recall(&mut self, in_maintenance: bool) {
        self.role = Role::Current;
        self.latches.recalled(self.is_ready() && !in_maintenance);
        if let InstanceState::Live(process) = &mut self.state {
            process.stage = ProcessStage::Running;
            if process.port == PortState::Open {
                process.port = PortState::opened_for(&self.spec);
            }
        }
    }

    /// The stop signal to send, which can depend on the signal that began the shutdown.
    pub(in crate::rules::job) fn stop_signal(&self, closing: Option<Closing>) -> Signal {
        self.spec.stop_signal(closing.and_then(|closing| closing.signal))
    }

    pub(in crate::rules::job) fn is_still_to_be_killed(&self) -> bool {
        self.countdown().map_or(self.pid().is_some(), |countdown| !countdown.is_killed)
    }

    fn stages(&self, context: &StopContext<'_>) -> StopStages {
        StopStages::of(&self.spec, context.wiring, context.is_shutdown())
    }

    fn set_stage(&mut self, stage: ProcessStage) {
        if let Some(process) = self.process_mut() {
            process.stage = stage;
        }
    }

    fn note_stop(&mut self, why: Stop) {
        if why == Stop::Asked {
            self.plan_restart(None);
        }
        self.latches.stop_begun(why);
    }

    /// Begins an orderly stop. When its job is closing, even an unlisted instance waits for the deregistrations under
    /// way.
    pub(in crate::rules::job) fn ask_to_stop(&mut self, why: Stop, context: &mut StopContext<'_>) {
        let awaits_catalog = (why == Stop::Asked && context.closing.is_some())
            || (self.deserves_listing() && self.role != Role::Candidate);
        self.note_stop(why);
        let Some(stage) = self.process_stage() else { return };
        match stage {
            ProcessStage::Starting => {
                self.set_stage(ProcessStage::CalledOff { why, awaits_catalog });
                context.effects.push(Effect::CallOff(self.id));
            }
            ProcessStage::CalledOff { awaits_catalog: did, .. } => {
                self.set_stage(ProcessStage::CalledOff { why, awaits_catalog: awaits_catalog || did });
            }
            ProcessStage::Running => self.leave(why, awaits_catalog, context),
            ProcessStage::Stopping(..) => {}
        }
    }

    /// The first step of a running process's stop.
    pub(in crate::rules::job) fn leave(&mut self, why: Stop, awaits_catalog: bool, context: &mut StopContext<'_>) {
        let until = context.now + self.stages(context).withdrawal;
        self.set_stage(ProcessStage::Stopping(why, StopProgress::Leaving { until }));
        if awaits_catalog {
            context.effects.push(Effect::AwaitWithdrawal(self.id));
        } else {
            self.drain(context);
        }
    }

    /// Goes on with a stop that has waited for the catalog.
    pub(in crate::rules::job) fn drain(&mut self, context: &mut StopContext<'_>) {
        let Some(ProcessStage::Stopping(why, StopProgress::Leaving { .. })) = self.process_stage() else { return };
        let (stages, now) = (self.stages(context), context.now);
        let drain = if why == Stop::Asked { stages.drain } else { Duration::ZERO };
        let pause = match (self.role, self.spec.traffic()) {
            (Role::Candidate, _) => Duration::ZERO,
            // The supervisor cannot see clients that connect through the catalog, so it waits out the whole `drain`.
            (Role::Retiring, Some(Traffic::Catalog)) if self.is_ready() => stages.delay.max(drain),
            (Role::Current | Role::Standby | Role::Retiring, _) => stages.delay,
        };
        let draining = StopProgress::Draining { pause_until: now + pause, connections_until: now + drain };
        self.set_stage(ProcessStage::Stopping(why, draining));
        self.signal_if_drained(context);
    }

    /// Sends the stop signal once `shutdownDelay` has passed and either the connections have ended or `drain` is over.
    pub(in crate::rules::job) fn signal_if_drained(&mut self, context: &mut StopContext<'_>) {
        if !self
            .timer(context.closing.is_some())
            .is_some_and(|(timer, at)| timer == Timer::DrainOver && at <= context.now)
        {
            return;
        }
        let Some(Process { stage: ProcessStage::Stopping(why, _), port, .. }) = self.process() else { return };
        let (why, drain) = (*why, self.stages(context).drain);
        if *port == PortState::InUse && why == Stop::Asked && !drain.is_zero() {
            let text =
                format!("traffic is still open after the `drain` of {}, so the stop goes on", show_duration(drain));
            context.effects.push(Effect::Note(LogLevel::Notice, text));
        }
        let reach = if self.spec.stop.whole_group { Reach::Group } else { Reach::Leader };
        self.signal(why, self.stop_signal(context.closing), reach, context)
    }

    pub(in crate::rules::job) fn kill_after_stop_timeout(&mut self, context: &mut StopContext<'_>) {
        let who = if self.process().is_none() { "a process of its group is " } else { "" };
        let time = show_duration(self.stages(context).kill);
        let text =
            format!("{who}still running {time} after its stop signal, so it is killed; `killTimeout` sets that time");
        if self.refused().is_none() {
            context.effects.push(Effect::Note(LogLevel::Warning, text));
        }
        let why = self.process().and_then(Process::stop).unwrap_or(Stop::Asked);
        self.signal(why, Signal::SIGKILL, Reach::Group, context);
    }

    pub(in crate::rules::job) fn kill(&mut self, why: Stop, context: &mut StopContext<'_>) {
        if self.is_starting() {
            // There is no pid yet. The process is killed once its start is reported.
            return self.ask_to_stop(why, context);
        }
        self.note_stop(why);
        if self.has_processes() && !self.countdown().is_some_and(|countdown| countdown.is_killed) {
            let why = self.process().and_then(Process::stop).unwrap_or(why);
            self.signal(why, Signal::SIGKILL, Reach::Group, context);
        }
    }

    fn signal(&mut self, why: Stop, signal: Signal, reach: Reach, context: &mut StopContext<'_>) {
        if self.spec.command.is_none() {
            self.state = InstanceState::Idle;
            return;
        }
        let sent = self.send(signal, reach, context);
        match &mut self.state {
            InstanceState::Live(process) => process.stage = ProcessStage::Stopping(why, StopProgress::Signalled(sent)),
            InstanceState::Clearing { countdown, .. } => *countdown = sent,
            InstanceState::Idle | InstanceState::Queued | InstanceState::BackingOff { .. } => {}
        }
    }

    /// With a `killTimeout` of zero, every signal becomes SIGKILL.
    fn send(&self, signal: Signal, reach: Reach, context: &mut StopContext<'_>) -> Countdown {
        let (signal, reach, wait) = match self.stages(context).kill {
            time if signal != Signal::SIGKILL && !time.is_zero() => (signal, reach, time),
            _ if context.is_shutdown() => (Signal::SIGKILL, Reach::Group, AFTER_KILL_AT_SHUTDOWN),
            _ => (Signal::SIGKILL, Reach::Group, AFTER_KILL),
        };
        context.effects.push(Effect::Signal(self.id, signal, reach));
        Countdown { deadline: context.now + wait, is_killed: signal == Signal::SIGKILL, refused: self.refused() }
    }

    /// Handles the leader's exit. A group that lives on gets SIGTERM, unless it has been signalled already, in which
    /// case the existing deadline applies.
    pub(in crate::rules::job) fn lose_leader(&mut self, group_remains: bool, context: &mut StopContext<'_>) {
        match self.process().map(|process| process.restart_at) {
            Some(restart_at) if group_remains => {
                let countdown = self.countdown().unwrap_or_else(|| self.send(Signal::SIGTERM, Reach::Group, context));
                self.state = InstanceState::Clearing { countdown, restart_at };
            }
            Some(_) | None => self.clear(),
        }
    }
}
