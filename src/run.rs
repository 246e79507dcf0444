//! From a loader to a running tree, and on to its exit code.

use std::ffi::OsString;
use std::rc::Rc;

use crate::actors::LANES;
use crate::actors::services::Services;
use crate::actors::supervisor::{Boot, Prepared};
use crate::config::{Dialect, Loader};
use crate::embed::StartError;
use crate::logs::{Logger, Output};
use crate::rules::supervision::INTERNAL_ERROR;
use crate::supervisord::file::ProcessSetup;
use crate::system::process::daemon::{self, Detaching};
use crate::system::process::pid_file::PidFile;
use crate::system::process::{Environment, Spawner, fatal, own};
use crate::system::safe_path::{Access, Folder};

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
    let setup = config.setup.clone().filter(|_| tenancy == Tenancy::Whole);
    let detaching = setup.as_ref().map(set_up).transpose().map_err(StartError::Machine)?.flatten();
    // That may have changed our pid.
    let environment = if detaching.is_some() { Environment::inherited() } else { environment };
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
        let _pid_file = prepared.config.pid_file.clone().and_then(PidFile::write);
        drop(prepared);
        match detaching {
            Some(detaching) => detaching.finish(),
            None if setup.is_some_and(|setup| setup.detaches) => {
                tracing::info!("staying in the foreground, since the container would end without its PID 1")
            }
            None => {}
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

/// Does to our process what supervisord does to its own.
fn set_up(setup: &ProcessSetup) -> Result<Option<Detaching>, String> {
    daemon::require_descriptors(setup.descriptors).map_err(|why| format!("minfds: {why}"))?;
    setup.user.as_deref().map(daemon::become_user).transpose().map_err(|why| format!("user: {why}"))?;
    if let Some(folder) = setup.cleans_up.then(|| Folder::open(&setup.log_folder, Access::Write).ok()).flatten() {
        let mark = format!("---{}-", setup.identifier);
        let is_old_log =
            |name: &&OsString| name.to_string_lossy().split_once(&mark).is_some_and(|(_, rest)| rest.contains(".log"));
        folder.list().iter().flatten().filter(is_old_log).for_each(|name| _ = folder.remove(name));
    }
    if !setup.detaches {
        return Ok(None);
    }
    if let Some(folder) = &setup.folder {
        std::env::set_current_dir(folder)
            .map_err(|error| format!("directory: cannot enter {}: {error}", folder.display()))?;
    }
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(setup.umask));
    (!own::is_init()).then(Detaching::begin).transpose().map_err(|error| format!("cannot detach: {error}"))
}
