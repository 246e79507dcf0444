//! When a polled check probes, and which of its results count.
//!
//! After a start, a check is in its eager phase: it probes at once and then at doubling gaps, until a result is not
//! critical or one interval has passed. Failures in that phase count toward no limit, and at first are not reported.

use std::time::{Duration, Instant};

use crate::vocabulary::health::Status;

const FIRST_GAP: Duration = Duration::from_millis(10);
/// Checks with an interval of at least `SLOW` are aligned to multiples of this duration, so that several share one
/// wake-up, which costs far less for each.
const BEAT: Duration = Duration::from_millis(5);
const SLOW: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cadence {
    interval: Duration,
    /// When the latest probe was due, or the next one is.
    due: Instant,
    phase: ProbePhase,
    /// The fraction of an interval by which the probe after the first pass is moved earlier, to spread checks out.
    lead: f64,
    /// The instant from which multiples of `BEAT` are counted.
    origin: Instant,
}

#[derive(Clone, Copy, Debug)]
enum ProbePhase {
    Eager {
        until: Instant,
        quiet_until: Instant,
        gap: Duration,
    },
    Steady,
    /// As in Consul: every result counts, and a whole interval lies between two probes.
    Strict,
}

/// How much effect a probe's result has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weight {
    /// The result is not reported.
    Silent,
    /// The result becomes the check's status.
    Reported,
    /// The result becomes the check's status, and also counts toward `check_restart`.
    Counted,
}

impl Cadence {
    /// `quiet` is how long early failures go unreported; with `None` there is no eager phase. `turn` is the check's
    /// serial number, which keeps checks with the same interval from probing together. All checks share one `origin`.
    pub fn new(interval: Duration, first: Instant, quiet: Option<Duration>, turn: u64, origin: Instant) -> Self {
        // Multiples of the golden ratio fill an interval evenly, however many there are.
        let lead = (turn as f64 * 0.618_033_988_749_895).fract();
        let (until, quiet_until) = quiet.map_or((first, first), |quiet| (first + interval, first + quiet));
        Self { interval, due: first, phase: ProbePhase::Eager { until, quiet_until, gap: FIRST_GAP }, lead, origin }
    }

    pub fn strict(interval: Duration, first: Instant) -> Self {
        Self { interval, due: first, phase: ProbePhase::Strict, lead: 0.0, origin: first }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    /// Records the result of the probe that was due, and schedules the next probe.
    pub fn finished(&mut self, status: Status, now: Instant) -> Weight {
        let step = match self.phase {
            ProbePhase::Strict => {
                self.due = now + self.interval;
                return Weight::Counted;
            }
            ProbePhase::Eager { until, quiet_until, gap } if status == Status::Critical && now < until => {
                // After the quiet time, only the first failure is reported.
                let weight = if now < quiet_until { Weight::Silent } else { Weight::Reported };
                let quiet_until = if weight == Weight::Reported { until } else { quiet_until };
                self.phase = ProbePhase::Eager { until, quiet_until, gap: gap * 2 };
                self.due = (now + gap).min(until);
                return weight;
            }
            // The next probe is moved earlier only after a pass. After a failure, that could hasten a restart.
            ProbePhase::Eager { .. } if status == Status::Passing => {
                let step = self.interval.mul_f64(1.0 - self.lead);
                let off_beat = ((self.due + step).duration_since(self.origin).as_nanos() % BEAT.as_nanos()) as u64;
                if self.interval < SLOW { step } else { step.saturating_sub(Duration::from_nanos(off_beat)) }
            }
            ProbePhase::Eager { .. } | ProbePhase::Steady => self.interval,
        };
        self.phase = ProbePhase::Steady;
        // If a probe outlasts its interval, the next one starts at once. Missed probes are skipped.
        self.due = (self.due + step).max(now);
        Weight::Counted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times, in milliseconds, of probes with these results, and whether each counted.
    fn probes(interval: u64, turn: u64, results: &[Status]) -> Vec<(u128, bool)> {
        let start = Instant::now();
        let mut cadence = Cadence::new(Duration::from_millis(interval), start, Some(Duration::ZERO), turn, start);
        let probe = |status: &Status| {
            ((cadence.due() - start).as_millis(), cadence.finished(*status, cadence.due()) == Weight::Counted)
        };
        results.iter().map(probe).collect()
    }

    #[test]
    fn early_failures_are_retried_at_doubling_gaps_and_do_not_count() {
        let expected = [(0, false), (10, false), (30, false), (70, false), (100, true), (200, true)];
        assert_eq!(probes(100, 0, &[Status::Critical; 6]), expected);
    }

    #[test]
    fn an_early_failure_is_said_once_when_the_quiet_time_is_over() {
        let mut cadence = Cadence::new(
            Duration::from_millis(100),
            Instant::now(),
            Some(Duration::from_millis(20)),
            0,
            Instant::now(),
        );
        let weights = [(); 5].map(|()| cadence.finished(Status::Critical, cadence.due()));
        assert_eq!(weights, [Weight::Silent, Weight::Silent, Weight::Reported, Weight::Silent, Weight::Counted]);
    }

    #[test]
    fn the_first_pass_ends_the_eager_phase() {
        assert_eq!(
            probes(100, 0, &[Status::Critical, Status::Passing, Status::Critical]),
            [(0, false), (10, true), (110, true)]
        );
    }

    #[test]
    fn slow_checks_keep_to_one_beat() {
        assert!((0..100).all(|turn| probes(1000, turn, &[Status::Passing; 3])[2].0.is_multiple_of(BEAT.as_millis())));
    }

    #[test]
    fn checks_of_one_interval_spread_over_it() {
        let mut per_tenth = [0; 10];
        for turn in 0..100 {
            per_tenth[(probes(1000, turn, &[Status::Passing; 2])[1].0 as usize / 100).min(9)] += 1;
        }
        assert!(per_tenth.iter().all(|count| (8..=12).contains(count)), "{per_tenth:?}");
    }
}
