//! From a job as it is written to a `JobSpec`.

use std::sync::Arc;
use std::time::Duration;

use super::written::{InitialStatus, RawJob};
use super::{JobSpec, ServiceSpec, StartPolicy, StopSpec, settings};
use crate::config::blocks::check::{CheckKind, CheckSpec, ProbeSpec, RawCheck, RawHealth};
use crate::config::blocks::deploy::Traffic;
use crate::config::blocks::restart::RestartKeys;
use crate::config::blocks::trigger::{Dependency, Trigger};
use crate::config::blocks::values::{Argv, check_service_name};
use crate::config::document::Place;
use crate::config::plugins::Plugins;
use crate::system::process::Extent;
use crate::vocabulary::limits;

/// The default time from the stop signal to SIGKILL for a `deploy` job.
const DEPLOY_KILL_TIMEOUT: Duration = Duration::from_secs(30);

impl RawJob {
    pub fn lower(self, place: Place<'_>, plugins: &Plugins) -> JobSpec {
        let settings = settings::lower(&self, place);
        let says_each = self.when.says_each();
        let (trigger, trigger_timeout) = self.when.lower(place.key("when"), plugins);
        let port = if self.deploy.is_some() {
            Some("$PORT".to_owned())
        } else {
            (self.port != 0).then(|| self.port.to_string())
        };
        let checks = lower_checks(&self.name, port.as_deref(), self.health, self.checks, place, plugins);

        let restart = RestartKeys { restarts: self.restarts, restart: self.restart, says_each };
        let deploy = self.deploy.map(|deploy| Box::new(deploy.lower(place.key("deploy"))));
        let per_instance = deploy.as_ref().is_some_and(|deploy| deploy.traffic == Traffic::Catalog);
        if per_instance && self.port != 0 {
            place
                .key("port")
                .warn(|| "without `deploy.listen`, each instance is advertised at its own port instead".to_owned());
        }
        let service = (self.port != 0 || per_instance).then(|| {
            let chosen = self.consul.name.as_deref().filter(|name| !name.is_empty());
            let name = chosen.unwrap_or(&self.name);
            for (interface, place) in self.interfaces.iter().zip(place.key("interfaces").items()) {
                if let Some(doubt) = interface.doubt() {
                    place.warn(|| doubt);
                }
            }
            if chosen.is_none() && !name.is_empty() {
                place.key("name").check(check_service_name(name));
            }
            Box::new(ServiceSpec {
                name: name.into(),
                port: (!per_instance).then_some(self.port),
                tags: self.tags,
                interfaces: self.interfaces,
                initial_status: self.initial_status.and_then(InitialStatus::status),
                enable_tag_override: self.consul.enable_tag_override,
                deregister_critical_after: self.consul.deregister_critical_service_after.nonzero(),
                meta: self.consul.meta,
                weights: self.consul.weights,
            })
        });
        let interval = if let Trigger::Interval { period, .. } = trigger { Some(period) } else { None };
        let dependency = |(source, condition): (String, _)| Dependency { source: source.into(), condition };
        let command = match (Argv::of_job(self.exec, self.shell, self.profile, place), self.run_parts) {
            (command, None) => command,
            (None, Some(folder)) if !folder.is_empty() => Some(Argv::run_parts(&folder)),
            (None, Some(_)) => place.key("runParts").check(Err("the folder's name is empty")),
            (Some(_), Some(_)) => place.key("runParts").check(Err("give only one of `exec`, `shell` and `runParts`")),
        };
        let extent = match (self.kill_group.unwrap_or(true), self.stop_descendants) {
            (true, true) => Extent::Descendants,
            (true, false) => Extent::Group,
            (false, false) => Extent::Leader,
            (false, true) => {
                place.key("stopDescendants").error("this cannot go with `killGroup: false`, which lets them run on");
                Extent::Leader
            }
        };
        let spec = JobSpec {
            settings: Arc::new(settings),
            output: self.logging.lower(self.tty, place),
            autostart: self.autostart.0,
            restart: restart.lower(&trigger, place),
            trigger,
            trigger_timeout,
            depends_on: self.depends_on.into_iter().map(dependency).collect(),
            timeout: self.timeout.period(place.key("timeout")).or(interval),
            essential: self.essential,
            success_codes: self.success_codes,
            zero_is_success: !self.only_success_codes,
            priority: self.priority.into(),
            start: (self.min_uptime.0.is_some() || self.start_retries.is_some()).then(|| {
                Box::new(StartPolicy {
                    min_uptime: self.min_uptime.0.unwrap_or_default(),
                    retries: self.start_retries.unwrap_or(3),
                })
            }),
            stop: StopSpec {
                hook_timeout: self.stop_timeout.nonzero(),
                delay: self.shutdown_delay.0.unwrap_or_default(),
                signal: self.stop_signal.map(|name| name.0),
                whole_group: self.stop_group.unwrap_or(true),
                extent,
                kill_timeout: self.kill_timeout.0.or(deploy.is_some().then_some(DEPLOY_KILL_TIMEOUT)),
                even_if_unstarted: false,
            },
            forward_signals: self.forward_signals.into_iter().map(|name| name.0).collect(),
            checks,
            service,
            replicas: self.replicas.unwrap_or(1),
            deploy,
            sensor: self.sensor,
            ..JobSpec::new(&self.name, command)
        };
        check_combinations(&spec, place);
        spec
    }
}

fn lower_checks(
    job: &str,
    port: Option<&str>,
    health: Option<RawHealth>,
    checks: Vec<RawCheck>,
    place: Place<'_>,
    plugins: &Plugins,
) -> Vec<Arc<CheckSpec>> {
    // Generated ids follow Consul's scheme for the checks of a service.
    let alone = health.is_none() && checks.len() == 1;
    let generated =
        |index: usize| if alone { format!("service:{job}") } else { format!("service:{job}:{}", index + 1) };
    let health = health.and_then(|health| health.lower(job, place.key("health"), plugins));
    let placed = checks.into_iter().zip(place.key("checks").items()).enumerate();
    let others =
        placed.filter_map(|(index, (check, place))| check.lower_in_job(generated(index), port, place, plugins));
    health.into_iter().chain(others).map(Arc::new).collect()
}

fn check_combinations(spec: &JobSpec, place: Place<'_>) {
    if !(1..=limits::REPLICAS).contains(&spec.replicas) {
        place.key("replicas").error(format!("expected a number from 1 to the limit of {}", limits::REPLICAS));
    }
    for signal in spec.forward_signals.iter().filter(|signal| !signal.can_be_caught()) {
        place.key("forwardSignals").error(format!("{signal} cannot be caught and passed on"));
    }
    let keeps_shell = place.key("shell").exists() && spec.command.as_ref().is_some_and(Argv::keeps_shell);
    if keeps_shell && !spec.stop.whole_group {
        place
            .key("stopGroup")
            .warn(|| "only the shell will get the stop signal; put `exec` before the line's last program".to_owned());
    }
    if spec.settings.keep_groups && spec.settings.user.is_none() && !place.key("userIfRoot").exists() {
        place.key("keepGroups").warn(|| "`keepGroups` has no effect without `user`".to_owned());
    }
    let Some(deploy) = &spec.deploy else { return };
    if deploy.port.is_some() && spec.replicas > 1 {
        place.key("replicas").error("with a fixed `deploy.port`, only one instance can run");
    }
    if spec.trigger.repeats() {
        place.key("deploy").error("`deploy` is for a server, so it cannot go with `each`, `interval` or `cron`");
    }
    if let Some(check) = spec
        .checks
        .iter()
        .find(|check| check.grace() >= deploy.boot_timeout && matches!(check.kind, CheckKind::Polled { .. }))
    {
        place.key("deploy").key("bootTimeout").error(format!(
            "no instance could be ready in time: the check `{}` is not probed during its `grace`, which is no shorter",
            check.id
        ));
    }
    if matches!(deploy.traffic, Traffic::Socket(_)) && keeps_shell {
        place.key("shell").warn(|| {
            "`LISTEN_PID` will be the shell's, so the server may ignore the listener; put `exec` before it".to_owned()
        });
    }
    let tells_instances_apart = |check: &Arc<CheckSpec>| {
        matches!(
            check.kind,
            CheckKind::Notify { .. } | CheckKind::Polled { probe: ProbeSpec::Script(_) | ProbeSpec::Exec { .. }, .. }
        )
    };
    if matches!(deploy.traffic, Traffic::Socket(_)) && !spec.checks.iter().any(tells_instances_apart) {
        place.key("deploy").key("mode").error(
            "instances share the listener in this mode, so readiness needs a notify or script check, such as `checks: [{notify: true}]`",
        );
    }
}
