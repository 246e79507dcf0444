//! One entry of `jobs`, as the supervisor uses it.

mod lowering;
mod output;
mod settings;
mod written;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

pub(in crate::config) use written::RawJob;

use super::check::CheckSpec;
use super::deploy::{DeploySpec, Traffic};
use super::interfaces::Interface;
use super::restart::RestartPolicy;
use super::trigger::{Dependency, Trigger};
use super::values::{Argv, Scalar};
use crate::catalog::Weights;
use crate::logs::Routing;
use crate::system::process::{self, Extent, Signal};
use crate::vocabulary::event::Name;
use crate::vocabulary::health::Status;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct JobSpec {
    pub name: Name,
    /// How many earlier jobs have the same name.
    pub ordinal: u32,
    pub command: Option<Argv>,
    pub settings: Arc<process::Settings>,
    pub output: OutputMode,
    /// The job runs the command given after `--`.
    pub is_wrapped: bool,
    /// The job gets the supervisor's stdin and terminal.
    pub is_foreground: bool,
    /// If false, the job runs only once an operator starts it.
    pub autostart: bool,
    pub trigger: Trigger,
    pub trigger_timeout: Option<Duration>,
    /// Sorted by source.
    pub depends_on: Vec<Dependency>,
    pub timeout: Option<Duration>,
    /// `None` where the file states none.
    pub restart: Option<RestartPolicy>,
    pub essential: Essential,
    pub success_codes: Vec<u8>,
    pub zero_is_success: bool,
    pub start: Option<Box<StartPolicy>>,
    /// Priorities are compared lexicographically. Empty if the job has no `priority`.
    pub priority: Box<[i64]>,
    pub stop: StopSpec,
    pub forward_signals: Vec<Signal>,
    pub checks: Vec<Arc<CheckSpec>>,
    pub service: Option<Box<ServiceSpec>>,
    pub replicas: u32,
    pub deploy: Option<Box<DeploySpec>>,
    /// The metric that receives the number which each run prints.
    pub sensor: Option<String>,
    pub retention: Retention,
    pub hook: HookPolicy,
}

/// When a start counts as failed, and how often it is then tried again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StartPolicy {
    pub min_uptime: Duration,
    pub retries: u32,
}

/// Where a job's stdout and stderr go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum OutputMode {
    Logged,
    Routed(Arc<Routing>),
    /// Straight to the supervisor's stdout and stderr.
    Raw,
}

/// Whether a running job is left alone by a reload. No key sets it, but a dialect may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retention {
    /// It stays if its definition is unchanged, except in a reload that restarts every job.
    Usual,
    /// It stays if its definition is unchanged, in every kind of reload.
    IfUnchanged,
    /// It stays, and keeps its old definition.
    Always,
}

/// Options for a hook: a job triggered by another job's `stopping` or `stopped`. No key sets them, but a dialect may.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HookPolicy {
    /// The hook does not run when the other job has ended by itself.
    pub ignores_own_end: bool,
    /// A run that is under way when a shutdown or a reload begins may finish, whichever event triggered it.
    pub always_finishes: bool,
}

/// true: when the job ends for good, shut down and exit with its code. "onFailure": only if it failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "Scalar", !try_from)]
pub(crate) enum Essential {
    #[default]
    No,
    OnFailure,
    Always,
}

impl TryFrom<String> for Essential {
    type Error = String;

    fn try_from(typed: String) -> Result<Self, String> {
        match typed.to_ascii_lowercase().as_str() {
            "true" | "t" | "1" => Ok(Self::Always),
            "false" | "f" | "0" | "" => Ok(Self::No),
            "onfailure" => Ok(Self::OnFailure),
            _ => Err(format!("expected true, false or \"onFailure\", found {typed:?}")),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StopSpec {
    /// The longest wait for the jobs that `stopping` triggers.
    pub hook_timeout: Option<Duration>,
    pub delay: Duration,
    /// `None` where the file states none.
    pub signal: Option<Signal>,
    /// Whether the signal goes to the process group, or to its leader alone.
    pub whole_group: bool,
    pub extent: Extent,
    pub kill_timeout: Option<Duration>,
    /// At a shutdown the job emits `stopping` and `stopped`, and so runs its hooks, even if it has never started.
    pub even_if_unstarted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServiceSpec {
    pub name: Name,
    /// `None` where each instance is a service at its own port.
    pub port: Option<u16>,
    pub tags: Vec<String>,
    pub interfaces: Vec<Interface>,
    pub initial_status: Option<Status>,
    pub enable_tag_override: bool,
    pub deregister_critical_after: Option<Duration>,
    pub meta: BTreeMap<String, String>,
    pub weights: Option<Weights>,
}

impl JobSpec {
    /// A job that runs once at startup, with every default.
    pub fn new(name: &str, command: Option<Argv>) -> Self {
        Self {
            name: name.into(),
            ordinal: 0,
            command,
            settings: Arc::default(),
            output: OutputMode::Logged,
            is_wrapped: false,
            is_foreground: false,
            autostart: true,
            trigger: Trigger::Startup,
            trigger_timeout: None,
            depends_on: Vec::new(),
            timeout: None,
            restart: None,
            essential: Essential::No,
            success_codes: Vec::new(),
            zero_is_success: true,
            start: None,
            priority: Box::default(),
            stop: StopSpec {
                hook_timeout: None,
                delay: Duration::ZERO,
                signal: None,
                whole_group: true,
                extent: Extent::Group,
                kill_timeout: None,
                even_if_unstarted: false,
            },
            forward_signals: Vec::new(),
            checks: Vec::new(),
            service: None,
            replicas: 1,
            deploy: None,
            sensor: None,
            retention: Retention::Usual,
            hook: HookPolicy::default(),
        }
    }

    pub fn min_uptime(&self) -> Duration {
        self.start.as_ref().map_or(Duration::ZERO, |start| start.min_uptime)
    }

    pub fn boot_timeout(&self) -> Duration {
        self.deploy.as_ref().map_or(Duration::ZERO, |deploy| deploy.boot_timeout)
    }

    /// The sources that `when` and `dependsOn` name.
    pub fn sources(&self) -> impl Iterator<Item = &Name> {
        let needed = self.depends_on.iter().map(|dependency| &dependency.source);
        self.trigger.topic().map(|topic| &topic.source).into_iter().chain(needed)
    }

    /// The stated policy, or else the default for a job with these checks.
    pub fn restart_policy<'a>(&self, mut checks: impl Iterator<Item = &'a Arc<CheckSpec>>) -> RestartPolicy {
        let default = || RestartPolicy::default_for(&self.trigger, checks.any(|check| check.restarts_job()));
        self.restart.clone().unwrap_or_else(default)
    }

    /// `received` is the signal that has begun a shutdown, if one has.
    pub fn stop_signal(&self, received: Option<Signal>) -> Signal {
        self.stop.signal.or(received.filter(|_| self.is_wrapped)).unwrap_or(Signal::SIGTERM)
    }

    /// Whether the job has any check, and so can be healthy or unhealthy. Under `deploy` its port counts as a check.
    /// `has_outside_check` says that a top-level check names the job in its `service_id`.
    pub fn is_checked(&self, has_outside_check: bool) -> bool {
        has_outside_check || !self.checks.is_empty() || self.deploy.is_some()
    }

    /// Whether the trigger is `stopping`, `stopped`, `shutdown` or `quit`, so that the job runs while others stop.
    pub fn is_hook(&self) -> bool {
        self.trigger.topic().is_some_and(|topic| topic.kind.is_farewell())
    }

    /// Whether its `health` is probed between its runs too.
    pub fn keeps_health(&self) -> bool {
        self.trigger.repeats() && !self.is_hook() && self.checks.iter().any(|check| check.is_health())
    }

    pub fn traffic(&self) -> Option<Traffic> {
        self.deploy.as_ref().map(|deploy| deploy.traffic)
    }

    /// Whether a rollout can take a running job from this definition to `next`.
    pub fn can_roll_to(&self, next: &Self) -> bool {
        self.deploy.is_some() && self.traffic() == next.traffic() && self.starts_like(next)
    }

    /// Whether both definitions have the same `when` and `dependsOn`, so that one can replace the other without
    /// changing the order of the jobs.
    pub fn starts_like(&self, other: &Self) -> bool {
        self.trigger == other.trigger && self.depends_on == other.depends_on
    }
}
