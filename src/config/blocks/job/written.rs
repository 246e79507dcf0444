//! One entry of `jobs` as it is written, and the way from there to a `JobSpec`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::output::RawJobLogging;
use super::settings::{RawDir, RawEnvFile, RawRlimit, SettingKeys};
use super::{Essential, JobSpec, ServiceSpec, StartPolicy, StopSpec};
use crate::catalog::Weights;
use crate::config::blocks::check::{CheckKind, CheckSpec, ProbeSpec, RawCheck, RawHealth};
use crate::config::blocks::deploy::{RawDeploy, Traffic};
use crate::config::blocks::interfaces::Interface;
use crate::config::blocks::restart::{Limit, RawRestart, RestartKeys};
use crate::config::blocks::trigger::{Condition, Dependency, RawWhen, Trigger};
use crate::config::blocks::values::{Argv, RawCommand, Scalar, SignalName, Span, Switch, TextOr, check_service_name};
use crate::config::document::Place;
use crate::config::plugins::Plugins;
use crate::system::process::Extent;
use crate::vocabulary::health::Status;
use crate::vocabulary::limits;

/// A process, and the rules for when it runs, how it is checked and how it is advertised.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Job", extend("required" = ["name"]))]
pub(in crate::config) struct RawJob {
    /// The job's name in logs, events and the catalog.
    pub name: String,
    /// The program and its arguments: a list, or a string that is split at every space.
    exec: Option<RawCommand>,
    /// A command line for `/bin/sh -c`, in place of `exec`.
    shell: Option<String>,
    /// What becomes of the job's output.
    logging: RawJobLogging,
    /// Gives its output a pseudo-terminal, so that the program does not buffer it.
    tty: bool,
    /// A folder whose executables run in order, up to the first failure, in place of `exec`.
    run_parts: Option<String>,
    /// false leaves the job out, and what depends on it does not wait. Empty is true.
    #[serde(rename = "enabled")]
    _enabled: Switch,
    /// false runs the job only after `pilotlight start`.
    autostart: Switch,
    /// On `app`: with a command after `--` only it and what it depends on run, and with none only the others.
    #[serde(rename = "exclusive")]
    _exclusive: bool,
    /// What starts the job. The default is startup.
    when: RawWhen,
    /// Jobs that must reach a state before this one starts. They stop after it.
    depends_on: BTreeMap<String, Condition>,
    /// How long a run may take before it is killed. The default is `when.interval`, or no limit.
    timeout: Span,
    /// How often the job restarts. The default is "never", or "unlimited" on a schedule.
    restarts: Option<Limit>,
    /// Restarts with a delay and a budget, in place of `restarts`.
    #[schemars(with = "Option<RawRestart>")]
    restart: Option<TextOr<RawRestart>>,
    /// A process that ends sooner than this has failed to start, whatever its code.
    min_uptime: Span,
    /// How often a failed start is tried again, each time a second later. The default is 3.
    start_retries: Option<u32>,
    /// Jobs that are due together start by rising priority, and stop by falling priority.
    priority: Vec<i64>,
    /// true makes 0 a failure unless `successCodes` has it.
    only_success_codes: bool,
    /// false sends SIGKILL to the main process alone, and lets what that leaves behind run on.
    kill_group: Option<bool>,
    /// Keeps the job's stdin open, so that reading it waits instead of ending at once.
    stdin_open: bool,
    /// Variables that `envFile` and `env` may override.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    env_defaults: BTreeMap<String, String>,
    /// false leaves HOME, USER and LOGNAME as they are under `user`.
    user_env: Option<bool>,
    /// Whether the supervisor exits, with the job's code, when the job ends for good.
    essential: Essential,
    /// Exit codes besides 0 that count as success.
    success_codes: Vec<u8>,
    /// How long a stopping job waits for the jobs that its `stopping` event triggers.
    stop_timeout: Span,
    /// The pause between deregistering and the stop signal.
    shutdown_delay: Span,
    /// The signal that stops the job. The default is TERM; for a wrapped command, the signal that began the shutdown.
    stop_signal: Option<SignalName>,
    /// false sends the stop signal to the main process alone. SIGKILL still goes to its whole group.
    stop_group: Option<bool>,
    /// true also stops the descendants that have left the job's process group, such as daemons.
    stop_descendants: bool,
    /// The time from the stop signal to SIGKILL. The default is the top-level `stopTimeout`, or "30s" with `deploy`.
    kill_timeout: Span,
    /// Signals to the supervisor that are passed on to the job.
    forward_signals: Vec<SignalName>,
    /// Variables for the job and its checks.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    env: BTreeMap<String, String>,
    /// Dotenv files, read at each start. Later files, and `env`, win.
    env_file: Vec<TextOr<RawEnvFile>>,
    /// Variables whose values are read from files at each start. They win over `env`.
    env_from_file: BTreeMap<String, PathBuf>,
    /// Folders that are made before each start, and given to the job's user.
    dirs: Vec<TextOr<RawDir>>,
    /// As `user`, but passed over when the supervisor is not root.
    #[schemars(with = "Option<Scalar>")]
    user_if_root: Option<String>,
    /// A name, a uid or `user:group` to run as.
    #[schemars(with = "Option<Scalar>")]
    user: Option<String>,
    /// With `user`, keeps the groups that the container's runtime added to the supervisor's.
    keep_groups: bool,
    /// The working folder.
    workdir: Option<PathBuf>,
    /// The file mode mask in octal digits, such as "027".
    #[schemars(with = "Option<Scalar>")]
    umask: Option<String>,
    /// Resource limits such as `nofile`: a number, "unlimited", "SOFT:HARD" or an object.
    rlimits: BTreeMap<String, TextOr<RawRlimit>>,
    /// The scheduling priority, from -20 (the most CPU) to 19.
    nice: Option<i8>,
    /// From -1000 to 1000. The kernel's OOM killer takes the highest first.
    oom_score_adj: Option<i16>,
    /// Sources `.profile.d/*.sh` and `.profile` from the working folder before the command.
    profile: bool,
    /// ContainerPilot's health check, whose passes are heartbeats.
    health: Option<RawHealth>,
    /// Checks in Consul's form. The job's status is the worst of them.
    checks: Vec<RawCheck>,
    /// The port to advertise. It makes the job a service.
    port: u16,
    /// Registers the service at once with this status, instead of at its first pass.
    #[serde(rename = "initial_status")]
    initial_status: Option<InitialStatus>,
    /// The service's tags.
    tags: Vec<String>,
    /// Where to look for the address to advertise. The first match wins.
    interfaces: Vec<Interface>,
    /// Further settings of the service.
    consul: RawService,
    /// How many instances run. The default is 1.
    replicas: Option<u32>,
    /// Replaces instances without downtime.
    deploy: Option<RawDeploy>,
    /// A metric under `telemetry` that receives the number which each run prints.
    sensor: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum InitialStatus {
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
struct RawService {
    /// The service's name. The default is the job's, which must then suit DNS.
    name: Option<String>,
    /// Lets others change the service's tags in the catalog.
    enable_tag_override: bool,
    /// Makes Consul remove the service once it has been critical for this long.
    deregister_critical_service_after: Span,
    /// Metadata.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    meta: BTreeMap<String, String>,
    /// The service's weights in DNS answers.
    weights: Option<Weights>,
}

/// The longest time that a `deploy` job has, by default, from its stop signal to SIGKILL.
const DEPLOY_KILL_TIMEOUT: Duration = Duration::from_secs(30);

impl RawJob {
    pub fn lower(self, place: Place<'_>, plugins: &Plugins) -> JobSpec {
        let says_each = self.when.says_each();
        let (trigger, trigger_timeout) = self.when.lower(place.key("when"), plugins);
        let port = if self.deploy.is_some() {
            Some("$PORT".to_owned())
        } else {
            (self.port != 0).then(|| self.port.to_string())
        };
        let checks = lower_checks(&self.name, port.as_deref(), self.health, self.checks, place, plugins);

        let restart = RestartKeys { restarts: self.restarts, restart: self.restart, says_each };
        let deploy = self.deploy.map(|deploy| Box::new(deploy.lower(place.key("deploy"))));
        let per_instance = deploy.as_ref().is_some_and(|deploy| deploy.traffic == Traffic::Catalog);
        if per_instance && self.port != 0 {
            place
                .key("port")
                .warn(|| "without `deploy.listen`, each instance is advertised at its own port instead".to_owned());
        }
        let service = (self.port != 0 || per_instance).then(|| {
            let chosen = self.consul.name.as_deref().filter(|name| !name.is_empty());
            let name = chosen.unwrap_or(&self.name);
            for (interface, place) in self.interfaces.iter().zip(place.key("interfaces").items()) {
                if let Some(doubt) = interface.doubt() {
                    place.warn(|| doubt);
                }
            }
            if chosen.is_none() && !name.is_empty() {
                place.key("name").check(check_service_name(name));
            }
            Box::new(ServiceSpec {
                name: name.into(),
                port: (!per_instance).then_some(self.port),
                tags: self.tags,
                interfaces: self.interfaces,
                initial_status: self.initial_status.and_then(InitialStatus::status),
                enable_tag_override: self.consul.enable_tag_override,
                deregister_critical_after: self.consul.deregister_critical_service_after.nonzero(),
                meta: self.consul.meta,
                weights: self.consul.weights,
            })
        });
        let settings = SettingKeys {
            env: self.env,
            env_file: self.env_file,
            env_defaults: self.env_defaults,
            user_env: self.user_env,
            stdin_open: self.stdin_open,
            env_from_file: self.env_from_file,
            dirs: self.dirs,
            user_if_root: self.user_if_root,
            user: self.user,
            keep_groups: self.keep_groups,
            workdir: self.workdir,
            umask: self.umask,
            rlimits: self.rlimits,
            nice: self.nice,
            oom_score_adj: self.oom_score_adj,
            profile: self.profile,
        };
        let interval = if let Trigger::Interval { period, .. } = trigger { Some(period) } else { None };
        let dependency = |(source, condition): (String, _)| Dependency { source: source.into(), condition };
        let command = match (Argv::of_job(self.exec, self.shell, self.profile, place), self.run_parts) {
            (command, None) => command,
            (None, Some(folder)) if !folder.is_empty() => Some(Argv::run_parts(&folder)),
            (None, Some(_)) => place.key("runParts").check(Err("the folder's name is empty")),
            (Some(_), Some(_)) => place.key("runParts").check(Err("give only one of `exec`, `shell` and `runParts`")),
        };
        let extent = match (self.kill_group.unwrap_or(true), self.stop_descendants) {
            (true, true) => Extent::Descendants,
            (true, false) => Extent::Group,
            (false, false) => Extent::Leader,
            (false, true) => {
                place.key("stopDescendants").error("this cannot go with `killGroup: false`, which lets them run on");
                Extent::Leader
            }
        };
        let spec = JobSpec {
            settings: Arc::new(settings.lower(place)),
            output: self.logging.lower(self.tty, place),
            autostart: self.autostart.0,
            restart: restart.lower(&trigger, place),
            trigger,
            trigger_timeout,
            depends_on: self.depends_on.into_iter().map(dependency).collect(),
            timeout: self.timeout.period(place.key("timeout")).or(interval),
            essential: self.essential,
            success_codes: self.success_codes,
            zero_is_success: !self.only_success_codes,
            priority: self.priority.into(),
            start: (self.min_uptime.0.is_some() || self.start_retries.is_some()).then(|| {
                Box::new(StartPolicy {
                    min_uptime: self.min_uptime.0.unwrap_or_default(),
                    retries: self.start_retries.unwrap_or(3),
                })
            }),
            stop: StopSpec {
                hook_timeout: self.stop_timeout.nonzero(),
                delay: self.shutdown_delay.0.unwrap_or_default(),
                signal: self.stop_signal.map(|name| name.0),
                whole_group: self.stop_group.unwrap_or(true),
                extent,
                kill_timeout: self.kill_timeout.0.or(deploy.is_some().then_some(DEPLOY_KILL_TIMEOUT)),
                even_if_unstarted: false,
            },
            forward_signals: self.forward_signals.into_iter().map(|name| name.0).collect(),
            checks,
            service,
            replicas: self.replicas.unwrap_or(1),
            deploy,
            sensor: self.sensor,
            ..JobSpec::new(&self.name, command)
        };
        check_combinations(&spec, place);
        spec
    }
}

impl InitialStatus {
    fn status(self) -> Option<Status> {
        match self {
            Self::Passing => Some(Status::Passing),
            Self::Warning => Some(Status::Warning),
            Self::Critical => Some(Status::Critical),
            Self::Unset => None,
        }
    }
}

fn lower_checks(
    job: &str,
    port: Option<&str>,
    health: Option<RawHealth>,
    checks: Vec<RawCheck>,
    place: Place<'_>,
    plugins: &Plugins,
) -> Vec<Arc<CheckSpec>> {
    // Consul's own scheme for the checks of a service.
    let alone = health.is_none() && checks.len() == 1;
    let generated =
        |index: usize| if alone { format!("service:{job}") } else { format!("service:{job}:{}", index + 1) };
    let health = health.and_then(|health| health.lower(job, place.key("health"), plugins));
    let placed = checks.into_iter().zip(place.key("checks").items()).enumerate();
    let others =
        placed.filter_map(|(index, (check, place))| check.lower_in_job(generated(index), port, place, plugins));
    health.into_iter().chain(others).map(Arc::new).collect()
}

fn check_combinations(spec: &JobSpec, place: Place<'_>) {
    if !(1..=limits::REPLICAS).contains(&spec.replicas) {
        place.key("replicas").error(format!("expected a number from 1 to the limit of {}", limits::REPLICAS));
    }
    for signal in spec.forward_signals.iter().filter(|signal| !signal.can_be_caught()) {
        place.key("forwardSignals").error(format!("{signal} cannot be caught and passed on"));
    }
    let keeps_shell = place.key("shell").exists() && spec.command.as_ref().is_some_and(Argv::keeps_shell);
    if keeps_shell && !spec.stop.whole_group {
        place
            .key("stopGroup")
            .warn(|| "only the shell will get the stop signal; put `exec` before the line's last program".to_owned());
    }
    if spec.settings.keep_groups && spec.settings.user.is_none() && !place.key("userIfRoot").exists() {
        place.key("keepGroups").warn(|| "`keepGroups` has no effect without `user`".to_owned());
    }
    let Some(deploy) = &spec.deploy else { return };
    if deploy.port.is_some() && spec.replicas > 1 {
        place.key("replicas").error("with a fixed `deploy.port`, only one instance can run");
    }
    if spec.trigger.repeats() {
        place.key("deploy").error("`deploy` is for a server, so it cannot go with `each`, `interval` or `cron`");
    }
    if let Some(check) = spec
        .checks
        .iter()
        .find(|check| check.grace() >= deploy.boot_timeout && matches!(check.kind, CheckKind::Polled { .. }))
    {
        place.key("deploy").key("bootTimeout").error(format!(
            "no instance could be ready in time: the check `{}` is not probed during its `grace`, which is no shorter",
            check.id
        ));
    }
    if matches!(deploy.traffic, Traffic::Socket(_)) && keeps_shell {
        place.key("shell").warn(|| {
            "`LISTEN_PID` will be the shell's, so the server may ignore the listener; put `exec` before it".to_owned()
        });
    }
    let tells_instances_apart = |check: &Arc<CheckSpec>| {
        matches!(
            check.kind,
            CheckKind::Notify { .. } | CheckKind::Polled { probe: ProbeSpec::Script(_) | ProbeSpec::Exec { .. }, .. }
        )
    };
    if matches!(deploy.traffic, Traffic::Socket(_)) && !spec.checks.iter().any(tells_instances_apart) {
        place.key("deploy").key("mode").error(
            "instances share the listener in this mode, so readiness needs a notify or script check, such as `checks: [{notify: true}]`",
        );
    }
}
