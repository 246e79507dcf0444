//! Ping, the environment and maintenance, and what the socket makes of bad requests.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use super::IDLE;
use crate::support::{DEADLINE, Ran, Sandbox, Supervisor, start, under_test};

fn idle() -> Supervisor {
    let supervisor = start(&format!("{{jobs: [{IDLE}]}}"));
    supervisor.await_ready();
    supervisor
}

#[test]
fn ping_prints_ok_and_fails_once_nobody_listens() {
    let mut supervisor = idle();
    assert_eq!(supervisor.cli(&["-ping"]).ok(), "ok\n");
    assert_eq!(Ran::of(supervisor.command(under_test()).args(["-config", "config.json5", "-ping"])).ok(), "ok\n");
    assert_eq!(
        Ran::of(supervisor.command(under_test()).env("CONTAINERPILOT", "config.json5").arg("-ping")).ok(),
        "ok\n"
    );
    supervisor.stop();
    supervisor.cli(&["-ping"]).fails(1, &["no supervisor answers", "control.sock"]);
}

#[test]
fn bad_requests_get_the_status_that_says_why() {
    let mut supervisor = idle();
    for (method, path, body, status) in [
        ("POST", "/v3/ping", "", 405),
        ("GET", "/v3/reload", "", 405),
        ("GET", "/v3/env", "", 405),
        ("PUT", "/v3/metric", "{}", 405),
        ("GET", "/v3/maintenance/enable", "", 405),
        ("POST", "/v3/maintenance/toggle", "", 404),
        ("GET", "/", "", 404),
        ("GET", "/v3/ping/more", "", 404),
        ("POST", "/v3/env", "{", 422),
        ("POST", "/v3/environ", "", 422),
        ("POST", "/v3/environ", "[]", 422),
        ("POST", "/v3/environ", r#"{"A": {}}"#, 422),
        ("POST", "/v3/environ", r#"{"A=B": "c"}"#, 422),
        ("POST", "/v3/environ", r#"{"A": "\u0000"}"#, 422),
        ("POST", "/v3/metric", "nonsense", 422),
        ("POST", "/v3/metric", r#"{"unknown": 1}"#, 400),
    ] {
        assert_eq!(supervisor.request(method, path, body).0, status, "{method} {path} {body}");
    }
    supervisor.cli(&["-putenv", "NAME"]).fails(2, &["KEY=VALUE"]);
    supervisor.cli(&["-maintenance", "enabel"]).fails(2, &["enabel"]);
    supervisor.stop();
}

#[test]
fn a_body_past_the_limit_is_refused_by_name() {
    let mut supervisor = idle();
    let (status, why) = supervisor.request("POST", "/v3/env", &" ".repeat((1 << 20) + 1));
    assert!(status == 413 && why.contains("1 MiB"), "{status} {why}");
    supervisor.stop();
}

#[test]
fn variables_reach_later_processes_and_renderings() {
    let config = format!(
        "{{jobs: [{IDLE}, {{name: 'show', shell: 'echo \"${{A-unset}} ${{B-unset}} ${{C-unset}} {{{{ .A }}}}\" >> seen'}}]}}"
    );
    let mut supervisor = Sandbox::new().start_with(&config, |command| _ = command.env("C", "inherited"));
    let show = |count| {
        supervisor.await_job("show", "state", "finished");
        supervisor.cli(&["start", "show"]).ok();
        supervisor.await_lines("seen", count).pop().unwrap()
    };
    assert_eq!(supervisor.await_lines("seen", 1), ["unset unset inherited "]);

    assert_eq!(supervisor.cli(&["-putenv", "A=x=é", "-putenv", "B=1", "-putenv=B=2"]).ok(), "");
    assert_eq!(show(2), "x=é 2 inherited ");
    assert_eq!(supervisor.request("POST", "/v3/env", r#"{"B": null, "C": ""}"#).0, 200);
    assert_eq!(show(3), "x=é unset unset ");
    assert_eq!(supervisor.request("POST", "/v3/environ", r#"{"B": "half", "": "bad"}"#).0, 422);
    supervisor.cli(&["-putenv", "A=rendered", "-reload"]).ok();
    assert_eq!(supervisor.await_lines("seen", 4)[3], "rendered unset unset rendered");
    supervisor.stop();
}

#[test]
fn maintenance_pauses_checks_and_is_idempotent() {
    let mut supervisor = start(
        "{jobs: [{name: 'app', exec: 'sleep 600', health: {shell: 'echo >> probes', interval: '20ms', timeout: 30}},
            {name: 'clock', shell: 'echo >> ticks', when: {interval: '50ms'}},
            {name: 'enter', shell: 'echo enter >> hooks', when: {source: 'global', each: 'enterMaintenance'}},
            {name: 'exit', shell: 'echo exit >> hooks', when: {source: 'global', each: 'exitMaintenance'}}]}",
    );
    let switch = |to: &str| {
        let (status, body) = supervisor.request("POST", &format!("/v3/maintenance/{to}"), "");
        (status, serde_json::from_str::<Value>(&body).unwrap())
    };
    let [changed, unchanged] = [true, false].map(|updated| (200, json!({"updated": updated})));
    let more = |file, count| supervisor.await_lines(file, supervisor.lines(file).len() + count);
    more("probes", 1);
    assert_eq!(switch("disable"), unchanged);
    assert_eq!([switch("enable"), switch("enable")], [changed.clone(), unchanged.clone()]);

    supervisor.await_lines("hooks", 1);
    let probes = supervisor.lines("probes").len();
    more("ticks", 6);
    assert!(supervisor.lines("probes").len() <= probes + 1, "only a probe that was under way may finish");

    assert_eq!([switch("disable"), switch("disable")], [changed, unchanged]);
    more("probes", 3);
    supervisor.await_lines("hooks", 2);
    supervisor.stop();
    assert_eq!(supervisor.lines("hooks"), ["enter", "exit"]);
}

#[test]
fn clients_that_say_nothing_or_nonsense_lock_nobody_out() {
    let mut supervisor = idle();
    let connect = || UnixStream::connect(supervisor.path("control.sock")).unwrap();
    let mut silent: Vec<UnixStream> = (0..300).map(|_| connect()).collect();
    let mut confused = connect();
    confused.write_all(b"\x16\x03\x01 hello\r\n\r\n").unwrap();
    silent[299].write_all(b"POST /v3/env HTTP/1.1\r\nContent-Length: 9\r\n\r\n{").unwrap();
    assert_eq!(supervisor.cli(&["-ping"]).ok(), "ok\n");

    for connection in [&mut confused, &mut silent[0]] {
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        connection.read_to_end(&mut Vec::new()).expect("the connection is closed");
    }
    assert_eq!(supervisor.stop(), 0);
}
