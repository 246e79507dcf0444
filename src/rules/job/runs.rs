//! A job's runs: starting its instances, and what follows when their processes end.

use std::time::Instant;

use super::budget::{Budget, Decision, QUICK_RUN};
use super::instance::{PortState, ProcessStage};
use super::latches::RunResult;
use super::{
    Cause, Effect, InstanceId, InstanceState, JobInstance, JobRun, LastExit, Leftover, Lifecycle, LogLevel, News,
    Phase, Purpose, Role, Stop, Survivors, Urgency, show_wait,
};
use crate::api::Conclusion;
use crate::system::process::{Exit, Extent};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Outcome;
use crate::vocabulary::status::Grade;

impl Lifecycle {
    pub(super) fn position(&self, id: InstanceId) -> Option<usize> {
        self.instances.binary_search_by_key(&id, |instance| instance.id).ok()
    }

    pub(super) fn start_run(&mut self, cause: Cause, purpose: Purpose, now: Instant) {
        self.run = Some(JobRun::after(self.run.take(), cause, purpose, self.is_closing()));
        self.blocked = None;
        self.restore_instances();
        self.enter(Phase::Active, now);
        for position in 0..self.instances.len() {
            self.instances[position].latches.run_begun();
            self.instances[position].budget.failed_starts = 0;
            self.start_instance(position, now);
        }
    }

    pub(super) fn end_run(&mut self, now: Instant) {
        if self.gate.is_pending() {
            self.effects.push(Effect::RunOver(self.result_of_run()));
        }
        self.enter(Phase::Waiting, now);
    }

    /// Makes the job's next run count as its first, with a fresh restart budget.
    pub(super) fn forget_runs(&mut self) {
        self.run = None;
        for instance in &mut self.instances {
            instance.budget = Budget::default();
            instance.latches.started_by_hand();
        }
    }

    pub(super) fn start_instance(&mut self, position: usize, now: Instant) {
        let instance = &mut self.instances[position];
        instance.start(now, &mut self.effects);
        if instance.is_running() {
            self.emit(EventKind::Started, "");
        }
    }

    pub(super) fn stop_instances(&mut self, chosen: impl Fn(&JobInstance) -> bool, now: Instant) {
        let is_killed = self.urgency == Urgency::Killed;
        for position in 0..self.instances.len() {
            match self.lend(position, now) {
                (instance, _) if !chosen(instance) => {}
                (instance, mut context) if is_killed => instance.kill(Stop::Asked, &mut context),
                (instance, mut context) => instance.ask_to_stop(Stop::Asked, &mut context),
            }
        }
    }

    pub(super) fn restart_if_due(&mut self, position: usize, now: Instant) {
        let instance = &mut self.instances[position];
        if instance.backs_off_until().is_some_and(|until| until <= now) {
            instance.restarts += 1;
            self.start_instance(position, now);
        }
    }

    /// News that does not fit the instance's state is ignored. It comes late: a deadline has already ended the state
    /// that was waiting for it.
    pub(super) fn follow_process(&mut self, id: InstanceId, news: News, now: Instant) {
        let Some(position) = self.position(id) else { return };
        let (instance, mut context) = self.lend(position, now);
        match (news, &mut instance.state) {
            (News::Spawned { pid }, InstanceState::Live(_)) => self.spawned(position, pid, now),
            (News::Exited { exit, group_remains }, InstanceState::Live(_)) => {
                self.exited(position, exit, group_remains, now)
            }
            (News::Cleared { leftover }, InstanceState::Clearing { .. }) => {
                instance.clear();
                match leftover {
                    Some(Leftover::Daemon(daemon)) => self.left_daemon(position, &daemon, now),
                    Some(Leftover::Survivors(survivors)) => self.left_survivors(position, survivors),
                    None => {}
                }
                self.restart_if_due(position, now);
            }
            (News::Suspended(signal), InstanceState::Live(process)) => {
                process.suspended_by = Some(signal);
                let text = format!("suspended by {signal}, until it gets SIGCONT");
                self.note(LogLevel::Warning, self.about(position, text));
            }
            (News::Resumed, InstanceState::Live(process)) => {
                if process.suspended_by.take().is_some() {
                    self.note(LogLevel::Notice, self.about(position, "resumed".to_owned()));
                }
            }
            (News::SignalRefused(refused), _) => {
                if instance.countdown().is_some() {
                    instance.change_countdown(|countdown| countdown.refused = Some(refused));
                    self.note(LogLevel::Error, self.about(position, refused.to_string()));
                }
            }
            // A quick server can listen before its spawn has been reported.
            (News::Listening, InstanceState::Live(process)) => {
                if matches!(process.port, PortState::Closed(_)) {
                    process.port =
                        if process.stop().is_none() { PortState::opened_for(&instance.spec) } else { PortState::Open };
                }
            }
            (News::ListensOn(ports), InstanceState::Live(process)) => {
                if let PortState::Closed(others) = &mut process.port {
                    *others = ports.into();
                }
            }
            (News::Withdrawn, _) => instance.drain(&mut context),
            (News::NeedsTime(time), InstanceState::Live(process)) if process.stop().is_none() => {
                process.may_boot_until = Some(now + time);
            }
            (News::NeedsTime(time), _) => instance.change_countdown(|countdown| {
                if !countdown.is_killed {
                    countdown.deadline = countdown.deadline.max(now + time);
                }
            }),
            (News::Drained, InstanceState::Live(process)) => {
                // An instance that is not stopping has been recalled since it drained.
                if process.stop().is_some() && process.port == PortState::InUse {
                    process.port = PortState::Open;
                    instance.signal_if_drained(&mut context);
                }
            }
            (
                News::Spawned { .. }
                | News::Exited { .. }
                | News::Cleared { .. }
                | News::Suspended(_)
                | News::Resumed
                | News::Listening
                | News::ListensOn(_)
                | News::Drained,
                _,
            ) => {}
        }
    }

    fn spawned(&mut self, position: usize, pid: i32, now: Instant) {
        let is_killed = self.urgency == Urgency::Killed;
        let (instance, mut context) = self.lend(position, now);
        // A rebuilt actor may be told of a start a second time.
        let is_news = instance.is_starting();
        let Some(process) = instance.process_mut().filter(|_| is_news) else { return };
        process.pid = Some(pid);
        let stage = std::mem::replace(&mut process.stage, ProcessStage::Running);
        instance.since = Some(now);
        match stage {
            _ if is_killed => instance.kill(Stop::Asked, &mut context),
            ProcessStage::CalledOff { why, awaits_catalog } => instance.leave(why, awaits_catalog, &mut context),
            ProcessStage::Starting | ProcessStage::Running | ProcessStage::Stopping(..) => {
                instance.latches.process_started(instance.spec.keeps_health());
            }
        }
        self.emit(EventKind::Started, self.about(position, format!("pid {pid}")));
    }

    fn left_daemon(&mut self, position: usize, daemon: &str, now: Instant) {
        let instance = &mut self.instances[position];
        let earliest = now + instance.budget.count_daemon();
        let restart_at = instance.backs_off_until().map(|at| at.max(earliest));
        instance.plan_restart(restart_at);
        let sequel = if restart_at.is_some() { "; its restarts are slowed down" } else { "" };
        if !std::mem::replace(&mut self.has_warned_of_daemon, true) {
            let text = format!(
                "it ended at once and left a detached process ({daemon}), which is not supervised; \
                 keep the program in the foreground{sequel}"
            );
            self.note(LogLevel::Warning, self.about(position, text));
        }
    }

    fn left_survivors(&mut self, position: usize, survivors: Survivors) {
        let instance = &mut self.instances[position];
        let advice = match instance.spec.stop.extent {
            _ if !survivors.are_certain => "they get no signal, since their job cannot be told, as after `su`",
            Extent::Leader => "its SIGKILL is for the main process alone, by `killGroup` or `killasgroup`",
            Extent::Group | Extent::Descendants => "`stopDescendants: true` would stop those outside its group too",
        };
        let text = format!("it has ended, but {survivors}; {advice}");
        if let Some(last) = &mut instance.last_exit {
            last.survivors = Some(Box::new(survivors));
        }
        self.note(LogLevel::Warning, self.about(position, text));
    }

    /// Prefixes `text` with the instance's index if the job has several replicas.
    pub fn about(&self, position: usize, text: String) -> String {
        let instance = &self.instances[position];
        if instance.spec.replicas > 1 { format!("instance {}: {text}", instance.index) } else { text }
    }

    fn exited(&mut self, position: usize, exit: Exit, group_remains: bool, now: Instant) {
        let (instance, mut context) = self.lend(position, now);
        let (spec, pid, stop_signal) = (instance.spec.clone(), instance.pid(), instance.stop_signal(context.closing));
        let stop = instance.process().and_then(|process| process.stop());
        instance.lose_leader(group_remains, &mut context);

        let is_zero = exit.code() == 0 && (spec.zero_is_success || stop.is_some());
        let good_code = exit.ran() && (is_zero || spec.success_codes.contains(&exit.code()));
        let is_early = stop.is_none() && exit.ran() && instance.age(now) < spec.min_uptime();
        let success = good_code && !is_early && matches!(stop, None | Some(Stop::Asked));
        let description = match stop {
            None if is_early => format!("{exit}, before it had been up for {}", show_duration(spec.min_uptime())),
            None | Some(Stop::Asked) => exit.to_string(),
            Some(Stop::Unhealthy) => format!("stopped as unhealthy ({exit})"),
            Some(Stop::Timeout) => {
                format!("killed when its timeout of {} ran out", show_duration(spec.timeout.unwrap_or_default()))
            }
            Some(Stop::BootTimeout) => format!("stopped because it was not ready in time ({exit})"),
        };
        let keeps_health = instance.latches.keeps_health();
        for check in instance.checks.iter_mut().filter(|check| !(keeps_health && check.spec.is_health())) {
            check.outcome = Some(Outcome::critical(format!("the process has ended: {description}")));
            check.beats += 1;
        }
        let description = self.about(position, description);
        let obeyed = stop == Some(Stop::Asked) && i32::from(exit.code()) == 128 + stop_signal.number();
        let grade = if success {
            Grade::Success
        } else if obeyed {
            Grade::Interrupted
        } else {
            Grade::Failure
        };
        let last = LastExit { exit, grade, description: description.clone(), at: now, survivors: None };
        if stop != Some(Stop::Asked) {
            self.fail_trial(position, pid, &description, now);
        }
        match (self.instances[position].role, stop) {
            (Role::Current, Some(Stop::Asked)) if last.exit == Exit::Cancelled => {}
            (Role::Current, Some(Stop::Asked)) => {
                // Outside a shutdown, a requested stop emits no exit event, so that no other job reacts to it.
                if self.is_shutting_down() {
                    self.emit(if success { EventKind::ExitSuccess } else { EventKind::ExitFailed }, description);
                    let result = if success { RunResult::Succeeded } else { RunResult::Failed };
                    self.instances[position].latches.process_ended(result);
                }
                self.instances[position].last_exit = Some(last.into());
            }
            (Role::Current, _) => self.ended_unasked(position, last, now),
            (Role::Standby, _) => self.instances[position].role = Role::Retiring,
            (Role::Candidate, Some(Stop::Asked | Stop::BootTimeout)) | (Role::Retiring, _) => {}
            (Role::Candidate, _) => self.fail_boot(position, pid, Conclusion::Crashed, description, now),
        }
        self.restart_if_due(position, now);
    }

    fn ended_unasked(&mut self, position: usize, last: LastExit, now: Instant) {
        let (description, success) = (last.description.clone(), last.grade == Grade::Success);
        let has_made_room = self.vacated() == Some(self.instances[position].id);
        let may_restart = self.phase == Phase::Active && self.closing.is_none() && !has_made_room;
        let instance = &mut self.instances[position];
        let ran_for = instance.age(now);
        let failed_start =
            instance.spec.start.as_deref().filter(|start| ran_for < start.min_uptime || !last.exit.ran());
        let decision = if let Some(policy) = failed_start.filter(|_| may_restart) {
            instance.budget.decide_after_failed_start(&instance.spec, *policy, ran_for)
        } else if may_restart {
            let policy = instance.spec.restart_policy(instance.checks.iter().map(|check| &check.spec));
            match instance.budget.decide(&instance.spec, &policy, success, ran_for, now, &mut self.jitter) {
                Decision::GiveUp if !last.exit.ran() && instance.spec.trigger.repeats() => Decision::Done,
                decision => decision,
            }
        } else {
            Decision::Done
        };
        let is_looping = instance.budget.has_just_begun_idle_loop();
        let was_service = !instance.spec.trigger.repeats() && (ran_for >= QUICK_RUN || !instance.checks.is_empty());
        let sequel = match decision {
            Decision::RestartAfter(delay) if delay.is_zero() => "; restarting".to_owned(),
            Decision::RestartAfter(delay) => format!("; restarting in {}", show_wait(now + delay, now)),
            Decision::GiveUp if instance.restarts > 0 => format!("; giving up after {} starts", instance.restarts + 1),
            Decision::GiveUp | Decision::Done => String::new(),
        };
        instance.plan_restart(if let Decision::RestartAfter(delay) = decision { Some(now + delay) } else { None });
        instance.latches.process_ended(match (decision, success) {
            (Decision::GiveUp, _) => RunResult::GaveUp,
            (Decision::RestartAfter(_) | Decision::Done, true) => RunResult::Succeeded,
            (Decision::RestartAfter(_) | Decision::Done, false) => RunResult::Failed,
        });

        if !last.exit.ran() {
            self.note(LogLevel::Error, format!("{description}{sequel}"));
            self.emit(EventKind::Error, description.clone());
        } else if (!success || decision == Decision::GiveUp)
            && (!self.spec.is_foreground || !sequel.is_empty() || matches!(last.exit, Exit::OutOfMemory { .. }))
        {
            // A wrapped command's plain failure is not logged, because its exit code already reports it.
            self.note(
                if decision == Decision::GiveUp { LogLevel::Error } else { LogLevel::Warning },
                format!("{description}{sequel}"),
            );
        } else if is_looping {
            self.note(LogLevel::Warning, format!("it keeps ending at once with {description}, and restarts"));
        } else if success && was_service && !self.spec.is_foreground && self.closing.is_none() {
            self.note(LogLevel::Notice, format!("exited: {description}{sequel}"));
        }
        self.emit(if success { EventKind::ExitSuccess } else { EventKind::ExitFailed }, description);
        self.instances[position].last_exit = Some(last.into());
    }
}
