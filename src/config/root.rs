//! The top level of a version 3 file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::blocks::check::{CheckSpec, RawCheck, plugin_keys};
use super::blocks::consul::{self, RawConsul};
use super::blocks::job::{Essential, JobSpec, OutputMode, RawJob};
use super::blocks::logging::RawLogging;
use super::blocks::telemetry::RawTelemetry;
use super::blocks::values::{Argv, Scalar, TextOr, parse_duration, parse_mode};
use super::blocks::watch::RawWatch;
use super::dialects::check_files::lower_top_level;
use super::dialects::containerpilot::leniency;
use super::document::Place;
use super::plugins::{PluginKind, Plugins};
use super::relations::{references, selection};
use super::{APP, CatalogSpec, Config, ControlSpec, Conventions, SocketAccess};
use crate::system::process::Environment;
use crate::system::state::STATE_DIR;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A Pilotlight configuration.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Pilotlight")]
pub(super) struct RawRoot {
    /// The schema of this file, for editors. It has no effect.
    #[serde(rename = "$schema")]
    _schema: String,
    /// More files, relative to this one, which are merged into it. A name may have `*`, `?` and `[…]`.
    #[serde(rename = "include")]
    _include: Vec<String>,
    /// The Consul agent. Without it, services and watches meet in an embedded catalog.
    consul: Option<TextOr<RawConsul>>,
    /// A catalog that an extension provides, in place of `consul`.
    #[schemars(with = "serde_json::Value")]
    catalog: BTreeMap<String, IgnoredAny>,
    /// The supervisor's log.
    logging: RawLogging,
    /// The time from the stop signal to SIGKILL. The default is 5 seconds; -1 kills at once.
    #[schemars(with = "Scalar")]
    stop_timeout: String,
    /// The control socket.
    control: RawControl,
    /// Where registered checks and TTL statuses persist. The default is /var/lib/pilotlight.
    state_dir: String,
    /// A file that has the supervisor's pid while it runs.
    pid_file: String,
    /// Keeps the supervisor running when no job is.
    stay_up: bool,
    /// The processes to run.
    jobs: Vec<RawJob>,
    /// One check outside any job.
    check: Vec<RawCheck>,
    /// Checks outside any job.
    checks: Vec<RawCheck>,
    /// Services to follow.
    watches: Vec<RawWatch>,
    /// Prometheus metrics.
    telemetry: Option<RawTelemetry>,
    /// The blocks of extension actors, by name.
    #[schemars(with = "serde_json::Value")]
    extensions: BTreeMap<String, IgnoredAny>,
}

/// The control socket.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Control")]
struct RawControl {
    /// The socket's path. The default is /var/run/containerpilot.socket.
    socket: String,
    /// Allows script and Docker checks to be registered through the socket.
    enable_script_checks: bool,
    /// The socket's mode in octal digits. With it, all who can connect may use every route.
    #[schemars(with = "Option<Scalar>")]
    mode: Option<String>,
    /// The socket's `user` or `user:group`. The default mode is then "0700".
    #[schemars(with = "Option<Scalar>")]
    owner: Option<String>,
}

/// The inputs besides the file that go into a `Config`.
pub(super) struct Surroundings<'a> {
    pub plugins: &'a Plugins,
    pub environment: &'a Environment,
    pub command: Option<Argv>,
    pub folder_checks: Vec<Arc<CheckSpec>>,
    pub services: Vec<JobSpec>,
}

pub(super) fn lower(root: Place<'_>, surroundings: Surroundings<'_>) -> Option<Config> {
    let Surroundings { plugins, environment, command, folder_checks, services } = surroundings;
    leniency::amend(root);
    let inherited = selection::leave_out_jobs(root, command.is_some());
    let raw: RawRoot = root.decode_with(&plugin_keys(plugins))?;

    let checks = lower_top_level(raw.check, raw.checks, root, plugins);
    let placed = raw.jobs.into_iter().zip(root.key("jobs").items());
    let mut jobs: Vec<_> = placed.map(|(job, place)| (lower_job(job, place, plugins), place)).collect();
    for ((job, _), inheritance) in jobs.iter_mut().zip(inherited) {
        inheritance.pass_to(job);
    }
    jobs.extend(services.iter().map(|service| (service.clone(), root.key("--config-dir"))));
    if let Some(command) = command {
        add_command(&mut jobs, command, root);
    }

    let catalogs =
        raw.catalog.keys().filter_map(|name| plugins.build(PluginKind::Catalog, name, root.key("catalog").entry(name)));
    let mut catalogs: Vec<_> = catalogs.map(CatalogSpec::Custom).collect();
    catalogs.extend(raw.consul.map(|raw| consul::lower(raw, root.key("consul"), environment)).map(CatalogSpec::Consul));
    if catalogs.len() > 1 {
        root.key("catalog").error("there can be only one catalog: `consul`, or one entry here");
    }
    let extension = |name: &String| plugins.build(PluginKind::Actor, name, root.key("extensions").entry(name));
    let path = |typed: String| Some(PathBuf::from(typed)).filter(|path| !path.as_os_str().is_empty());

    let control = root.key("control");
    let mode = raw.control.mode.and_then(|typed| control.key("mode").check(parse_mode(&typed, 0o7777)));
    let access = (mode.is_some() || raw.control.owner.is_some())
        .then(|| SocketAccess { mode: mode.unwrap_or(0o700), owner: raw.control.owner });
    if access.is_some() && raw.control.socket.is_empty() {
        control.key("socket").error("`mode` and `owner` need a `socket`");
    }

    let mut config = Config {
        conventions: Conventions::default(),
        pid_file: path(raw.pid_file),
        stays_up: raw.stay_up,
        jobs: Vec::new(),
        checks: Vec::new(),
        folder_checks,
        folder_services: services,
        watches: raw
            .watches
            .into_iter()
            .zip(root.key("watches").items())
            .filter_map(|(watch, place)| watch.lower(place))
            .collect(),
        catalog: catalogs.pop().unwrap_or(CatalogSpec::Embedded),
        logging: raw.logging.lower(root.key("logging")),
        control: ControlSpec {
            socket: path(raw.control.socket),
            access,
            enable_script_checks: raw.control.enable_script_checks,
        },
        telemetry: raw.telemetry.map(|telemetry| telemetry.lower(root.key("telemetry"))),
        stop_timeout: root.key("stopTimeout").check(parse_stop_timeout(&raw.stop_timeout)).unwrap_or(STOP_TIMEOUT),
        state_dir: path(raw.state_dir).unwrap_or_else(|| STATE_DIR.into()),
        extensions: raw.extensions.keys().filter_map(extension).collect(),
        warnings: Vec::new(),
    };
    let needs_catalog = !config.watches.is_empty() || jobs.iter().any(|(job, _)| job.service.is_some());
    let is_unused = config.catalog == CatalogSpec::Embedded && needs_catalog;
    if let Some(address) = environment.get("CONSUL_HTTP_ADDR").filter(|_| is_unused) {
        let address = consul::without_credentials(&address.to_string_lossy());
        root.key("consul").warn(|| {
            format!(
                "CONSUL_HTTP_ADDR is set, but has no effect without this key; add `consul: {{}}` (found {address:?})"
            )
        });
    }
    // Neighbouring jobs often have equal settings, so let them share one `Arc` to save memory.
    for position in 1..jobs.len() {
        if jobs[position].0.settings == jobs[position - 1].0.settings {
            jobs[position].0.settings = jobs[position - 1].0.settings.clone();
        }
    }
    references::resolve(&mut config, jobs, checks, root);
    let widest_name = |job: &Arc<JobSpec>| {
        let replica = crate::logs::instance_name("", (job.replicas > 1).then(|| job.replicas - 1)).len();
        job.name.chars().count()
            + if job.checks.iter().any(|check| check.is_health()) { "check.".len() } else { replica }
    };
    config.logging.name_width = config.jobs.iter().map(widest_name).max().unwrap_or(0);
    config.logging.jobs = config.jobs.len();
    Some(config)
}

fn lower_job(job: RawJob, place: Place<'_>, plugins: &Plugins) -> JobSpec {
    // ContainerPilot accepts a name of only spaces, so a file written for it may have one.
    if job.name.is_empty() || (job.name.trim().is_empty() && !leniency::is_containerpilots(place.root())) {
        place.key("name").error("every job needs a name");
    }
    job.lower(place, plugins)
}

/// Gives the command to the job `app` that has no command, and creates that job if the file lacks it.
fn add_command<'a>(jobs: &mut Vec<(JobSpec, Place<'a>)>, command: Argv, root: Place<'a>) {
    let awaits_command = |job: &JobSpec| &*job.name == APP && job.command.is_none();
    if !jobs.iter().any(|(job, _)| awaits_command(job)) {
        jobs.push((JobSpec::new(APP, None), root.key("jobs")));
    }
    if let Some((app, place)) = jobs.iter_mut().find(|(job, _)| awaits_command(job)) {
        (app.command, app.is_wrapped) = (Some(command), true);
        app.is_foreground = app.replicas == 1 && app.deploy.is_none();
        if app.output == OutputMode::Logged
            && !["raw", "output"].iter().any(|key| place.key("logging").key(key).exists())
        {
            app.output = OutputMode::Raw;
        }
        app.essential = Essential::Always;
    }
}

fn parse_stop_timeout(typed: &str) -> Result<Duration, String> {
    match typed.trim() {
        "" => Ok(STOP_TIMEOUT),
        negative if negative.starts_with('-') => parse_duration(&negative[1..]).map(|_| Duration::ZERO),
        text => parse_duration(text).map(|duration| if duration.is_zero() { STOP_TIMEOUT } else { duration }),
    }
}
