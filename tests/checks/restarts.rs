//! Restarts by `check_restart`, and the `restart` block.

use std::time::Duration;

use super::observe::{app_with, gaps};
use crate::support::{Sandbox, Signal, Supervisor, eventually, free_port, is_alive, send, start};

/// A job that notes each start, and each graceful stop.
const APP: &str = "shell: 'sleep 600 & trap \"echo >> stops; exit 0\" TERM; date +%s%N >> starts; wait'";

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Keeps the supervisor up once `app` has ended for good.
fn start_with_bystander(keys: &str) -> Supervisor {
    start(&format!(
        "{{jobs: [{{name: 'app', {keys}}}, {{name: 'bystander', exec: 'sleep 600'}},
                  {{name: 'alarm', shell: 'echo >> alarms', when: {{source: 'app', each: 'failed'}} }}]}}"
    ))
}

/// Starts `app` with a TTL check `c`, which the test makes pass and fail.
fn start_reported(check_restart: &str) -> Supervisor {
    let supervisor = start(&app_with(&format!(
        "{APP}, restarts: 'unlimited', checks: [{{id: 'c', ttl: '10m', check_restart: {check_restart}}}]"
    )));
    supervisor.await_lines("starts", 1);
    supervisor.running()
}

/// Reports each, then a pass. The job becomes healthy by that pass only if it was not being stopped.
#[track_caller]
fn assert_survives(supervisor: &Supervisor, verbs: &[&str]) {
    verbs.iter().chain(&["pass"]).for_each(|verb| supervisor.put_ok(&format!("{verb}/c"), ""));
    let job = supervisor.await_job("app", "health", "healthy");
    assert!(job["restarts"] == 0 && job["state"] == "running", "{job}");
}

#[test]
fn failures_in_a_row_stop_the_process_gracefully_and_one_pass_resets_the_count() {
    let mut supervisor = start_reported("{limit: 3, grace: '0s'}");
    assert_survives(&supervisor, &["fail", "fail", "pass", "fail", "warn"]);
    ["fail/c", "warn/c", "fail/c"].into_iter().for_each(|route| supervisor.put_ok(route, ""));
    supervisor.await_lines("starts", 2);
    assert_eq!(supervisor.lines("stops").len(), 1);
    supervisor.stop();
}

#[test]
fn warnings_can_be_ignored() {
    let mut supervisor = start_reported("{limit: 1, grace: '0s', ignore_warnings: true}");
    assert_survives(&supervisor, &["warn", "warn"]);
    supervisor.put_ok("fail/c", "");
    supervisor.await_lines("starts", 2);
    supervisor.stop();
}

#[test]
fn nothing_restarts_without_a_limit_or_during_the_grace() {
    for check_restart in ["{grace: '0s'}", "{limit: 1, grace: '10m'}"] {
        let mut supervisor = start_reported(check_restart);
        assert_survives(&supervisor, &["fail"; 5]);
        supervisor.stop();
    }
}

#[test]
fn an_unhealthy_job_is_restarted_until_its_budget_is_spent() {
    let mut supervisor = start_with_bystander(&format!(
        "{APP}, restart: {{attempts: 3, delay: '10ms', on: 'failure'}},
         health: {{exec: 'false', interval: '50ms', check_restart: {{limit: 3, grace: '500ms'}} }}"
    ));
    supervisor.await_job("app", "state", "failed");
    supervisor.await_lines("alarms", 1);
    assert_eq!((supervisor.count_events("app", "started"), supervisor.count_events("app", "failed")), (4, 1));
    supervisor.stop();
}

#[test]
fn the_grace_begins_at_each_start_and_nothing_is_probed_in_it() {
    let mut supervisor = start(
        "{jobs: [{name: 'setup', shell: 'sleep 1.2; date +%s%N >> times'},
                 {name: 'app', exec: 'sleep 600', when: {source: 'setup', once: 'exitSuccess'}, restarts: 1,
                  checks: [{script: 'date +%s%N >> times', interval: '10m', check_restart: {limit: 1}}]}]}",
    );
    supervisor.await_job("app", "health", "healthy");
    let mut times = supervisor.lines("times");
    times.push(std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos().to_string());
    send(supervisor.await_pid("app"), Signal::SIGKILL);
    times.push(supervisor.await_lines("times", 3).remove(2));
    let gaps = gaps(&times);
    assert!(gaps[0] >= millis(1000) && gaps[2] >= millis(1000), "{gaps:?}");
    supervisor.stop();
}

#[test]
fn a_ttl_that_is_never_reported_reaches_the_limit() {
    let mut supervisor = start(&app_with(&format!(
        "{APP}, restarts: 'unlimited', checks: [{{ttl: '100ms', check_restart: {{limit: 3, grace: '200ms'}} }}]"
    )));
    supervisor.await_log("has failed 3 in a row");
    supervisor.await_lines("starts", 2);
    supervisor.stop();
}

#[test]
fn check_restart_alone_gives_the_job_the_default_policy() {
    let check = "id: 'c', ttl: '10m', check_restart: {limit: 1, grace: '0s'}";
    let inside = app_with(&format!("exec: 'sleep 600', checks: [{{{check}}}]"));
    let outside = format!("{{jobs: [{{name: 'app', exec: 'sleep 600'}}], check: {{service_id: 'app', {check}}} }}");
    for config in [inside, outside] {
        let mut supervisor = start(&config).running();
        supervisor.put_ok("fail/c", "");
        supervisor.await_job("app", "state", "backoff");
        supervisor.stop();
    }
}

#[test]
fn the_delay_doubles_and_shutdown_does_not_wait_for_it() {
    let mut growing = start(&app_with(
        "shell: 'date +%s%N >> starts; exit 1', restart: {attempts: 100, delay: '100ms', maxDelay: '10m'}",
    ));
    let gaps = gaps(&growing.await_lines("starts", 5));
    assert!(gaps.iter().zip([100, 200, 400, 800]).all(|(gap, least)| *gap >= millis(least)), "{gaps:?}");
    growing.stop();

    let mut waiting = start("{stopTimeout: 600, jobs: [{name: 'app', exec: 'false', restart: {delay: '10m'}}]}");
    waiting.await_job("app", "state", "backoff");
    waiting.stop();
}

#[test]
fn a_capped_delay_lets_a_job_return_soon_after_a_long_outage() {
    // Without the cap, the twentieth delay would be over an hour.
    let mut supervisor = start(&app_with(
        "shell: 'test -e mended && touch up && exec sleep 600; echo >> failures; exit 1',
         restart: {attempts: 10000, delay: '10ms', maxDelay: '50ms'}",
    ));
    supervisor.await_lines("failures", 20);
    supervisor.write("mended", "");
    supervisor.await_file("up");
    supervisor.stop();
}

#[test]
fn by_default_any_exit_is_restarted_twice_and_then_the_job_fails() {
    let mut supervisor = start_with_bystander("shell: 'echo >> starts', restart: {delay: '10ms'}");
    supervisor.await_lines("alarms", 1);
    assert_eq!(supervisor.lines("starts").len(), 3);
    supervisor.stop();
}

#[test]
fn on_failure_leaves_a_job_that_succeeded() {
    let mut supervisor = start_with_bystander(
        "shell: 'echo >> starts; test $(wc -l < starts) = 2', restart: {delay: '10ms', on: 'failure'}",
    );
    supervisor.await_job("app", "state", "finished");
    assert_eq!((supervisor.lines("starts").len(), supervisor.count_events("app", "failed")), (2, 0));
    supervisor.stop();
}

#[test]
fn mode_delay_waits_for_the_next_interval_instead_of_failing() {
    let mut supervisor = start(&app_with(
        "shell: 'date +%s%N >> starts; exit 1', restart: {attempts: 1, interval: '1s', delay: '10ms', mode: 'delay'}",
    ));
    let gaps = gaps(&supervisor.await_lines("starts", 3));
    assert!(gaps[0] + gaps[1] >= millis(1000), "{gaps:?}");
    assert_eq!(supervisor.count_events("app", "failed"), 0);
    supervisor.stop();
}

#[test]
#[ignore = "needs redis-server"]
fn a_frozen_redis_is_replaced() {
    let port = free_port();
    let mut supervisor = Sandbox::new().start(&app_with(&format!(
        "exec: ['redis-server', '--bind', '127.0.0.1', '--port', '{port}', '--save', ''],
         killTimeout: '1s', restart: {{attempts: 10, delay: '10ms'}},
         checks: [{{id: 'ping', args: ['redis-cli', '-p', '{port}', 'ping'], interval: '200ms', timeout: '1s',
                    check_restart: {{limit: 2}} }}]"
    )));
    let frozen = supervisor.await_job("app", "health", "healthy")["pid"].as_i64().unwrap() as i32;
    send(frozen, Signal::SIGSTOP);
    supervisor.await_new_pid("app", frozen);
    supervisor.await_check("ping", "passing", "PONG");
    eventually("the frozen process has ended", || !is_alive(frozen));
    assert!(supervisor.log().contains("timed out after 1s"));
    supervisor.stop();
}

#[test]
fn a_check_restart_that_is_added_later_brings_the_default_policy() {
    let mut supervisor = start(&app_with("exec: 'sleep 600'")).running();
    supervisor.put_ok(
        "register",
        r#"{"id": "late", "service_id": "app", "ttl": "10m", "check_restart": {"limit": 1, "grace": 0}}"#,
    );
    supervisor.await_check("late", "critical", "");
    supervisor.put_ok("fail/late", "");
    supervisor.await_job("app", "state", "backoff");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_alias_of_a_job_that_does_not_run_keeps_failing_toward_the_limit() {
    let mut supervisor = start(
        "{jobs: [{name: 'db', exec: 'sleep 600'},
                 {name: 'app', exec: 'sleep 600', restarts: 'unlimited', dependsOn: {db: 'started'},
                  checks: [{alias_service: 'db', check_restart: {limit: 3, grace: 0}}]}]}",
    );
    supervisor.await_job("app", "health", "healthy");
    let first = supervisor.await_pid("app");
    supervisor.cli(&["stop", "db"]).ok();
    supervisor.await_new_pid("app", first);
    supervisor.stop();
}

#[test]
fn a_status_that_is_assumed_or_repeated_counts_toward_no_limit() {
    let checks = "{id: 'c', ttl: '10m', status: 'warning', check_restart: {limit: 2, grace: 0}}";
    let mut supervisor = start(&app_with(&format!("exec: 'sleep 600', checks: [{checks}]"))).running();
    let pid = supervisor.await_job("app", "health", "unhealthy")["pid"].clone();
    supervisor.put_ok("fail/c", "");
    for mode in ["enable", "disable"] {
        supervisor.cli(&["-maintenance", mode]).ok();
    }
    supervisor.put_ok("pass/c", "");
    assert_eq!(supervisor.await_job("app", "health", "healthy")["pid"], pid);
    supervisor.stop();
}
