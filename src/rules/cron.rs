//! When a cron schedule is due, by a wall clock that can be set at any time.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use crate::config::blocks::trigger::CronSchedule;

/// The longest sleep between two readings of the wall clock, which can be set at any time.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// If the clock is set back by up to this much, no run is repeated. A larger step is taken as a correction, and the
/// schedule continues from the new time.
const REMEMBERED: SignedDuration = SignedDuration::from_hours(3);

pub(crate) struct CronClock {
    /// Runs up to this time have been made.
    pub covered: Timestamp,
}

impl CronClock {
    /// Returns whether a run is due, and how long to sleep. Runs that a jump of the clock skipped are merged into one.
    pub fn look(&mut self, schedule: &CronSchedule, now: Timestamp) -> (bool, Duration) {
        if self.covered.duration_since(now) > REMEMBERED {
            self.covered = now;
        }
        let due = schedule.next_after(self.covered).is_some_and(|next| next <= now);
        self.covered = self.covered.max(now);
        let wait = schedule.next_after(self.covered).map(|next| next.duration_since(now).unsigned_abs());
        (due, wait.map_or(LONGEST_SLEEP, |wait| wait.min(LONGEST_SLEEP)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(looks: &[&str]) -> Vec<bool> {
        let schedule = CronSchedule::new("0 * * * *", jiff::tz::TimeZone::UTC).unwrap();
        let at = |time: &str| format!("2027-01-01T{time}:00Z").parse().unwrap();
        let mut clock = CronClock { covered: at("11:59") };
        looks.iter().map(|time| clock.look(&schedule, at(time)).0).collect()
    }

    #[test]
    fn a_clock_set_back_a_little_repeats_no_run() {
        assert_eq!(runs(&["12:00", "11:30", "12:00", "13:00"]), [true, false, false, true]);
    }

    #[test]
    fn a_clock_set_back_far_is_followed() {
        assert_eq!(runs(&["12:00", "01:30", "02:00"]), [true, false, true]);
    }

    #[test]
    fn a_clock_set_forward_gives_one_run_for_all_that_it_skipped() {
        assert_eq!(runs(&["20:10", "20:11"]), [true, false]);
    }
}
