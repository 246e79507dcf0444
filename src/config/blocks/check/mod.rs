//! Checks: a job's `health`, and Consul's definitions wherever they stand.

mod definition;
mod health;
mod nomad;
mod target;

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

pub(in crate::config) use definition::RawCheck;
pub(in crate::config) use health::RawHealth;

use super::values::{Argv, Span};
use crate::config::plugins::{Plugin, PluginKind, Plugins};
use crate::probe::{DockerSpec, GrpcSpec, HealthOutput, HttpSpec, SocketSpec};
use crate::system::process::own;
use crate::vocabulary::event::Name;
use crate::vocabulary::health::Status;
use crate::vocabulary::secret::Secret;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CheckSpec {
    pub id: Name,
    pub name: String,
    pub notes: String,
    pub role: CheckRole,
    pub kind: CheckKind,
    pub initial: Status,
    pub token: Option<Secret>,
    pub deregister_critical_after: Option<Duration>,
    pub restart: Option<CheckRestart>,
    pub thresholds: Thresholds,
    /// Whether the check probes early after a start, at doubling gaps, instead of only at each interval.
    pub is_eager: bool,
    /// The most bytes of output that it keeps.
    pub output_limit: usize,
}

/// How many results in a row change a polled check's status.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Thresholds {
    pub passing: u32,
    pub warning: u32,
    pub critical: u32,
}

/// Where a check was defined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CheckRole {
    /// A job's `health`: only a pass reaches the catalog, as a heartbeat that lasts for `ttl`.
    Health { ttl: Duration },
    /// One of a job's `checks`.
    OfJob,
    /// Outside any job. It emits from `check.{id}`, and belongs to `service` or to the container.
    TopLevel { service: Option<Name> },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum CheckKind {
    Polled { probe: ProbeSpec, interval: Duration, timeout: Duration },
    Ttl(Duration),
    Notify { ttl: Option<Duration> },
    LocalAlias { service: Name },
    RemoteAlias { node: String, service: Option<String> },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ProbeSpec {
    /// The most bytes of memory that the instance may use.
    Memory(u64),
    /// The command of a `health` block, whose output is logged.
    Exec {
        command: Argv,
        output: HealthOutput,
    },
    /// A `health` block with nothing to run: it passes while the job runs.
    Alive,
    Script(Argv),
    Http(HttpSpec),
    Tcp(SocketSpec),
    Udp(SocketSpec),
    H2Ping(SocketSpec),
    Grpc(GrpcSpec),
    Docker(DockerSpec),
    Custom(Plugin),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CheckRestart {
    /// Failures in a row that stop the process. With 0 it is never stopped, and only `grace` applies.
    pub limit: u32,
    pub grace: Duration,
    pub ignore_warnings: bool,
}

impl CheckSpec {
    /// A check with every default.
    pub(in crate::config) fn new(id: &str, role: CheckRole, kind: CheckKind) -> Self {
        Self {
            id: id.into(),
            name: id.to_owned(),
            notes: String::new(),
            role,
            kind,
            initial: Status::Critical,
            token: None,
            deregister_critical_after: None,
            restart: None,
            thresholds: Thresholds::default(),
            is_eager: true,
            output_limit: crate::vocabulary::limits::CHECK_OUTPUT,
        }
    }

    /// Whether it is a `health` command, whose exits are events from `check.JOB`.
    pub fn is_health_command(&self) -> bool {
        matches!(self.kind, CheckKind::Polled { probe: ProbeSpec::Exec { .. }, .. })
    }

    pub fn is_health(&self) -> bool {
        matches!(self.role, CheckRole::Health { .. })
    }

    /// The service that a top-level check names.
    pub fn service(&self) -> Option<&Name> {
        match &self.role {
            CheckRole::TopLevel { service } => service.as_ref(),
            CheckRole::Health { .. } | CheckRole::OfJob => None,
        }
    }

    /// The source under which a top-level check emits.
    pub fn source(&self) -> Option<Name> {
        matches!(self.role, CheckRole::TopLevel { .. }).then(|| format!("check.{}", self.id).into())
    }

    /// The job whose health this check follows.
    pub fn local_alias(&self) -> Option<&Name> {
        match &self.kind {
            CheckKind::LocalAlias { service } => Some(service),
            _ => None,
        }
    }

    /// Returns the check with each Consul service id of the form `{job}-{hostname}` replaced by the job's name.
    pub fn naming_jobs(self: &Arc<Self>, is_job: impl Fn(&str) -> bool) -> Arc<Self> {
        let job_of = |service: Option<&Name>| {
            let id = service.filter(|service| !is_job(service))?;
            id.strip_suffix(&own::hostname())?.strip_suffix('-').filter(|job| is_job(job)).map(Name::from)
        };
        let mut check = self.clone();
        if let Some(job) = job_of(self.service()) {
            Arc::make_mut(&mut check).role = CheckRole::TopLevel { service: Some(job) };
        }
        if let Some(service) = job_of(self.local_alias()) {
            Arc::make_mut(&mut check).kind = CheckKind::LocalAlias { service };
        }
        check
    }

    pub fn restarts_job(&self) -> bool {
        self.restart.is_some_and(|restart| restart.limit > 0)
    }

    pub fn grace(&self) -> Duration {
        self.restart.map_or(Duration::ZERO, |restart| restart.grace)
    }

    pub fn is_memory(&self) -> bool {
        matches!(self.kind, CheckKind::Polled { probe: ProbeSpec::Memory(_), .. })
    }

    pub fn runs_commands(&self) -> bool {
        matches!(self.kind, CheckKind::Polled { probe: ProbeSpec::Script(_) | ProbeSpec::Docker(_), .. })
    }
}

impl CheckKind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Polled { probe, .. } => match probe {
                ProbeSpec::Exec { .. } | ProbeSpec::Script(_) => "script",
                ProbeSpec::Alive => "alive",
                ProbeSpec::Memory(_) => "memory",
                ProbeSpec::Http(_) => "http",
                ProbeSpec::Tcp(_) => "tcp",
                ProbeSpec::Udp(_) => "udp",
                ProbeSpec::H2Ping(_) => "h2ping",
                ProbeSpec::Grpc(_) => "grpc",
                ProbeSpec::Docker(_) => "docker",
                ProbeSpec::Custom(plugin) => plugin.name,
            },
            Self::Ttl(_) => "ttl",
            Self::Notify { .. } => "notify",
            Self::LocalAlias { .. } | Self::RemoteAlias { .. } => "alias",
        }
    }
}

/// The keys that plugins add to the blocks of checks, as `Place::decode_with` takes them.
pub(in crate::config) fn plugin_keys(plugins: &Plugins) -> Vec<(&'static str, &'static str)> {
    plugins.names(PluginKind::Check).flat_map(|name| [(RawCheck::BLOCK, name), (RawHealth::BLOCK, name)]).collect()
}

/// Restarts the job when this check keeps failing.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "CheckRestart")]
struct RawCheckRestart {
    /// Failures in a row that restart the job. The default, 0, never does.
    limit: u32,
    /// How long after each start nothing is probed. The default is "1s".
    grace: Span,
    /// Counts a warning as a pass.
    ignore_warnings: bool,
}

impl RawCheckRestart {
    fn lower(self) -> CheckRestart {
        let grace = self.grace.0.unwrap_or(Duration::from_secs(1));
        CheckRestart { limit: self.limit, grace, ignore_warnings: self.ignore_warnings }
    }
}
