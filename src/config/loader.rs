//! Where a configuration comes from, and the steps from there to a `Config`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

use super::blocks::interfaces::Addresses;
use super::blocks::job::Legacy;
use super::blocks::values::Argv;
use super::dialects::containerpilot::version2;
use super::dialects::{check_files, procfile};
use super::document::{self, ConfigError, Diagnostic, Document, Rendering, Severity, stray_bytes};
use super::plugins::Plugins;
use super::root::{self, Surroundings};
use super::sources::include::Includer;
use super::{Authors, CatalogSpec, Config, Dialect};
use crate::logs::Destination;
use crate::supervisord::file;
use crate::system::process::{Environment, job_variable};
use crate::system::safe_path;
use crate::system::text::Text;
use crate::vocabulary::event::{EventKind, Name};

#[derive(Clone, Debug)]
pub(crate) enum Origin {
    File(PathBuf),
    Inline(String),
    Procfile(PathBuf),
    /// Values built in code.
    Values(Value),
    /// No file: only a command.
    Nothing,
}

impl Origin {
    /// Understands the value of `-config`: a path, a `file://` address or the configuration itself.
    pub fn from_flag(value: OsString) -> Self {
        match value.to_str() {
            Some(text) if text.trim_start().starts_with('{') => Self::Inline(text.to_owned()),
            Some(text) => Self::File(text.strip_prefix("file://").unwrap_or(text).into()),
            None => Self::File(value.into()),
        }
    }

    /// What a command names a supervisor by: its file's absolute path, or a hash of a configuration that is given
    /// as text, which may hold secrets. Links are left as they are, since they may be moved while it runs.
    pub fn name(&self) -> Option<String> {
        match self {
            Self::File(path) | Self::Procfile(path) => {
                Some(std::path::absolute(path).unwrap_or_else(|_| path.clone()).to_string_lossy().into_owned())
            }
            Self::Inline(text) => {
                let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(text.trim());
                Some(format!("inline configuration {hash:016x}"))
            }
            Self::Values(_) | Self::Nothing => None,
        }
    }

    pub fn label(&self) -> String {
        match self {
            Self::File(path) | Self::Procfile(path) => path.display().to_string(),
            Self::Inline(_) | Self::Values(_) => "configuration".to_owned(),
            Self::Nothing => "command line".to_owned(),
        }
    }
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
    /// Whether we were called by ContainerPilot's name.
    pub is_containerpilot: bool,
    /// From the command line. It wins over the file's.
    pub socket: Option<PathBuf>,
    pub plugins: Plugins,
    pub authors: Authors,
    /// Set once a version 2 file has loaded, so that an edit which removes its last telling key
    /// does not change what signals and reloads do. It holds whether that file had a `preStart`.
    pub was_version_2: Arc<OnceLock<bool>>,
    pub invocation: file::Invocation,
}

impl Loader {
    pub fn new(origin: Origin, plugins: Plugins) -> Self {
        Self {
            origin,
            command: Vec::new(),
            bare_command: BareCommand::Run,
            check_folders: Vec::new(),
            is_containerpilot: false,
            socket: None,
            plugins,
            authors: Authors::default(),
            was_version_2: Arc::default(),
            invocation: Default::default(),
        }
    }

    fn read(&self, path: &Path) -> Result<Text, Diagnostic> {
        Text::read(path).and_then(|text| self.authors.admit(path, text)).map_err(|error| self.unreadable(&error))
    }

    fn unreadable(&self, error: &std::io::Error) -> Diagnostic {
        Diagnostic::error(self.origin.label(), format!("cannot read the file: {error}"))
    }

    fn source(&self) -> Result<Text, Diagnostic> {
        match &self.origin {
            Origin::File(path) => self.read(path),
            Origin::Inline(text) => Ok(text.clone().into()),
            Origin::Procfile(_) | Origin::Values(_) | Origin::Nothing => {
                Err(Diagnostic::error(self.origin.label(), "this needs a configuration file"))
            }
        }
    }

    fn is_supervisords(&self, text: &Text) -> bool {
        // Under its name, so is any file that does not begin as ours do.
        file::recognises(text) || (self.invocation.is_by_name && !text.content.trim_start().starts_with(['{', '/']))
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
        let rendering = if self.is_supervisords(&text) {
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

    /// Where the file has the control socket, even if the rest of it is invalid.
    pub fn contact(&self, environment: &Environment) -> Result<file::Contact, ConfigError> {
        let text = self.source()?;
        if self.is_supervisords(&text) {
            return file::contact(self.origin.label().as_ref(), &text, environment);
        }
        let socket = self.parse(text, environment)?.root().key("control").key("socket").to_json();
        let socket = socket.as_str().filter(|path| !path.is_empty()).map(Into::into);
        Ok(file::Contact { socket, ..Default::default() })
    }

    /// The configuration, and the values that it was lowered to.
    fn load_supervisords(&self, text: &Text, environment: &Environment) -> Result<(Config, Value), ConfigError> {
        let label = self.origin.label();
        let file::Lowered { values, setup, warnings } =
            file::lower(label.as_ref(), text, &self.authors, environment, &self.invocation)?;
        let config = self.lower(&Document::from_json(&label, &values), Argv::new(&self.command), environment)?;
        Ok((Config { dialect: Dialect::Supervisord, setup: Some(setup), warnings, ..config }, values))
    }

    /// The values of the equivalent version 3 file, and for a file of supervisord what it gives.
    pub fn migrate(&self, environment: &Environment) -> Result<(Value, Option<Config>), ConfigError> {
        let text = self.source()?;
        if self.is_supervisords(&text) {
            return self.load_supervisords(&text, environment).map(|(config, values)| (values, Some(config)));
        }
        let document = self.parse(text, environment)?;
        if version2::has_version_3_key(document.root()) {
            return Err(Diagnostic::error(self.origin.label(), "this is a version 3 file already").into());
        }
        let (values, _) = document.finish(version2::lower(document.root(), true))?;
        self.lower(&Document::from_json(&self.origin.label(), &values), None, environment)?;
        Ok((values, None))
    }

    pub fn load(&self, environment: &Environment) -> Result<Config, ConfigError> {
        let label = self.origin.label();
        let command = Argv::new(&self.command);
        let from_values =
            |values: &Value| self.lower(&Document::from_json(&label, values), command.clone(), environment);
        match &self.origin {
            Origin::Nothing => from_values(&json!({})).map(|mut config| {
                // Stdout is the command's alone.
                config.logging.destination = Destination::Stderr;
                Config { dialect: Dialect::CommandOnly, ..config }
            }),
            Origin::Values(values) => from_values(values),
            Origin::File(_) if self.check_file().is_some() => from_values(&json!({})),
            Origin::Procfile(path) => from_values(&procfile::lower(path, &self.read(path)?, environment)?),
            Origin::File(_) | Origin::Inline(_) => {
                let text = self.source()?;
                if self.is_supervisords(&text) {
                    return self.load_supervisords(&text, environment).map(|(config, _)| config);
                }
                let document = self.parse(text, environment)?;
                let root = document.root();
                let ignorable = command.is_some() && self.bare_command == BareCommand::RunWithVersion2;
                // A file of only `consul` and `logging` is valid in both versions.
                let leans_to_2 = ignorable || self.was_version_2.get().is_some();
                if version2::recognises(root) || (leans_to_2 && root.is_object() && !version2::has_version_3_key(root))
                {
                    return self.load_version_2(&document, environment);
                }
                let mut config = self.lower(&document, command.filter(|_| !ignorable), environment)?;
                if ignorable {
                    let message = "the arguments are ignored, as ContainerPilot 3 ignores them; put `--` before a command to run it";
                    config.warnings.push(Diagnostic::warning(label, message));
                }
                if self.is_containerpilot {
                    mark_hooked_jobs(&mut config);
                }
                Ok(config)
            }
        }
    }

    /// The configuration's file, if that is a check file by itself.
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

    fn load_version_2(&self, document: &Document, environment: &Environment) -> Result<Config, ConfigError> {
        let may_pre_start = self.was_version_2.get().copied().unwrap_or(true);
        let (values, mut warnings) = document.finish(version2::lower(document.root(), may_pre_start))?;
        let lowered = Document::from_json(&self.origin.label(), &values);
        let mut config = self.lower(&lowered, Argv::new(&self.command), environment)?;
        if self.command.iter().any(|word| word.to_string_lossy().contains("{{")) {
            match self.render_command(&with_addresses(environment, &config)) {
                Ok(words) => config = self.lower(&lowered, Argv::new(words), environment)?,
                // As in ContainerPilot, since the braces may be meant for the command itself.
                Err(cause) => warnings.push(Diagnostic { severity: Severity::Warning, ..cause }),
            }
        }
        for job in &mut config.jobs {
            Arc::make_mut(job).legacy = version2::legacy_of(job);
        }
        let _ = self.was_version_2.set(config.jobs.iter().any(|job| &*job.name == version2::PRE_START));
        // The rest are about the lowered values, which have no place in the file.
        warnings.extend(
            config
                .warnings
                .drain(..)
                .filter(|warning| warning.file != self.origin.label() || warning.path.starts_with("consul")),
        );
        Ok(Config { dialect: Dialect::Two, warnings, ..config })
    }

    fn render_command(&self, environment: &Environment) -> Result<Vec<OsString>, Diagnostic> {
        let render = |word: &OsString| match word.to_str() {
            Some(text) => document::render("the command, left as typed", text.to_owned().into(), environment)
                .map(|rendering| rendering.output().into()),
            None => Ok(word.clone()),
        };
        self.command.iter().map(render).collect()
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

/// Has the jobs that others hook stop at a shutdown even if they never started, as ContainerPilot's do.
fn mark_hooked_jobs(config: &mut Config) {
    let topics = config.jobs.iter().filter_map(|job| job.trigger.topic());
    let hooks = topics.filter(|topic| matches!(topic.kind, EventKind::Stopping | EventKind::Stopped));
    let hooked: HashSet<Name> = hooks.map(|topic| topic.source.clone()).collect();
    for job in config.jobs.iter_mut().filter(|job| hooked.contains(&job.name)) {
        Arc::make_mut(job).legacy = Some(Legacy::StopsUnstarted);
    }
}

/// Adds each service's `CONTAINERPILOT_{SERVICE}_IP`. One with no address is reported at start.
fn with_addresses(environment: &Environment, config: &Config) -> Environment {
    let addresses = Addresses::of_this_machine(config.catalog == CatalogSpec::Embedded).unwrap_or_default();
    let mut environment = environment.clone();
    for service in config.jobs.iter().filter_map(|job| job.service.as_ref()) {
        let address = addresses.choose(&service.interfaces).ok();
        environment.extend(address.map(|address| (job_variable(&service.name, "IP"), address.to_string())));
    }
    environment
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
