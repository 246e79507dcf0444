//! A FIFO that nobody else opens, in the place of each file that the supervisor opens.

use super::rig::{CANARY, assert_supervises_and_stops, start_after};
use crate::support::{Ran, Sandbox, Signal, eventually, free_port, send};

#[test]
fn none_holds_up_supervision() {
    let port = free_port();
    let _server = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    let check =
        format!("checks: [{{id: 'c', http: 'https://127.0.0.1:{port}', interval: 1, timeout: '50ms', eager: false}}],");
    for (prelude, keys, job, said) in [
        ("", "pidFile: 'fifo',", "", "a FIFO that nobody reads"),
        ("mkdir -p state/checks; ln fifo state/checks/a.json", "", "", "not a regular file"),
        ("export SSL_CERT_FILE=fifo", &check, "", "check c is critical"),
        ("", "", "{name: 'a', exec: 'true', envFile: 'fifo'}", "not a regular file"),
        ("", "", "{name: 'a', exec: 'true', envFromFile: {A: 'fifo'}}", "a FIFO that nothing has been written to"),
        ("", "", "{name: 'a', exec: 'echo', logging: {output: 'fifo', maxSize: 9}}", "cannot rotate fifo"),
    ] {
        let config = format!("{{{keys} jobs: [{CANARY}, {job}]}}");
        let mut supervisor = start_after(&format!("mkfifo fifo; {prelude}"), &config, |_| {});
        supervisor.await_log(said);
        assert_supervises_and_stops(&mut supervisor);
    }
}

#[test]
#[ignore = "needs root, for a PID namespace"]
fn as_pid_1_it_obeys_sigterm_while_it_waits_for_its_configuration() {
    let sandbox = Sandbox::new();
    Ran::of(sandbox.command("mkfifo").arg("fifo")).ok();
    let line = "exec unshare --pid --fork --kill-child $PILOTLIGHT -config fifo";
    let mut outer = sandbox.launch(sandbox.command("sh").args(["-c", line]), |_| {});
    let init = outer.await_only_child();
    eventually("it has blocked its signals", || {
        std::fs::read_to_string(format!("/proc/{init}/status")).unwrap().contains("SigBlk:\tffff")
    });
    send(init, Signal::SIGTERM);
    assert_eq!(outer.wait(), 143);
    assert!(outer.log().contains("while still reading the configuration"));
}
