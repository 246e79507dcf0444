//! The embedded catalog, in which watches see the supervisor's own services.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use crate::support::{Sandbox, Signal, Supervisor, eventually, send, start};

fn service(name: &str, keys: &str) -> String {
    format!(
        "{{name: '{name}', exec: 'sleep 600', port: 80, interfaces: ['static:10.1.2.3'],
            health: {{exec: 'test ! -e sick', interval: '50ms', timeout: 30, ttl: '4s'}}, {keys}}}"
    )
}

/// A job that appends the number of instances to the file that is named after the event.
fn handler(event: &str) -> String {
    format!(
        "{{name: 'on-{event}', shell: 'echo $PILOTLIGHT_EVENT_DETAIL >> {event}', when: {{source: 'watch.web', each: '{event}'}}}}"
    )
}

#[track_caller]
fn await_instances(supervisor: &Supervisor, name: &str, expected: &str) {
    eventually(&format!("{name} has {expected:?}"), || {
        let ran = supervisor.cli(&["instances", name]);
        ran.code == 0 && ran.stdout == expected
    });
}

#[test]
fn checks_dependants_and_watches_work_and_nothing_is_dialled() {
    let agent = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!(
        "{{watches: [{{name: 'web', interval: 600}}], jobs: [{}, {}, {},
            {{name: 'after', exec: 'touch after', when: {{source: 'web', once: 'healthy'}}}}]}}",
        service("web", ""),
        handler("healthy"),
        handler("unhealthy"),
    );
    let address = agent.local_addr().unwrap().to_string();
    let mut supervisor = Sandbox::new().start_with(&config, |command| _ = command.env("CONSUL_HTTP_ADDR", address));
    supervisor.await_file("after");
    assert_eq!(supervisor.await_lines("healthy", 1), ["1 passing instance"]);
    assert_eq!(supervisor.cli(&["instances", "web"]).ok(), "10.1.2.3:80\n");

    supervisor.write("sick", "");
    assert_eq!(supervisor.await_lines("unhealthy", 1)[0], "0 passing instances");
    std::fs::remove_file(supervisor.path("sick")).unwrap();
    supervisor.await_lines("healthy", 2);
    supervisor.stop();
    agent.set_nonblocking(true).unwrap();
    assert!(agent.accept().is_err());
}

#[test]
fn a_service_leaves_its_watch_for_maintenance_and_when_its_process_dies() {
    let web = service("web", "restart: {delay: '10m'}").replace("'4s'", "600");
    let mut supervisor = start(&format!("{{watches: [{{name: 'web', interval: 600}}], jobs: [{web}]}}"));
    await_instances(&supervisor, "web", "10.1.2.3:80\n");
    supervisor.cli(&["-maintenance", "enable"]).ok();
    await_instances(&supervisor, "web", "");
    supervisor.cli(&["-maintenance", "disable"]).ok();
    await_instances(&supervisor, "web", "10.1.2.3:80\n");
    send(supervisor.await_pid("web"), Signal::SIGKILL);
    await_instances(&supervisor, "web", "");
    supervisor.stop();
}

#[test]
fn a_watch_counts_only_instances_with_its_tag() {
    let mut supervisor = start(&format!(
        "{{watches: [{{name: 'web', interval: 1, tag: 'blue'}}, {{name: 'api', interval: 1, tag: 'blue'}}], jobs: [{}, {}]}}",
        service("web", "tags: ['green'], initial_status: 'passing'"),
        service("api", "tags: ['green', 'blue'], dependsOn: {web: 'healthy'}"),
    ));
    await_instances(&supervisor, "api", "10.1.2.3:80\n");
    assert_eq!(supervisor.cli(&["instances", "web"]).ok(), "");
    supervisor.cli(&["instances", "wbe"]).fails(1, &["no watch is named `wbe`"]);
    supervisor.stop();
}

#[test]
fn changed_comes_at_most_once_an_interval_and_the_last_is_not_lost() {
    let (began, web) = (Instant::now(), service("web", "").replace("'4s'", "600"));
    let mut supervisor =
        start(&format!("{{watches: [{{name: 'web', interval: 1}}], jobs: [{web}, {}]}}", handler("changed")));
    assert_eq!(supervisor.await_lines("changed", 1), ["1 passing instance"]);
    assert!(began.elapsed() >= Duration::from_secs(1));
    supervisor.cli(&["-maintenance", "enable"]).ok();
    assert_eq!(supervisor.await_lines("changed", 2)[1], "0 passing instances");
    assert!(began.elapsed() >= Duration::from_secs(2));
    supervisor.stop();
}

#[test]
fn a_watch_emits_again_after_a_reload_so_that_its_dependants_start() {
    let mut supervisor = start(&format!(
        "{{watches: [{{name: 'web', interval: 600}}], jobs: [{},
            {{name: 'client', shell: 'echo >> starts; sleep 600', when: {{source: 'watch.web', once: 'healthy'}}}}]}}",
        service("web", "")
    ));
    supervisor.await_lines("starts", 1);
    supervisor.cli(&["-reload"]).ok();
    supervisor.await_lines("starts", 2);
    supervisor.stop();
}
