//! From a loader to a running tree, and on to its exit code.

use std::rc::Rc;

use crate::actors::LANES;
use crate::actors::services::Services;
use crate::actors::supervisor::{Boot, Prepared};
use crate::config::{Dialect, Loader};
use crate::embed::StartError;
use crate::logs::{Logger, Output};
use crate::process::{Environment, Spawner, fatal, own};
use crate::rules::supervision::INTERNAL_ERROR;

/// Who the process belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tenancy {
    /// It is ours, and ends when we return.
    Whole,
    Embedded,
}

/// Runs the supervisor on this thread. `started` is called before any actor runs.
pub(crate) fn run(loader: Loader, tenancy: Tenancy, started: impl FnOnce(Rc<Services>)) -> Result<u8, StartError> {
    let system = |what: &str, error: std::io::Error| StartError::Machine(format!("cannot {what}: {error}"));
    if !loader.command.is_empty() {
        own::inherited_descriptors();
    }
    // First, so that their descriptors get the lowest numbers.
    let spawners = (0..LANES)
        .map(|_| Spawner::new())
        .collect::<Result<_, _>>()
        .map_err(|error| system("reserve descriptors", error))?;
    let environment = Environment::inherited();
    let config = loader.load(&environment)?;
    let only_command = config.dialect == Dialect::CommandOnly;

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
        // The default hook writes to stderr, which may not be read.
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
        drop(prepared);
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
