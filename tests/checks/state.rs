//! The state folder: what outlasts the supervisor, and what happens when it is damaged.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::observe::{app_with, beside_app};
use crate::support::{Ran, Sandbox, Supervisor, exchange, start};

fn files(sandbox: &Sandbox, folder: &str) -> Vec<PathBuf> {
    fs::read_dir(sandbox.path(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn register(supervisor: &Supervisor, id: &str) {
    supervisor.put_ok("register", &json!({"Name": id, "TTL": "10m"}).to_string());
}

/// Kills the supervisor, and starts another on the same folder.
fn crash(mut supervisor: Supervisor, config: &str) -> Supervisor {
    supervisor.kill();
    supervisor.start(config).running()
}

#[test]
fn the_folder_is_made_when_first_needed_and_is_private() {
    let mut supervisor = start(&beside_app("{id: 'polled', args: ['true'], interval: '10m'}, {id: 'c', ttl: '10m'}"));
    supervisor.await_check("polled", "passing", "");
    assert!(!supervisor.exists("state"));
    register(&supervisor, "../../escape");
    let mode = |path: &PathBuf| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let [stored] = &files(&supervisor, "state/checks")[..] else { panic!("not one file") };
    assert_eq!([&supervisor.path("state"), &supervisor.path("state/checks"), stored].map(mode), [0o700, 0o700, 0o600]);
    assert_eq!(serde_json::from_slice::<Value>(&fs::read(stored).unwrap()).unwrap()["version"], 1);
    supervisor.stop();
}

#[test]
fn registrations_deregistrations_and_reports_survive_a_crash() {
    let config = app_with("exec: 'sleep 600', checks: [{id: 'own', ttl: '10m'}]");
    let supervisor = start(&config).running();
    ["kept", "dropped"].into_iter().for_each(|id| register(&supervisor, id));
    for route in ["warn/kept?note=before", "pass/own", "pass/dropped", "deregister/dropped"] {
        supervisor.put_ok(route, "");
    }
    let mut supervisor = crash(supervisor, &config);
    supervisor.await_check("kept", "warning", "before");
    supervisor.await_job("app", "health", "healthy");
    assert_eq!(supervisor.checks()["dropped"], Value::Null);
    register(&supervisor, "dropped");
    assert_eq!(supervisor.checks()["dropped"]["Status"], "critical");
    supervisor.stop();
}

#[test]
fn registrations_and_reports_survive_both_kinds_of_reload() {
    let mut supervisor = start(&beside_app("")).running();
    supervisor.put_ok("register", r#"{"Name": "c", "ServiceID": "app", "TTL": "10m"}"#);
    register(&supervisor, "free");
    supervisor.put_ok("pass/free?note=before", "");
    let first = supervisor.await_pid("app");
    supervisor.cli(&["reload"]).ok();
    supervisor.cli(&["-reload"]).ok();
    supervisor.await_new_pid("app", first);
    supervisor.await_check("free", "passing", "before");
    supervisor.put_ok("fail/c", "");
    supervisor.await_job("app", "health", "unhealthy");
    supervisor.stop();
}

#[test]
fn a_restored_status_lasts_to_the_end_of_its_own_ttl() {
    let supervisor = start(&beside_app("{id: 'c', ttl: '6s'}")).running();
    let reported = Instant::now();
    supervisor.put_ok("pass/c", "");
    // With this TTL, a status that began anew at the restart would outlast the test.
    let longer = beside_app("{id: 'c', ttl: '10m'}");
    let supervisor = crash(supervisor, &longer);
    supervisor.await_check("c", "critical", "TTL expired");
    assert!(reported.elapsed() >= Duration::from_secs(6));

    let mut supervisor = crash(supervisor, &longer);
    assert_eq!(supervisor.checks()["c"]["Status"], "critical");
    supervisor.stop();
}

#[test]
fn whatever_was_answered_survives_sigkill_at_any_moment() {
    let config = beside_app("{id: 'counter', ttl: '10m'}");
    let mut supervisor = start(&config).running();
    supervisor.put_ok("pass/counter?note=0", "");
    let mut answered = 0;
    // A slow disk gets more rounds, and longer ones, until it has taken something.
    let mut round = 0;
    while round < 15 || answered == 0 {
        round += 1;
        assert!(round < 90, "nothing was ever answered");
        let socket = supervisor.path("control.sock");
        let put = move |route: &str, body: &str| {
            let answer = exchange(UnixStream::connect(&socket).ok()?, "PUT", &format!("/v1/agent/check/{route}"), body);
            answer.ok().map(|(status, why)| assert_eq!(status, 200, "{why}"))
        };
        let writer = std::thread::spawn(move || {
            let write = |n: &u32| {
                put("register", &json!({"Name": format!("c{n}"), "TTL": "10m"}).to_string())
                    .and_then(|()| put(&format!("pass/counter?note={n}"), ""))
                    .is_some()
            };
            (answered + 1..answered + 50).take_while(write).last().unwrap_or(answered)
        });
        std::thread::sleep(Duration::from_micros(fastrand::u64(..60_000 << (round / 16))));
        supervisor.kill();
        answered = writer.join().unwrap();

        supervisor = supervisor.start(&config).running();
        let counter: u32 = supervisor.await_check("counter", "passing", "").parse().unwrap();
        assert!((answered..=answered + 1).contains(&counter), "{counter} after {answered}");
        let checks = supervisor.checks();
        assert!((1..=answered).all(|n| checks[format!("c{n}")].is_object()), "{answered}: {checks}");
    }
    assert!(!supervisor.log().contains("stateDir"), "{answered}: {}", supervisor.log());
    supervisor.stop();
}

#[test]
fn a_damaged_file_is_set_aside_and_the_others_load() {
    let supervisor = start(&beside_app("")).running();
    register(&supervisor, "sound");
    let damaged: [&[u8]; 4] = [b"", b"{\"version\": 1, \"id\": \"cu", b"\xff\0\xfe", b"{\"version\": 1}"];
    for (n, content) in damaged.iter().enumerate() {
        supervisor.write(&format!("state/checks/{n}.json"), content);
    }
    supervisor.write("state/statuses/list.json", "[]");
    let mut supervisor = crash(supervisor, &beside_app(""));
    supervisor.await_check("sound", "critical", "");
    for (n, content) in damaged.iter().enumerate() {
        supervisor.await_log(&format!("checks/{n}.damaged"));
        assert_eq!(&fs::read(supervisor.path(&format!("state/checks/{n}.damaged"))).unwrap(), content);
    }
    supervisor.await_log("list.damaged");
    supervisor.stop();
}

#[test]
fn a_file_of_a_newer_format_is_left_as_it_is() {
    let sandbox = Sandbox::new();
    sandbox.write("state/checks/next.json", r#"{"version": 2}"#);
    let mut supervisor = sandbox.start(&beside_app("")).running();
    supervisor.await_log("from a newer release");
    assert_eq!(files(&sandbox, "state/checks"), [sandbox.path("state/checks/next.json")]);
    supervisor.stop();
}

#[test]
fn a_folder_that_cannot_be_written_is_one_warning_and_no_outage() {
    let sandbox = Sandbox::new();
    // A file in the way stops root too.
    sandbox.write("state", "");
    let mut supervisor = sandbox.start(&beside_app("")).running();
    register(&supervisor, "c");
    supervisor.put_ok("pass/c", "");
    supervisor.await_check("c", "passing", "");

    fs::remove_file(sandbox.path("state")).unwrap();
    supervisor.put_ok("warn/c", "");
    assert_eq!(files(&sandbox, "state/statuses").len(), 1);
    assert_eq!(supervisor.stop(), 0);
    assert_eq!(supervisor.log().matches("stateDir: cannot write").count(), 1);
}

/// The fixture stands for folders in the field. Never change it; add another for a new format.
#[test]
fn a_folder_in_format_1_opens() {
    let sandbox = Sandbox::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/checks/format-1");
    Ran::of(Command::new("cp").arg("-r").arg(fixture).arg(sandbox.path("state"))).ok();
    let mut supervisor = sandbox.start(&beside_app(""));
    supervisor.await_check("queue", "warning", "900 waiting");
    supervisor.await_job("app", "health", "unhealthy");
    assert_eq!(supervisor.checks()["queue"]["Notes"], "stored in format 1");
    supervisor.put_ok("deregister/queue", "");
    assert_eq!(files(&sandbox, "state/checks").len() + files(&sandbox, "state/statuses").len(), 0);
    supervisor.stop();
}
