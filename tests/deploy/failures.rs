//! Rollouts whose new instances do not come up.

use std::time::{Duration, Instant};

use super::site::Site;
use crate::support::*;

#[test]
fn a_release_that_crashes_is_given_up_at_once_with_its_last_lines() {
    let site = Site::start("restarts: 'unlimited', deploy: {LISTEN}");
    let old = site.await_pid("web");
    site.write("crash-v2", "");
    site.release("v2");
    let ran = site.cli(&["deploy", "web"]).fails(1, &["crashed-error: exit code 3", "booting v2", "cannot load v2"]);
    assert!(!ran.stderr.contains("v1"), "{ran:?}");
    assert_eq!(site.notes("start v2"), 1);
    assert_eq!(site.instances("pid"), [old]);
    assert_eq!(site.events("web", "deployFailed"), ["crashed-error: exit code 3"]);

    site.kill_instance(0);
    site.await_new_pid("web", old);
    assert_eq!(site.serving(), ["v1 0"]);
    site.remove("crash-v2");
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn one_instance_that_misses_boot_timeout_stops_the_whole_new_set() {
    let site = Site::start("replicas: 2, deploy: {LISTEN, bootTimeout: '10m'}");
    site.write("hold-v2-1", "");
    site.release_with("v2", "10m", "3s");
    let since = Instant::now();
    site.cli(&["deploy", "web"])
        .fails(1, &["timeout-error: instance 1: not ready within 3s: its port accepts no connection", "booting v2"]);
    assert!(since.elapsed() >= Duration::from_secs(3));
    assert_eq!([site.notes("term v1"), site.notes("term v2")], [0, 2]);
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);
    site.stop();
}

#[test]
fn a_new_instance_that_falls_sick_while_it_waits_for_the_others_cannot_hang_the_rollout() {
    let site = Site::start(
        "replicas: 2, deploy: {LISTEN, bootTimeout: '10m'},
         checks: [{id: 'well', script: 'test ! -e sick-$RELEASE-$PILOTLIGHT_INSTANCE', interval: '50ms'}]",
    );
    site.write("hold-v2-1", "");
    site.release_with("v2", "10m", "6s");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_instances("health", &["healthy", "healthy", "healthy", "unknown"]);
    site.write("sick-v2-0", "");
    site.await_instances("health", &["healthy", "healthy", "unhealthy", "unknown"]);
    site.remove("hold-v2-1");
    eventually("the rollout ends", || deploy.is_finished());
    deploy.join().unwrap().fails(1, &["timeout-error: instance 0", "check well"]);
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);
    site.stop();
}

#[test]
fn a_missing_program_or_a_bad_file_leaves_the_old_set_serving() {
    let site = Site::start("deploy: {LISTEN}");
    site.release_with("v2", "exec: [", "exec: ['./missing', ");
    site.cli(&["deploy", "web"]).fails(1, &["crashed-error", "./missing"]);
    site.release_with("v2", "deploy:", "deplyo:");
    site.cli(&["deploy", "web"]).fails(1, &["config.json5", "did you mean `deploy`"]);
    site.release_with("v2", "name: 'web'", "name: 'other'");
    site.cli(&["deploy", "web"]).fails(1, &["the file no longer has this job"]);
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn a_reload_whose_rollout_fails_says_so_and_is_tried_again_by_the_next() {
    let site = Site::start("deploy: {LISTEN}");
    site.write("crash-v2", "");
    site.release("v2");
    let ran = site.cli(&["reload"]).fails(1, &["web: crashed-error: exit code 3"]);
    assert_eq!(ran.stdout, "! job web (left as it was)\nReloaded in part; 0 jobs unchanged.\n");
    assert_eq!(site.serving(), ["v1 0"]);
    site.remove("crash-v2");
    site.cli(&["reload"]).ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn restart_retries_a_failed_boot_with_growing_pauses_and_then_gives_up() {
    let site = Site::start("deploy: {LISTEN, retries: 3}");
    site.write("crash-v1", "");
    let since = Instant::now();
    let ran = site.cli(&["restart", "web"]).fails(1, &["crashed-error", "4 attempts", "cannot load v1"]);
    assert!(since.elapsed() >= Duration::from_millis(100 + 200 + 400));
    assert!(ran.stdout.contains("retrying"), "{ran:?}");
    assert_eq!(site.notes("start"), 1 + 4);
    assert_eq!(site.events("web", "deployFailed").len(), 1);
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn scale_succeeds_when_a_retry_does() {
    let site = Site::start("deploy: {LISTEN}");
    site.write("crash-v1", "");
    let scale = site.begin(&["scale", "web", "2"]);
    eventually("a boot has been retried", || site.notes("start v1 1") >= 2);
    site.remove("crash-v1");
    scale.join().unwrap().ok();
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);
    assert!(site.events("web", "deployFailed").is_empty());
    site.stop();
}

#[test]
fn a_scale_that_times_out_every_time_keeps_the_old_number() {
    let site = Site::start("deploy: {LISTEN, retries: 1, bootTimeout: '3s'}");
    site.write("hold-v1-1", "");
    site.cli(&["scale", "web", "2"]).fails(1, &["timeout-error: instance 1", "2 attempts"]);
    assert_eq!(site.notes("start v1 1"), 2);
    site.cli(&["restart", "web"]).ok();
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn a_deploy_mends_a_job_that_is_in_a_crash_loop() {
    let sandbox = Sandbox::new();
    sandbox.write("crash-v1", "");
    let site = Site::boot(sandbox, "restarts: 'unlimited', deploy: {LISTEN}", "", "");
    site.await_job("web", "state", "backoff");
    site.release("v2");
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn a_deploy_mends_a_job_that_has_given_up() {
    let sandbox = Sandbox::new();
    sandbox.write("crash-v1", "");
    let site = Site::boot(sandbox, "deploy: {LISTEN}", "{name: 'other', exec: 'sleep 600'}", "");
    site.await_job("web", "state", "failed");
    site.cli(&["deploy", "web"]).fails(1, &["crashed-error"]);
    assert_eq!(site.job("web")["state"], "failed");
    site.release("v2");
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn the_example_mails_the_reason_of_a_failed_deploy() {
    let sandbox = Sandbox::new();
    sandbox.executable("gunicorn", format!("#!/bin/sh\nRELEASE=v1 exec {:?}\n", std::env::current_exe().unwrap()));
    sandbox.executable("mail", "#!/bin/sh\n{ printf '%s\\n' \"$@\"; cat; } >sent\n");
    let path = format!("{}:{}", sandbox.root().display(), std::env::var("PATH").unwrap());
    let mut supervisor = sandbox.start_with(include_str!("../../examples/deploy.json5"), |command| {
        command.env("PATH", path).env("LISTEN", format!("127.0.0.1:{}", free_port())).env("MAILTO", "ops@example.test");
    });
    supervisor.await_job("web", "health", "healthy");
    sandbox.write("crash-v1", "");
    sandbox.cli(&["deploy", "web"]).fails(1, &["crashed-error"]);
    let sent = sandbox.await_lines("sent", 4);
    assert_eq!(sent[..3], ["-s", "web was not deployed", "ops@example.test"]);
    assert!(sent[3].starts_with("crashed-error: instance ") && sent[3].ends_with("exit code 3"), "{sent:?}");
    assert_eq!(supervisor.stop(), 0);
}
