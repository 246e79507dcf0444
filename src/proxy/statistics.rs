//! What a proxy counts for the metrics.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The upper bounds of the latency's buckets, in seconds.
pub(crate) const LATENCY_BOUNDS: [f64; 13] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

#[derive(Clone, Debug, Default)]
pub(crate) struct Statistics {
    pub open_connections: u64,
    pub connections: u64,
    pub requests_by_status: BTreeMap<u16, u64>,
    /// How many requests had their answer's head within each of `LATENCY_BOUNDS`, and not within the one before.
    pub latencies: [u64; LATENCY_BOUNDS.len()],
    pub latency_seconds: f64,
}

#[derive(Clone, Default)]
pub(super) struct SharedStatistics(Arc<Mutex<Statistics>>);

/// A client's connection counts as open until this is dropped.
pub(super) struct OpenConnection(SharedStatistics);

impl SharedStatistics {
    pub fn lock(&self) -> MutexGuard<'_, Statistics> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count_connection(&self) -> OpenConnection {
        let mut statistics = self.lock();
        statistics.connections += 1;
        statistics.open_connections += 1;
        OpenConnection(self.clone())
    }

    pub fn count_request(&self, status: u16, latency: Duration) {
        let (mut statistics, seconds) = (self.lock(), latency.as_secs_f64());
        *statistics.requests_by_status.entry(status).or_default() += 1;
        statistics.latency_seconds += seconds;
        if let Some(bucket) = LATENCY_BOUNDS.iter().position(|bound| seconds <= *bound) {
            statistics.latencies[bucket] += 1;
        }
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.lock().open_connections -= 1;
    }
}
