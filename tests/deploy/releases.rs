//! Proving, batches, scaling, cancelling and rolling back.

use super::site::Site;
use crate::support::*;

#[test]
fn a_new_instance_that_exits_while_it_proves_itself_gives_the_traffic_back() {
    let site = Site::start("replicas: 2, deploy: {LISTEN, proving: '30s'}");
    let old = site.instances("pid");
    site.release("v2");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_instances("release", &["old", "old", "current", "current"]);
    assert_eq!(site.serving(), ["v2 0", "v2 1"]);
    site.kill_instance(3);
    deploy.join().unwrap().fails(1, &["crashed-error", "instance 1", "after it had taken the traffic"]);
    assert_eq!((site.serving(), site.instances("pid")), (vec!["v1 0".into(), "v1 1".into()], old));
    assert!(site.events("web", "deployed").is_empty());
}

#[test]
fn a_new_instance_that_turns_critical_gives_the_traffic_back_to_one_that_still_drains() {
    let site = Site::start(
        "deploy: {LISTEN, drain: '30s'}, checks: [{shell: '/bin/sh', script: 'test ! -e sick-$RELEASE || exit 2', interval: '50ms'}]",
    );
    let mut kept = site.connect();
    assert_eq!(kept.ask("who"), "v1 0");
    site.release("v2");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_instances("release", &["old", "current"]);
    site.write("sick-v2", "");
    deploy.join().unwrap().fails(1, &["critical after it had taken the traffic"]);
    assert_eq!((site.serving(), kept.ask("who")), (vec!["v1 0".into()], "v1 0".into()));
    assert_eq!(site.notes("start v1"), 1);
}

#[test]
fn the_old_set_leaves_when_the_new_one_has_proved_itself() {
    let site = Site::start("deploy: {LISTEN, proving: '200ms'}");
    site.release("v2");
    assert!(site.cli(&["deploy", "web"]).ok().contains("proving themselves for 200ms"));
    assert_eq!((site.serving(), site.notes("term v1")), (vec!["v2 0".into()], 1));
    for line in ["web: deploy begins", "web: deploy: traffic switches to 1 instance", "web: deploy is done"] {
        site.await_log(line);
    }
}

#[test]
fn with_a_surge_each_batch_waits_until_the_one_before_has_replaced_its_instances() {
    let site = Site::start("replicas: 3, deploy: {LISTEN, surge: 1}");
    site.release("v2");
    site.cli(&["deploy", "web"]).ok();
    assert_eq!(
        site.lines("journal")[3..],
        ["start v2 0", "term v1 0", "start v2 1", "term v1 1", "start v2 2", "term v1 2"]
    );
}

#[test]
fn a_batch_that_fails_puts_the_old_definition_back_everywhere() {
    let site = Site::start("replicas: 3, deploy: {LISTEN, surge: 2}");
    site.write("hold-v2-2", "");
    site.release("v2");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_note("start v2 2");
    assert_eq!(site.serving(), ["v1 2", "v2 0", "v2 1"]);
    site.write("crash-v2", "");
    site.remove("hold-v2-2");
    deploy.join().unwrap().fails(1, &["crashed-error", "cannot load v2"]);
    assert_eq!(site.serving(), ["v1 0", "v1 1", "v1 2"]);
    assert_eq!(site.instances("release"), ["current"; 3]);
}

#[test]
fn a_job_that_is_stopped_between_two_batches_starts_again_with_the_old_definition() {
    let site = Site::start("replicas: 2, deploy: {LISTEN, surge: 1}");
    site.write("hold-v2-1", "");
    site.release("v2");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_note("start v2 1");
    site.cli(&["stop", "web"]).ok();
    deploy.join().unwrap().fails(1, &["being stopped"]);
    site.cli(&["start", "web"]).ok();
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);
}

#[test]
fn a_server_with_a_fixed_port_stops_first_while_connections_are_held() {
    let site = Site::start(&format!("deploy: {{LISTEN, port: {}}}", free_port()));
    let deploy = site.begin_held_deploy();
    assert_eq!(site.lines("journal"), ["start v1 0", "term v1 0", "start v2 0"]);
    let mut held = site.connect();
    held.say("who");
    site.remove("hold-v2");
    assert_eq!(held.hear(), "v2 0");
    deploy.join().unwrap().ok();
    drop(held);

    site.write("crash-v3", "");
    site.release("v3");
    site.cli(&["deploy", "web"]).fails(1, &["cannot load v3"]);
    assert_eq!(site.serving(), ["v2 0"]);
    site.cli(&["scale", "web", "2"]).fails(1, &["fixed `deploy.port`"]);
}

#[test]
fn scaling_starts_and_drains_only_the_difference() {
    let site = Site::start("replicas: 2, deploy: {LISTEN}");
    site.cli(&["scale", "web", "3"]).ok();
    assert_eq!(site.serving(), ["v1 0", "v1 1", "v1 2"]);
    site.cli(&["scale", "web", "1"]).ok();
    assert_eq!(site.serving(), ["v1 0"]);
    assert_eq!([site.notes("start"), site.notes("term"), site.notes("term v1 0")], [3, 2, 0]);
}

#[test]
fn a_rollout_is_given_up_by_cancel_and_by_maintenance() {
    let site = Site::start("deploy: {LISTEN}");
    site.cli(&["deploy", "--cancel", "web"]).fails(1, &["no rollout"]);
    for (command, reason) in
        [(&["deploy", "--cancel", "web"][..], "cancelled"), (&["-maintenance", "enable"], "maintenance")]
    {
        site.write("journal", "");
        let deploy = site.begin_held_deploy();
        site.cli(command).ok();
        deploy.join().unwrap().fails(1, &[reason]);
        assert_eq!((site.serving(), site.notes("term v2")), (vec!["v1 0".into()], 1));
    }
}

#[test]
fn rollback_brings_the_definition_before_the_current_one() {
    let site = Site::start("deploy: {LISTEN}");
    site.cli(&["rollback", "web"]).fails(1, &["no rollout has changed"]);
    site.release("v2");
    site.cli(&["deploy", "web"]).ok();
    site.cli(&["deploy", "web"]).ok();
    assert!(site.cli(&["rollback", "web"]).ok().contains("files on disk are not restored"));
    assert_eq!(site.serving(), ["v1 0"]);
    assert!(site.cli(&["reload", "--dry-run"]).ok().contains("would be rolled out"));
}

#[test]
fn an_instance_that_listens_on_another_port_is_told_on() {
    // The search reads the table of all sockets, which is slow while other tests have filled it.
    let (site, port) = (Site::start("deploy: {LISTEN, bootTimeout: '10s'}"), free_port());
    site.release_with("v2", "env: {", &format!("env: {{OWN_PORT: {port}, "));
    site.cli(&["deploy", "web"]).fails(1, &["timeout-error", &format!("it listens on {port}")]);
}

#[test]
fn the_status_of_two_replicas_fits_a_small_terminal_and_their_lines_can_be_told_apart() {
    let site = Site::start("replicas: 2, deploy: {LISTEN}, checks: [{tcp: '127.0.0.1:$PORT', interval: '1s'}]");
    for _ in 0..6 {
        site.cli(&["restart", "web"]).ok();
    }
    let status = site.cli(&["status", "web"]).ok();
    assert!(status.starts_with("JOB") && status.lines().count() < 24 && status.contains("] booting v1"), "{status}");
    for name in [" web.0 ", " web.1 "] {
        assert!(site.log().contains(name) && site.cli(&["logs", "web"]).ok().contains(name));
    }
}
