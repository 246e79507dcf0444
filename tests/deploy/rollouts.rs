//! Rollouts that succeed, and what may happen during one.

use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::site::Site;
use crate::support::*;

#[test]
fn traffic_switches_only_when_the_whole_new_set_is_ready() {
    let site = Site::start("replicas: 2, deploy: {LISTEN}");
    site.write("hold-v2-1", "");
    let deploy = site.begin_held_deploy();
    site.remove("hold-v2");
    site.await_instances("health", &["healthy", "healthy", "healthy", "unknown"]);
    assert_eq!(site.instances("release"), ["current", "current", "new", "new"]);
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);

    site.remove("hold-v2-1");
    deploy.join().unwrap().ok();
    assert_eq!(site.serving(), ["v2 0", "v2 1"]);
    assert_eq!(site.notes("term v1"), 2);
    assert_eq!(site.cli(&["reload", "--json"]).json()["unchanged"], 1);
    site.stop();
}

#[test]
fn an_open_port_is_not_enough_while_a_check_fails() {
    let site = Site::start("deploy: {LISTEN}, checks: [{script: 'test ! -e sick-$RELEASE', interval: '50ms'}]");
    site.write("sick-v2", "");
    let deploy = site.begin_held_deploy();
    site.remove("hold-v2");
    site.await_instances("health", &["healthy", "unhealthy"]);
    let port = site.instances("port")[1].as_u64().unwrap() as u16;
    eventually("it listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    assert_eq!(site.serving(), ["v1 0"]);
    site.remove("sick-v2");
    deploy.join().unwrap().ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn an_old_instance_finishes_its_connection_and_stops_as_soon_as_that_ends() {
    let site = Site::start("deploy: {LISTEN, drain: '10m'}");
    let mut kept = site.connect();
    assert_eq!(kept.ask("who"), "v1 0");
    site.release("v2");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_instances("release", &["old", "current"]);
    assert_eq!(site.serving(), ["v2 0"]);
    assert_eq!(kept.ask("who"), "v1 0");
    assert_eq!(site.notes("term"), 0);

    drop(kept);
    deploy.join().unwrap().ok();
    assert_eq!(site.notes("term v1"), 1);
    site.stop();
}

#[test]
fn a_connection_that_outlasts_drain_and_kill_timeout_ends_with_its_instance() {
    let site = Site::start("killTimeout: '3s', deploy: {LISTEN, drain: '400ms'}");
    let (old, mut kept) = (site.await_pid("web"), site.connect());
    assert_eq!(kept.ask("who"), "v1 0");
    site.write("stubborn", "");
    let deploy = site.begin_held_deploy();
    let since = Instant::now();
    site.remove("hold-v2");
    site.await_note("term v1");
    assert!(since.elapsed() >= Duration::from_millis(400));
    assert_eq!(kept.hear(), "");
    assert!(since.elapsed() >= Duration::from_millis(3400));
    deploy.join().unwrap().ok();
    assert!(!is_alive(old));
    site.remove("stubborn");
    site.stop();
}

#[test]
fn restart_and_scale_switch_to_a_new_set_without_reading_the_file() {
    let site = Site::start("deploy: {LISTEN}");
    let first = site.await_pid("web");
    site.release("v2");
    site.cli(&["restart", "web"]).ok();
    assert!(!is_alive(first));
    assert_eq!(site.serving(), ["v1 0"]);

    site.cli(&["scale", "web", "3"]).ok();
    assert_eq!(site.serving(), ["v1 0", "v1 1", "v1 2"]);
    site.cli(&["scale", "web", "2"]).ok();
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);
    assert_eq!(
        site.events("web", "deployed"),
        ["restart: 1 of 1 instances ready", "scale: 3 of 3 instances ready", "scale: 2 of 2 instances ready"]
    );
    site.stop();
}

#[test]
fn a_reload_rolls_a_changed_job_out() {
    let site = Site::start("deploy: {LISTEN}");
    site.release("v2");
    assert!(site.cli(&["reload", "--dry-run"]).ok().starts_with("~ job web (would be rolled out)\n"));
    site.write("hold-v2", "");
    let reload = site.begin(&["reload"]);
    site.await_note("start v2");
    assert_eq!(site.serving(), ["v1 0"]);
    site.remove("hold-v2");
    assert_eq!(reload.join().unwrap().ok(), "~ job web (rolled out)\nReloaded; 0 jobs unchanged.\n");
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn a_new_public_address_needs_a_reload() {
    let mut site = Site::start("deploy: {LISTEN}");
    let port = free_port();
    site.release_with("v2", &format!(":{}'", site.port), &format!(":{port}'"));
    site.cli(&["deploy", "web"]).fails(1, &["`deploy.listen`", "use `reload`"]);
    site.cli(&["reload"]).ok();
    site.await_job("web", "health", "healthy");
    site.port = port;
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn progress_is_a_plain_line_for_each_step_of_each_instance() {
    let site = Site::start("deploy: {LISTEN}");
    let old = site.instances("port").remove(0);
    let printed = site.cli(&["deploy", "web"]).ok();
    let new = site.instances("port").remove(0);
    let stages = |subject: String| printed.lines().filter_map(|line| line.strip_prefix(&subject)).collect::<Vec<_>>();
    assert_eq!(stages(format!("web: new instance 0 (port {new}) ")), ["starting", "ready"]);
    assert!(stages(format!("web: old instance 0 (port {old}) ")).ends_with(&["stopping", "stopped"]), "{printed}");
    assert!(printed.ends_with("web: 1 of 1 new instances serve\n") && !printed.contains('\x1b'), "{printed}");

    let steps = site.cli(&["deploy", "web", "--json"]).ok();
    let steps: Vec<Value> = steps.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        [&steps[0]["type"], &steps[0]["stage"], &steps.last().unwrap()["status"]],
        ["instance", "starting", "ok"]
    );
    site.stop();
}

#[test]
fn a_second_rollout_is_refused_and_the_first_goes_on() {
    let site = Site::start("deploy: {LISTEN}");
    let deploy = site.begin_held_deploy();
    for command in [&["deploy", "web"][..], &["restart", "web"], &["scale", "web", "2"], &["reload"]] {
        site.cli(command).fails(1, &["a rollout of this job is under way"]);
    }
    assert_eq!(site.request("POST", "/v3/jobs/web/deploy", "").0, 409);
    site.remove("hold-v2");
    deploy.join().unwrap().ok();
    assert_eq!(site.serving(), ["v2 0"]);
    assert_eq!(site.notes("start v2"), 1);
    site.stop();
}

#[test]
fn shutdown_in_mid_rollout_stops_both_sets() {
    let mut site = Site::start("deploy: {LISTEN}");
    let deploy = site.begin_held_deploy();
    assert_eq!(site.supervisor.stop(), 0);
    assert_eq!([site.notes("term v1"), site.notes("term v2")], [1, 1]);
    deploy.join().unwrap().fails(1, &["the job is being stopped"]);
}

#[test]
fn stopping_the_job_in_mid_rollout_stops_both_sets_and_keeps_the_old_definition() {
    let site = Site::start("deploy: {LISTEN}");
    let deploy = site.begin_held_deploy();
    site.cli(&["stop", "web"]).ok();
    assert_eq!([site.notes("term v1"), site.notes("term v2")], [1, 1]);
    deploy.join().unwrap().fails(1, &["the job is being stopped"]);
    site.cli(&["start", "web"]).ok();
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn a_client_that_disconnects_cancels_nothing() {
    let site = Site::start("deploy: {LISTEN}");
    site.write("hold-v2", "");
    site.release("v2");
    let mut command = site.command(under_test());
    let mut client = command.args(["deploy", "web", "--socket", "control.sock"]).stdout(Stdio::null()).spawn().unwrap();
    site.await_note("start v2");
    client.kill().unwrap();
    client.wait().unwrap();
    site.remove("hold-v2");
    site.await_note("term v1");
    assert_eq!(site.serving(), ["v2 0"]);
    eventually("the new definition is the job's", || {
        site.cli(&["reload", "--dry-run", "--json"]).json()["unchanged"] == 1
    });
    site.stop();
}

#[test]
fn a_rollout_neither_ends_an_essential_job_nor_runs_its_hooks() {
    let site = Site::start_among(
        "essential: true, deploy: {LISTEN}",
        "{name: 'told', when: {source: 'web', each: 'deployed'}, shell: 'echo $PILOTLIGHT_EVENT_DETAIL >>told'}",
        "",
    );
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(site.await_lines("told", 1), ["deploy: 1 of 1 instances ready"]);
    for kind in ["stopping", "stopped", "exitSuccess", "exitFailed", "unhealthy"] {
        assert!(site.events("web", kind).is_empty(), "{kind}");
    }
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}
