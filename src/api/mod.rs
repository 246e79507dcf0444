//! What the control socket sends, and the command line reads. The shapes are a promise.

mod paths;
mod words;

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub(crate) use paths::{
    DEFAULT_SOCKET, further_private_sockets, private_sockets, temporary_folders, usual_private_socket,
};
pub(crate) use words::{Conclusion, Health, JobState, Release, Stage};

use crate::catalog::Instance;
use crate::logs::TailLine;
use crate::vocabulary::event::Event;
use crate::vocabulary::health::Status;

/// The header of `/v3/logs` that lists the raw jobs among those asked for, percent-encoded.
pub(crate) const UNKEPT_JOBS: &str = "pilotlight-raw-jobs";

/// What tells one supervisor from another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SupervisorIdentity {
    /// In its own PID namespace.
    pub pid: i32,
    /// As `Origin::name` gives it.
    pub config: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Overview {
    pub version: String,
    pub pid: u32,
    pub maintenance: bool,
    pub jobs: Vec<JobView>,
    /// The checks that belong to no job.
    pub checks: Vec<CheckView>,
    pub watches: Vec<WatchView>,
    pub extensions: Vec<ExtensionView>,
    /// The actors that have had to be rebuilt.
    pub faults: Vec<FaultView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct JobView {
    pub name: String,
    pub state: JobState,
    pub health: Health,
    /// Of the first instance that runs.
    pub pid: Option<i32>,
    pub restarts: u64,
    pub uptime_seconds: Option<u64>,
    /// These three are the sums of its instances'.
    pub memory_bytes: Option<u64>,
    pub cpu_percent: Option<f64>,
    pub cpu_seconds: Option<f64>,
    /// Of the latest process to end.
    pub exit_code: Option<u8>,
    /// Why it is not running, or not healthy.
    pub reason: String,
    /// When that process ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended_at: Option<Timestamp>,
    /// Why it could not be started, if it could not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_error: Option<String>,
    /// Starts in a row that have failed by `minUptime`.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub failed_starts: u32,
    /// Every instance is down after a failure, or keeps failing soon after its start.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub crash_loop: bool,
    /// What it waits for can no longer come.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub blocked: bool,
    pub instances: Vec<InstanceView>,
    pub checks: Vec<CheckView>,
    /// Only where one job was asked for, as is `logs`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<EventView>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub logs: Vec<LogLine>,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

/// What clients need to know of a job's definition.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DefinitionView {
    pub name: String,
    pub autostart: bool,
    pub priority: Vec<i64>,
    /// `log`, `none`, `stdout`, `stderr` or an absolute path.
    pub output: String,
    /// `None` where it is one stream with stdout.
    pub error_output: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct InstanceView {
    pub index: u32,
    pub release: Release,
    pub state: JobState,
    pub health: Health,
    pub pid: Option<i32>,
    pub port: Option<u16>,
    pub restarts: u64,
    pub uptime_seconds: Option<u64>,
    /// With its descendants, among which a shared page counts once.
    pub memory_bytes: Option<u64>,
    /// Of one core, lately.
    pub cpu_percent: Option<f64>,
    /// Of this run.
    pub cpu_seconds: Option<f64>,
    #[serde(skip)]
    pub age: Duration,
    /// It has no new traffic, and gets its stop signal when what is open has ended.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub draining: bool,
    /// What the proxy has open to it while it drains.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub open: Option<OpenTraffic>,
    /// Its main process is stopped by a signal such as SIGSTOP.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub suspended: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OpenTraffic {
    /// HTTP requests in flight.
    pub requests: usize,
    /// TCP connections, and tunnels that HTTP requests have become.
    pub connections: usize,
}

impl std::fmt::Display for OpenTraffic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = [(self.requests, "request"), (self.connections, "connection")];
        let parts = counts.iter().filter(|(count, _)| *count > 0);
        let parts: Vec<String> =
            parts.map(|(count, noun)| format!("{count} {noun}{}", if *count == 1 { "" } else { "s" })).collect();
        write!(f, "{} open", if parts.is_empty() { "nothing".to_owned() } else { parts.join(" and ") })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CheckView {
    pub id: String,
    pub name: String,
    pub kind: String,
    pub job: Option<String>,
    pub status: Status,
    pub output: String,
    pub notes: String,
    /// Whether it is being probed or listened for. A job's checks rest while it does not run.
    pub active: bool,
    #[serde(with = "humantime_serde")]
    pub interval: Option<Duration>,
    /// How long the latest probe took.
    pub latency_seconds: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct WatchView {
    pub name: String,
    /// `None` until the catalog has answered.
    pub instances: Option<Vec<Instance>>,
    /// The one key that it follows, or the beginning of those that it does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// For a watch on keys: how many there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_count: Option<usize>,
    /// Those with their values, only where this one watch was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<BTreeMap<String, String>>,
    /// Those of them whose values are not UTF-8, in Base64.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub binary_keys: BTreeMap<String, String>,
    /// Why the latest query failed.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ExtensionView {
    pub name: String,
    pub failed: bool,
    pub status: String,
    /// JSON has no NaN or infinity, which become null.
    pub metrics: BTreeMap<String, Option<f64>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FaultView {
    pub actor: String,
    pub count: u64,
    /// It is no longer rebuilt.
    pub failed: bool,
    pub cause: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EventView {
    pub time: Timestamp,
    pub source: String,
    pub event: String,
    pub detail: String,
}

impl From<&Event> for EventView {
    fn from(event: &Event) -> Self {
        let time = event.time.try_into().unwrap_or_default();
        Self {
            time,
            source: event.source().to_owned(),
            event: event.kind.name().to_owned(),
            detail: event.detail().to_owned(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LogLine {
    pub time: Timestamp,
    pub job: String,
    /// Where the job has replicas.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub instance: Option<u32>,
    pub pid: i32,
    pub msg: String,
}

impl From<TailLine> for LogLine {
    fn from(line: TailLine) -> Self {
        Self { time: line.time, job: line.name.to_string(), instance: line.instance, pid: line.pid, msg: line.text }
    }
}

/// One line of the answer to a command on a job. The last is a `Result`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub(crate) enum Progress {
    Instance {
        release: Release,
        index: u32,
        port: Option<u16>,
        stage: Stage,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        open: Option<OpenTraffic>,
    },
    /// What a rollout waits for, besides its instances.
    Waiting {
        message: String,
    },
    Result {
        status: Conclusion,
        message: String,
        logs: Vec<String>,
    },
}

impl Progress {
    pub fn result(status: Conclusion, message: impl Into<String>) -> Self {
        Self::Result { status, message: message.into(), logs: Vec::new() }
    }

    pub fn is_success(&self) -> bool {
        matches!(self, Self::Result { status: Conclusion::Ok, .. })
    }
}

/// What a reload changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Difference {
    pub changes: Vec<Change>,
    pub unchanged: usize,
    pub warnings: Vec<String>,
    /// Rollouts that failed, and so left their job as it was.
    pub failures: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub action: Action,
    /// `job`, `check`, `watch`, `extension` or `setting`.
    pub kind: String,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Add,
    Remove,
    /// A job stops and starts anew; anything else takes its new definition.
    Change,
    Rollout,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct HealthReport {
    pub healthy: bool,
    pub problems: Vec<String>,
    pub checks: Vec<CheckView>,
}
