//! Loads the configuration, starts the tree of actors, and returns the exit code.

use std::rc::Rc;

use crate::actors::Spawners;
use crate::actors::services::Services;
use crate::actors::supervisor::{Boot, Prepared};
use crate::config::{ConfigError, Loader};
use crate::logs::{Logger, Output};
use crate::rules::supervision::INTERNAL_ERROR;
use crate::system::process::pid_file::PidFile;
use crate::system::process::{Environment, fatal, own, startup};

/// Why a supervisor did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The configuration is not valid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// It is valid but cannot run here, for example because a port is taken.
    #[error("error: {0}")]
    Machine(String),
    /// This process has a running supervisor already.
    #[error("a supervisor is already running in this process")]
    AlreadyRunning,
}

/// Who the process belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tenancy {
    /// The supervisor owns the process, which exits when `run` returns.
    Whole,
    Embedded,
}

/// Runs the supervisor as the process's main program.
pub(crate) fn as_program(loader: Loader) -> Result<u8, String> {
    startup::defer_signals();
    run(loader, Tenancy::Whole, drop).map_err(|error| error.to_string())
}

/// Runs the supervisor on this thread. `started` is called before any actor runs.
pub(crate) fn run(loader: Loader, tenancy: Tenancy, started: impl FnOnce(Rc<Services>)) -> Result<u8, StartError> {
    let system = |what: &str, error: std::io::Error| StartError::Machine(format!("cannot {what}: {error}"));
    if !loader.command.is_empty() {
        own::inherited_descriptors();
    }
    // Make the spawners first, so that their descriptors get the lowest numbers.
    let spawners = Spawners::new().map_err(|error| system("reserve descriptors", error))?;
    let environment = Environment::inherited();
    let config = loader.load(&environment)?;
    let setup = config.conventions.setup.as_ref().filter(|_| tenancy == Tenancy::Whole);
    let detaching = setup.map(|setup| setup.apply()).transpose().map_err(StartError::Machine)?.flatten();
    // Detaching changes our pid, which the environment holds.
    let environment = if detaching.is_some() { Environment::inherited() } else { environment };
    let only_command = config.conventions.only_wraps_command;

    let prepared = Prepared::new(config).map_err(StartError::Machine)?;
    let settings = prepared.config.logging.clone();
    let output = Output::open(&settings.destination).map_err(StartError::Machine)?;

    own::become_supervisor();
    let is_proxying = prepared.config.jobs.iter().any(|job| job.deploy.is_some());
    own::reserve_descriptors(prepared.descriptors + if is_proxying { 1024 } else { 0 });
    let logger = Logger::new(settings, output).map_err(|error| system("set up the log", error))?;
    if !only_command {
        logger.start().map_err(|error| system("start the log's thread", error))?;
    }
    let _log = tracing::dispatcher::set_default(&logger.dispatch());
    if tenancy == Tenancy::Whole {
        fatal::catch_faults();
        // Send panics to the log. The default hook writes to stderr, which perhaps nobody reads.
        let log = logger.dispatch();
        std::panic::set_hook(Box::new(move |panic| {
            tracing::dispatcher::with_default(&log, || tracing::error!("{panic}"))
        }));
    }

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| system("start the runtime", error))?;
    let runner = actix_rt::System::with_tokio_rt(|| runtime);
    let boot = Boot {
        loader,
        environment,
        prepared: prepared.clone(),
        spawners,
        logger: logger.clone(),
        embedded: tenancy == Tenancy::Embedded,
    };
    let result = runner.block_on(async {
        let mut root = boot.start().inspect_err(|_| drop(logger.close())).map_err(StartError::Machine)?;
        prepared.log_warnings();
        let _pid_file = prepared.config.pid_file.clone().and_then(PidFile::write);
        drop(prepared);
        if let Some(detaching) = detaching {
            detaching.finish();
        }
        started(root.services.clone());
        Ok(((&mut root.exited).await.unwrap_or(INTERNAL_ERROR), root))
    });
    result.map(|(code, root)| {
        if tenancy == Tenancy::Whole {
            // Taking thousands of actors apart would only delay the exit.
            std::mem::forget((root, runner));
        }
        code
    })
}
