//! How long to wait before trying again.

use std::time::{Duration, Instant};

/// `first`, doubled `times` times, and at most `cap`.
pub(super) fn doubled(first: Duration, times: u32, cap: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times)).min(cap)
}

/// Spaces blocking queries: a few may follow at once, so that rare changes come without delay, but
/// a catalog that keeps answering at once, or failing, is not hammered.
#[derive(Clone, Copy)]
pub(super) struct QueryPacer {
    /// When the queries so far would have ended at the sustained rate.
    paid_until: Instant,
    failures: u32,
}

impl QueryPacer {
    const SUSTAINED: Duration = Duration::from_millis(500);
    const BURST: u32 = 3;
    const FIRST_RETRY: Duration = Duration::from_millis(250);
    const LONGEST_RETRY: Duration = Duration::from_secs(4);

    pub fn new(now: Instant) -> Self {
        Self { paid_until: now, failures: 0 }
    }

    /// The pause before the next query.
    pub fn pause(&mut self, succeeded: bool, now: Instant) -> Duration {
        if !succeeded {
            let longest = doubled(Self::FIRST_RETRY, self.failures, Self::LONGEST_RETRY);
            self.failures = self.failures.saturating_add(1);
            return longest.mul_f64(0.5 + fastrand::f64() / 2.0);
        }
        self.failures = 0;
        self.paid_until = self.paid_until.max(now) + Self::SUSTAINED;
        (self.paid_until - now).saturating_sub(Self::SUSTAINED * Self::BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_queries_is_free_and_the_rest_are_spaced() {
        let mut now = Instant::now();
        let mut pacer = QueryPacer::new(now);
        let pauses = std::iter::repeat_with(|| {
            let pause = pacer.pause(true, now);
            now += pause;
            pause.as_millis()
        });
        assert_eq!(pauses.take(5).collect::<Vec<_>>(), [0, 0, 0, 500, 500]);
    }
}
