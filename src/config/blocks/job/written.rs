//! One entry of `jobs` as it is written. The comment on each key is its description in the schema.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Essential;
use super::output::RawJobLogging;
use crate::catalog::Weights;
use crate::config::blocks::check::{RawCheck, RawHealth};
use crate::config::blocks::deploy::RawDeploy;
use crate::config::blocks::interfaces::Interface;
use crate::config::blocks::restart::{Limit, RawRestart};
use crate::config::blocks::trigger::{Condition, RawWhen};
use crate::config::blocks::values::{RawCommand, Scalar, SignalName, Span, Switch, TextOr};
use crate::vocabulary::health::Status;

/// A process, and the rules for when it runs, how it is checked and how it is advertised.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Job", extend("required" = ["name"]))]
pub(in crate::config) struct RawJob {
    /// The job's name in logs, events and the catalog.
    pub name: String,
    /// The program and its arguments: a list, or a string that is split at every space.
    pub(super) exec: Option<RawCommand>,
    /// A command line for `/bin/sh -c`, in place of `exec`.
    pub(super) shell: Option<String>,
    /// What becomes of the job's output.
    pub(super) logging: RawJobLogging,
    /// Gives its output a pseudo-terminal, so that the program does not buffer it.
    pub(super) tty: bool,
    /// A folder whose executables run in order, up to the first failure, in place of `exec`.
    pub(super) run_parts: Option<String>,
    /// false leaves the job out, and what depends on it does not wait. Empty is true.
    #[serde(rename = "enabled")]
    _enabled: Switch,
    /// false runs the job only after `pilotlight start`.
    pub(super) autostart: Switch,
    /// On `app`: with a command after `--` only it and what it depends on run, and with none only the others.
    #[serde(rename = "exclusive")]
    _exclusive: bool,
    /// What starts the job. The default is startup.
    pub(super) when: RawWhen,
    /// Jobs that must reach a state before this one starts. They stop after it.
    pub(super) depends_on: BTreeMap<String, Condition>,
    /// How long a run may take before it is killed. The default is `when.interval`, or no limit.
    pub(super) timeout: Span,
    /// How often the job restarts. The default is "never", or "unlimited" on a schedule.
    pub(super) restarts: Option<Limit>,
    /// Restarts with a delay and a budget, in place of `restarts`.
    #[schemars(with = "Option<RawRestart>")]
    pub(super) restart: Option<TextOr<RawRestart>>,
    /// A process that ends sooner than this has failed to start, whatever its code.
    pub(super) min_uptime: Span,
    /// How often a failed start is tried again, each time a second later. The default is 3.
    pub(super) start_retries: Option<u32>,
    /// Jobs that are due together start by rising priority, and stop by falling priority.
    pub(super) priority: Vec<i64>,
    /// true makes 0 a failure unless `successCodes` has it.
    pub(super) only_success_codes: bool,
    /// false sends SIGKILL to the main process alone, and lets what that leaves behind run on.
    pub(super) kill_group: Option<bool>,
    /// Keeps the job's stdin open, so that reading it waits instead of ending at once.
    pub(super) stdin_open: bool,
    /// Variables that `envFile` and `env` may override.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    pub(super) env_defaults: BTreeMap<String, String>,
    /// false leaves HOME, USER and LOGNAME as they are under `user`.
    pub(super) user_env: Option<bool>,
    /// Whether the supervisor exits, with the job's code, when the job ends for good.
    pub(super) essential: Essential,
    /// Exit codes besides 0 that count as success.
    pub(super) success_codes: Vec<u8>,
    /// How long a stopping job waits for the jobs that its `stopping` event triggers.
    pub(super) stop_timeout: Span,
    /// The pause between deregistering and the stop signal.
    pub(super) shutdown_delay: Span,
    /// The signal that stops the job. The default is TERM; for a wrapped command, the signal that began the shutdown.
    pub(super) stop_signal: Option<SignalName>,
    /// false sends the stop signal to the main process alone. SIGKILL still goes to its whole group.
    pub(super) stop_group: Option<bool>,
    /// true also stops the descendants that have left the job's process group, such as daemons.
    pub(super) stop_descendants: bool,
    /// The time from the stop signal to SIGKILL. The default is the top-level `stopTimeout`, or "30s" with `deploy`.
    pub(super) kill_timeout: Span,
    /// Signals to the supervisor that are passed on to the job.
    pub(super) forward_signals: Vec<SignalName>,
    /// Variables for the job and its checks.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    pub(super) env: BTreeMap<String, String>,
    /// Dotenv files, read at each start. Later files, and `env`, win.
    pub(super) env_file: Vec<TextOr<RawEnvFile>>,
    /// Variables whose values are read from files at each start. They win over `env`.
    pub(super) env_from_file: BTreeMap<String, PathBuf>,
    /// Folders that are made before each start, and given to the job's user.
    pub(super) dirs: Vec<TextOr<RawDir>>,
    /// As `user`, but passed over when the supervisor is not root.
    #[schemars(with = "Option<Scalar>")]
    pub(super) user_if_root: Option<String>,
    /// A name, a uid or `user:group` to run as.
    #[schemars(with = "Option<Scalar>")]
    pub(super) user: Option<String>,
    /// With `user`, keeps the groups that the container's runtime added to the supervisor's.
    pub(super) keep_groups: bool,
    /// The working folder.
    pub(super) workdir: Option<PathBuf>,
    /// The file mode mask in octal digits, such as "027".
    #[schemars(with = "Option<Scalar>")]
    pub(super) umask: Option<String>,
    /// Resource limits such as `nofile`: a number, "unlimited", "SOFT:HARD" or an object.
    pub(super) rlimits: BTreeMap<String, TextOr<RawRlimit>>,
    /// The scheduling priority, from -20 (the most CPU) to 19.
    pub(super) nice: Option<i8>,
    /// From -1000 to 1000. The kernel's OOM killer takes the highest first.
    pub(super) oom_score_adj: Option<i16>,
    /// Sources `.profile.d/*.sh` and `.profile` from the working folder before the command.
    pub(super) profile: bool,
    /// ContainerPilot's health check, whose passes are heartbeats.
    pub(super) health: Option<RawHealth>,
    /// Checks in Consul's form. The job's status is the worst of them.
    pub(super) checks: Vec<RawCheck>,
    /// The port to advertise. It makes the job a service.
    pub(super) port: u16,
    /// Registers the service at once with this status, instead of at its first pass.
    #[serde(rename = "initial_status")]
    pub(super) initial_status: Option<InitialStatus>,
    /// The service's tags.
    pub(super) tags: Vec<String>,
    /// Where to look for the address to advertise. The first match wins.
    pub(super) interfaces: Vec<Interface>,
    /// Further settings of the service.
    pub(super) consul: RawService,
    /// How many instances run. The default is 1.
    pub(super) replicas: Option<u32>,
    /// Replaces instances without downtime.
    pub(super) deploy: Option<RawDeploy>,
    /// A metric under `telemetry` that receives the number which each run prints.
    pub(super) sensor: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum InitialStatus {
    Passing,
    Warning,
    Critical,
    #[serde(rename = "")]
    Unset,
}

/// Further settings of a service.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Service")]
pub(super) struct RawService {
    /// The service's name. The default is the job's, which must then suit DNS.
    pub name: Option<String>,
    /// Lets others change the service's tags in the catalog.
    pub enable_tag_override: bool,
    /// Makes Consul remove the service once it has been critical for this long.
    pub deregister_critical_service_after: Span,
    /// Metadata.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    pub meta: BTreeMap<String, String>,
    /// The service's weights in DNS answers.
    pub weights: Option<Weights>,
}

impl InitialStatus {
    pub fn status(self) -> Option<Status> {
        match self {
            Self::Passing => Some(Status::Passing),
            Self::Warning => Some(Status::Warning),
            Self::Critical => Some(Status::Critical),
            Self::Unset => None,
        }
    }
}

/// A soft and a hard limit, each a number or "unlimited".
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Rlimit")]
pub(super) struct RawRlimit {
    /// The limit in force.
    #[schemars(with = "Scalar")]
    pub soft: String,
    /// The ceiling to which the job may raise it.
    #[schemars(with = "Scalar")]
    pub hard: String,
}

/// A dotenv file that may be absent.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "EnvFile")]
pub(super) struct RawEnvFile {
    /// The file.
    pub path: PathBuf,
    /// false passes over a file that does not exist.
    pub required: Option<bool>,
}

/// A folder with a mode.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Dir")]
pub(super) struct RawDir {
    /// The folder.
    pub path: PathBuf,
    /// Octal digits, such as "0700".
    #[schemars(with = "Option<Scalar>")]
    pub mode: Option<String>,
}
