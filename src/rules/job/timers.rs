//! A job's deadlines by name, and what the job does when one has passed.
//!
//! The actor keeps one alarm, set to the earliest deadline. When it fires, the actor sends itself each due timer.

use std::time::Instant;

use super::instance::Stop;
use super::{Effect, InstanceState, Lifecycle, LogLevel, News, Phase, Reason, StopStep, Timer, Wait};
use crate::system::process::Exit;

impl Lifecycle {
    fn timers(&self) -> impl Iterator<Item = (Timer, Instant)> {
        let of_rollout = self.rollout.as_ref().and_then(|rollout| rollout.deadline());
        let of_job = [
            (Timer::HooksTimedOut, self.end_of_wait_for_hooks()),
            (Timer::HookRunTimedOut, self.end_of_hook_run()),
            (Timer::RolloutDue, of_rollout),
        ];
        let of_instances = self.instances.iter().filter_map(|instance| instance.timer());
        let of_job = self.gate.timers().into_iter().chain(of_job).filter_map(|(timer, at)| Some((timer, at?)));
        of_job.chain(of_instances)
    }

    /// When the next timer is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.timers().map(|(_, at)| at).min()
    }

    /// The timers that are due, without duplicates, in the order in which they should be handled.
    pub fn due_timers(&self, now: Instant) -> Vec<Timer> {
        let mut due = Vec::new();
        for (timer, _) in self.timers().filter(|(_, at)| *at <= now) {
            if let Err(position) = due.binary_search(&timer) {
                due.insert(position, timer);
            }
        }
        due
    }

    fn end_of_wait_for_hooks(&self) -> Option<Instant> {
        if let Phase::Stopping(StopStep::Hooks { until }, _) = self.phase { until } else { None }
    }

    /// Other messages may have been handled since the timer was posted, so this checks that it is still due.
    pub(super) fn handle_timer(&mut self, timer: Timer, now: Instant) {
        if !self.timers().any(|(set, at)| set == timer && at <= now) {
            return;
        }
        match timer {
            Timer::IntervalDue => self.interval_due(now),
            Timer::TriggerTimedOut => self.trigger_timed_out(now),
            Timer::HooksTimedOut => {
                let text = "the jobs that its `stopping` event triggered have outlasted `stopTimeout`, so it stops beside them";
                self.note(LogLevel::Warning, text.to_owned());
                self.release(Wait::Hooks, now);
            }
            Timer::HookRunTimedOut => {
                let text =
                    "the other jobs have had their time to stop, so this hook is stopped; a `timeout` gives it its own";
                self.note(LogLevel::Warning, text.to_owned());
                self.stop(Reason::Closed, now);
            }
            Timer::RunTimedOut => self.for_each_due(timer, now, |job, position| {
                job.instances[position].kill(Stop::Timeout, now, &mut job.effects)
            }),
            Timer::BootTimedOut => self.for_each_due(timer, now, |job, position| {
                job.instances[position].ask_to_stop(Stop::BootTimeout, false, now, &mut job.effects);
                job.missed_boot_timeout(position, now);
            }),
            Timer::RestartDue => self.for_each_due(timer, now, |job, position| job.restart_if_due(position, now)),
            Timer::WithdrawalTimedOut => {
                self.for_each_due(timer, now, |job, position| job.instances[position].drain(now, &mut job.effects))
            }
            Timer::DrainOver => self.for_each_due(timer, now, |job, position| {
                job.instances[position].signal_if_drained(now, &mut job.effects)
            }),
            Timer::StopTimedOut => self.for_each_due(timer, now, |job, position| {
                job.instances[position].kill_after_stop_timeout(now, &mut job.effects)
            }),
            Timer::KillTimedOut => self.for_each_due(timer, now, |job, position| job.abandon_process(position, now)),
            Timer::RolloutDue => self.advance_rollout(now),
        }
    }

    /// One message serves all the instances whose timer is due, since replicas often share their deadlines.
    fn for_each_due(&mut self, timer: Timer, now: Instant, act: impl Fn(&mut Self, usize)) {
        for position in 0..self.instances.len() {
            if self.instances[position].is_due(timer, now) {
                act(self, position);
            }
        }
    }

    /// Treats a process that has survived SIGKILL as gone.
    fn abandon_process(&mut self, position: usize, now: Instant) {
        let instance = &self.instances[position];
        let why = instance.refused.map_or_else(|| "it has outlasted SIGKILL".to_owned(), |refused| refused.to_string());
        let news = match instance.state {
            InstanceState::Ending { leader_gone: true, .. } => News::Cleared { leftover: None },
            _ => News::Exited { exit: Exit::Abandoned, group_remains: false },
        };
        self.effects.push(Effect::Abandoned(format!("a process is no longer waited for: {why}")));
        self.follow_process(instance.id, news, now);
    }
}
