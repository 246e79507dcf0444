//! Draws configurations from every key that the rules read, and loads them as the supervisor would.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use serde_json::{Value, json};

use super::pick;
use crate::config::blocks::check::CheckSpec;
use crate::config::tests::{load, load_with_command};
use crate::config::{APP, Config, Plugins, schema};

/// The keys of a job that are not drawn, each group with the reason why it is no concern of the rules.
const NOT_DRAWN: [(&str, &str); 9] = [
    ("shell runParts", "the rules ask only whether there is a command, which `exec` covers"),
    ("logging tty sensor", "they say where the output goes"),
    (
        "stdinOpen envDefaults userEnv envFile envFromFile dirs userIfRoot user keepGroups workdir umask rlimits nice \
         oomScoreAdj profile",
        "they shape the process as it starts; `env` stands for them as a change that a reload must find",
    ),
    ("forwardSignals", "the supervisor's actor forwards a signal, and the rules see at most an exit"),
    ("interfaces", "the job's actor chooses the address, and gives it to the rules"),
    ("when.timezone", "the job's actor follows the wall clock, and the rules are told only that a run is due"),
    ("deploy.proxyProtocol deploy.trustedProxies deploy.clientTimeout", "only the proxy reads them"),
    (
        "checks.id checks.name checks.notes checks.service_id checks.status checks.token \
         checks.deregister_critical_service_after checks.timeout checks.args checks.script checks.shell checks.http \
         checks.method checks.header checks.body checks.tls_skip_verify checks.tls_server_name \
         checks.disable_redirects checks.tcp checks.tcp_use_tls checks.udp checks.h2ping checks.h2ping_use_tls \
         checks.docker_container_id checks.grpc checks.grpc_use_tls checks.alias_service checks.alias_node \
         checks.notify checks.success_before_passing checks.failures_before_warning checks.failures_before_critical \
         checks.output_max_size checks.eager checks.type checks.command checks.path checks.protocol checks.port \
         checks.grpc_service",
        "a check's actor turns these into verdicts, and the simulation deals verdicts directly",
    ),
    (
        "health.shell health.http health.method health.header health.body health.tcp health.grpc health.grpc_use_tls \
         health.tls_skip_verify health.tls_server_name health.disable_redirects health.eager health.timeout \
         health.logging",
        "as for `checks`",
    ),
];

/// The job at this position always ends, so that later ones can name it in `deploy.before`.
const TASK: usize = 1;
const JOBS: usize = 7;

/// Three versions of one file, and the checks that may be added while it runs.
pub(super) struct RandomFiles {
    pub versions: [Arc<Config>; 3],
    pub outside_checks: Vec<Arc<CheckSpec>>,
}

/// Sets the key, once in `odds` times, to one of the values in the JSON list.
fn maybe(rng: &mut Rng, object: &mut Value, odds: u8, key: &str, values: Value) {
    if rng.u8(..odds) == 0 {
        object[key] = pick(rng, values.as_array().unwrap());
    }
}

fn random_trigger(rng: &mut Rng, index: usize) -> Option<Value> {
    let events = "started healthy unhealthy exitSuccess exitFailed error stopping stopped failed timerExpired deployed";
    Some(match rng.u8(..12) {
        0 => json!({"interval": "700ms", "immediate": rng.bool()}),
        1 => pick(rng, &[json!({"source": "SIGHUP"}), json!({"cron": "* * * * *"})]),
        2 => json!({"once": pick(rng, &["shutdown", "quit", "enterMaintenance", "exitMaintenance"])}),
        3..7 if index > 0 => json!({
            "source": format!("j{}", rng.usize(..index)),
            pick(rng, &["once", "once", "each"]): pick(rng, &Vec::from_iter(events.split(' '))),
            "timeout": pick(rng, &[0, 0, 2]),
        }),
        _ => return None,
    })
}

fn random_deploy(rng: &mut Rng, index: usize) -> Value {
    let mut deploy = pick(
        rng,
        &[
            json!({"listen": 80, "retries": 1}),
            json!({"listen": 80, "mode": "http", "retries": 0}),
            json!({"retries": 2}),
        ],
    );
    (deploy["bootTimeout"], deploy["drain"]) = (2.into(), 1.into());
    maybe(rng, &mut deploy, 2, "proving", json!([1]));
    maybe(rng, &mut deploy, 2, "surge", json!([0, 1, 2]));
    if index > TASK {
        maybe(rng, &mut deploy, 2, "before", json!([[format!("j{TASK}")]]));
    }
    if deploy.get("surge").is_none() {
        maybe(rng, &mut deploy, 8, "port", json!([3000]));
    }
    deploy
}

/// A job refers only to jobs at lower positions, so no file has a cycle.
fn random_job(rng: &mut Rng, index: usize) -> Value {
    let mut job = json!({"name": format!("j{index}"), "exec": "x", "dependsOn": {}});
    let trigger = random_trigger(rng, index);
    let repeats = trigger.as_ref().is_some_and(|when| when.get("once").is_none());
    if let Some(trigger) = trigger {
        job["when"] = trigger;
    }
    for _ in 0..index.min(2) {
        let source = format!("j{}", rng.usize(..index));
        maybe(
            rng,
            &mut job["dependsOn"],
            4,
            &source,
            json!(["started", "started", "attempted", "healthy", "exitSuccess"]),
        );
    }
    match rng.u8(..6) {
        0 if !repeats && index != TASK => job["restarts"] = "unlimited".into(),
        1 | 2 => job["restarts"] = rng.u8(..4).into(),
        3 => {
            job["restart"] = json!({"attempts": 2, "interval": 5, "delay": "100ms", "maxDelay": 1});
            maybe(rng, &mut job["restart"], 4, "attempts", json!([0, "unlimited"]));
            maybe(rng, &mut job["restart"], 2, "mode", json!(["delay"]));
            maybe(rng, &mut job["restart"], 2, "on", json!(["exit", "failure"]));
        }
        _ => {}
    }
    if !repeats && index != TASK && rng.bool() {
        job["deploy"] = random_deploy(rng, index);
    } else if index != TASK && rng.u8(..12) == 0 {
        job.as_object_mut().unwrap().remove("exec");
    }
    if job["deploy"].get("port").is_none() {
        maybe(rng, &mut job, 2, "replicas", json!([2, 3]));
    }

    let check_restart = json!({"limit": 2, "grace": "200ms", "ignore_warnings": rng.bool()});
    let checks = json!([
        [{"ttl": 9}],
        [{"ttl": 9, "check_restart": check_restart}],
        [{"ttl": 9}, {"memory": "1GB", "interval": 1, "check_restart": check_restart}],
    ]);
    maybe(rng, &mut job, 2, "checks", checks);
    maybe(
        rng,
        &mut job,
        6,
        "health",
        json!([{"exec": "x", "interval": 1, "ttl": 3}, {"exec": "x", "interval": 1, "check_restart": check_restart}]),
    );
    if job.get("checks").or(job.get("health")).is_some() && rng.bool() {
        job["port"] = 80.into();
        maybe(rng, &mut job, 2, "initial_status", json!(["passing"]));
        maybe(rng, &mut job, 4, "tags", json!([["blue"]]));
        maybe(rng, &mut job, 4, "consul", json!([{"deregisterCriticalServiceAfter": "1m"}]));
    }
    let keys = [
        (4, "timeout", json!([1])),
        (3, "stopTimeout", json!([1])),
        (5, "essential", json!([true, "onFailure"])),
        (3, "killTimeout", json!([3, 0])),
        (6, "stopSignal", json!(["QUIT"])),
        (6, "shutdownDelay", json!(["500ms"])),
        (8, "stopGroup", json!([false])),
        (5, "minUptime", json!(["300ms", 2])),
        (6, "startRetries", json!([0, 1])),
        (2, "priority", json!([1, 2, 3, [2, 1]])),
        (8, "autostart", json!([false])),
        (12, "enabled", json!([false])),
        (8, "successCodes", json!([[9], [3, 143]])),
        (16, "onlySuccessCodes", json!([true])),
    ];
    for (odds, key, values) in keys {
        maybe(rng, &mut job, odds, key, values);
    }
    let (key, value) = pick(rng, &[("killGroup", false), ("stopDescendants", true)]);
    maybe(rng, &mut job, 4, key, json!([value]));
    job
}

/// Takes out what the loader refuses between jobs: health of a job with no check, and a priority below that of a direct
/// dependency.
fn reconcile(jobs: &mut [Value]) {
    for index in 0..jobs.len() {
        let (earlier, [job, ..]) = jobs.split_at_mut(index) else { unreachable!() };
        let rank = |job: &Value| {
            serde_json::from_value(job["priority"].clone()).unwrap_or(Vec::from_iter(job["priority"].as_i64()))
        };
        for source in earlier.iter() {
            let Some(state) = job["dependsOn"].get_mut(source["name"].as_str().unwrap()) else { continue };
            if *state == "healthy" && ["checks", "health", "deploy"].iter().all(|key| source.get(key).is_none()) {
                *state = "started".into();
            }
            if rank(source) > rank(job) {
                job.as_object_mut().unwrap().remove("priority");
            }
        }
    }
}

/// In each version, jobs are changed, written anew, added or left out.
fn random_version(rng: &mut Rng, jobs: &[Value], version: usize) -> Vec<Value> {
    let count = rng.usize(TASK + 1..=jobs.len());
    let vary = |(index, job): (usize, &Value)| {
        let mut job = job.clone();
        match rng.u8(..10) {
            0 => job = random_job(rng, index),
            1 => job[pick(rng, &["autostart", "enabled"])] = rng.bool().into(),
            2..5 => job["env"] = json!({"VERSION": version}),
            _ => {}
        }
        job
    };
    let mut jobs: Vec<Value> = jobs.iter().enumerate().take(count).map(vary).collect();
    reconcile(&mut jobs);
    jobs
}

/// Returns the jobs of each version too, as they were written.
fn draw(rng: &mut Rng) -> (RandomFiles, Vec<Vec<Value>>, String) {
    let stop_timeout = pick(rng, &[-1, 2, 5, 5]);
    let jobs: Vec<Value> = (0..JOBS).map(|index| random_job(rng, index)).collect();
    let (has_app, command) = pick(rng, &[(true, &["x"][..]), (true, &[]), (false, &[]), (false, &[]), (false, &[])]);
    let app = json!({"name": APP, "exclusive": rng.bool(), "dependsOn": {format!("j{TASK}"): "attempted"}});
    let (mut versions, mut written, mut texts) = (Vec::new(), Vec::new(), Vec::new());
    for attempt in 0..20 {
        let mut jobs = random_version(rng, &jobs, attempt);
        jobs.extend(has_app.then(|| app.clone()));
        let lines: Vec<String> = jobs.iter().map(Value::to_string).collect();
        let text = format!("{{stopTimeout: {stop_timeout}, jobs: [\n{}]}}", lines.join(",\n"));
        // What a job inherits from one that is left out can still make a file invalid.
        let Some(config) = load_with_command(&text, command).ok().filter(|config| !config.jobs.is_empty()) else {
            continue;
        };
        versions.push(Arc::new(config));
        written.push(jobs);
        texts.push(text);
        if let Ok(versions) = versions.clone().try_into() {
            let checks = "{checks: [{name: 'a', ttl: 9}, {name: 'b', ttl: 9}]}";
            let files = RandomFiles { versions, outside_checks: load(checks).checks };
            return (files, written, format!("{}\nwith the command {command:?}", texts.join("\nor\n")));
        }
    }
    draw(rng)
}

pub(super) fn random_files(rng: &mut Rng) -> (RandomFiles, String) {
    let (files, _, text) = draw(rng);
    (files, text)
}

#[test]
fn every_key_of_a_job_is_drawn_or_is_no_concern_of_the_rules() {
    // Each block by its path in a job, with its name in the schema and the prefix of its keys.
    let blocks = [
        ("", "Job", ""),
        ("/when", "When", "when."),
        ("/restart", "Restart", "restart."),
        ("/deploy", "Deploy", "deploy."),
        ("/health", "Health", "health."),
        ("/checks/0", "Check", "checks."),
        ("/checks/1", "Check", "checks."),
        ("/checks/0/check_restart", "CheckRestart", "check_restart."),
    ];
    let keys_of = |object: Option<&Value>, prefix: &str| -> Vec<String> {
        object.and_then(Value::as_object).into_iter().flatten().map(|(key, _)| format!("{prefix}{key}")).collect()
    };
    let (schema, rng) = (schema::generate(&Plugins::default()), &mut Rng::with_seed(0));
    let jobs: Vec<Value> = (0..100).flat_map(|_| draw(rng).1).flatten().collect();
    let (mut known, mut drawn) = (BTreeSet::new(), BTreeSet::new());
    for (path, name, prefix) in blocks {
        known.extend(keys_of(Some(&schema["definitions"][name]["properties"]), prefix));
        drawn.extend(jobs.iter().flat_map(|job| keys_of(job.pointer(path), prefix)));
    }
    let listed = BTreeSet::from_iter(NOT_DRAWN.iter().flat_map(|(keys, _)| keys.split_whitespace().map(str::to_owned)));
    let missing = Vec::from_iter(known.difference(&drawn).filter(|key| !listed.contains(*key)));
    assert!(missing.is_empty(), "draw these keys, or list them in `NOT_DRAWN`: {missing:?}");
    let stale = Vec::from_iter(listed.iter().filter(|key| drawn.contains(*key) || !known.contains(*key)));
    assert!(stale.is_empty(), "`NOT_DRAWN` has keys that are drawn or do not exist: {stale:?}");
}
