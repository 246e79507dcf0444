//! The steps from a configuration's origin to a `Config`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use super::blocks::values::Argv;
use super::dialects::containerpilot::{self, version2};
use super::dialects::format::{FileFormat, ForeignFile, Migration, Translation};
use super::dialects::{check_files, procfile};
use super::document::{self, ConfigError, Diagnostic, Document, Rendering, stray_bytes};
use super::plugins::Plugins;
use super::root::{self, Surroundings};
use super::sources::include::Includer;
use super::{Authors, Config, Origin};
use crate::logs::Destination;
use crate::system::process::Environment;
use crate::system::safe_path;
use crate::system::text::Text;

/// The plugins and file formats that have been registered with the builder.
#[derive(Clone, Default)]
pub(crate) struct Registered {
    pub plugins: Plugins,
    /// Constructors, so that each `Loader` has its own instance of a format, which can keep state across reloads.
    pub formats: Vec<fn() -> Arc<dyn FileFormat>>,
    /// Whether a plugin is from another crate.
    pub is_extended: bool,
}

/// What words after the flags mean when no `--` came before them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum BareCommand {
    #[default]
    Run,
    /// As in ContainerPilot: version 2 ran them and version 3 ignored them.
    RunWithVersion2,
}

/// Everything needed to load the configuration, at start and again at each reload.
#[derive(Clone)]
pub(crate) struct Loader {
    pub origin: Origin,
    pub command: Vec<OsString>,
    pub bare_command: BareCommand,
    pub check_folders: Vec<PathBuf>,
    /// Whether the binary was called as `containerpilot`.
    pub is_containerpilot: bool,
    /// The socket given by `--socket`, which overrides `control.socket`.
    pub socket: Option<PathBuf>,
    pub plugins: Plugins,
    /// Whether a plugin is from another crate.
    pub is_extended: bool,
    pub authors: Authors,
    pub formats: Vec<Arc<dyn FileFormat>>,
    pub version_2: version2::Version2State,
}

impl Loader {
    pub fn new(origin: Origin, Registered { plugins, formats, is_extended }: Registered) -> Self {
        Self {
            origin,
            command: Vec::new(),
            bare_command: BareCommand::Run,
            check_folders: Vec::new(),
            is_containerpilot: false,
            socket: None,
            plugins,
            is_extended,
            authors: Authors::default(),
            formats: formats.iter().map(|make| make()).collect(),
            version_2: version2::Version2State::default(),
        }
    }

    fn read(&self, path: &Path) -> Result<Text, Diagnostic> {
        Text::read(path).and_then(|text| self.authors.admit(path, text)).map_err(|error| self.unreadable(&error))
    }

    fn unreadable(&self, error: &std::io::Error) -> Diagnostic {
        Diagnostic::error(self.origin.label(), format!("cannot read the file: {error}"))
    }

    /// The text of the configuration, as it is stored.
    pub fn source(&self) -> Result<Text, Diagnostic> {
        match &self.origin {
            Origin::File(path) => self.read(path),
            Origin::Inline(text) => Ok(text.clone().into()),
            Origin::Procfile(_) | Origin::Values(_) | Origin::Nothing => {
                Err(Diagnostic::error(self.origin.label(), "this needs a configuration file"))
            }
        }
    }

    /// The registered format that the text is in. `None` is for JSON5.
    fn format_of(&self, text: &Text) -> Option<&dyn FileFormat> {
        self.formats.iter().map(|format| &**format).find(|format| format.recognises(text))
    }

    pub fn foreign_file<'a>(&'a self, text: &'a Text, environment: &'a Environment) -> ForeignFile<'a> {
        ForeignFile { path: self.origin.label().into(), text, authors: &self.authors, environment }
    }

    /// The file after the template has been applied, with the bytes that are not UTF-8 as they were.
    pub fn render(&self, environment: &Environment) -> Result<Vec<u8>, ConfigError> {
        let label = self.origin.label();
        let text = match &self.origin {
            Origin::File(path) => safe_path::read(path, nix::fcntl::OFlag::empty(), None)
                .and_then(stray_bytes::protect_file)
                .map_err(|error| self.unreadable(&error))?,
            _ => stray_bytes::protect(self.source()?.content.as_bytes()).into(),
        };
        let rendering = if self.format_of(&text).is_some() {
            Rendering::plain(&label, text)
        } else {
            document::render(&label, text, &stray_bytes::protect_variables(environment))?
        };
        Ok(stray_bytes::restore(rendering.output()))
    }

    /// The file with all that it includes.
    fn parse(&self, text: Text, environment: &Environment) -> Result<Document, ConfigError> {
        let path = if let Origin::File(path) = &self.origin { Some(&**path) } else { None };
        let document = Document::parse(document::render(&self.origin.label(), text, environment)?)?;
        Includer::new(&self.authors, environment).complete(document, path)
    }

    /// The path of the control socket that `text` sets, even if the rest of the configuration is invalid.
    pub fn control_socket(&self, text: Text, environment: &Environment) -> Result<Option<PathBuf>, ConfigError> {
        if let Some(format) = self.format_of(&text) {
            return format.control_socket(&self.foreign_file(&text, environment));
        }
        let socket = self.parse(text, environment)?.root().key("control").key("socket").to_json();
        Ok(socket.as_str().filter(|path| !path.is_empty()).map(Into::into))
    }

    /// The equivalent version 3 file, which has been checked to be valid.
    pub fn migrate(&self, environment: &Environment) -> Result<Migration, ConfigError> {
        let text = self.source()?;
        let migration = match self.format_of(&text) {
            Some(format) => format.migrate(&self.foreign_file(&text, environment))?,
            None => version2::migrate(&self.parse(text, environment)?, &self.origin.label())?,
        };
        self.lower_values(&migration.values, None, environment).map(|_| migration)
    }

    pub fn load(&self, environment: &Environment) -> Result<Config, ConfigError> {
        let from_values = |values: &Value| self.lower_values(values, Argv::new(&self.command), environment);
        match &self.origin {
            Origin::Nothing => from_values(&json!({})).map(|mut config| {
                // Stdout is left to the command.
                config.logging.destination = Destination::Stderr;
                config.conventions.only_wraps_command = true;
                config
            }),
            Origin::Values(values) => from_values(values),
            Origin::File(_) if self.check_file().is_some() => from_values(&json!({})),
            Origin::Procfile(path) => from_values(&procfile::lower(path, &self.read(path)?, environment)?),
            Origin::File(_) | Origin::Inline(_) => {
                let text = self.source()?;
                let Some(format) = self.format_of(&text) else { return self.load_json5(text, environment) };
                let Translation { values, conventions, warnings } =
                    format.translate(&self.foreign_file(&text, environment))?;
                Ok(Config { conventions, warnings, ..from_values(&values)? })
            }
        }
    }

    fn load_json5(&self, text: Text, environment: &Environment) -> Result<Config, ConfigError> {
        let (document, label) = (self.parse(text, environment)?, self.origin.label());
        let is_bare = !self.command.is_empty() && self.bare_command == BareCommand::RunWithVersion2;
        if self.version_2.recognises(document.root(), is_bare) {
            let lower = |values: &Value, command| self.lower_values(values, command, environment);
            return self.version_2.load(&document, &label, &self.command, environment, &lower);
        }
        let mut config = self.lower(&document, Argv::new(&self.command).filter(|_| !is_bare), environment)?;
        if is_bare {
            let message =
                "the arguments are ignored, as ContainerPilot 3 ignores them; put `--` before a command to run it";
            config.warnings.push(Diagnostic::warning(label, message));
        }
        if self.is_containerpilot {
            containerpilot::stop_hooked_jobs_even_if_unstarted(&mut config);
        }
        Ok(config)
    }

    /// The path given as the configuration, if it is an `.hcl` file and so is loaded as a check file.
    fn check_file(&self) -> Option<&PathBuf> {
        if let Origin::File(path) = &self.origin {
            Some(path).filter(|path| check_files::ends_in(path, "hcl"))
        } else {
            None
        }
    }

    pub fn has_check_files(&self) -> bool {
        !self.check_folders.is_empty() || self.check_file().is_some()
    }

    pub fn load_check_files(&self) -> Result<check_files::CheckFiles, ConfigError> {
        let paths: Vec<PathBuf> = self.check_file().into_iter().chain(&self.check_folders).cloned().collect();
        check_files::load(&paths, &self.plugins, &self.authors)
    }

    fn lower_values(
        &self,
        values: &Value,
        command: Option<Argv>,
        environment: &Environment,
    ) -> Result<Config, ConfigError> {
        self.lower(&Document::from_json(&self.origin.label(), values), command, environment)
    }

    fn lower(
        &self,
        document: &Document,
        command: Option<Argv>,
        environment: &Environment,
    ) -> Result<Config, ConfigError> {
        let check_files::CheckFiles { checks: folder_checks, services, warnings: folder_warnings } =
            self.load_check_files()?;
        let surroundings = Surroundings { plugins: &self.plugins, environment, command, folder_checks, services };
        let (mut config, mut warnings) = document.finish(root::lower(document.root(), surroundings))?;
        config.control.socket = self.socket.clone().or(config.control.socket);
        self.authors.survey(&config.jobs);
        warnings.extend(folder_warnings);
        Ok(Config { warnings, ..config })
    }
}

/// Decodes one block by itself, for the test harness.
pub(crate) fn decode_block<T: serde::de::DeserializeOwned>(
    text: &str,
    validate: fn(&T) -> Result<(), String>,
) -> Result<T, ConfigError> {
    let document = Document::parse(Rendering::plain("block", text.to_owned().into()))?;
    let block = document.root().decode().filter(|block| document.root().check(validate(block)).is_some());
    document.finish(block).map(|(block, _)| block)
}
