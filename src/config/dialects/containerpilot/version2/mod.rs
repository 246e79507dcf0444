//! ContainerPilot 2: tells its files from version 3, and sets the behaviour that no version 3 key can express.

mod file;

use std::ffi::OsString;
use std::sync::{Arc, OnceLock};

use serde_json::Value;

use crate::config::blocks::interfaces::Addresses;
use crate::config::blocks::job::Retention;
use crate::config::blocks::values::Argv;
use crate::config::dialects::format::Migration;
use crate::config::document::{self, Document, Place};
use crate::config::{APP, CatalogSpec, Config, ConfigError, Conventions, Diagnostic, Severity, SignalAction};
use crate::system::process::{Environment, job_variable};
use file::{POST_STOP, PRE_START, PRE_STOP};

/// Turns the values of a version 3 file, and the wrapped command, into a configuration.
type Lower<'a> = dyn Fn(&Value, Option<Argv>) -> Result<Config, ConfigError> + 'a;

/// Set once a version 2 file has loaded, to whether that file had a `preStart`.
#[derive(Clone, Default)]
pub(crate) struct Version2State(Arc<OnceLock<bool>>);

impl Version2State {
    /// Whether the file is in version 2. A file of only `consul` and `logging` is valid in both versions. It counts as
    /// version 2 if the command has no `--` before it, or if an earlier load was version 2, since removing the last
    /// version 2 key must not change what signals and reloads do.
    pub(in crate::config) fn recognises(&self, root: Place<'_>, has_bare_command: bool) -> bool {
        let old = ["services", "backends", "tasks", "coprocesses", "etcd", "onStart", PRE_START, PRE_STOP, POST_STOP];
        let has_old = old.iter().any(|key| root.key(key).exists()) || root.key("telemetry").key("sensors").exists();
        let is_expected = has_bare_command || self.0.get().is_some();
        (has_old || (is_expected && root.is_object())) && !has_version_3_key(root)
    }

    pub(in crate::config) fn load(
        &self,
        document: &Document,
        label: &str,
        command: &[OsString],
        environment: &Environment,
        lower: &Lower<'_>,
    ) -> Result<Config, ConfigError> {
        let may_pre_start = self.0.get().copied().unwrap_or(true);
        let (values, mut warnings) = document.finish(file::lower(document.root(), may_pre_start))?;
        let mut config = lower(&values, Argv::new(command))?;
        if command.iter().any(|word| word.to_string_lossy().contains("{{")) {
            match render_command(command, &with_addresses(environment, &config)) {
                Ok(words) => config = lower(&values, Argv::new(words))?,
                // As in ContainerPilot, this is only a warning, since the braces may be meant for the command itself.
                Err(cause) => warnings.push(Diagnostic { severity: Severity::Warning, ..cause }),
            }
        }
        for job in config.jobs.iter_mut().map(Arc::make_mut) {
            job.retention = match &*job.name {
                APP | PRE_START => Retention::Always,
                PRE_STOP | POST_STOP => Retention::IfUnchanged,
                _ => continue,
            };
            job.hook.ignores_own_end = &*job.name == PRE_STOP;
            job.hook.always_finishes = &*job.name == POST_STOP;
        }
        let _ = self.0.set(config.jobs.iter().any(|job| &*job.name == PRE_START));
        // Other warnings are about the translated values, and would name places that the file does not have.
        let is_about_a_file = |warning: &Diagnostic| warning.file != label || warning.path.starts_with("consul");
        warnings.extend(config.warnings.drain(..).filter(is_about_a_file));
        let conventions = Conventions {
            on_sighup: SignalAction::Restart,
            on_sigusr1: SignalAction::ToggleMaintenance,
            passes_on_sigint: false,
            restarts_watches: false,
            ..Conventions::default()
        };
        Ok(Config { conventions, warnings, ..config })
    }
}

fn has_version_3_key(root: Place<'_>) -> bool {
    let new = ["jobs", "include", "watches", "control", "check", "checks", "extensions", "catalog", "stateDir"];
    new.iter().any(|key| root.key(key).exists()) || root.key("telemetry").key("metrics").exists()
}

pub(in crate::config) fn migrate(document: &Document, label: &str) -> Result<Migration, ConfigError> {
    if has_version_3_key(document.root()) {
        return Err(Diagnostic::error(label, "this is a version 3 file already").into());
    }
    let (values, _) = document.finish(file::lower(document.root(), true))?;
    let mut notes = vec![
        format!(
            "the application is not part of a version 2 file: put its command after `--`, \
             or give the job `{APP}` an `exec` and `essential: true`"
        ),
        "templates are not carried over: the values are those of this environment, \
         and the command's arguments are no longer rendered"
            .to_owned(),
        "SIGHUP no longer reloads and SIGUSR1 no longer toggles maintenance: \
         use `pilotlight reload` and `-maintenance enable`"
            .to_owned(),
    ];
    if values["jobs"].as_array().into_iter().flatten().any(|job| job["name"] == PRE_STOP) {
        notes.push("`preStop` now also runs when the application exits by itself".to_owned());
    }
    Ok(Migration { values, warnings: Vec::new(), notes })
}

/// In version 2, each word of the command is a template too.
fn render_command(command: &[OsString], environment: &Environment) -> Result<Vec<OsString>, Diagnostic> {
    let render = |word: &OsString| match word.to_str() {
        Some(text) => document::render("the command, left as typed", text.to_owned().into(), environment)
            .map(|rendering| rendering.output().into()),
        None => Ok(word.clone()),
    };
    command.iter().map(render).collect()
}

/// Adds each service's `CONTAINERPILOT_{SERVICE}_IP`. A service with no address is skipped here and reported at start.
fn with_addresses(environment: &Environment, config: &Config) -> Environment {
    let addresses = Addresses::of_this_machine(config.catalog == CatalogSpec::Embedded).unwrap_or_default();
    let mut environment = environment.clone();
    for service in config.jobs.iter().filter_map(|job| job.service.as_ref()) {
        let address = addresses.choose(&service.interfaces).ok();
        environment.extend(address.map(|address| (job_variable(&service.name, "IP"), address.to_string())));
    }
    environment
}
