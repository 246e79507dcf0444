//! The entry point for programs built on the library.

use std::cell::OnceCell;
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::actors::extension::Starter;
use crate::actors::supervisor::CatalogMaker;
use crate::cli::{self, CommandLine, NamedCommand};
use crate::config::dialects::format::FileFormat;
use crate::config::{Loader, Origin, PluginKind, PluginType, Registered};
use crate::system::process::Environment;
use crate::{
    Catalog, CatalogError, ConfigError, Extension, Probe, Query, Running, Service, ServiceCheck, Snapshot, StartError,
    run, supervisord,
};

/// A supervisor with its extensions.
///
/// A registered name becomes a key of the configuration. Its block is decoded, validated, reported
/// on and described by `pilotlight schema` like the built-in ones. An actor's name must not be that
/// of a built-in source such as `global`, nor a check's that of a built-in key such as `http`.
#[derive(Clone)]
pub struct Pilotlight {
    registered: Registered,
    commands: Vec<(&'static str, NamedCommand)>,
}

impl Default for Pilotlight {
    fn default() -> Self {
        let mut built_in = Self { registered: Registered::default(), commands: Vec::new() }
            .format::<supervisord::SupervisordFormat>()
            .commands(supervisord::COMMANDS)
            .actor::<supervisord::EventListeners>(supervisord::EVENT_LISTENERS);
        // `actor` takes every plugin for another crate's.
        built_in.registered.is_extended = false;
        built_in
    }
}

impl Pilotlight {
    /// A supervisor with only the built-in extension, `eventListeners`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an actor, which runs while the file has `extensions: {NAME: {…}}`.
    #[must_use]
    pub fn actor<E: Extension<Config: DeserializeOwned + JsonSchema>>(self, name: &'static str) -> Self {
        self.plugin(PluginType::new(PluginKind::Actor, name, E::EVENTS, Starter::new::<E>))
    }

    /// Adds a kind of check, written as `{NAME: {…}, interval: "5s"}` wherever checks are.
    #[must_use]
    pub fn check<P: Probe + DeserializeOwned + JsonSchema>(self, name: &'static str) -> Self {
        let build = |probe: P| probe.validate().map(|()| Box::new(probe) as Box<dyn Probe>);
        self.plugin(PluginType::new(PluginKind::Check, name, &[], build))
    }

    /// Adds a catalog, which `catalog: {NAME: {…}}` puts in the place of Consul.
    ///
    /// `make` runs on the supervisor's thread, when the catalog is first needed and again after a
    /// reload has changed the block. It must not block, so it leaves connecting to the methods.
    #[must_use]
    pub fn catalog<Block, C>(self, name: &'static str, make: fn(&Block) -> C) -> Self
    where
        Block: DeserializeOwned + JsonSchema + Send + Sync + 'static,
        C: Catalog,
    {
        let build = move |block: Block| {
            let block = Arc::new(block);
            Ok(CatalogMaker(Box::new(move || Rc::new(Deferred { block: block.clone(), make, made: OnceCell::new() }))))
        };
        self.plugin(PluginType::new(PluginKind::Catalog, name, &[], build))
    }

    fn plugin(mut self, plugin: PluginType) -> Self {
        self.registered.plugins.register(plugin);
        self.registered.is_extended = true;
        self
    }

    /// Adds a file format, which `-config` and every command then recognise by a file's text.
    fn format<F: FileFormat + Default + 'static>(mut self) -> Self {
        self.registered.formats.push(|| Arc::new(F::default()));
        self
    }

    /// Adds command lines, each of which runs when the binary is called by its name.
    fn commands(mut self, commands: &[(&'static str, NamedCommand)]) -> Self {
        self.commands.extend(commands);
        self
    }

    /// Runs the whole `pilotlight` command line on this process's arguments. Call it from `main`,
    /// before any thread is started.
    pub fn main(self) -> ExitCode {
        let command_line =
            CommandLine { registered: self.registered, commands: self.commands, supervise: run::as_program };
        cli::main(std::env::args_os().collect(), &command_line).into()
    }

    /// Checks the text of a configuration file, and gives the warnings.
    ///
    /// ```
    /// let error = pilotlight::Pilotlight::new().validate("{jobs: [{name: 'a', exce: 'true'}]}").unwrap_err();
    /// assert!(error.to_string().contains("did you mean `exec`?"));
    /// ```
    pub fn validate(&self, text: &str) -> Result<Vec<String>, ConfigError> {
        let config =
            Loader::new(Origin::Inline(text.to_owned()), self.registered.clone()).load(&Environment::inherited())?;
        Ok(config.warnings.iter().map(ToString::to_string).collect())
    }

    /// Starts a supervisor on a thread of its own, with a configuration built in code.
    ///
    /// It takes over part of the process, as [`Running`] says.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use pilotlight::{EventKind, Pilotlight};
    ///
    /// let config = serde_json::json!({"jobs": [{"name": "nap", "exec": ["sleep", "60"]}]});
    /// let supervisor = Pilotlight::new().start(config)?;
    /// let mut events = std::iter::from_fn(|| supervisor.next_event(Duration::from_secs(10)));
    /// assert!(events.any(|event| event.source() == "nap" && event.kind() == EventKind::Started));
    /// assert_eq!(supervisor.stop(), 0);
    /// # Ok::<(), pilotlight::StartError>(())
    /// ```
    pub fn start(self, config: serde_json::Value) -> Result<Running, StartError> {
        Running::start(Loader::new(Origin::Values(config), self.registered))
    }
}

/// Makes a catalog at its first use, so that a panic in `make` is a fault of the actor that uses the catalog, and not
/// of the `Supervisor` actor in the middle of a reload.
struct Deferred<Block, C> {
    block: Arc<Block>,
    make: fn(&Block) -> C,
    made: OnceCell<C>,
}

impl<Block, C> Deferred<Block, C> {
    fn catalog(&self) -> &C {
        self.made.get_or_init(|| (self.make)(&self.block))
    }
}

#[async_trait(?Send)]
impl<Block: 'static, C: Catalog> Catalog for Deferred<Block, C> {
    async fn register(&self, service: &Service) -> Result<(), CatalogError> {
        self.catalog().register(service).await
    }

    async fn report(&self, service: &Service, check: &ServiceCheck) -> Result<(), CatalogError> {
        self.catalog().report(service, check).await
    }

    async fn deregister(&self, service: &Service) -> Result<(), CatalogError> {
        self.catalog().deregister(service).await
    }

    async fn instances(&self, query: &Query, after: u64) -> Result<Snapshot, CatalogError> {
        self.catalog().instances(query, after).await
    }
}
