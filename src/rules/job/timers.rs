//! A job's deadlines by name, and what the job does when one has passed.
//!
//! The actor keeps one alarm, set to the earliest deadline. When it fires, the actor sends itself each due timer.

use std::time::Instant;

use super::{Effect, JobInstance, Lifecycle, LogLevel, News, Phase, Reason, Stop, StopContext, StopStep, Timer, Wait};
use crate::system::process::Exit;

impl Lifecycle {
    fn timers(&self) -> impl Iterator<Item = (Timer, Instant)> {
        let of_rollout = self.rollout.as_ref().and_then(|rollout| rollout.deadline());
        let of_job = [
            (Timer::HooksTimedOut, self.end_of_wait_for_hooks()),
            (Timer::HookRunTimedOut, self.end_of_hook_run()),
            (Timer::RolloutDue, of_rollout),
            (Timer::RenewalTimedOut, self.restart.as_ref().and_then(|wait| wait.deadline())),
        ];
        let of_instances = self.instances.iter().filter_map(|instance| instance.timer(self.is_closing()));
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
            Timer::RunTimedOut => {
                self.advance_stops(timer, now, |instance, context| instance.kill(Stop::Timeout, context))
            }
            Timer::BootTimedOut => self.for_each_due(timer, now, &|job, position| {
                let (instance, mut context) = job.lend(position, now);
                instance.ask_to_stop(Stop::BootTimeout, &mut context);
                job.missed_boot_timeout(position, now);
            }),
            Timer::RestartDue => self.for_each_due(timer, now, &|job, position| job.restart_if_due(position, now)),
            Timer::WithdrawalTimedOut => self.advance_stops(timer, now, JobInstance::drain),
            Timer::DrainOver => self.advance_stops(timer, now, JobInstance::signal_if_drained),
            Timer::StopTimedOut => self.advance_stops(timer, now, JobInstance::kill_after_stop_timeout),
            Timer::KillTimedOut => self.for_each_due(timer, now, &|job, position| job.abandon_process(position, now)),
            Timer::RolloutDue => self.advance_rollout(now),
            Timer::RenewalTimedOut => self.advance_restart(now),
        }
    }

    /// One message serves all the instances whose timer is due, since replicas often share their deadlines.
    fn for_each_due(&mut self, timer: Timer, now: Instant, act: &dyn Fn(&mut Self, usize)) {
        for position in 0..self.instances.len() {
            if self.instances[position].timer(self.is_closing()).is_some_and(|(next, at)| next == timer && at <= now) {
                act(self, position);
            }
        }
    }

    fn advance_stops(&mut self, timer: Timer, now: Instant, step: fn(&mut JobInstance, &mut StopContext<'_>)) {
        self.for_each_due(timer, now, &|job, position| {
            let (instance, mut context) = job.lend(position, now);
            step(instance, &mut context);
        });
    }

    /// Treats a process that has survived SIGKILL as gone.
    fn abandon_process(&mut self, position: usize, now: Instant) {
        let instance = &self.instances[position];
        let why =
            instance.refused().map_or_else(|| "it has outlasted SIGKILL".to_owned(), |refused| refused.to_string());
        let news = match instance.process() {
            Some(_) => News::Exited { exit: Exit::Abandoned, group_remains: false },
            None => News::Cleared { leftover: None },
        };
        self.effects.push(Effect::Abandoned(format!("a process is no longer waited for: {why}")));
        self.follow_process(instance.id, news, now);
    }
}
