//! How results in a row become a polled check's status, by Consul's rules.

use crate::config::blocks::check::Thresholds;
use crate::vocabulary::health::Status;

/// Counts consecutive successes and failures. Both start at their thresholds, so the first result always takes effect.
#[derive(Clone, Copy)]
pub(crate) struct Streak {
    thresholds: Thresholds,
    successes: u32,
    failures: u32,
}

impl Streak {
    pub fn new(thresholds: Thresholds) -> Self {
        Self { thresholds, successes: thresholds.passing, failures: thresholds.critical }
    }

    /// The status that the result brings, or `None` if the check stays as it is. A warning counts as a success.
    pub fn note(&mut self, result: Status) -> Option<Status> {
        if result != Status::Critical {
            (self.successes, self.failures) = (self.successes.saturating_add(1), 0);
            return (self.successes >= self.thresholds.passing).then_some(result);
        }
        (self.successes, self.failures) = (0, self.failures.saturating_add(1));
        match self.failures {
            failures if failures >= self.thresholds.critical => Some(Status::Critical),
            failures => (failures >= self.thresholds.warning).then_some(Status::Warning),
        }
    }
}

#[cfg(test)]
mod tests {
    use Status::{Critical, Passing, Warning};

    use super::*;

    #[test]
    fn the_first_result_counts_at_once_and_later_ones_by_their_streak() {
        let mut streak = Streak::new(Thresholds { passing: 2, warning: 2, critical: 3 });
        let statuses = [Passing, Critical, Critical, Critical, Passing, Warning].map(|result| streak.note(result));
        assert_eq!(statuses, [Some(Passing), None, Some(Warning), Some(Critical), None, Some(Warning)]);
    }
}
