//! Warns, in the answer to a reload, of running jobs whose env files have changed.

use std::sync::Arc;

use super::reading::off_thread;
use crate::actors::ask::ask;
use crate::actors::directory::Directory;
use crate::actors::job::ListFingerprints;
use crate::api::Difference;

/// Passes over the jobs that the reload changes, since those read their files anew.
pub(super) async fn add_warnings(directory: Arc<Directory>, difference: &mut Difference) {
    let mut running = Vec::new();
    for job in directory.jobs.iter().filter(|job| job.spec.settings.has_env_files()) {
        if !difference.changes.iter().any(|change| change.kind == "job" && change.name == *job.spec.name) {
            running.push((job.spec.name.clone(), ask(&job.address, ListFingerprints).await.unwrap_or_default()));
        }
    }
    if running.is_empty() {
        return;
    }
    let compare = move || {
        let mut warnings = Vec::new();
        for (job, instances) in running {
            let first = warnings.len();
            for path in instances.iter().flat_map(|instance| instance.changed_files()) {
                let warning =
                    format!("{} has changed since `{job}` started; `restart {job}` applies it", path.display());
                if !warnings[first..].contains(&warning) {
                    warnings.push(warning);
                }
            }
        }
        Ok(warnings)
    };
    difference.warnings.extend(off_thread(compare).await.unwrap_or_default());
}
