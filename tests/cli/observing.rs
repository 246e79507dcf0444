//! `logs`, `events`, `wait`, `health`, `instances` and `check`.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::{Duration, Instant};

use insta::assert_snapshot;
use serde_json::json;

use super::console::*;
use crate::support::*;

fn two_speakers() -> Supervisor {
    let supervisor = start(
        "{jobs: [{name: 'first', shell: 'echo one; echo two'},
                 {name: 'second', shell: 'until test -e go; do sleep 0.02; done; echo three >&2; exec sleep 600'}]}",
    );
    supervisor.await_log("two");
    supervisor
}

fn messages(supervisor: &Supervisor, arguments: &[&str]) -> Vec<String> {
    let lines = json_lines(&supervisor.cli(&[&["logs", "--json"], arguments].concat()).ok());
    lines.iter().map(|line| line["msg"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn logs_are_chosen_by_job_and_by_number() {
    let mut supervisor = two_speakers();
    supervisor.write("go", "");
    supervisor.await_log("three");
    assert_snapshot!("logs", masked(&supervisor.cli(&["logs"]).ok()));
    assert_eq!(messages(&supervisor, &["-n", "2"]), ["two", "three"]);
    assert_eq!(messages(&supervisor, &["-n", "1", "first"]), ["two"]);
    assert_eq!(messages(&supervisor, &["second", "first", "second"]), ["one", "two", "three"]);
    assert!(messages(&supervisor, &["-n", "0"]).is_empty());
    supervisor.stop();
}

#[test]
fn a_follower_gets_each_line_once_and_ends_with_the_supervisor() {
    let mut supervisor = two_speakers();
    let mut follower = in_background(&supervisor, &["logs", "-f", "-n", "1"]);
    follower.await_log("two");
    supervisor.write("go", "");
    follower.await_log("three");
    supervisor.stop();
    assert_eq!(follower.wait(), 0);
    assert_eq!(masked(&follower.log()), "[time] first [pid] two\n[time] second [pid] three\n");
}

#[test]
fn a_follower_that_never_reads_holds_up_no_job_and_the_tail_stays_bounded() {
    let mut supervisor =
        start("{jobs: [{name: 'loud', shell: 'until test -e go; do sleep 0.02; done; seq 300000; exec sleep 600'}]}");
    supervisor.await_ready();
    let mut stalled = UnixStream::connect(supervisor.path("control.sock")).unwrap();
    stalled.write_all(b"GET /v3/logs?follow=true HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    supervisor.write("go", "");
    eventually("the last line has come", || messages(&supervisor, &["-n", "1"]) == ["300000"]);
    assert!((1000..100_000).contains(&messages(&supervisor, &[]).len()));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_reader_that_has_gone_is_no_error() {
    let mut supervisor = two_speakers();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut logs = supervisor.command(under_test());
    let ran = Ran::of(logs.args(["logs", "--socket", "control.sock"]).stdout(Stdio::from(writer)));
    assert_eq!((ran.code, &*ran.stderr), (0, ""));
    supervisor.stop();
}

#[test]
fn events_come_in_order_with_their_details() {
    let mut supervisor = start("{jobs: [{name: 'task', shell: 'exit 3', when: {source: 'SIGHUP'}}]}");
    supervisor.await_ready();
    let mut follower = in_background(&supervisor, &["events", "-f", "--json"]);
    follower.await_log("startup");
    supervisor.signal(Signal::SIGHUP);
    follower.await_log("exitFailed");
    assert_snapshot!("events", masked(&supervisor.cli(&["events"]).ok()));
    assert_eq!(follower.log(), supervisor.cli(&["events", "--json"]).ok());
    supervisor.stop();
    assert_eq!(follower.wait(), 0);
}

#[test]
fn wait_returns_at_once_for_a_state_that_holds() {
    let mut supervisor = start(
        "{jobs: [{name: 'setup', exec: 'true'}, {name: 'web', exec: 'sleep 600', checks: [{script: 'true', interval: '1h'}]}]}",
    );
    supervisor.await_job("web", "health", "healthy");
    supervisor.await_job("setup", "state", "finished");
    for [job, event] in
        [["web", "started"], ["web", "healthy"], ["setup", "exitSuccess"], ["setup", "stopped"], ["global", "startup"]]
    {
        assert_eq!(supervisor.cli(&["wait", job, event, "--timeout", "20s"]).ok(), "");
    }
    assert_eq!(supervisor.cli(&["wait", "setup", "exitSuccess", "--json"]).json()["detail"], "exit code 0");
    supervisor.stop();
}

#[test]
fn wait_does_not_take_a_past_state_for_the_present() {
    let mut supervisor = start("{jobs: [{name: 'web', exec: 'sleep 600', checks: [{id: 'up', ttl: '1h'}]}]}");
    supervisor.await_pid("web");
    supervisor.cli(&["check", "pass", "up"]).ok();
    supervisor.await_job("web", "health", "healthy");
    supervisor.cli(&["check", "fail", "up"]).ok();
    supervisor.await_job("web", "health", "unhealthy");

    let mut patient = in_background(&supervisor, &["wait", "web", "healthy"]);
    let since = Instant::now();
    supervisor.cli(&["wait", "web", "healthy", "--timeout", "300ms"]).fails(1, &["timed out", "300ms"]);
    assert!(since.elapsed() >= Duration::from_millis(300) && patient.is_running());
    supervisor.cli(&["check", "pass", "up"]).ok();
    assert_eq!(patient.wait(), 0);

    supervisor.cli(&["stop", "web"]).ok();
    for event in ["started", "healthy"] {
        supervisor.cli(&["wait", "web", event, "--timeout", "100ms"]).fails(1, &["timed out"]);
    }
    supervisor.stop();
}

#[test]
fn wait_fails_for_an_event_that_cannot_come() {
    let mut supervisor = start("{jobs: [{name: 'setup', exec: 'false'}, {name: 'web', exec: 'sleep 600'}]}");
    supervisor.await_ready();
    supervisor.cli(&["wait", "setup", "exitSuccess", "--timeout", "20s"]).fails(1, &["will not come"]);
    supervisor.cli(&["wait", "web", "helthy"]).fails(1, &["never emits `helthy`", "healthy"]);
    supervisor.stop();
}

#[test]
fn health_succeeds_only_while_every_check_passes() {
    let mut supervisor = start(
        "{checks: [{id: 'disk', ttl: '1h'}], jobs: [{name: 'web', exec: 'sleep 600', checks: [{id: 'up', ttl: '1h'}]}]}",
    );
    supervisor.await_pid("web");
    let becomes = |code, text: &str| {
        eventually(
            text,
            || matches!(supervisor.cli(&["health"]), ran if ran.code == code && ran.stdout.contains(text)),
        );
    };
    supervisor.cli(&["check", "pass", "up"]).ok();
    supervisor.cli(&["check", "warn", "disk", "nearly full"]).ok();
    becomes(1, "unhealthy\n  check disk is warning: nearly full\n");
    supervisor.cli(&["check", "pass", "disk"]).ok();
    becomes(0, "healthy\n");
    assert_eq!(supervisor.cli(&["health", "--json"]).json()["problems"], json!([]));

    supervisor.cli(&["check", "fail", "up", "stuck"]).ok();
    becomes(1, "web: check up is critical: stuck");
    assert_eq!(supervisor.request("GET", "/v3/health", "").0, 503);
    supervisor.cli(&["check", "pass", "up"]).ok();
    becomes(0, "healthy\n");
    supervisor.cli(&["stop", "web"]).ok();
    becomes(1, "web: stopped");
    supervisor.cli(&["check", "pass", "nothing"]).fails(1, &["nothing"]);
    supervisor.stop();
    supervisor.cli(&["health"]).fails(1, &["no supervisor answers"]);
}

#[test]
fn instances_prints_the_passing_addresses_of_a_watch() {
    let mut supervisor = start(
        "{watches: [{name: 'database', interval: '20ms'}],
          jobs: [{name: 'database', exec: 'sleep 600', port: 5432, interfaces: ['static:127.0.0.7'], checks: [{id: 'up', ttl: '1h'}]}]}",
    );
    supervisor.await_pid("database");
    supervisor.cli(&["check", "pass", "up"]).ok();
    eventually("it is listed", || supervisor.cli(&["instances", "database"]).stdout == "127.0.0.7:5432\n");
    assert_eq!(supervisor.cli(&["instances", "database", "--json"]).json()["instances"][0]["port"], 5432);
    supervisor.cli(&["check", "fail", "up"]).ok();
    eventually("it is not listed", || supervisor.cli(&["instances", "database"]).ok().is_empty());
    supervisor.cli(&["instances", "databse"]).fails(1, &["did you mean `database`?"]);
    supervisor.stop();
}

#[test]
fn instances_fails_rather_than_print_an_empty_list_for_a_silent_catalog() {
    let mut supervisor = start(&format!(
        "{{consul: '127.0.0.1:{}', watches: [{{name: 'database', interval: 1}}], jobs: [{{name: 'web', exec: 'sleep 600'}}]}}",
        free_port()
    ));
    supervisor.await_pid("web");
    assert_eq!(supervisor.cli(&["instances", "database"]).fails(1, &["has not answered"]).stdout, "");
    supervisor.stop();
}
