//! TTL and alias checks, and how checks add up to a job's health.

use std::time::{Duration, Instant};

use super::observe::{app_with, beside_app};
use crate::support::{Signal, eventually, send, start};

#[test]
fn a_ttl_check_is_critical_once_its_report_expires() {
    let mut supervisor = start(&beside_app("{id: 'c', ttl: '400ms'}")).running();
    let reported = Instant::now();
    supervisor.put_ok("pass/c", "");
    supervisor.await_event("check.c", "healthy");
    supervisor.await_check("c", "critical", "TTL expired");
    assert!(reported.elapsed() >= Duration::from_millis(400));
    supervisor.stop();
}

#[test]
fn a_check_starts_critical_unless_it_has_a_status() {
    let mut supervisor = start(&beside_app(
        "{id: 'plain', ttl: '10m'}, {id: 'hopeful', ttl: '10m', status: 'passing'},
         {id: 'slow', args: ['sleep', '600'], interval: '10m', timeout: '10m', status: 'warning'},
         {id: 'mistaken', script: 'echo no; exit 2', interval: '200ms', status: 'passing'}",
    ));
    supervisor.await_check("hopeful", "passing", "");
    supervisor.await_check("slow", "warning", "");
    supervisor.await_check("plain", "critical", "");
    supervisor.await_check("mistaken", "critical", "no");
    supervisor.stop();
}

#[test]
fn a_job_is_as_healthy_as_the_worst_of_its_own_checks_and_those_that_name_it() {
    let mut supervisor = start(
        "{jobs: [{name: 'app', exec: 'sleep 600', checks: [{id: 'own', ttl: '10m'}]},
                 {name: 'other', exec: 'sleep 600', checks: [{ttl: '10m', status: 'passing'}]}],
          check: {id: 'outer', service_id: 'app', ttl: '10m'}}",
    )
    .running();
    supervisor.put_ok("pass/own", "");
    supervisor.await_check("own", "passing", "");
    assert_ne!(supervisor.job("app")["health"], "healthy");
    for (route, health) in
        [("pass/outer", "healthy"), ("warn/own", "unhealthy"), ("pass/own", "healthy"), ("fail/outer", "unhealthy")]
    {
        supervisor.put_ok(route, "");
        supervisor.await_job("app", "health", health);
    }
    supervisor.await_job("other", "health", "healthy");
    supervisor.stop();
}

#[test]
fn a_top_level_check_starts_jobs_by_its_events() {
    let mut supervisor = start(
        "{jobs: [{name: 'app', exec: 'sleep 600'},
                 {name: 'up', exec: 'touch up', when: {source: 'check.disk', once: 'healthy'}},
                 {name: 'down', exec: 'touch down', when: {source: 'check.disk', once: 'unhealthy'}}],
          check: {name: 'disk', ttl: '10m'}}",
    )
    .running();
    supervisor.put_ok("pass/disk", "");
    supervisor.await_file("up");
    assert!(!supervisor.exists("down"));
    supervisor.put_ok("warn/disk", "");
    supervisor.await_file("down");
    supervisor.stop();
}

#[test]
fn a_report_does_not_outlive_the_process_that_it_was_about() {
    let mut supervisor =
        start(&app_with("exec: 'sleep 600', restarts: 'unlimited', checks: [{id: 'c', ttl: '10m'}]")).running();
    supervisor.put_ok("pass/c", "");
    supervisor.await_job("app", "health", "healthy");
    let first = supervisor.await_pid("app");
    send(first, Signal::SIGKILL);
    supervisor.await_new_pid("app", first);
    supervisor.await_check("c", "critical", "");
    assert_ne!(supervisor.job("app")["health"], "healthy");
    supervisor.stop();
}

#[test]
fn an_alias_follows_a_local_service() {
    let mut supervisor = start(
        "{jobs: [{name: 'app', exec: 'sleep 600', checks: [{id: 'c', ttl: '10m'}]},
                 {name: 'proxy', exec: 'sleep 600', checks: [{id: 'alias', alias_service: 'app'}]}]}",
    )
    .running();
    supervisor.await_check("alias", "critical", "app");
    for (route, status) in [("pass/c", "passing"), ("warn/c", "warning"), ("fail/c", "critical"), ("pass/c", "passing")]
    {
        supervisor.put_ok(route, "");
        supervisor.await_check("alias", status, &format!("`app` is {status}"));
    }
    supervisor.await_job("proxy", "health", "healthy");
    supervisor.cli(&["stop", "app"]).ok();
    supervisor.await_check("alias", "critical", "no job `app` is running");
    supervisor.await_job("proxy", "health", "unhealthy");
    supervisor.stop();
}

#[test]
fn an_alias_of_what_cannot_be_watched_is_critical() {
    let mut supervisor = start(&beside_app(
        "{id: 'unknown', alias_service: 'nobody'}, {id: 'remote', alias_node: 'n2', alias_service: 'db'},
         {id: 'unchecked', alias_service: 'app'}",
    ));
    supervisor.await_check("unchecked", "passing", "is running");
    supervisor.await_check("unknown", "critical", "nobody");
    supervisor.await_check("remote", "critical", "needs Consul");
    supervisor.stop();
}

#[test]
fn the_report_of_a_process_that_has_ended_does_not_return_with_a_reload() {
    let mut supervisor = start(&app_with("exec: 'sleep 600', checks: [{id: 'c', ttl: '10m'}]")).running();
    supervisor.put_ok("pass/c?note=old", "");
    supervisor.cli(&["restart", "app"]).ok();
    eventually("the stored status is gone", || {
        std::fs::read_dir(supervisor.path("state/statuses")).unwrap().count() == 0
    });
    let pid = supervisor.await_pid("app");
    supervisor.cli(&["-reload"]).ok();
    supervisor.await_new_pid("app", pid);
    assert_eq!(supervisor.checks()["c"]["Status"], "critical");
    supervisor.stop();
}

#[test]
fn each_replica_reports_for_itself() {
    let mut supervisor = start(&app_with(
        "shell: '$PILOTLIGHT check pass ready from-$PILOTLIGHT_INSTANCE; exec sleep 600',
         replicas: 2, checks: [{name: 'ready', ttl: '10m'}]",
    ));
    supervisor.await_check("service:app", "passing", "from-0");
    supervisor.await_check("service:app.1", "passing", "from-1");
    supervisor.stop();
}

#[test]
fn a_name_that_several_checks_have_is_called_ambiguous() {
    let mut supervisor =
        start(&beside_app("{id: 'a', name: 'n', ttl: '10m'}, {id: 'b', name: 'n', ttl: '10m'}")).running();
    supervisor.cli(&["check", "pass", "n"]).fails(1, &["several checks", "`a` or `b`"]);
    supervisor.stop();
}

#[test]
fn consuls_id_for_a_service_will_do_for_its_jobs_name() {
    let id = format!("app-{}", nix::unistd::gethostname().unwrap().display());
    let checks = format!("{{id: 'twin', alias_service: '{id}'}}, {{id: 'own', service_id: '{id}', ttl: '10m'}}");
    let mut supervisor = start(&beside_app(&checks)).running();
    supervisor.await_job("app", "reason", "check own has no result yet");
    supervisor.put_ok("pass/own", "");
    supervisor.await_check("twin", "passing", "`app` is passing");
    supervisor.stop();
}
