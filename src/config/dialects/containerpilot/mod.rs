//! What ContainerPilot does differently: its lenient reading of version 3, and version 2.

pub(in crate::config) mod leniency;
pub(in crate::config) mod version2;

use std::collections::HashSet;
use std::sync::Arc;

use crate::config::Config;
use crate::vocabulary::event::{EventKind, Name};

/// ContainerPilot runs the hooks on a job's `stopping` and `stopped` at a shutdown even if that job never started.
pub(in crate::config) fn stop_hooked_jobs_even_if_unstarted(config: &mut Config) {
    let topics = config.jobs.iter().filter_map(|job| job.trigger.topic());
    let hooks = topics.filter(|topic| matches!(topic.kind, EventKind::Stopping | EventKind::Stopped));
    let hooked: HashSet<Name> = hooks.map(|topic| topic.source.clone()).collect();
    for job in config.jobs.iter_mut().filter(|job| hooked.contains(&job.name)) {
        Arc::make_mut(job).stop.even_if_unstarted = true;
    }
}
