//! When a cron schedule is due, by a wall clock that can be set at any time.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use crate::config::blocks::trigger::CronSchedule;

/// The wall clock can be set at any time, and is looked at this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// A clock that is set back by less than this repeats no run. More is taken as a correction.
const REMEMBERED: SignedDuration = SignedDuration::from_hours(3);

pub(crate) struct CronClock {
    /// Runs up to this time have been made.
    pub covered: Timestamp,
}

impl CronClock {
    /// Whether a run is due, and when to look again. Runs that a step of the clock skipped become one.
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
