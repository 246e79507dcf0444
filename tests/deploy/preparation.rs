//! What a rollout waits for: the jobs of `deploy.before`, and dependencies that are being run again.

use super::site::Site;
use crate::support::*;

/// It notes its release, waits while `hold` exists, and fails if `broken` does.
const MIGRATE: &str = "{name: 'migrate', env: {TO: 'v1'}, shell: 'echo migrate $TO >> journal; \
    while test -e hold; do sleep 0.02; done; ! test -e broken || { echo no such table; exit 4; }', ";

fn site(web: &str, migrate: &str) -> Site {
    Site::start_among(web, &format!("{MIGRATE}{migrate}}}"), "")
}

#[test]
fn each_deploy_runs_its_before_jobs_from_the_file_as_it_is_now() {
    let site = site("dependsOn: {migrate: 'exitSuccess'}, deploy: {LISTEN, before: ['migrate']}", "");
    site.release("v2");
    assert!(site.cli(&["deploy", "web"]).ok().contains("running `migrate` first"));
    site.cli(&["restart", "web"]).ok();
    site.release("v3");
    site.cli(&["reload"]).ok();
    let journal: Vec<String> = site.lines("journal").into_iter().filter(|line| !line.starts_with("term")).collect();
    assert_eq!(
        journal,
        ["migrate v1", "start v1 0", "migrate v2", "start v2 0", "start v2 0", "migrate v3", "start v3 0"]
    );
}

#[test]
fn a_before_job_that_fails_ends_the_deploy_and_nothing_else() {
    let site =
        site("dependsOn: {migrate: 'exitSuccess'}, deploy: {LISTEN, before: ['migrate']}", "essential: 'onFailure'");
    site.write("broken", "");
    site.release("v2");
    site.cli(&["deploy", "web"]).fails(1, &["`migrate` of `deploy.before`", "code 4", "no such table"]);
    assert_eq!((site.serving(), site.notes("start v2")), (vec!["v1 0".into()], 0));
    site.cli(&["restart", "web"]).ok();
    site.stop();
}

#[test]
fn a_cancelled_deploy_lets_its_migration_finish_and_the_next_runs_another() {
    let site = site("dependsOn: {migrate: 'exitSuccess'}, deploy: {LISTEN, before: ['migrate']}", "");
    site.write("hold", "");
    site.release("v2");
    let first = site.begin(&["deploy", "web"]);
    site.await_note("migrate v2");
    site.cli(&["deploy", "--cancel", "web"]).ok();
    first.join().unwrap().fails(1, &["cancelled"]);
    site.release("v3");
    let second = site.begin(&["deploy", "web"]);
    site.await_job("web", "reason", "a rollout is under way: running `migrate` first");
    assert_eq!(site.notes("migrate v3"), 0);
    site.remove("hold");
    second.join().unwrap().ok();
    assert_eq!((site.notes("migrate v3"), site.serving()), (1, vec!["v3 0".into()]));
}

#[test]
fn a_deploy_mends_a_server_that_its_migration_has_kept_from_starting() {
    let sandbox = Sandbox::new();
    sandbox.write("broken", "");
    let others = format!("{MIGRATE}}}, {{name: 'keep', exec: 'sleep 999'}}");
    let site =
        Site::boot(sandbox, "dependsOn: {migrate: 'exitSuccess'}, deploy: {LISTEN, before: ['migrate']}", &others, "");
    site.await_job("migrate", "state", "failed");
    site.remove("broken");
    site.release("v2");
    site.cli(&["deploy", "web"]).ok();
    site.await_job("web", "health", "healthy");
    assert_eq!(site.lines("journal"), ["migrate v1", "migrate v2", "start v2 0"]);
}

#[test]
fn a_rollout_waits_for_a_dependency_that_a_reload_runs_again_and_is_given_up_with_it() {
    let site = site("dependsOn: {migrate: 'exitSuccess'}, deploy: {LISTEN}", "");
    site.write("hold", "");
    site.write("broken", "");
    site.release("v2");
    let reload = site.begin(&["reload"]);
    site.await_job("web", "reason", "a rollout is under way: waiting for `migrate`");
    site.remove("hold");
    reload.join().unwrap().fails(1, &["it depends on `migrate`"]);
    site.cli(&["deploy", "web"]).fails(1, &["it depends on `migrate`"]);
    assert_eq!(site.notes("start v2"), 0);

    site.remove("broken");
    site.cli(&["start", "migrate"]);
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(site.serving(), ["v2 0"]);
}

#[test]
fn a_job_that_a_reload_must_stop_and_start_has_its_before_jobs_succeed_in_between() {
    let others =
        "{name: 'migrate', shell: 'echo migrate >> journal; ! test -e broken'}, {name: 'cache', exec: 'sleep 999'}";
    let site =
        Site::start_among("dependsOn: {migrate: 'exitSuccess'}, deploy: {LISTEN, before: ['migrate']}", others, "");
    site.release_with("v2", "dependsOn: {", "dependsOn: {cache: 'started', ");
    site.write("broken", "");
    site.cli(&["reload"]).fails(1, &["`migrate` of `deploy.before`", "the job stays down"]);
    site.await_job("web", "state", "waiting");
    site.remove("broken");
    site.cli(&["reload"]).ok();
    site.await_note("start v2 0");
    assert_eq!(site.lines("journal"), ["migrate", "start v1 0", "term v1 0", "migrate", "migrate", "start v2 0"]);
    site.stop();
}

#[test]
fn an_essential_before_job_that_a_reload_has_changed_fails_only_the_rollout() {
    let site = site("deploy: {LISTEN, before: ['migrate']}", "essential: 'onFailure'");
    site.await_job("migrate", "state", "finished");
    site.write("broken", "");
    site.release("v2");
    site.cli(&["reload"]).fails(1, &["`migrate` of `deploy.before`", "code 4"]);
    assert_eq!((site.serving(), site.notes("migrate v2"), site.notes("start v2")), (vec!["v1 0".into()], 1, 0));
    site.stop();
}

#[test]
fn release_settings_that_cannot_work_are_refused_with_their_key() {
    let sandbox = Sandbox::new();
    for (keys, parts) in [
        ("deploy: {before: ['migrat']}", ["deploy.before[0]", "migrate"]),
        ("deploy: {before: ['web']}", ["deploy.before[0]", "never finishes"]),
        ("deploy: {port: 81, surge: 1}", ["deploy.port", "`surge` must be 0"]),
        ("deploy: {port: 81, listen: 81}", ["deploy.port", "`listen`"]),
        ("deploy: {port: 81}, replicas: 2", ["replicas", "only one instance"]),
        ("deploy: {listen: 80, trustedProxies: ['::1']}", ["deploy.trustedProxies", "\"http\""]),
        ("deploy: {listen: 80, mode: 'http', trustedProxies: ['lb']}", ["trustedProxies[0]", "10.0.0.0/8"]),
    ] {
        let file = format!("{{jobs: [{{name: 'migrate', exec: 'true'}}, {{name: 'web', exec: 'true', {keys}}}]}}");
        sandbox.cli(&["validate", &file]).fails(1, &parts);
    }
}
