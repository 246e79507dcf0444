//! A job's runs: starting its instances, and what follows when their processes end.

use std::sync::Arc;
use std::time::Instant;

use super::budget::{Decision, QUICK_RUN};
use super::instance::Stop;
use super::{
    Cause, InstanceId, InstanceState, JobInstance, LastExit, Leftover, Lifecycle, LogLevel, News, Phase, Role,
    Survivors, Timer, Urgency, show_wait,
};
use crate::api::Conclusion;
use crate::config::blocks::deploy::Traffic;
use crate::config::blocks::job::JobSpec;
use crate::system::process::{Exit, Extent};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Outcome;
use crate::vocabulary::status::Grade;

impl Lifecycle {
    pub(super) fn add_instance(&mut self, spec: &Arc<JobSpec>, index: u32, role: Role) {
        self.instances.push(JobInstance::new(
            InstanceId(self.instances_made),
            index,
            spec.clone(),
            role,
            &self.attached,
        ));
        self.instances_made = self.instances_made.wrapping_add(1);
    }

    pub(super) fn position(&self, id: InstanceId) -> Option<usize> {
        self.instances.binary_search_by_key(&id, |instance| instance.id).ok()
    }

    pub(super) fn start_run(&mut self, cause: Cause, now: Instant) {
        self.cause = Some(cause);
        self.phase = Phase::Active;
        (self.is_spared, self.blocked) = (self.is_closing(), None);
        self.all_were_healthy &= self.instances.iter().any(|instance| instance.keeps_health);
        self.runs_for_deploy = false;
        self.restore_instances();
        for position in 0..self.instances.len() {
            self.instances[position].was_healthy &= self.instances[position].keeps_health;
            self.start_instance(position, now);
        }
    }

    pub(super) fn start_instance(&mut self, position: usize, now: Instant) {
        let instance = &mut self.instances[position];
        instance.plan_stop(&self.wiring, self.closing);
        instance.start(now, &mut self.effects);
        if instance.is_running() {
            self.emit(EventKind::Started, "");
        }
    }

    pub(super) fn stop_instances(&mut self, chosen: impl Fn(&JobInstance) -> bool, now: Instant) {
        for instance in self.instances.iter_mut().filter(|instance| chosen(instance)) {
            if self.urgency == Urgency::Killed {
                instance.kill(Stop::Asked, now, &mut self.effects);
            } else {
                instance.ask_to_stop(Stop::Asked, self.closing.is_some(), now, &mut self.effects);
            }
        }
    }

    pub(super) fn restart_if_due(&mut self, position: usize, now: Instant) {
        let instance = &mut self.instances[position];
        if instance.is_due(Timer::RestartDue, now) {
            instance.restarts += 1;
            self.start_instance(position, now);
        }
    }

    pub(super) fn follow_process(&mut self, id: InstanceId, news: News, now: Instant) {
        let Some(position) = self.position(id) else { return };
        let instance = &mut self.instances[position];
        match (news, instance.state) {
            (News::Spawned { pid }, InstanceState::Starting) => {
                instance.keeps_health = instance.spec.keeps_health() && instance.stop.is_none();
                (instance.pid, instance.since, instance.state) = (Some(pid), Some(now), InstanceState::Running);
                if self.urgency == Urgency::Killed {
                    instance.kill(Stop::Asked, now, &mut self.effects);
                } else if instance.stop.is_some() {
                    instance.leave(now, &mut self.effects);
                }
                let detail = self.about(position, format!("pid {pid}"));
                self.emit(EventKind::Started, detail);
                self.judge_readiness(position);
            }
            (
                News::Exited { .. },
                InstanceState::Idle
                | InstanceState::BackingOff { .. }
                | InstanceState::Ending { leader_gone: true, .. },
            ) => {}
            (News::Exited { exit, group_remains }, _) => self.exited(position, exit, group_remains, now),
            (News::Cleared { leftover }, InstanceState::Ending { leader_gone: true, .. }) => {
                match leftover {
                    Some(Leftover::Daemon(daemon)) => self.left_daemon(position, &daemon, now),
                    Some(Leftover::Survivors(survivors)) => self.left_survivors(position, survivors),
                    None => {}
                }
                self.instances[position].clear();
                self.restart_if_due(position, now);
            }
            (News::Suspended(signal), _) => {
                instance.suspended = Some(signal);
                self.note(
                    LogLevel::Warning,
                    self.about(position, format!("suspended by {signal}, until it gets SIGCONT")),
                );
            }
            (News::Resumed, _) => {
                if instance.suspended.take().is_some() {
                    self.note(LogLevel::Notice, self.about(position, "resumed".to_owned()));
                }
            }
            (News::SignalRefused(refused), InstanceState::Ending { .. }) => {
                instance.refused = Some(refused);
                self.note(LogLevel::Error, self.about(position, refused.to_string()));
            }
            // `Starting` is accepted because a quick server can listen before its spawn has been reported.
            (News::Listening, InstanceState::Starting | InstanceState::Running) => {
                instance.listening = true;
                instance.has_connections = instance.spec.traffic().is_some_and(Traffic::is_proxied);
                self.judge_readiness(position);
            }
            (News::Withdrawn, InstanceState::Leaving { .. }) => instance.drain(now, &mut self.effects),
            (News::NeedsTime(time), InstanceState::Ending { deadline, killed: false, leader_gone }) => {
                instance.state =
                    InstanceState::Ending { deadline: deadline.max(now + time), killed: false, leader_gone };
            }
            (News::NeedsTime(time), _) => instance.may_boot_until = Some(now + time),
            (News::ListensOn(ports), _) => instance.other_ports = ports.into(),
            // The instance has been recalled to take traffic since it drained, so this news is stale.
            (News::Drained, InstanceState::Running) => {}
            (News::Drained, _) => {
                instance.has_connections = false;
                instance.signal_if_drained(now, &mut self.effects);
            }
            // This news comes late: a deadline has already ended the state that was waiting for it.
            (
                News::Spawned { .. }
                | News::Cleared { .. }
                | News::SignalRefused(_)
                | News::Listening
                | News::Withdrawn,
                _,
            ) => {}
        }
    }

    fn left_daemon(&mut self, position: usize, daemon: &str, now: Instant) {
        let instance = &mut self.instances[position];
        let earliest = now + instance.budget.count_daemon();
        instance.restart_at = instance.restart_at.map(|at| at.max(earliest));
        let sequel = if instance.restart_at.is_some() { "; its restarts are slowed down" } else { "" };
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
        let instance = &mut self.instances[position];
        let (spec, stop) = (instance.spec.clone(), instance.stop);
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
        for check in instance.checks.iter_mut().filter(|check| !(instance.keeps_health && check.spec.is_health())) {
            check.outcome = Some(Outcome::critical(format!("the process has ended: {description}")));
            check.beats += 1;
        }
        let description = self.about(position, description);
        let obeyed = stop == Some(Stop::Asked)
            && i32::from(exit.code()) == 128 + self.instances[position].stop_signal().number();
        let grade = if success {
            Grade::Success
        } else if obeyed {
            Grade::Interrupted
        } else {
            Grade::Failure
        };
        let last = LastExit { exit, grade, description: description.clone(), at: now, survivors: None };
        if stop != Some(Stop::Asked) {
            // Mark the process as ended first, so that a rollout that fails here does not try to stop it.
            self.instances[position].state = self.instances[position].state.once_ended();
            self.fail_trial(position, &description, now);
        }
        match (self.instances[position].role, stop) {
            (Role::Current, Some(Stop::Asked)) if last.exit == Exit::Cancelled => {}
            (Role::Current, Some(Stop::Asked)) => {
                // Outside a shutdown, a requested stop emits no exit event, so that no other job reacts to it.
                if self.is_shutting_down() {
                    self.emit(if success { EventKind::ExitSuccess } else { EventKind::ExitFailed }, description);
                    self.instances[position].has_succeeded = success;
                }
                self.instances[position].last_exit = Some(last.into());
            }
            (Role::Current, _) => self.ended_unasked(position, last, now),
            (Role::Standby, _) => self.instances[position].role = Role::Retiring,
            (Role::Candidate, Some(Stop::Asked | Stop::BootTimeout)) | (Role::Retiring, _) => {}
            (Role::Candidate, _) => self.fail_boot(position, Conclusion::Crashed, description, now),
        }

        let instance = &mut self.instances[position];
        (instance.pid, instance.ready, instance.suspended) = (None, false, None);
        if group_remains {
            instance.lose_leader(now, &mut self.effects);
        } else {
            instance.clear();
            self.restart_if_due(position, now);
        }
    }

    fn ended_unasked(&mut self, position: usize, last: LastExit, now: Instant) {
        let (description, success) = (last.description.clone(), last.grade == Grade::Success);
        let may_restart = self.phase == Phase::Active && self.closing.is_none();
        let instance = &mut self.instances[position];
        let ran_for = instance.age(now);
        let failed_start =
            instance.spec.start.as_deref().filter(|start| ran_for < start.min_uptime || !last.exit.ran());
        let decision = if let Some(policy) = failed_start.filter(|_| may_restart) {
            instance.budget.decide_after_failed_start(*policy, ran_for)
        } else if may_restart {
            let policy = instance.spec.restart_policy(instance.checks.iter().map(|check| &check.spec));
            instance.budget.decide(&instance.spec, &policy, success, ran_for, now, &mut self.jitter)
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
        instance.restart_at = if let Decision::RestartAfter(delay) = decision { Some(now + delay) } else { None };
        (instance.gave_up, instance.has_succeeded) = (decision == Decision::GiveUp, success);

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
