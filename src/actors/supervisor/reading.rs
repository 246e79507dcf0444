//! Rereads the configuration on another thread. Also reloads the check folders, which needs no full reload.

use std::time::Duration;

use actix::{ActorFutureExt, AsyncContext, Context, fut};

use super::{Prepared, Supervisor};
use crate::config::dialects::check_files::CheckFiles;
use crate::config::{Diagnostic, Loader};
use crate::logs;
use crate::system::process::Environment;

/// How long reading the file may take.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) fn read(
    loader: &Loader,
    environment: &Environment,
    open_log: bool,
) -> Result<(Prepared, Option<logs::Output>), String> {
    let prepared = Prepared::new(loader.load(environment).map_err(|error| error.to_string())?)?;
    let log = open_log.then(|| logs::Output::open(&prepared.config.logging.destination)).transpose()?;
    Ok((prepared, log))
}

pub(super) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    match tokio::time::timeout(READ_TIMEOUT, crate::system::thread::run("reload", work)).await {
        Ok(Ok(result)) => result,
        Ok(Err(error)) => Err(format!("cannot read the configuration: {error}")),
        Err(_) => Err(format!("reading the configuration took more than {} s", READ_TIMEOUT.as_secs())),
    }
}

/// Logs why a reload was refused: the first line of each error, without the excerpt of the source.
pub(super) fn log_refusal(what: &str, why: &str) {
    let causes = why.lines().filter(|line| {
        !line.trim_start().trim_start_matches(|c: char| c.is_ascii_digit()).trim_start().starts_with('|')
    });
    for cause in causes {
        tracing::error!("{what}: {}", cause.strip_prefix("error: ").unwrap_or(cause));
    }
}

impl Supervisor {
    /// Reloads the check folders; an invalid file changes nothing. Any number of calls during a read cause one more
    /// read.
    pub(super) fn reread_check_folders(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        if !core.loader.has_check_files() || core.rereading_folders.as_mut().map(|again| *again = true).is_some() {
            return;
        }
        core.rereading_folders = Some(false);
        let loader = core.loader.clone();
        let reading = off_thread(move || loader.load_check_files().map_err(|error| error.to_string()));
        ctx.spawn(fut::wrap_future(reading).map(|result, supervisor: &mut Self, ctx| {
            match result.and_then(|CheckFiles { checks, services, mut warnings }| {
                if services != supervisor.core.prepared.config.folder_services {
                    warnings.push(Diagnostic::warning("check files", "a changed `service` needs `pilotlight reload`"));
                }
                let checks: Vec<_> = checks
                    .iter()
                    .map(|check| check.naming_jobs(|name| supervisor.core.directory.has_job(name)))
                    .collect();
                supervisor.core.prepared.config.admit_folder_checks(&checks).map(|()| (checks, warnings))
            }) {
                Ok((checks, warnings)) => {
                    for warning in warnings.iter() {
                        tracing::warn!("{}", warning.summary());
                    }
                    supervisor.core.configure_checks(checks);
                }
                Err(why) => log_refusal("the check files were not reloaded", &why),
            }
            if supervisor.core.rereading_folders.take() == Some(true) {
                supervisor.reread_check_folders(ctx);
            }
        }));
    }
}
