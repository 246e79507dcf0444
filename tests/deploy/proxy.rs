//! What the proxy does with a connection.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use super::server::{FLOOD_LIMIT, FLOOD_PERIOD};
use super::site::Site;
use crate::support::*;

#[test]
fn connections_are_spread_over_the_instances() {
    let site = Site::start("replicas: 3, deploy: {LISTEN}");
    assert_eq!(site.serving(), ["v1 0", "v1 1", "v1 2"]);
    site.stop();
}

#[test]
fn a_client_that_has_finished_sending_still_gets_the_answer() {
    let site = Site::start("deploy: {LISTEN}");
    let mut client = site.connect();
    client.say("count");
    client.socket().write_all(&vec![7; 3_000_000]).unwrap();
    client.socket().shutdown(Shutdown::Write).unwrap();
    assert_eq!([client.hear(), client.hear()], ["3000000", ""]);
    site.stop();
}

#[test]
fn a_server_that_has_finished_sending_still_hears_the_client() {
    let site = Site::start("deploy: {LISTEN}");
    let mut client = site.connect();
    assert_eq!(client.ask("listen"), "");
    client.say("four");
    drop(client);
    site.await_note("heard-5 ");
    site.stop();
}

#[test]
fn a_client_that_does_not_read_holds_back_only_its_own_sender_and_loses_nothing() {
    let site = Site::start("deploy: {LISTEN}");
    let mut slow = site.connect();
    slow.say("flood");
    let sent: usize = site.await_lines("flooded", 1)[0].parse().unwrap();
    assert!((1..FLOOD_LIMIT).contains(&sent), "{sent}");
    assert_eq!(site.serving(), ["v1 0"]);

    let mut received = Vec::new();
    slow.0.read_to_end(&mut received).unwrap();
    assert_eq!(received.len(), sent);
    assert!(received.iter().enumerate().all(|(position, byte)| usize::from(*byte) == position % FLOOD_PERIOD));
    drop(slow);
    site.stop();
}

#[test]
fn a_reset_from_the_server_does_not_pass_for_an_orderly_end() {
    let site = Site::start("deploy: {LISTEN}");
    let mut client = site.connect();
    client.say("reset");
    assert_eq!(client.0.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    site.stop();
}

#[test]
fn a_connection_that_one_instance_refuses_goes_to_another() {
    let site = Site::start("replicas: 2, deploy: {LISTEN}");
    let mut client = site.connect();
    let other = if client.ask("who") == "v1 0" { "v1 1" } else { "v1 0" };
    assert_eq!(client.ask("deafen"), "deaf");
    assert_eq!(site.serving(), [other]);
    drop(client);
    site.stop();
}

#[test]
fn an_instance_whose_check_is_critical_gets_no_connection_until_it_recovers() {
    let site = Site::start(
        "replicas: 2, deploy: {LISTEN}, checks: [{script: 'test ! -e sick-$PILOTLIGHT_INSTANCE || exit 2', interval: '50ms'}]",
    );
    site.write("sick-0", "");
    site.await_instances("health", &["unhealthy", "healthy"]);
    assert_eq!(site.serving(), ["v1 1"]);
    site.remove("sick-0");
    site.await_instances("health", &["healthy"; 2]);
    assert_eq!(site.serving(), ["v1 0", "v1 1"]);
    site.stop();
}

#[test]
fn a_connection_is_held_while_the_only_instance_restarts() {
    let site = Site::start("restarts: 'unlimited', deploy: {LISTEN}");
    site.write("hold-v1", "");
    site.kill_instance(0);
    eventually("it starts again", || site.notes("start") == 2);
    let mut client = site.connect();
    client.say("who");
    site.remove("hold-v1");
    assert_eq!(client.hear(), "v1 0");
    drop(client);
    site.stop();
}

#[test]
fn a_held_connection_is_closed_when_no_instance_comes() {
    let sandbox = Sandbox::new();
    sandbox.write("hold-v1", "");
    let site = Site::boot(sandbox, "deploy: {LISTEN}", "", "");
    site.await_note("start");
    let since = std::time::Instant::now();
    assert_eq!(site.connect().hear(), "");
    assert!(since.elapsed().as_secs() >= 10);
    site.stop();
}

#[test]
fn version_1_of_the_proxy_protocol_names_the_client() {
    let site = Site::start("deploy: {LISTEN, proxyProtocol: true}");
    let mut client = site.connect();
    let own = client.socket().local_addr().unwrap().port();
    assert_eq!(client.hear(), format!("PROXY TCP4 127.0.0.1 127.0.0.1 {own} {}", site.port));
    assert_eq!(client.ask("who"), "v1 0");
    drop(client);
    site.stop();
}

#[test]
fn version_2_of_the_proxy_protocol_names_the_client() {
    let site = Site::start("deploy: {LISTEN, proxyProtocol: 'v2'}");
    let mut client = site.connect();
    client.say("data");
    client.socket().shutdown(Shutdown::Write).unwrap();
    let mut echoed = Vec::new();
    client.0.read_to_end(&mut echoed).unwrap();
    let ports = [client.socket().local_addr().unwrap().port(), site.port].map(u16::to_be_bytes).concat();
    let start = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x7f\0\0\x01\x7f\0\0\x01";
    assert_eq!(echoed, [&start[..], &ports, b"data\n"].concat());
    site.stop();
}

#[test]
fn the_public_port_closes_with_the_job_and_opens_with_it() {
    let site = Site::start("deploy: {LISTEN}");
    site.cli(&["stop", "web"]).ok();
    assert_eq!(TcpStream::connect(("127.0.0.1", site.port)).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    site.cli(&["start", "web"]).ok();
    assert_eq!(site.serving(), ["v1 0"]);
    site.stop();
}

#[test]
fn a_public_port_that_is_taken_stops_the_start_and_is_named() {
    let address = format!("127.0.0.1:{}", free_port());
    let _taken = TcpListener::bind(&address).unwrap();
    let mut supervisor =
        start(&format!("{{jobs: [{{name: 'web', exec: 'touch ran', deploy: {{listen: '{address}'}}}}]}}"));
    assert_eq!(supervisor.wait(), 1);
    assert!(supervisor.log().contains(&format!("deploy.listen: cannot listen on {address}")));
    assert!(!supervisor.exists("ran"));
}
