//! supervisord's file as a format that the loader can use.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::json;

use super::file::{self, Invocation, Lowered};
use super::listeners::EVENT_LISTENERS;
use crate::config::dialects::format::{FileFormat, ForeignFile, Migration, Translation};
use crate::config::{ConfigError, Conventions, Loader, SignalAction};
use crate::system::text::Text;

#[derive(Default)]
pub(crate) struct SupervisordFormat(pub(super) Invocation);

impl SupervisordFormat {
    /// Takes the place of the registered value, which knows nothing of how a command was called.
    pub(super) fn put_into(self, loader: &mut Loader) {
        loader.formats.retain(|format| format.program() != self.program());
        loader.formats.push(Arc::new(self));
    }
}

impl FileFormat for SupervisordFormat {
    fn program(&self) -> &'static str {
        "supervisord"
    }

    fn default_file(&self) -> Option<PathBuf> {
        default_file(self.program().as_ref()).ok()
    }

    fn recognises(&self, text: &Text) -> bool {
        // When called as `supervisord`, accept any file that does not begin like JSON5.
        file::recognises(text) || (self.0.is_by_name && !text.content.trim_start().starts_with(['{', '/']))
    }

    fn translate(&self, file: &ForeignFile<'_>) -> Result<Translation, ConfigError> {
        let Lowered { values, setup, warnings } = file::lower(file, &self.0)?;
        let conventions = Conventions {
            on_sighup: SignalAction::Restart,
            on_sigusr2: SignalAction::ReopenLogs,
            setup: Some(Arc::new(setup)),
            ..Conventions::default()
        };
        Ok(Translation { values, conventions, warnings })
    }

    fn migrate(&self, file: &ForeignFile<'_>) -> Result<Migration, ConfigError> {
        let Lowered { mut values, setup, warnings } = file::lower(file, &self.0)?;
        if values["extensions"][EVENT_LISTENERS]["pools"] == json!([]) {
            values.as_object_mut().map(|keys| keys.shift_remove("extensions"));
        }
        let user = setup.user.filter(|user| user != "root");
        let of_user = user.map(|user| format!("the supervisor no longer changes its own user: start it as `{user}`"));
        let others = [
            "`%(…)s` is not carried over: the values are those of this environment; write `{{ .NAME }}` for a variable",
            "the supervisor stays in the foreground, and leaves old `AUTO` logs in place",
            "SIGHUP no longer restarts everything, and the signal that reopens the logs is SIGUSR1",
        ];
        Ok(Migration { values, warnings, notes: of_user.into_iter().chain(others.map(str::to_owned)).collect() })
    }

    fn control_socket(&self, file: &ForeignFile<'_>) -> Result<Option<PathBuf>, ConfigError> {
        file::contact(file).map(|contact| contact.socket)
    }
}

/// The first file that exists where supervisord looks, or else the list of those places.
pub(super) fn default_file(program: &Path) -> Result<PathBuf, String> {
    let in_path = || {
        std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(program)).find(|path| path.is_file())
    };
    let program = if program.components().count() > 1 { Some(program.to_owned()) } else { in_path() };
    let prefix = program.and_then(|program| Some(std::path::absolute(program).ok()?.parent()?.parent()?.to_owned()));
    let beside =
        prefix.iter().flat_map(|prefix| [prefix.join("etc/supervisord.conf"), prefix.join("supervisord.conf")]);
    let usual =
        ["supervisord.conf", "etc/supervisord.conf", "/etc/supervisord.conf", "/etc/supervisor/supervisord.conf"];
    let places: Vec<PathBuf> = beside.chain(usual.map(Into::into)).collect();
    let listed = || places.iter().map(|place| place.display().to_string()).collect::<Vec<_>>().join(", ");
    places.iter().find(|place| place.exists()).cloned().ok_or_else(listed)
}
