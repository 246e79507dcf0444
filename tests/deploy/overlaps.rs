//! Rollouts that meet reloads and maintenance, or that change what the supervisor must provide.

use super::site::Site;
use crate::support::*;

/// A job that changes with each release, and stops only once the file `go` exists.
const SLOW: &str = "{name: 'slow', env: {RELEASE: 'v1'}, killTimeout: '10m', shell: '\
    trap \"touch asked; until [ -e go ]; do sleep 0.02; done; exit\" TERM; touch armed; while :; do sleep 0.05; done'}";

#[test]
fn a_deploy_is_refused_while_a_reload_is_still_stopping_jobs() {
    let site = Site::start_among("deploy: {LISTEN}", SLOW, "");
    site.await_file("armed");
    site.release("v2");
    let reload = site.begin(&["reload"]);
    site.await_file("asked");
    site.cli(&["deploy", "web"]).fails(1, &["a reload is under way"]);
    site.write("go", "");
    reload.join().unwrap().ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn a_reload_takes_account_of_a_rollout_under_way() {
    let site = Site::start("deploy: {LISTEN}");
    let deploy = site.begin_held_deploy();

    site.release("v1");
    site.cli(&["reload"]).fails(1, &["a rollout of this job is under way"]);
    site.remove("hold-v2");
    deploy.join().unwrap().ok();
    site.cli(&["reload"]).ok();
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn a_server_that_restarts_in_maintenance_gets_traffic_by_its_port_alone() {
    let site = Site::start("restarts: 1, health: {exec: 'true', interval: 60}, deploy: {LISTEN}");
    site.cli(&["-maintenance", "enable"]).ok();
    let first = site.await_pid("web");
    site.kill_instance(0);
    site.await_new_pid("web", first);
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn the_reports_of_an_old_instance_make_no_new_one_ready() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let config = |script: &str, boot: &str| {
        let server = std::env::current_exe().unwrap();
        format!(
            "{{jobs: [{{name: 'web', shell: '{script} exec {server:?}', env: {{RELEASE: 'v'}}, checks: [{{id: 't', ttl: '10m'}}],
               deploy: {{listen: '127.0.0.1:{port}', bootTimeout: '{boot}'}}}}]}}"
        )
    };
    let mut supervisor = sandbox.start(&config("while sleep 0.05; do $PILOTLIGHT check pass t; done &", "1m"));
    let pid = supervisor.await_job("web", "health", "healthy")["pid"].clone();
    sandbox.configure(&config("", "1s"));
    sandbox.cli(&["deploy", "web"]).fails(1, &["timeout-error"]);
    assert_eq!(supervisor.job("web")["pid"], pid);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_deploy_brings_its_forwarded_signals() {
    let site = Site::start("restarts: 1, deploy: {LISTEN}");
    site.release_with("v2", "restarts: 1", "restarts: 1, forwardSignals: ['ALRM']");
    site.cli(&["deploy", "web"]).ok();
    site.signal(Signal::SIGALRM);
    site.await_job("web", "exitCode", 128 + Signal::SIGALRM as i32);
    site.stop();
}

#[test]
#[ignore = "needs root"]
fn the_user_that_a_deploy_brings_may_use_the_socket_while_it_boots() {
    let site = Site::start("health: {exec: 'true', interval: 60}, deploy: {LISTEN, bootTimeout: 20}");
    // Where the build is, another user may not be able to reach it.
    Ran::of(site.command("install").args([under_test(), "pilotlight"])).ok();
    Ran::of(site.command("install").arg(std::env::current_exe().unwrap()).arg("server")).ok();
    Ran::of(site.command("chmod").args(["666", "journal"])).ok();
    let port = site.port;
    site.configure(&format!(
        "{{jobs: [{{name: 'web', exec: './server', env: {{RELEASE: 'v2'}}, user: 54321,
           health: {{exec: './pilotlight -ping', interval: 60}}, deploy: {{listen: '127.0.0.1:{port}', bootTimeout: 20}}}}]}}"
    ));
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn settings_under_which_no_instance_could_serve_are_named_at_load() {
    let validate = |keys: &str| Sandbox::new().cli(&["validate", &format!("{{jobs: [{{name: 'web', {keys}}}]}}")]);
    validate(
        "exec: 'x', deploy: {listen: 80, bootTimeout: 2}, health: {tcp: 80, interval: 1, check_restart: {grace: 2}}",
    )
    .fails(1, &["deploy.bootTimeout", "`grace`"]);
    let socket = "checks: [{notify: true}], deploy: {listen: 80, mode: 'socket'}";
    validate(&format!("shell: 'cd app; server', {socket}")).fails(0, &["LISTEN_PID", "`exec`"]);
    assert_eq!(validate(&format!("shell: 'server', {socket}")).stderr, "");
}

#[test]
fn a_reload_that_waits_behind_another_does_not_overlook_its_rollout() {
    let site = Site::start_among("deploy: {LISTEN}", SLOW, "");
    site.await_file("armed");
    site.write("hold-v2", "");
    site.release("v2");
    let first = site.begin(&["reload"]);
    site.await_file("asked");
    site.release("v1");
    let second = site.begin(&["reload"]);
    // Whether it is read before the first has stopped `slow` or after, it meets that one's rollout.
    site.cli(&["reload", "--dry-run"]).ok();
    site.write("go", "");
    second.join().unwrap().fails(1, &["a rollout of this job is under way"]);
    site.remove("hold-v2");
    first.join().unwrap().ok();
    site.stop();
}
