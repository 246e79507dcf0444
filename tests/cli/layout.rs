//! How answers look on a terminal of 80 columns. A stand-in gives them, so that every column is fixed.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use insta::assert_snapshot;
use serde_json::{Value, json};

use super::console::*;
use crate::support::*;

const TIME: &str = "2030-01-02T03:04:05.678Z";
const REFUSED: &str = "could not connect to the server: connection refused; is it running and accepting connections?";

fn shown(arguments: &[&str], answer: &[Value]) -> String {
    let sandbox = Sandbox::new();
    let listener = UnixListener::bind(sandbox.path("control.sock")).unwrap();
    let body: String = answer.iter().map(|line| format!("{line}\n")).collect();
    std::thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        BufReader::new(&client).lines().find(|line| line.as_ref().unwrap().is_empty());
        write!(
            client,
            "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
    });
    on_terminal(&sandbox, NO_COLOR, arguments)
}

fn events() -> [Value; 2] {
    [("started", "instance 0: pid 41"), ("deployFailed", REFUSED)]
        .map(|(event, detail)| json!({"time": TIME, "source": "web", "event": event, "detail": detail}))
}

fn overview() -> Value {
    let instance = |release, health, pid: u16, uptime: u32| {
        json!({"index": 0, "release": release, "state": "running", "health": health, "pid": pid, "port": 20_000 + pid,
               "restarts": 0, "uptimeSeconds": uptime})
    };
    let check = json!({"id": "database", "name": "", "kind": "script", "status": "critical", "notes": "", "active": true,
                       "output": format!("{REFUSED}\nsecond line"), "interval": "10s"});
    let logs = ["Traceback:", "\tFile \"app.py\", line 1", REFUSED]
        .map(|line| json!({"time": TIME, "job": "web", "pid": 41, "msg": line}));
    json!({
        "version": "", "pid": 1, "maintenance": false,
        "jobs": [{
            "name": "web", "state": "running", "health": "healthy", "pid": 41, "restarts": 12, "uptimeSeconds": 273_600,
            "memoryBytes": 3u64 << 29, "reason": "a rollout is under way", "checks": [check], "events": events(), "logs": logs,
            "instances": [instance("current", "healthy", 41, 273_600), instance("new", "unknown", 977, 65)],
        }],
        "checks": [check],
        "watches": [{"name": "cache", "error": "connection refused"}, {"name": "queue", "instances": []}],
        "extensions": [{"name": "certificates", "failed": false, "status": "renewed yesterday", "metrics": {}}],
        "faults": [{"actor": "watch:cache", "count": 2, "failed": true, "cause": "an internal error"}],
    })
}

#[test]
fn every_section_of_status_is_aligned_and_wrapped() {
    let mut overview = overview();
    overview["maintenance"] = true.into();
    assert_snapshot!("all_jobs", shown(&["status"], &[overview]));
}

#[test]
fn every_section_of_a_jobs_status_is_aligned_and_wrapped() {
    assert_snapshot!("one_job", shown(&["status", "web"], &[overview()]));
}

#[test]
fn a_name_too_long_for_its_row_gets_a_line_to_itself() {
    let mut overview = overview();
    let mut long = overview["jobs"][0].clone();
    long["name"] = "nightly-export-of-the-customer-database".into();
    overview["jobs"].as_array_mut().unwrap().push(long);
    let screen = shown(&["status"], &[overview]);
    assert_snapshot!("long_name", screen.split_once("\n\n").unwrap().0);
}

#[test]
fn an_events_detail_wraps_under_itself() {
    assert_snapshot!("events", shown(&["events"], &events()));
}

#[test]
fn progress_rewrites_each_instances_own_line() {
    let step = |index, stage| json!({"type": "instance", "release": "new", "index": index, "stage": stage});
    let done = json!({"type": "result", "status": "ok", "message": "done", "logs": []});
    let steps = [step(0, "starting"), step(1, "starting"), step(0, "ready"), done];
    assert_eq!(
        shown(&["deploy", "web"], &steps),
        "web: new instance 0 starting\nweb: new instance 1 starting\n\
         \x1b[2A\r\x1b[Kweb: new instance 0 ready\x1b[2B\rweb: done\n"
    );
    assert!(!shown(&["deploy", &"long".repeat(20)], &steps).contains('\x1b'), "lines that wrap cannot be rewritten");
}
