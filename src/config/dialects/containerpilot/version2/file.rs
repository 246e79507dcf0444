//! Lowers a ContainerPilot 2 file to the values of a version 3 file.

use std::collections::HashSet;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};

use crate::config::APP;
use crate::config::blocks::consul::RawConsul;
use crate::config::blocks::interfaces::Interface;
use crate::config::blocks::logging::RawLogging;
use crate::config::blocks::restart::Limit;
use crate::config::blocks::telemetry::{MetricKind, join_name};
use crate::config::blocks::values::{Argv, RawCommand, Span, TextOr, check_service_name};
use crate::config::document::Place;

pub(super) const PRE_START: &str = "preStart";
pub(super) const PRE_STOP: &str = "preStop";
pub(super) const POST_STOP: &str = "postStop";
/// Version 2 waits for its stop hooks without limit, and its `stopTimeout` applies only to the application. Giving each
/// hook this `timeout` keeps the hook's time from counting against `stopTimeout`.
const STOP_HOOK_TIMEOUT: &str = "1h";

// Fields with a leading underscore are decoded to be validated, and are carried over as written.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct File {
    _consul: Option<TextOr<RawConsul>>,
    etcd: Option<IgnoredAny>,
    _logging: RawLogging,
    _stop_timeout: i64,
    on_start: Option<RawCommand>,
    pre_start: Option<RawCommand>,
    pre_stop: Option<RawCommand>,
    post_stop: Option<RawCommand>,
    services: Vec<Version2Service>,
    backends: Vec<Version2Backend>,
    tasks: Vec<Version2Task>,
    coprocesses: Vec<Coprocess>,
    telemetry: Option<Version2Telemetry>,
}

#[derive(Deserialize)]
struct Version2Service {
    name: String,
    port: u16,
    health: Option<RawCommand>,
    poll: Span,
    ttl: Span,
    #[serde(default, rename = "timeout")]
    _timeout: Span,
    #[serde(default, rename = "tags")]
    _tags: Vec<String>,
    #[serde(default, rename = "interfaces")]
    _interfaces: Vec<Interface>,
    #[serde(rename = "consul")]
    _consul: Option<ServiceExtras>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ServiceExtras {
    _enable_tag_override: bool,
    _deregister_critical_service_after: Span,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Version2Backend {
    name: String,
    poll: Span,
    on_change: RawCommand,
    _tag: Option<String>,
    #[serde(default)]
    _timeout: Span,
}

#[derive(Deserialize)]
struct Version2Task {
    name: Option<String>,
    command: RawCommand,
    frequency: Span,
    #[serde(default)]
    timeout: Span,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Coprocess {
    name: Option<String>,
    command: RawCommand,
    _restarts: Option<Limit>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Version2Telemetry {
    _port: u16,
    _interfaces: Vec<Interface>,
    _tags: Vec<String>,
    sensors: Vec<Sensor>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Sensor {
    #[serde(default)]
    namespace: String,
    #[serde(default)]
    subsystem: String,
    name: String,
    _help: Option<String>,
    #[serde(rename = "type")]
    _kind: MetricKind,
    check: RawCommand,
    poll: Span,
    #[serde(default)]
    _timeout: Span,
}

/// Returns `fixed` plus the values that `place` has for `keys`, each an `(old key, new key)`. Nulls are dropped.
fn carry(place: Place<'_>, keys: &[(&'static str, &str)], fixed: Value) -> Value {
    let mut object = if let Value::Object(object) = fixed { object } else { Map::new() };
    for (old, new) in keys.iter().filter(|(old, _)| place.key(old).exists()) {
        object.insert((*new).to_owned(), place.key(old).to_json());
    }
    object.retain(|_, value| !value.is_null());
    object.into()
}

/// The jobs so far, and what the next one must wait for.
struct Lowering {
    jobs: Vec<Value>,
    taken: HashSet<String>,
    depends_on: Map<String, Value>,
}

impl Lowering {
    /// Returns an unused job name. Names can clash, since version 2 has a namespace for each kind of entry (services,
    /// tasks and so on) and version 3 has one for all jobs.
    fn unique(&mut self, wanted: &str, kind: &str) -> String {
        let numbered = (2..).map(|n| format!("{wanted}-{kind}-{n}"));
        let mut candidates = [wanted.to_owned(), format!("{wanted}-{kind}")].into_iter().chain(numbered);
        candidates.find(|name| self.taken.insert(name.clone())).unwrap_or_default()
    }

    fn push(&mut self, mut job: Value) {
        if !self.depends_on.is_empty() {
            job["dependsOn"] = self.depends_on.clone().into();
        }
        self.jobs.push(job);
    }

    fn hook(name: &str, command: Place<'_>, rest: Value) -> Value {
        let mut job = json!({"name": name, "exec": command.to_json(), "logging": {"raw": true}});
        for (key, value) in rest.as_object().into_iter().flatten() {
            job[key] = value.clone();
        }
        job
    }

    fn coprocesses(&mut self, coprocesses: Vec<Coprocess>, list: Place<'_>) {
        let mut names = Vec::new();
        for (coprocess, place) in coprocesses.into_iter().zip(list.items()) {
            let line = check_command(coprocess.command, place.key("command"));
            let name = self.unique(&coprocess.name.filter(|name| !name.is_empty()).unwrap_or(line), "coprocess");
            self.push(carry(place, &[("command", "exec"), ("restarts", "restarts")], json!({"name": name})));
            names.push(name);
        }
        self.depends_on.extend(names.into_iter().map(|name| (name, "attempted".into())));
    }

    fn service(&mut self, service: Version2Service, place: Place<'_>) {
        // Version 2 only warned of a name that does not suit DNS.
        let unsuitable = check_service_name(&service.name).err();
        match &unsuitable {
            Some(why) if service.name.is_empty() => place.key("name").error(why),
            Some(_) => place.key("name").warn_of_value(|| "DNS cannot find a service of this name".to_owned()),
            None => {}
        }
        if service.port == 0 {
            place.key("port").error("a service needs a port");
        }
        service.poll.required(place.key("poll"), "a service needs `poll`");
        service.ttl.required(place.key("ttl"), "a service needs `ttl`");
        service.health.map(|command| check_command(command, place.key("health")));
        let name = self.unique(&service.name, "service");
        let health = carry(
            place,
            &[("health", "exec"), ("poll", "interval"), ("ttl", "ttl"), ("timeout", "timeout")],
            json!({}),
        );
        let same = ["port", "tags", "interfaces", "consul"].map(|key| (key, key));
        let mut job = carry(place, &same, json!({"name": name, "health": health}));
        if name != service.name || unsuitable.is_some() {
            job["consul"]["name"] = service.name.into();
        }
        self.push(job);
    }

    /// Adds the job that runs `onChange`, and returns the watch.
    fn backend(&mut self, backend: Version2Backend, place: Place<'_>) -> Value {
        if backend.name.is_empty() {
            place.key("name").error("a backend needs a name");
        }
        backend.poll.required(place.key("poll"), "a backend needs `poll`");
        check_command(backend.on_change, place.key("onChange"));
        let name = self.unique(&format!("onChange-{}", backend.name), "backend");
        let when = json!({"source": format!("watch.{}", backend.name), "each": "changed"});
        self.push(carry(place, &[("onChange", "exec"), ("timeout", "timeout")], json!({"name": name, "when": when})));
        carry(place, &[("name", "name"), ("poll", "interval"), ("tag", "tag")], json!({}))
    }

    fn task(&mut self, task: Version2Task, place: Place<'_>) {
        task.frequency.required(place.key("frequency"), "a task needs `frequency`");
        task.timeout.period(place.key("timeout"));
        let line = check_command(task.command, place.key("command"));
        let name = self.unique(&task.name.filter(|name| !name.is_empty()).unwrap_or(line), "task");
        let when = json!({"interval": place.key("frequency").to_json(), "immediate": false});
        self.push(carry(place, &[("command", "exec"), ("timeout", "timeout")], json!({"name": name, "when": when})));
    }

    /// Adds the job that reads the sensor, and gives the metric.
    fn sensor(&mut self, sensor: Sensor, place: Place<'_>) -> Value {
        sensor.poll.required(place.key("poll"), "a sensor needs `poll`");
        check_command(sensor.check, place.key("check"));
        let metric = join_name([&sensor.namespace, &sensor.subsystem, &sensor.name]);
        let name = self.unique(&format!("sensor-{metric}"), "sensor");
        let when = json!({"interval": place.key("poll").to_json(), "immediate": false});
        self.push(carry(
            place,
            &[("check", "exec"), ("timeout", "timeout")],
            json!({"name": name, "when": when, "sensor": metric}),
        ));
        carry(place, &["namespace", "subsystem", "name", "help", "type"].map(|key| (key, key)), json!({}))
    }
}

/// Validates a command, and gives it as one line.
fn check_command(command: RawCommand, place: Place<'_>) -> String {
    let argv = Argv::from_exec(command, place);
    argv.iter().flat_map(Argv::words).map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

/// `may_pre_start` is false once the application has started without a `preStart`.
pub(super) fn lower(root: Place<'_>, may_pre_start: bool) -> Option<Value> {
    let file: File = root.decode()?;
    if file.etcd.is_some() {
        root.key("etcd").error(
            "`etcd` is not supported; use `consul`, leave both out for the embedded catalog, or build \
             with an etcd catalog as examples/etcd_catalog.rs does",
        );
    }
    let taken = [APP, PRE_START, PRE_STOP, POST_STOP].map(str::to_owned).into();
    let mut lowering = Lowering { jobs: Vec::new(), taken, depends_on: Map::new() };
    let hook = |command: Option<RawCommand>, key| {
        command.map(|command| check_command(command, root.key(key))).map(|_| root.key(key))
    };

    let pre_start = hook(file.pre_start, PRE_START).or(hook(file.on_start, "onStart"));
    if let (Some(place), false) = (pre_start, may_pre_start) {
        place.warn(|| "the application has started, so this waits for the supervisor's next start".to_owned());
    } else if let Some(command) = pre_start {
        lowering.jobs.push(Lowering::hook(PRE_START, command, json!({"essential": "onFailure"})));
        lowering.depends_on.insert(PRE_START.to_owned(), "exitSuccess".into());
    }
    lowering.coprocesses(file.coprocesses, root.key("coprocesses"));
    lowering.push(carry(
        root,
        &[],
        json!({"name": APP, "stopTimeout": file.pre_stop.as_ref().map(|_| STOP_HOOK_TIMEOUT)}),
    ));
    if let Some(command) = hook(file.pre_stop, PRE_STOP) {
        lowering.jobs.push(Lowering::hook(
            PRE_STOP,
            command,
            json!({"when": {"source": APP, "each": "stopping"}, "timeout": STOP_HOOK_TIMEOUT}),
        ));
    }
    if let Some(command) = hook(file.post_stop, POST_STOP) {
        lowering.jobs.push(Lowering::hook(
            POST_STOP,
            command,
            json!({"when": {"source": APP, "each": "stopped"}, "timeout": STOP_HOOK_TIMEOUT, "essential": "onFailure"}),
        ));
    }

    // Stopping goes in reverse, so services leave the catalog before `preStop` runs.
    lowering.depends_on = Map::from_iter([(APP.to_owned(), "started".into())]);
    for (service, place) in file.services.into_iter().zip(root.key("services").items()) {
        lowering.service(service, place);
    }
    let backends = file.backends.into_iter().zip(root.key("backends").items());
    let watches: Vec<Value> = backends.map(|(backend, place)| lowering.backend(backend, place)).collect();
    for (task, place) in file.tasks.into_iter().zip(root.key("tasks").items()) {
        lowering.task(task, place);
    }
    let telemetry = file.telemetry.map(|telemetry| {
        let place = root.key("telemetry");
        let sensors = telemetry.sensors.into_iter().zip(place.key("sensors").items());
        let metrics: Vec<Value> = sensors.map(|(sensor, place)| lowering.sensor(sensor, place)).collect();
        carry(place, &["port", "interfaces", "tags"].map(|key| (key, key)), json!({"metrics": metrics}))
    });

    let mut lowered = carry(root, &["consul", "logging", "stopTimeout"].map(|key| (key, key)), json!({}));
    lowered["jobs"] = lowering.jobs.into();
    if !watches.is_empty() {
        lowered["watches"] = watches.into();
    }
    if let Some(telemetry) = telemetry {
        lowered["telemetry"] = telemetry;
    }
    Some(lowered)
}
