//! The JSON that the control socket sends and the command line reads. Later releases must stay compatible with it.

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

/// Identifies a supervisor, so that a client can choose among several.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SupervisorIdentity {
    /// The supervisor's pid in its own PID namespace.
    pub pid: i32,
    /// The name of its configuration, from `Origin::name`.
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
    /// The pid of the first running instance.
    pub pid: Option<i32>,
    pub restarts: u64,
    pub uptime_seconds: Option<u64>,
    /// `memory_bytes`, `cpu_percent` and `cpu_seconds` are sums over the job's instances.
    pub memory_bytes: Option<u64>,
    pub cpu_percent: Option<f64>,
    pub cpu_seconds: Option<f64>,
    /// The code of the job's last exit, as `Lifecycle::last_exit` chooses it.
    pub exit_code: Option<u8>,
    /// Why the job is not running, or not healthy.
    pub reason: String,
    /// When the process that gave `exit_code` ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended_at: Option<Timestamp>,
    /// Why the job's program could not be started, if its last start failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_error: Option<String>,
    /// Consecutive starts whose process did not stay up for `minUptime`.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub failed_starts: u32,
    /// Every instance is down after a failure, or keeps failing soon after its start.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub crash_loop: bool,
    /// The job has never run, and its trigger or a dependency can no longer be met.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub blocked: bool,
    pub instances: Vec<InstanceView>,
    pub checks: Vec<CheckView>,
    /// `events` and `logs` are filled only when the request names a single job.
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
    /// The job's number in the order that `start --all` takes.
    #[serde(default)]
    pub start_order: usize,
    /// `log`, `none`, `stdout`, `stderr` or an absolute path.
    pub output: String,
    /// `None` when stderr is merged into stdout.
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
    /// The memory of the process and its descendants. A page that they share counts once.
    pub memory_bytes: Option<u64>,
    /// Recent CPU use, in percent of one core.
    pub cpu_percent: Option<f64>,
    /// CPU time used by the current run.
    pub cpu_seconds: Option<f64>,
    #[serde(skip)]
    pub age: Duration,
    /// The instance gets no new traffic, and gets its stop signal once its open requests and connections have ended.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub draining: bool,
    /// The requests and connections that the proxy still has open to the instance while it drains.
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
    /// TCP connections, including HTTP requests that were upgraded to tunnels.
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
    /// Whether the check is probing or accepting reports. A job's checks are inactive while the job is not running.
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
    /// A watch on keys has either `key`, to follow one key, or `prefix`, to follow every key that begins with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// For a watch on keys: how many there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_count: Option<usize>,
    /// The keys and their values. Filled only when the request names this watch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<BTreeMap<String, String>>,
    /// The entries of `keys` whose values are not UTF-8, with the values in Base64.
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
    /// The actor has failed too often and is no longer rebuilt.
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
    /// The instance's index, if the job has replicas.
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
    /// One line for each rollout that failed and left its job unchanged, and for each process that could not be killed.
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
