//! Disks that are full or read-only. The mounts are made in a namespace of the test's own.

use std::fs;
use std::path::PathBuf;

use super::rig::{CANARY, SUPERVISE, assert_restarts, assert_supervises_and_stops, start_after};
use crate::support::{Sandbox, Supervisor, eventually, start};

const TALKER: &str = "{name: 'talker', shell: 'seq 100000 && touch said'}";

fn in_own_mounts(sandbox: &Sandbox, script: &str) -> Supervisor {
    sandbox.launch(sandbox.command("unshare").args(["--map-root-user", "--mount", "sh", "-ec", script]), |_| {})
}

/// Starts a supervisor whose folder `disk` is full, and gives the path of the file that fills it.
fn start_with_full_disk(config: &str) -> (Supervisor, PathBuf) {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    let fill = "mkdir disk; mount -t tmpfs -o size=64k tmpfs disk; head -c 65536 /dev/zero > disk/ballast";
    let supervisor = in_own_mounts(&sandbox, &format!("{fill}; {SUPERVISE}"));
    let ballast = format!("/proc/{}/cwd/disk/ballast", supervisor.pid());
    (supervisor, ballast.into())
}

/// Everything is read-only, the user has no passwd entry, and only the log shows what happens.
fn start_read_only(config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.write("config.json5", config);
    let script = r#"
        mount -t tmpfs -o ro tmpfs /var/run
        mount --bind "$SANDBOX" "$SANDBOX"
        mount -o remount,bind,ro "$SANDBOX"
        mount -o remount,bind,ro /
        cd "$SANDBOX"
        export TMPDIR="$SANDBOX"
        exec unshare --map-user=54321 --map-group=54321 "$PILOTLIGHT" -config config.json5"#;
    in_own_mounts(&sandbox, script)
}

#[test]
fn a_log_that_takes_nothing_is_reported_once_and_blocks_no_job() {
    let mut supervisor = start(&format!("{{logging: {{output: '/dev/full'}}, jobs: [{CANARY}, {TALKER}]}}"));
    supervisor.await_file("said");
    assert_supervises_and_stops(&mut supervisor);
    assert_eq!(supervisor.read("stderr").matches("No space left on device").count(), 1);
}

#[test]
fn a_limit_on_file_size_does_not_kill_it() {
    let config = format!("{{logging: {{output: 'log'}}, jobs: [{CANARY}, {TALKER}]}}");
    let mut supervisor = start_after("ulimit -f 16", &config, |_| {});
    supervisor.await_file("said");
    supervisor.await_log("File too large");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn logging_resumes_when_a_full_disk_has_room_again() {
    let ticker = "{name: 'ticker', exec: 'echo tick', when: {interval: '50ms'}, timeout: '1m'}";
    let (mut supervisor, ballast) =
        start_with_full_disk(&format!("{{logging: {{output: 'disk/log'}}, jobs: [{CANARY}, {TALKER}, {ticker}]}}"));
    supervisor.await_file("said");
    supervisor.await_log("No space left on device");
    assert_restarts(&supervisor);
    eventually("the talker's lines have all gone by", || supervisor.cli(&["logs", "talker"]).ok().contains("100000"));
    fs::remove_file(&ballast).unwrap();
    eventually("lines are written", || fs::read_to_string(ballast.with_file_name("log")).unwrap().contains(" tick\n"));
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn a_line_that_a_full_disk_has_cut_is_not_glued_to_the_next() {
    let sandbox = Sandbox::new();
    let script = "printf %09000d 0; echo; until [ -e go ]; do sleep 0.02; done; echo next; exec sleep 600";
    sandbox.configure(&format!("{{jobs: [{{name: 'a', shell: '{script}', logging: {{output: 'disk/log'}}}}]}}"));
    let fill = "mkdir disk; mount -t tmpfs -o size=64k tmpfs disk; head -c 61440 /dev/zero > disk/ballast";
    let mut supervisor = in_own_mounts(&sandbox, &format!("{fill}; {SUPERVISE}"));
    supervisor.await_log("cannot write the log to disk/log");
    let disk = PathBuf::from(format!("/proc/{}/cwd/disk", supervisor.pid()));
    fs::remove_file(disk.join("ballast")).unwrap();
    sandbox.write("go", "");
    eventually("the line stands alone", || fs::read_to_string(disk.join("log")).unwrap().ends_with("0\nnext\n"));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn a_full_state_disk_is_reported_and_checks_work_on() {
    let (mut supervisor, _) = start_with_full_disk(&format!("{{stateDir: 'disk/state', jobs: [{CANARY}]}}"));
    assert_eq!(supervisor.request("PUT", "/v1/agent/check/register", r#"{"name": "beat", "ttl": "10m"}"#).0, 200);
    supervisor.cli(&["check", "pass", "beat"]).ok();
    supervisor.await_log("No space left on device");
    supervisor.cli(&["health"]).ok();
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn jobs_run_on_a_read_only_root_as_a_user_with_no_name() {
    let mut supervisor = start_read_only(
        "{stateDir: 'state', jobs: [
            {name: 'app', shell: '[ -w . ] || [ -w / ] || echo refused to $(id -u); sleep 0.1', restarts: 'unlimited'}]}",
    );
    eventually("the job has restarted", || supervisor.log().matches("refused to 54321").count() >= 2);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn a_configured_socket_on_a_read_only_root_is_an_error_that_names_path_and_setting() {
    let mut supervisor = start_read_only("{control: {socket: 'own.sock'}, jobs: [{name: 'app', exec: 'echo ran'}]}");
    assert_eq!(supervisor.wait(), 1);
    let log = supervisor.log();
    assert!(["control.socket", "own.sock", "Read-only"].iter().all(|part| log.contains(part)), "{log}");
    assert!(!log.contains("ran"), "{log}");
}
