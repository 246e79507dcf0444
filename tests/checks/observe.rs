//! Starts a supervisor with checks, and reads their results and events from outside.

use std::time::Duration;

use serde_json::Value;

use crate::support::{Sandbox, Supervisor, eventually, eventually_some};

/// A configuration with an idle job `app`, and these top-level checks.
pub fn beside_app(checks: &str) -> String {
    format!("{{jobs: [{{name: 'app', exec: 'sleep 600'}}], checks: [{checks}]}}")
}

/// A configuration whose one job, `app`, has these keys.
pub fn app_with(keys: &str) -> String {
    format!("{{jobs: [{{name: 'app', {keys}}}]}}")
}

/// Asserts that the configuration is refused, with each of these in the message.
#[track_caller]
pub fn assert_refused(config: &str, parts: &[&str]) {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    sandbox.cli(&["validate", "config.json5"]).fails(1, parts);
}

/// The gaps between times that `date +%s%N` printed.
pub fn gaps(times: &[String]) -> Vec<Duration> {
    let nanoseconds: Vec<u64> = times.iter().map(|time| time.parse().unwrap()).collect();
    nanoseconds.windows(2).map(|pair| Duration::from_nanos(pair[1] - pair[0])).collect()
}

impl Supervisor {
    #[track_caller]
    pub fn checks(&self) -> Value {
        let (status, body) = self.request("GET", "/v1/agent/checks", "");
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    /// Waits until the check has this status and this text in its output, which it gives.
    #[track_caller]
    pub fn await_check(&self, id: &str, status: &str, text: &str) -> String {
        let mut shown = Value::Null;
        eventually_some(&format!("{id} is {status} with {text:?}"), || {
            let check = self.checks()[id].take();
            if check != shown {
                println!("{id}: {} {}", check["Status"], check["Output"]);
            }
            shown = check;
            shown["Output"].as_str().filter(|output| shown["Status"] == status && output.contains(text)).map(Into::into)
        })
    }

    /// A PUT to `/v1/agent/check/{route}`.
    #[track_caller]
    pub fn put(&self, route: &str, body: &str) -> (u16, String) {
        self.request("PUT", &format!("/v1/agent/check/{route}"), body)
    }

    #[track_caller]
    pub fn put_ok(&self, route: &str, body: &str) {
        assert_eq!(self.put(route, body), (200, String::new()));
    }

    #[track_caller]
    pub fn count_events(&self, source: &str, event: &str) -> usize {
        let (_, lines) = self.request("GET", "/v3/events", "");
        let events = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        events.filter(|seen| seen["source"] == source && seen["event"] == event).count()
    }

    #[track_caller]
    pub fn await_event(&self, source: &str, event: &str) {
        eventually(&format!("{source} emits {event}"), || self.count_events(source, event) > 0);
    }

    /// Waits until `app` runs, by when its checks exist.
    #[track_caller]
    pub fn running(self) -> Self {
        self.await_pid("app");
        self
    }
}
