//! The rules that span blocks: names that must exist or be unique, and cycles.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::graph::JobGraph;
use super::{consul_limits, cycles};
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::restart::{Limit, RestartPolicy};
use crate::config::blocks::trigger::{Condition, Topic};
use crate::config::blocks::watch::Watched;
use crate::config::document::Place;
use crate::config::{CatalogSpec, Config};
use crate::system::text::suggestion;
use crate::vocabulary::event::{EventKind, GLOBAL, Name};
use crate::vocabulary::limits;

type Placed<'a, T> = Vec<(T, Place<'a>)>;

/// Validates the jobs and top-level checks against the rest of the configuration, and moves them into `config`.
pub(in crate::config) fn resolve<'a>(
    config: &mut Config,
    mut jobs: Placed<'a, JobSpec>,
    mut checks: Placed<'a, Arc<CheckSpec>>,
    root: Place<'a>,
) {
    number_namesakes(&mut jobs);
    let job_names: HashSet<Name> = jobs.iter().map(|(job, _)| job.name.clone()).collect();
    let inside = jobs.iter_mut().flat_map(|(job, _)| &mut job.checks);
    for check in inside.chain(checks.iter_mut().map(|(check, _)| check)).chain(&mut config.folder_checks) {
        *check = check.naming_jobs(|name| job_names.contains(name));
    }
    drop_repeated_ids(&mut jobs, &mut checks, &config.folder_checks);
    config.checks = checks.iter().map(|(check, _)| check.clone()).collect();
    if root.check(within_limits(config, &jobs)).is_none() {
        return;
    }
    let names = Names::new(config, &jobs);
    for (job, place) in &jobs {
        names.check_job(job, *place, config);
    }
    for (check, place) in &checks {
        if let Some(service) = check.service().filter(|service| !names.jobs.contains_key(&***service)) {
            place
                .key("service_id")
                .warn(|| format!("no job is named `{service}`, so this check counts toward nothing"));
        }
        names.check_alias(check, place.key("alias_service"));
    }
    check_against_catalog(config, &jobs, &checks, root);
    cycles::check(config, &jobs);
    config.jobs = jobs.into_iter().map(|(job, _)| Arc::new(job)).collect();
    // `collect` may have reused the allocation of `jobs`, whose items are much larger.
    config.jobs.shrink_to_fit();
}

fn check_against_catalog(
    config: &Config,
    jobs: &Placed<'_, JobSpec>,
    checks: &Placed<'_, Arc<CheckSpec>>,
    root: Place<'_>,
) {
    let (is_consul, mut names) = (matches!(config.catalog, CatalogSpec::Consul(_)), HashSet::new());
    for (watch, place) in config.watches.iter().zip(root.key("watches").items()) {
        if !names.insert(&watch.name) {
            place.warn(|| format!("an earlier watch is also named `{}`, so their events will mix", watch.name));
        }
        if is_consul {
            consul_limits::check_name(&watch.name, place);
        } else if matches!(watch.subject, Watched::Keys(_)) {
            place.error("only Consul has keys; name its agent in `consul`");
        }
    }
    if is_consul {
        for (job, place) in jobs {
            consul_limits::check_job(job, *place);
        }
        for (check, place) in checks {
            consul_limits::check_name(&check.id, *place);
        }
        if let Some(telemetry) = &config.telemetry {
            consul_limits::check_interfaces(&telemetry.interfaces, root.key("telemetry").key("interfaces"));
        }
    }
}

fn within_limits(config: &Config, jobs: &Placed<'_, JobSpec>) -> Result<(), String> {
    let mut from_outside = HashMap::<Option<&Name>, usize>::new();
    for check in config.checks.iter().chain(&config.folder_checks) {
        *from_outside.entry(check.service()).or_default() += 1;
    }
    let (mut instances, mut checks) = (0, 0);
    for (job, _) in jobs {
        let own = job.checks.len() + from_outside.remove(&Some(&job.name)).unwrap_or(0);
        if own > limits::CHECKS_OF_JOB {
            return Err(format!("`{}` has more checks than the limit of {}", job.name, limits::CHECKS_OF_JOB));
        }
        instances += job.replicas as usize;
        checks += job.replicas as usize * own;
    }
    let counts = [
        ("jobs, with their replicas,", instances, limits::INSTANCES),
        ("checks, with those of replicas,", checks + from_outside.values().sum::<usize>(), limits::CHECKS),
        ("watches", config.watches.len(), limits::WATCHES),
    ];
    let excess = counts.into_iter().find(|(_, count, limit)| count > limit);
    excess.map_or(Ok(()), |(what, _, limit)| Err(format!("more {what} than the limit of {limit}")))
}

fn number_namesakes(jobs: &mut Placed<'_, JobSpec>) {
    let mut counts = HashMap::<Name, u32>::new();
    for (job, place) in jobs {
        let count = counts.entry(job.name.clone()).or_default();
        job.ordinal = std::mem::replace(count, *count + 1);
        if job.ordinal > 0 {
            place.key("name").warn(|| format!("an earlier job is also named `{}`; both will run", job.name));
        }
    }
}

fn drop_repeated_ids(
    jobs: &mut Placed<'_, JobSpec>,
    checks: &mut Placed<'_, Arc<CheckSpec>>,
    from_folders: &[Arc<CheckSpec>],
) {
    let mut later: HashSet<Name> = from_folders.iter().map(|check| check.id.clone()).collect();
    let mut is_last = |check: &CheckSpec, place: Place<'_>| {
        let last = later.insert(check.id.clone());
        if !last {
            place.warn(|| format!("a later check also has the id `{}`; the last one counts", check.id));
        }
        last
    };
    checks.reverse();
    checks.retain(|(check, place)| is_last(check, *place));
    checks.reverse();
    let outside: HashSet<&Name> =
        checks.iter().map(|(check, _)| check).chain(from_folders).map(|check| &check.id).collect();
    for (job, place) in jobs.iter_mut().rev() {
        // Jobs of the same name generate the same check ids. Those are not repeats, so each job keeps its checks.
        let generated = format!("service:{}", job.name);
        job.checks.reverse();
        job.checks.retain(|check| {
            (check.id.starts_with(&generated) && !outside.contains(&check.id)) || is_last(check, place.key("checks"))
        });
        job.checks.reverse();
    }
}

struct Names<'a> {
    jobs: HashMap<&'a str, &'a JobSpec>,
    /// The jobs that a top-level check names in its `service_id`.
    checked: HashSet<&'a str>,
    /// Sources besides jobs, with the events of each.
    others: HashMap<Name, Vec<EventKind>>,
    metrics: HashSet<&'a str>,
    /// The jobs whose `stopping` another job waits for.
    hooked: HashSet<&'a str>,
}

impl<'a> Names<'a> {
    fn new(config: &'a Config, jobs: &'a Placed<'_, JobSpec>) -> Self {
        let outside = || config.checks.iter().chain(&config.folder_checks);
        let mut others = HashMap::from([(GLOBAL.into(), EventKind::OF_SUPERVISOR.into())]);
        others.extend(["SIGHUP", "SIGUSR2"].map(|signal| (signal.into(), vec![EventKind::Signal])));
        others.extend(config.watches.iter().map(|watch| (watch.source(), EventKind::OF_WATCH.into())));
        others.extend(outside().filter_map(|check| Some((check.source()?, EventKind::OF_CHECK.into()))));
        for (job, _) in jobs.iter().filter(|(job, _)| job.checks.iter().any(|check| check.is_health_command())) {
            others.entry(format!("check.{}", job.name).into()).or_default().extend(EventKind::OF_HEALTH_COMMAND);
        }
        for extension in &config.extensions {
            others.insert(extension.name.into(), extension.events.iter().map(|name| EventKind::named(name)).collect());
        }
        Self {
            jobs: jobs.iter().map(|(job, _)| (&*job.name, job)).collect(),
            checked: outside().filter_map(|check| Some(&**check.service()?)).collect(),
            others,
            hooked: jobs
                .iter()
                .filter_map(|(job, _)| job.trigger.topic())
                .filter(|topic| topic.kind == EventKind::Stopping)
                .map(|topic| &*topic.source)
                .collect(),
            metrics: config
                .telemetry
                .iter()
                .flat_map(|telemetry| &telemetry.metrics)
                .map(|metric| &*metric.name)
                .collect(),
        }
    }

    fn suggest(&self, typed: &str) -> String {
        suggestion(typed, self.jobs.keys().copied().chain(self.others.keys().map(|name| &**name)))
    }

    fn is_checked(&self, job: &JobSpec) -> bool {
        job.is_checked(self.checked.contains(&*job.name))
    }

    fn check_job(&self, job: &JobSpec, place: Place<'_>, config: &Config) {
        if job.service.is_some()
            && !self.is_checked(job)
            && !place.key("health").exists()
            && !place.key("checks").items().any(Place::exists)
        {
            match &*job.name {
                // ContainerPilot accepts this name without `health`, since its telemetry service is named so.
                "containerpilot" => place.key("port").warn(|| "without `health` it is never advertised".to_owned()),
                _ => place.key("port").error("a job with a `port` needs `health` or `checks`"),
            }
        }
        if job.deploy.is_some()
            && job.command.is_none()
            && !place.key("exec").exists()
            && &*job.name != crate::config::APP
        {
            place.key("deploy").error("`deploy` needs `exec` or `shell`");
        }
        if let Some(sensor) = job.sensor.as_deref().filter(|sensor| !self.metrics.contains(sensor)) {
            place.key("sensor").error_with(|| {
                format!(
                    "`telemetry.metrics` has no metric `{sensor}`{}",
                    suggestion(sensor, self.metrics.iter().copied())
                )
            });
        }
        if config.extensions.iter().any(|extension| extension.name == &*job.name) {
            place.key("name").error(format!("an extension is also named `{}`, and their events would mix", job.name));
        }
        if job.stop.hook_timeout.is_some() && !self.hooked.contains(&*job.name) {
            place.key("stopTimeout").warn(|| {
                "a job's `stopTimeout` is its wait for hooks on `stopping`, and it has none; \
                 for the time from the stop signal to SIGKILL, use `killTimeout`"
                    .to_owned()
            });
        }
        if let Some(topic) = job.trigger.topic() {
            self.check_topic(topic, place.key("when"));
        }
        let places: HashMap<&str, Place<'_>> = place.key("dependsOn").entries().collect();
        for dependency in &job.depends_on {
            let (source, wants_health) = (&*dependency.source, dependency.condition == Condition::Healthy);
            // A dependency that the job has inherited from one that is left out has no place of its own.
            let (is_own, place) = (places.contains_key(source), places.get(source).copied().unwrap_or(place));
            match (self.jobs.get(source), self.others.get(source)) {
                (Some(needed), _) if wants_health && !self.is_checked(needed) => {
                    place.error(format!(
                        "`{source}` has no check, so it is never healthy; give it one, or depend on \"started\""
                    ));
                }
                (Some(needed), _) if is_own && !job.priority.is_empty() && needed.priority > job.priority => {
                    place.error(format!("`{source}` has a higher `priority`, so it would start later and stop sooner"))
                }
                (Some(needed), _) if dependency.condition == Condition::ExitSuccess => {
                    warn_if_commandless(needed, place)
                }
                (Some(_), _) => {}
                (None, Some(events)) if wants_health && events.contains(&EventKind::Healthy) => {}
                (None, Some(_)) => {
                    place.error(format!("`{source}` is not a job, and never becomes {}", dependency.condition.name()))
                }
                (None, None) => place.error_with(|| format!("no job is named `{source}`{}", self.suggest(source))),
            }
        }
        for check in job.checks.iter() {
            self.check_alias(check, place.key("checks"));
        }
        let before = job.deploy.iter().flat_map(|deploy| &deploy.before);
        for (name, place) in before.zip(place.key("deploy").key("before").items()) {
            self.check_before(name, place);
        }
    }

    fn check_before(&self, name: &str, place: Place<'_>) {
        let never_ends = |job: &JobSpec| {
            let always_restarts = job.restart == Some(RestartPolicy::Count(Limit::Unlimited)) && !job.trigger.repeats();
            always_restarts || job.deploy.is_some() || job.command.is_none()
        };
        match self.jobs.get(name) {
            None => place.error_with(|| format!("no job is named `{name}`{}", self.suggest(name))),
            Some(job) if never_ends(job) => {
                place.error(format!("`{name}` never finishes, so a deploy would wait for ever; see `dependsOn`"))
            }
            Some(job) if job.ordinal > 0 => place.error(format!("several jobs are named `{name}`")),
            Some(_) => {}
        }
    }

    fn check_alias(&self, check: &CheckSpec, place: Place<'_>) {
        if let Some(service) = check.local_alias().filter(|service| !self.jobs.contains_key(&***service)) {
            place.warn(|| {
                format!(
                    "no job is named `{service}`, so without `alias_node` its alias is critical{}",
                    self.suggest(service)
                )
            });
        }
    }

    fn check_topic(&self, Topic { source, kind }: &Topic, when: Place<'_>) {
        let job = self.jobs.get(&**source);
        let emits = |events: &[EventKind]| events.contains(kind);
        match (job, self.others.get(source)) {
            (None, None) => when
                .key("source")
                .warn(|| format!("nothing is named `{source}`, so this job will wait{}", self.suggest(source))),
            (_, Some(events)) if emits(events) => {}
            (Some(job), _) if EventKind::OF_CHECK.contains(kind) && !self.is_checked(job) => {
                when.warn(|| format!("`{source}` has no check, so it never emits `{kind}` and this job will wait"));
            }
            (Some(job), _) if *kind == EventKind::ExitSuccess => warn_if_commandless(job, when),
            (Some(_), _) if emits(&EventKind::OF_JOB) => {}
            // `RawWhen::event` puts `Signal` in place of a missing or unknown event, and has already reported that.
            _ if *kind == EventKind::Signal => {}
            _ if &**source == GLOBAL => {
                when.warn(|| format!("`{kind}` needs a `source`; without one this job will wait"))
            }
            _ => when.warn(|| format!("`{source}` never emits `{kind}`, so this job will wait")),
        }
    }
}

fn warn_if_commandless(awaited: &JobSpec, place: Place<'_>) {
    // `app` gets its command only when the supervisor runs.
    if awaited.command.is_none() && &*awaited.name != crate::config::APP {
        place.warn(|| {
            format!("`{}` has no command, so it never emits `exitSuccess`; wait for \"started\"", awaited.name)
        });
    }
}

impl Config {
    /// The jobs that a job's `deploy.before` names.
    pub fn jobs_before(&self, job: &JobSpec) -> Vec<Arc<JobSpec>> {
        let names = job.deploy.iter().flat_map(|deploy| &deploy.before);
        names.filter_map(|name| self.jobs.iter().find(|job| job.name == *name).cloned()).collect()
    }

    /// Whether any key of the job's `dependsOn` is `other`, or waits for it through further jobs.
    pub fn depends_on(&self, job: &JobSpec, other: &str) -> bool {
        let graph = JobGraph::of(&Vec::from_iter(self.jobs.iter().map(|job| &**job)));
        job.depends_on.iter().any(|needed| {
            let is_reached = graph.needed_by(&needed.source);
            (0..graph.node_count()).any(|node| is_reached[node] && graph.name(node) == other)
        })
    }

    /// Fails if `checks` cannot replace the checks from `--config-dir`, because an id belongs to a job's own check or
    /// aliases would form a cycle.
    pub fn admit_folder_checks(&self, checks: &[Arc<CheckSpec>]) -> Result<(), String> {
        let ids: HashSet<&Name> = checks.iter().map(|check| &check.id).collect();
        let mut inside = self.jobs.iter().flat_map(|job| job.checks.iter().map(move |check| (&job.name, &check.id)));
        if let Some((job, id)) = inside.find(|(_, id)| ids.contains(id)) {
            return Err(format!("the check `{id}` is part of the job `{job}`; replacing it needs `pilotlight reload`"));
        }
        self.admit_checks(self.checks.iter().chain(checks).map(|check| &**check))
    }
}
