//! The instances' own ports, and the two ways of traffic that need no proxy.

use std::time::{Duration, Instant};

use super::site::{Client, Site};
use crate::support::*;

const SOCKET: &str = "deploy: {LISTEN, mode: 'socket'}, checks: [{notify: true}]";

#[test]
fn port_stands_for_the_instances_own_in_exec_and_in_checks() {
    let site = Site::start_among(
        "replicas: 2, deploy: {LISTEN}, checks: [
            {http: 'http://127.0.0.1:$PORT/', interval: '1s'}, {tcp: '127.0.0.1:$PORT', interval: '1s'},
            {args: ['touch', 'checked-${PORT}'], interval: '1s'}]",
        "{name: 'other', exec: ['sh', '-c', 'echo $0 $1 >arguments; exec sleep 600', '$PORT', '$PORTAL'],
          interfaces: ['static:127.0.0.1'], deploy: {}}",
        "",
    );
    for (index, port) in site.instances("port").iter().enumerate() {
        assert_eq!(Client::to(port.as_u64().unwrap() as u16).ask("who"), format!("v1 {index}"));
        assert!(site.exists(&format!("checked-{port}")));
    }
    site.await_pid("other");
    let arguments = site.await_lines("arguments", 1);
    assert_eq!(arguments, [format!("{} $PORTAL", site.job("other")["instances"][0]["port"])]);
    site.stop();
}

#[test]
fn in_socket_mode_traffic_flows_while_the_supervisor_is_frozen() {
    let site = Site::start(SOCKET);
    site.signal(Signal::SIGSTOP);
    assert_eq!(site.serving(), ["v1 0"]);
    site.signal(Signal::SIGCONT);
    site.stop();
}

#[test]
fn in_socket_mode_the_old_set_serves_until_the_new_one_notifies() {
    let site = Site::start(SOCKET);
    let deploy = site.begin_held_deploy();
    assert_eq!(site.serving(), ["v1 0"]);
    site.remove("hold-v2");
    deploy.join().unwrap().ok();
    assert_eq!(site.serving(), ["v2 0"]);
    site.stop();
}

#[test]
fn in_socket_mode_a_connection_waits_in_the_listener_across_a_crash() {
    let site = Site::start(&format!("restarts: 1, {SOCKET}"));
    site.write("hold-v1", "");
    site.kill_instance(0);
    eventually("it starts again", || site.notes("start") == 2);
    let mut client = site.connect();
    site.remove("hold-v1");
    assert_eq!(client.ask("who"), "v1 0");
    site.stop();
}

#[test]
fn a_deploy_block_that_cannot_work_is_refused_with_its_key() {
    let sandbox = Sandbox::new();
    for (keys, complaint) in [
        ("deploy: {listen: 8080, mode: 'socket'}", "needs a notify or script check"),
        ("deploy: {mode: 'proxy'}", "`mode` needs `listen`"),
        ("deploy: {listen: 'nowhere'}", "expected an address"),
        ("deploy: {listen: '127.0.0.1:0'}", "expected an address"),
        ("deploy: {proxyProtocol: true}", "proxyProtocol"),
        ("deploy: {listen: 8080, proxyProtocol: 'v3'}", "expected \"v1\""),
        ("deploy: {}, when: {interval: '1s'}", "`deploy` is for a server"),
        ("replicas: 0", "expected a number from 1"),
    ] {
        sandbox.configure(&format!("{{jobs: [{{name: 'web', exec: 'true', {keys}}}]}}"));
        sandbox.cli(&["validate", "config.json5"]).fails(1, &[complaint]);
    }
}

#[test]
fn without_listen_the_catalog_goes_from_the_old_instances_to_the_new_and_is_never_empty() {
    let site = Site::start_among(
        "replicas: 2, interfaces: ['static:127.0.0.1'], deploy: {drain: '500ms'}",
        "",
        "watches: [{name: 'web', interval: '10ms'}]",
    );
    let listed = || {
        let addresses = site.cli(&["instances", "web"]).stdout;
        let ask = |address: &str| Client::to(address.strip_prefix("127.0.0.1:").unwrap().parse().unwrap()).ask("who");
        let mut answers: Vec<String> = addresses.lines().map(ask).collect();
        answers.sort();
        answers
    };
    eventually("both are listed", || listed() == ["v1 0", "v1 1"]);
    let outages = site.events("watch.web", "unhealthy").len();

    site.write("hold-v2-1", "");
    let deploy = site.begin_held_deploy();
    site.remove("hold-v2");
    site.await_instances("health", &["healthy", "healthy", "healthy", "unknown"]);
    assert_eq!(listed(), ["v1 0", "v1 1"]);

    let since = Instant::now();
    site.remove("hold-v2-1");
    site.await_note("term v1");
    assert!(since.elapsed() >= Duration::from_millis(500));
    deploy.join().unwrap().ok();
    assert_eq!(listed(), ["v2 0", "v2 1"]);
    assert_eq!(site.events("watch.web", "unhealthy").len(), outages);
    site.stop();
}

/// Only the stop signal makes an instance let go of the shared listener, so draining is up to it.
#[test]
fn in_socket_mode_an_old_instance_is_signalled_without_waiting_for_drain() {
    let site = Site::start(&SOCKET.replace("LISTEN", "LISTEN, drain: '10m'"));
    let mut kept = site.connect();
    assert_eq!(kept.ask("who"), "v1 0");
    let deploy = site.begin(&["deploy", "web"]);
    site.await_note("term v1");
    deploy.join().unwrap().ok();
    site.stop();
}
