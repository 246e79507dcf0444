//! Warns, in the answer to a reload, of running jobs whose env files have changed.

use std::path::PathBuf;
use std::sync::Arc;

use super::reading::off_thread;
use crate::actors::ask::ask;
use crate::actors::directory::Directory;
use crate::actors::job::ListFingerprints;
use crate::api::Difference;
use crate::system::process::Environment;

/// Passes over the jobs that the reload changes, since those read their files anew.
pub(super) async fn add_warnings(directory: Arc<Directory>, environment: Environment, difference: &mut Difference) {
    let mut running = Vec::new();
    for job in directory.jobs.iter().filter(|job| job.spec.settings.has_env_files()) {
        if !difference.changes.iter().any(|change| change.kind == "job" && change.name == *job.spec.name) {
            running.push((job.spec.name.clone(), ask(&*job.address, ListFingerprints).await.unwrap_or_default()));
        }
    }
    if running.is_empty() {
        return;
    }
    let compare = move || {
        let mut warnings = Vec::new();
        for (job, instances) in running {
            let first = warnings.len();
            for warning in instances.iter().flat_map(|instance| describe(&job, instance.changed_files(&environment))) {
                if !warnings[first..].contains(&warning) {
                    warnings.push(warning);
                }
            }
        }
        Ok(warnings)
    };
    difference.warnings.extend(off_thread(compare).await.unwrap_or_default());
}

fn describe(job: &str, changed: Result<Vec<PathBuf>, String>) -> Vec<String> {
    let advice =
        |path: PathBuf| format!("{} has changed since `{job}` started; `restart {job}` applies it", path.display());
    match changed {
        Ok(paths) => paths.into_iter().map(advice).collect(),
        Err(why) => vec![format!("the next start of `{job}` would fail: {why}")],
    }
}
