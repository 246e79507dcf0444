//! How long to wait before doing something again.

use std::time::{Duration, Instant};

/// `first`, doubled `times` times, and at most `cap`.
pub(crate) fn doubled(first: Duration, times: u32, cap: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times)).min(cap)
}

/// Rate-limits blocking queries. A short burst is allowed, so that rare changes arrive without delay, but a catalog
/// that keeps failing or answering at once is not flooded.
#[derive(Clone, Copy)]
pub(crate) struct QueryPacer {
    /// When the queries made so far would have ended if each had taken `SUSTAINED`.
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

/// Limits a watch's `changed` event to one per interval. A change that comes too early is delayed, not dropped.
pub(crate) struct Throttle {
    interval: Duration,
    open_at: Instant,
    pub pending: bool,
}

impl Throttle {
    pub fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, open_at: now + interval, pending: false }
    }

    /// Whether to emit now.
    pub fn pass(&mut self, now: Instant) -> bool {
        let passes = self.pending && self.open_at <= now;
        if passes {
            *self = Self::new(self.interval, now);
        }
        passes
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pending.then_some(self.open_at)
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

    #[test]
    fn changes_pass_once_an_interval_and_the_last_is_kept() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut throttle = Throttle::new(Duration::from_secs(10), start);
        let mut change = |seconds| {
            throttle.pending = true;
            (throttle.pass(at(seconds)), throttle.deadline())
        };
        assert_eq!(change(1), (false, Some(at(10))));
        assert_eq!(change(10), (true, None));
        assert_eq!(change(12), (false, Some(at(20))));
        assert_eq!(change(45), (true, None));
    }
}
