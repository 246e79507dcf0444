//! What must change to get from one configuration to the next.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::roster::Roster;
use crate::api::{Action, Change, Difference};
use crate::config::blocks::job::{JobSpec, Retention};
use crate::config::{CatalogSpec, Config};
use crate::rules::job::JobKey;
use crate::vocabulary::event::Name;
use crate::vocabulary::status::Outlook;

/// Whether a reload restarts only the jobs that have changed, or all of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    Changes,
    /// Every job starts anew, unless its `Retention` says otherwise.
    Everything,
}

/// What becomes of the running jobs, by their keys.
#[derive(Default)]
pub(super) struct Plan {
    pub stop: HashSet<JobKey>,
    pub roll: BTreeMap<JobKey, Name>,
    /// The jobs that are stopped and started anew, and whose `before` jobs run first as they would in a rollout.
    prepare: HashSet<Name>,
    /// The `before` jobs of all that are rolled or prepared.
    pub before: HashSet<Name>,
    /// The jobs with `autostart` off that had been started by hand and had not ended.
    pub were_running: HashSet<JobKey>,
    pub difference: Difference,
}

impl Plan {
    pub fn new(running: &Roster, before: &Config, next: &Config, scope: Scope) -> Self {
        let mut plan = Self { stop: running.iter().map(|job| job.key).collect(), ..Self::default() };
        let by_hand = running.iter().filter(|job| !job.spec().autostart && job.summary.outlook == Outlook::MayRun);
        plan.were_running = by_hand.map(|job| job.key).collect();
        let (earlier, mut replaced) = (running.by_identity(), HashSet::new());
        for spec in &next.jobs {
            let Some(job) = earlier.get(&(&*spec.name, spec.ordinal)) else {
                plan.note(Action::Add, "job", &spec.name);
                continue;
            };
            // A job also counts as changed if a rollout under way is taking it to a definition other than the new one.
            let is_same = job.spec() == spec && job.summary.incoming.as_ref().is_none_or(|incoming| incoming == spec);
            let before = spec.deploy.as_ref().map_or(&[][..], |deploy| &deploy.before);
            // A job that still needs its `before` jobs is deployed again, unless they run now and are left as they are.
            let stays =
                |job: &Arc<JobSpec>| earlier.get(&(&*job.name, job.ordinal)).is_some_and(|old| old.spec() == job);
            let needs_retry = job.summary.is_unprepared
                && (job.summary.incoming.is_none() || !next.jobs_before(spec).iter().all(stays));
            let is_retained = match job.spec().retention {
                Retention::Always if spec.retention == Retention::Always => true,
                Retention::Always | Retention::IfUnchanged => is_same,
                Retention::Usual => is_same && scope == Scope::Changes && !needs_retry,
            };
            // A rollout neither starts nor stops a job, which a change of `autostart` must.
            let can_roll = job.spec().can_roll_to(spec) && job.spec().autostart == spec.autostart;
            if !is_retained && scope == Scope::Changes && !before.is_empty() {
                plan.before.extend(before.iter().cloned());
                plan.prepare.extend((!can_roll).then(|| spec.name.clone()));
            }
            if is_retained {
                plan.difference.unchanged += 1;
                plan.stop.remove(&job.key);
            } else if scope == Scope::Changes && can_roll {
                plan.note(Action::Rollout, "job", &spec.name);
                plan.roll.insert(job.key, spec.name.clone());
                plan.stop.remove(&job.key);
            } else {
                plan.note(Action::Change, "job", &spec.name);
                replaced.insert(job.key);
            }
        }
        for job in running.iter().filter(|job| !replaced.contains(&job.key)) {
            if plan.stop.contains(&job.key) {
                plan.note(Action::Remove, "job", &job.spec().name);
            }
        }

        plan.compare(
            "check",
            [before, next].map(|config| {
                config.checks.iter().chain(&config.folder_checks).map(|check| (&*check.id, check)).collect()
            }),
        );
        plan.compare(
            "watch",
            [before, next].map(|config| config.watches.iter().map(|watch| (&*watch.name, watch)).collect()),
        );
        plan.compare(
            "extension",
            [before, next]
                .map(|config| config.extensions.iter().map(|extension| (extension.name, extension)).collect()),
        );
        let logging = |config: &Config| {
            let log = &config.logging;
            (log.level, log.format, log.destination.clone(), log.is_copied, log.merges_json, log.has_syslog)
        };
        let settings = [
            (
                if matches!(next.catalog, CatalogSpec::Custom(_)) { "catalog" } else { "consul" },
                before.catalog != next.catalog,
            ),
            ("logging", logging(before) != logging(next)),
            ("control", before.control != next.control),
            ("telemetry", before.telemetry != next.telemetry),
            ("stopTimeout", before.stop_timeout != next.stop_timeout),
        ];
        for (name, _) in settings.into_iter().filter(|(_, changed)| *changed) {
            plan.note(Action::Change, "setting", name);
        }
        plan.difference.warnings = next.warnings.iter().map(|warning| warning.summary()).collect();
        if before.state_dir != next.state_dir {
            plan.difference.warnings.push(STATE_DIR_STAYS.to_owned());
        }
        plan
    }

    pub fn prepares(&self, job: &JobSpec) -> bool {
        job.deploy.is_some() && self.prepare.contains(&job.name)
    }

    fn note(&mut self, action: Action, kind: &str, name: &str) {
        self.difference.changes.push(Change { action, kind: kind.to_owned(), name: name.to_owned() });
    }

    fn compare<T: PartialEq>(&mut self, kind: &str, [before, after]: [Vec<(&str, T)>; 2]) {
        let mut earlier: HashMap<&str, &T> = before.iter().map(|(name, value)| (*name, value)).collect();
        let latest: HashMap<&str, &T> = after.iter().map(|(name, value)| (*name, value)).collect();
        for (name, value) in after.iter().filter(|(name, value)| std::ptr::eq(latest[name], value)) {
            match earlier.remove(name) {
                None => self.note(Action::Add, kind, name),
                Some(was) if was != value => self.note(Action::Change, kind, name),
                Some(_) => {}
            }
        }
        for (name, _) in before.iter().filter(|(name, _)| earlier.remove(name).is_some()) {
            self.note(Action::Remove, kind, name);
        }
    }
}

pub(crate) const STATE_DIR_STAYS: &str = "a new `stateDir` takes effect when the supervisor next starts";
