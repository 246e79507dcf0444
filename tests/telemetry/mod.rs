//! The telemetry port, and discovery with no Consul.

mod addresses;
mod embedded;
mod metrics;
mod nginx;
mod prometheus;
mod status;

use crate::support::{Supervisor, eventually, free_port, http};

/// A supervisor with telemetry on loopback.
struct Observed {
    supervisor: Supervisor,
    port: u16,
}

impl Observed {
    /// `metrics` are the entries of `telemetry.metrics`, and `keys` the rest of the file.
    fn start(metrics: &str, keys: &str) -> Self {
        let port = free_port();
        let telemetry = format!("telemetry: {{port: {port}, interfaces: ['static:127.0.0.1'], metrics: [{metrics}]}}");
        let supervisor = crate::support::start(&format!("{{{telemetry}, {keys}}}"));
        supervisor.await_ready();
        Self { supervisor, port }
    }

    #[track_caller]
    fn page(&self, path: &str) -> String {
        let (status, body) = http(self.port, "GET", path, "").unwrap();
        assert_eq!(status, 200, "{body}");
        body
    }

    /// The lines of /metrics that begin so.
    fn samples(&self, prefix: &str) -> Vec<String> {
        self.page("/metrics").lines().filter(|line| line.starts_with(prefix)).map(str::to_owned).collect()
    }

    #[track_caller]
    fn await_sample(&self, sample: &str) {
        eventually(&format!("/metrics has {sample}"), || self.page("/metrics").lines().any(|line| line == sample));
    }

    #[track_caller]
    fn stop(mut self) {
        assert_eq!(self.supervisor.stop(), 0);
    }
}

impl std::ops::Deref for Observed {
    type Target = Supervisor;

    fn deref(&self) -> &Supervisor {
        &self.supervisor
    }
}
