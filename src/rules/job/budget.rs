//! Whether, and after how long, an instance restarts.

use std::time::{Duration, Instant};

use crate::config::blocks::job::{JobSpec, StartPolicy};
use crate::config::blocks::restart::{Limit, Pacing, RestartMode, RestartOn, RestartPolicy};
use crate::rules::pacing::doubled;

/// A run shorter than this is part of a crash loop if it fails, and has daemonized if it leaves a process behind.
pub(crate) const QUICK_RUN: Duration = Duration::from_secs(1);
/// A job whose runs keep failing sooner than this is reported as being in a crash loop.
const SHORT_RUN: Duration = Duration::from_secs(10);
/// This many successful runs in a row, each shorter than this duration, also count as a loop: the program has nothing
/// to do, or it daemonizes.
const IDLE_LOOP: (u32, Duration) = (20, Duration::from_millis(100));
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Much longer than `LONGEST_PAUSE`, because each restart of a program that daemonizes may leave another copy running.
const LONGEST_PAUSE_AFTER_DAEMON: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decision {
    RestartAfter(Duration),
    /// The run is over, and the job may run again if its trigger repeats.
    Done,
    GiveUp,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Budget {
    /// Restarts in the job's life, or in the current interval.
    used: u64,
    interval_start: Option<Instant>,
    /// Restarts since the last stable run.
    streak: u32,
    quick_failures: u32,
    idle_runs: u32,
    /// Failures in a row that came within `SHORT_RUN`, and how long the last of those runs took.
    crashes: (u32, Duration),
    /// How many runs have left a daemon behind since the last run that lasted `QUICK_RUN`.
    daemons: u32,
    /// Starts in a row that have failed by the job's `StartPolicy`. Each run of the job counts anew.
    pub failed_starts: u32,
}

impl Budget {
    pub fn decide(
        &mut self,
        spec: &JobSpec,
        policy: &RestartPolicy,
        success: bool,
        ran_for: Duration,
        now: Instant,
        jitter: &mut fastrand::Rng,
    ) -> Decision {
        self.failed_starts = 0;
        let is_idle = success && ran_for < IDLE_LOOP.1 && !spec.trigger.repeats();
        self.idle_runs = if is_idle { self.idle_runs.saturating_add(1) } else { 0 };
        self.quick_failures = if !success && ran_for < QUICK_RUN { self.quick_failures.saturating_add(1) } else { 0 };
        self.crashes = (if !success && ran_for < SHORT_RUN { self.crashes.0.saturating_add(1) } else { 0 }, ran_for);
        if ran_for >= QUICK_RUN {
            self.daemons = 0;
        }
        let pause = self
            .quick_failures
            .checked_sub(3)
            .map_or(Duration::ZERO, |times| doubled(FIRST_PAUSE, times, LONGEST_PAUSE));
        match policy {
            // For a scheduled job, the count limits the scheduled runs and `Gate` enforces it. No run is restarted.
            RestartPolicy::Count(_) if spec.trigger.is_scheduled() => Decision::Done,
            RestartPolicy::Count(limit) if limit.allows_more_than(self.used) => {
                self.used += 1;
                Decision::RestartAfter(pause)
            }
            RestartPolicy::Count(_) if success || spec.trigger.repeats() => Decision::Done,
            RestartPolicy::Count(_) => Decision::GiveUp,
            RestartPolicy::Paced(pacing) if success && pacing.on == RestartOn::Failure => Decision::Done,
            RestartPolicy::Paced(pacing) => match self.pace(pacing, ran_for, now, jitter) {
                // With no `restart` key, this policy is the default for `check_restart`. It must not end a job whose
                // trigger repeats.
                Decision::GiveUp if spec.restart.is_none() && spec.trigger.repeats() => Decision::Done,
                // With no limit on the attempts, nothing else would slow a crash loop.
                Decision::RestartAfter(delay) if pacing.attempts == Limit::Unlimited => {
                    Decision::RestartAfter(delay.max(pause))
                }
                decision => decision,
            },
        }
    }

    pub fn decide_after_failed_start(&mut self, spec: &JobSpec, policy: StartPolicy, ran_for: Duration) -> Decision {
        self.failed_starts = self.failed_starts.saturating_add(1);
        self.crashes = (self.crashes.0.saturating_add(1), ran_for);
        if self.failed_starts <= policy.retries {
            Decision::RestartAfter(Duration::from_secs(self.failed_starts.into()))
        } else if spec.trigger.repeats() {
            Decision::Done
        } else {
            Decision::GiveUp
        }
    }

    pub fn has_just_begun_idle_loop(&self) -> bool {
        self.idle_runs == IDLE_LOOP.0
    }

    pub fn is_idle_loop(&self, age: Duration) -> bool {
        self.idle_runs >= IDLE_LOOP.0 && age < QUICK_RUN
    }

    /// Whether the last two runs crashed, and the current process, at `age`, has not clearly outlived the last run.
    pub fn is_crash_loop(&self, age: Duration) -> bool {
        self.crashes.0 >= 2 && age < (2 * self.crashes.1).max(QUICK_RUN)
    }

    /// Counts a run that has left a daemon, and returns the shortest pause before the next start.
    pub fn count_daemon(&mut self) -> Duration {
        self.daemons = self.daemons.saturating_add(1);
        doubled(FIRST_PAUSE, self.daemons - 1, LONGEST_PAUSE_AFTER_DAEMON)
    }

    fn pace(&mut self, pacing: &Pacing, ran_for: Duration, now: Instant, jitter: &mut fastrand::Rng) -> Decision {
        let start = self.interval_start.filter(|start| now < *start + pacing.interval).unwrap_or_else(|| {
            self.used = 0;
            now
        });
        self.interval_start = Some(start);

        let cap = pacing.max_delay.unwrap_or(pacing.delay);
        if ran_for >= cap.max(QUICK_RUN) {
            self.streak = 0;
        }
        let delay = match self.streak.checked_sub(1) {
            // A zero `delay` would never grow by doubling, so the back-off starts from `FIRST_PAUSE`.
            Some(times) if pacing.delay.is_zero() => doubled(FIRST_PAUSE, times, cap),
            _ => doubled(pacing.delay, self.streak, cap),
        };
        let delay = delay.mul_f64(1.0 + jitter.f64() / 4.0);
        self.streak = self.streak.saturating_add(1);

        if pacing.attempts.allows_more_than(self.used) {
            self.used += 1;
            return Decision::RestartAfter(delay);
        }
        match pacing.mode {
            RestartMode::Fail => Decision::GiveUp,
            RestartMode::Delay => {
                let wait = (start + pacing.interval).saturating_duration_since(now).max(delay);
                (self.used, self.interval_start) = (0, Some(now + wait));
                Decision::RestartAfter(wait)
            }
        }
    }
}
