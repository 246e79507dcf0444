//! The notify check, which listens to sd_notify.

use std::io::{IoSlice, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::os::unix::process::CommandExt;

use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg};

use super::observe::app_with;
use crate::support::{DEADLINE, Ran, Signal, Supervisor, eventually, send, start};

/// Each start of `app` adds its `NOTIFY_SOCKET` to the file `sockets`.
fn start_listening(keys: &str) -> Supervisor {
    start(&app_with(&format!(
        "shell: 'echo $WATCHDOG_USEC > usec; echo $NOTIFY_SOCKET >> sockets; exec sleep 600',
         restarts: 'unlimited', checks: [{{id: 'n', notify: true, {keys}}}]"
    )))
}

/// Speaks for the process of this start, counted from 1.
fn say(supervisor: &Supervisor, start: usize, message: &str) {
    let name = supervisor.await_lines("sockets", start).remove(start - 1);
    let address = SocketAddr::from_pathname(name).unwrap();
    UnixDatagram::unbound().unwrap().send_to_addr(message.as_bytes(), &address).unwrap();
}

#[test]
fn notify_passes_on_ready_and_shows_the_status_text() {
    let mut supervisor = start_listening("");
    supervisor.await_check("n", "critical", "");
    say(&supervisor, 1, "READY=1\nSTATUS=warm\nX_OTHER=1");
    supervisor.await_check("n", "passing", "warm");
    supervisor.await_job("app", "health", "healthy");
    say(&supervisor, 1, "STATUS=hot");
    supervisor.await_check("n", "passing", "hot");
    supervisor.stop();
}

#[test]
fn a_message_that_carries_a_descriptor_counts_and_the_descriptor_is_closed() {
    let mut supervisor = start_listening("");
    let name = supervisor.await_lines("sockets", 1).remove(0);
    let address = UnixAddr::new(name.as_str()).unwrap();
    let (socket, (mut kept, passed)) = (UnixDatagram::unbound().unwrap(), UnixStream::pair().unwrap());
    let (text, rights) = ([IoSlice::new(b"READY=1\nFDSTORE=1")], [ControlMessage::ScmRights(&[passed.as_raw_fd()])]);
    sendmsg(socket.as_raw_fd(), &text, &rights, MsgFlags::empty(), Some(&address)).unwrap();
    drop(passed);
    supervisor.await_check("n", "passing", "");
    kept.set_read_timeout(Some(DEADLINE)).unwrap();
    assert_eq!(kept.read(&mut [0]).unwrap(), 0);
    supervisor.stop();
}

#[test]
#[ignore = "needs root and systemd-notify"]
fn only_the_jobs_user_and_the_supervisors_are_heard() {
    let mut supervisor = start(&app_with(
        "user: '4001:4001', checks: [{id: 'n', notify: true}],
         shell: 'echo $NOTIFY_SOCKET >> sockets; systemd-notify --ready --status=mine; exec sleep 600'",
    ));
    supervisor.await_check("n", "passing", "mine");
    let mut stranger = supervisor.command("systemd-notify");
    stranger.uid(4002).gid(4002).env("NOTIFY_SOCKET", supervisor.read("sockets").trim());
    Ran::of(stranger.arg("STOPPING=1")).ok();
    say(&supervisor, 1, "STATUS=still passing");
    supervisor.await_check("n", "passing", "still passing");
    supervisor.stop();
}

#[test]
fn a_new_process_inherits_neither_readiness_nor_status_text() {
    let mut supervisor = start_listening("");
    say(&supervisor, 1, "READY=1\nSTATUS=first");
    supervisor.await_check("n", "passing", "first");
    send(supervisor.await_pid("app"), Signal::SIGKILL);
    supervisor.await_lines("sockets", 2);
    supervisor.await_check("n", "critical", "");
    say(&supervisor, 2, "READY=1");
    assert_eq!(supervisor.await_check("n", "passing", ""), "");
    supervisor.stop();
}

#[test]
fn the_watchdog_expires_and_is_renewed() {
    let mut supervisor = start_listening("ttl: '300ms'").running();
    say(&supervisor, 1, "READY=1");
    assert_eq!(supervisor.read("usec"), "300000\n");
    supervisor.await_check("n", "critical", "no WATCHDOG=1");
    assert_eq!(supervisor.count_events("app", "healthy"), 1);
    eventually("the check passes again", || {
        say(&supervisor, 1, "WATCHDOG=1");
        supervisor.checks()["n"]["Status"] == "passing"
    });
    supervisor.stop();
}

#[test]
fn the_watchdog_does_not_make_a_stopping_process_healthy() {
    let mut supervisor = start_listening("ttl: '10m'");
    supervisor.await_pid("app");
    for message in ["READY=1", "STOPPING=1", "WATCHDOG=1", "WATCHDOG=trigger"] {
        say(&supervisor, 1, message);
    }
    supervisor.await_check("n", "critical", "triggered its watchdog");
    supervisor.await_job("app", "health", "unhealthy");
    assert_eq!(supervisor.count_events("app", "healthy"), 1);
    supervisor.stop();
}

#[test]
fn a_process_that_never_becomes_ready_is_restarted() {
    let mut supervisor = start_listening("check_restart: {limit: 1, grace: '200ms'}");
    supervisor.await_log("no READY=1 has come");
    supervisor.await_lines("sockets", 2);
    supervisor.stop();
}

#[test]
fn a_triggered_watchdog_keeps_failing_until_the_limit() {
    let mut supervisor = start_listening("check_restart: {limit: 3, grace: '0s'}");
    say(&supervisor, 1, "READY=1\nWATCHDOG=trigger");
    supervisor.await_lines("sockets", 2);
    supervisor.stop();
}

#[test]
fn a_ready_process_stays_healthy_through_maintenance() {
    let mut supervisor = start_listening("check_restart: {limit: 1000, grace: '0s'}");
    say(&supervisor, 1, "READY=1");
    supervisor.await_job("app", "health", "healthy");
    for (change, health) in [("enable", "maintenance"), ("disable", "healthy")] {
        supervisor.cli(&["-maintenance", change]).ok();
        supervisor.await_job("app", "health", health);
    }
    say(&supervisor, 1, "STATUS=later");
    supervisor.await_check("n", "passing", "later");
    supervisor.stop();
}

#[test]
#[ignore = "needs systemd-notify"]
fn systemd_notify_reports_readiness_and_feeds_the_watchdog() {
    // It waits for a barrier after each message, and fails if that is not answered.
    let mut supervisor = start(&app_with(
        "shell: 'set -e; systemd-notify --ready --status=serving; \
                 until test -e hang; do systemd-notify WATCHDOG=1; echo >> fed; sleep 0.1; done; exec sleep 600',
         checks: [{id: 'n', notify: true, ttl: '2s'}]",
    ));
    supervisor.await_lines("fed", 25);
    supervisor.await_check("n", "passing", "serving");
    supervisor.write("hang", "");
    supervisor.await_check("n", "critical", "no WATCHDOG=1");
    supervisor.stop();
}

#[test]
fn a_process_may_ask_for_more_time_and_set_its_own_watchdog() {
    let mut supervisor = start_listening("ttl: '1h'");
    say(&supervisor, 1, "READY=1\nEXTEND_TIMEOUT_USEC=3600000000\nWATCHDOG_USEC=1000\nSTATUS=patient");
    supervisor.await_check("n", "passing", "patient");
    say(&supervisor, 1, "STATUS=still");
    supervisor.await_check("n", "passing", "still");
    say(&supervisor, 1, "WATCHDOG=1");
    supervisor.await_check("n", "critical", "no WATCHDOG=1");
    let socket = supervisor.lines("sockets").remove(0);
    supervisor.stop();
    assert!(!std::path::Path::new(&socket).exists());
}

#[test]
#[ignore = "needs root and python3"]
fn a_process_that_has_dropped_its_own_user_is_heard_and_knows_that_the_watchdog_is_its_own() {
    let program = "import os, socket, time; os.setuid(4001); assert os.environ['WATCHDOG_PID'] == str(os.getpid()); \
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b'READY=1', os.environ['NOTIFY_SOCKET']); time.sleep(600)";
    let mut supervisor = start(&app_with(&format!(
        "exec: ['python3', '-c', {program:?}], checks: [{{id: 'n', notify: true, ttl: 600}}]"
    )));
    supervisor.await_check("n", "passing", "");
    supervisor.stop();
}

#[test]
#[ignore = "needs puma and ruby-sd-notify"]
fn stock_puma_becomes_ready_and_feeds_its_watchdog() {
    let sandbox = crate::support::Sandbox::new();
    sandbox.write("config.ru", "run ->(_) { [200, {}, ['ok']] }\n");
    let keys = "exec: 'puma -b unix://puma.sock', checks: [{id: 'n', notify: true, ttl: 4}, {id: 's', tcp: 'unix://puma.sock', interval: 1}]";
    let mut supervisor = sandbox.start(&app_with(keys));
    supervisor.await_check("s", "passing", "Success");
    supervisor.await_check("n", "passing", "");
    supervisor.await_log("watchdog");
    supervisor.stop();
}
