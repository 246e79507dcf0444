//! Several instances of a job that has no `deploy` block.

use super::site::Site;
use crate::support::*;

const UP: &str = "checks: [{script: 'test -e up-$PILOTLIGHT_INSTANCE', interval: '50ms'}]";

/// The instances never listen, and so need no port.
fn idle(keys: &str, other_jobs: &str) -> Site {
    let sandbox = Sandbox::new();
    sandbox.write("hold-v1", "");
    Site::boot(sandbox, keys, other_jobs, "")
}

#[test]
fn each_instance_has_its_own_number_and_restart_count() {
    let site = idle("replicas: 3, restarts: 'unlimited'", "");
    let mut started = site.await_lines("journal", 3);
    started.sort();
    assert_eq!(started, ["start v1 0", "start v1 1", "start v1 2"]);
    site.await_instances("state", &["running"; 3]);
    let before = site.instances("pid");

    site.kill_instance(1);
    assert_eq!(site.await_lines("journal", 4)[3], "start v1 1");
    assert_eq!(site.instances("restarts"), [0, 1, 0]);
    assert_eq!(site.job("web")["restarts"], 1);
    let after = site.instances("pid");
    assert_eq!([&after[0], &after[2]], [&before[0], &before[2]]);
    site.stop();
}

#[test]
fn each_instance_spends_its_own_budget() {
    let mut supervisor =
        start("{jobs: [{name: 'a', replicas: 2, restarts: 2, shell: 'echo >>runs-$PILOTLIGHT_INSTANCE; exit 1'}]}");
    supervisor.wait();
    assert_eq!([supervisor.lines("runs-0").len(), supervisor.lines("runs-1").len()], [3, 3]);
}

#[test]
fn the_job_is_healthy_once_all_instances_have_been_and_while_any_is() {
    let site = idle(&format!("replicas: 2, {UP}"), "{name: 'after', exec: 'touch after', dependsOn: {web: 'healthy'}}");
    site.write("up-0", "");
    site.await_instances("health", &["healthy", "unhealthy"]);
    assert_ne!(site.job("web")["health"], "healthy");
    assert_eq!(site.job("after")["state"], "waiting");

    site.write("up-1", "");
    site.await_file("after");
    site.remove("up-0");
    site.await_instances("health", &["unhealthy", "healthy"]);
    assert_eq!(site.job("web")["health"], "healthy");

    site.remove("up-1");
    site.await_job("web", "health", "unhealthy");
    site.write("up-0", "");
    site.await_job("web", "health", "healthy");
    site.stop();
}

#[test]
fn scaling_adds_and_removes_the_highest_instances_and_leaves_the_rest() {
    let site = idle("", "");
    let first = site.await_pid("web");
    assert!(site.cli(&["scale", "web", "3"]).ok().ends_with("web: 3 of 3 instances run\n"));
    site.await_lines("journal", 3);
    assert_eq!(site.cli(&["signal", "web", "CONT"]).ok(), "web: signalled 3 processes\n");

    site.cli(&["scale", "web", "1"]).ok();
    assert_eq!(site.instances("pid"), [first]);
    assert_eq!([site.notes("term v1 0"), site.notes("term v1 1"), site.notes("term v1 2")], [0, 1, 1]);
    site.stop();
}

#[test]
fn start_brings_back_only_an_instance_that_has_given_up() {
    let site = idle("replicas: 2", "");
    site.await_instances("state", &["running"; 2]);
    let survivor = site.instances("pid").remove(0);
    site.kill_instance(1);
    site.await_instances("state", &["running", "stopped"]);
    assert!(site.job("web")["reason"].as_str().unwrap().starts_with("1 of 2 instances run; instance 1: "));

    site.cli(&["start", "web"]).ok();
    assert_eq!(site.instances("state"), ["running"; 2]);
    assert_eq!(site.instances("pid")[0], survivor);
    site.stop();
}

#[test]
fn a_stopped_job_that_is_scaled_stays_stopped_and_starts_with_the_new_number() {
    let site = idle("", "");
    site.await_pid("web");
    site.cli(&["stop", "web"]).ok();
    site.cli(&["scale", "web", "2"]).ok();
    assert_eq!(site.instances("state"), ["stopped"; 2]);
    site.cli(&["start", "web"]).ok();
    assert_eq!(site.instances("state"), ["running"; 2]);
    site.stop();
}
