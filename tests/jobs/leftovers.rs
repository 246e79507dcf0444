//! Descendants that have left their job's process group.

use super::pid_in;
use crate::support::{Sandbox, Signal, Supervisor, eventually, is_alive, send};

/// Each starts `./server` in a session of its own, and stays. The variable only lets the test find the processes.
const WAITS: &str = "env -i TEST_RUN=$TEST_RUN setsid -w ./server & wait";
const DETACHES: &str = "(env -i TEST_RUN=$TEST_RUN setsid ./server &); exec sleep 600";
/// These two reset the limits, as `su` does.
const WAITS_UNMARKED: &str = "ulimit -m unlimited; env -i TEST_RUN=$TEST_RUN setsid -w ./server & wait";
const DETACHES_UNMARKED: &str = "ulimit -m unlimited; (setsid ./server &); exec sleep 600";
const EVERY_WAY: [&str; 4] = [WAITS, DETACHES, WAITS_UNMARKED, DETACHES_UNMARKED];

const SERVER: &str = "echo $$ > server.pid; exec sleep 600";

/// Runs the line as the job `mail`, beside a job with a daemon of its own. Also gives the pids of both daemons.
fn start(line: &str, server: &str, keys: &str) -> (Supervisor, i32, i32) {
    let sandbox = Sandbox::new();
    sandbox.executable("server", format!("#!/bin/sh\n{server}\n"));
    sandbox.write("start", line);
    sandbox.write("other", "(setsid sh -c 'echo $$ > other.pid; exec sleep 600' &); exec sleep 600");
    let supervisor = sandbox
        .start(&format!("{{jobs: [{{name: 'mail', exec: 'sh start', {keys}}}, {{name: 'other', exec: 'sh other'}}]}}"));
    let (server, other) = (pid_in(&supervisor, "server.pid"), pid_in(&supervisor, "other.pid"));
    (supervisor, server, other)
}

#[test]
fn a_stop_names_what_the_job_has_left_running_and_nothing_of_another_job() {
    for line in EVERY_WAY {
        let (mut supervisor, server, other) = start(line, SERVER, "");
        let said = supervisor.cli(&["stop", "mail"]).ok();
        assert!(said.contains("left processes running") && said.contains(&format!("pid {server})")), "{line}: {said}");
        assert!(is_alive(server) && !said.contains(&format!("pid {other}")));
        supervisor.await_log("`stopDescendants: true` would stop");
        assert!(!supervisor.cli(&["start", "mail"]).ok().contains("left"));
        assert_eq!(supervisor.stop(), 0);
    }
}

#[test]
fn a_stop_says_what_is_left_of_a_group_that_it_spares() {
    let (mut supervisor, server, _) = start("./server & wait", SERVER, "stopGroup: false, killGroup: false");
    assert!(supervisor.cli(&["stop", "mail"]).ok().contains(&format!("pid {server})")));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_crash_that_leaves_a_server_is_warned_of() {
    let (mut supervisor, server, _) = start(WAITS, SERVER, "");
    send(supervisor.await_pid("mail"), Signal::SIGKILL);
    supervisor.await_log(&format!("pid {server}); `stopDescendants"));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn stop_descendants_gives_them_the_stop_signal_and_waits_for_them() {
    let server = "trap 'sleep 0.3; touch finished; exit' USR1; echo $$ > server.pid; while :; do sleep 0.05; done";
    for line in EVERY_WAY {
        let (mut supervisor, server, other) =
            start(line, server, "stopDescendants: true, stopSignal: 'USR1', killTimeout: '10m'");
        assert_eq!(supervisor.cli(&["stop", "mail"]).ok(), "mail: stopped\n");
        assert!(supervisor.exists("finished") && !is_alive(server) && is_alive(other), "{line}");
        assert_eq!(supervisor.stop(), 0);
    }
}

#[test]
fn stop_descendants_kills_those_that_ignore_the_signal() {
    let server = "trap '' TERM; setsid sh -c 'echo $$ > server.pid; exec sleep 600'; :";
    let (mut supervisor, server, other) = start(DETACHES, server, "stopDescendants: true, killTimeout: '100ms'");
    supervisor.cli(&["stop", "mail"]).ok();
    assert!(!is_alive(server) && is_alive(other));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn with_stop_descendants_a_restart_after_a_crash_waits_until_they_are_gone() {
    let (mut supervisor, server, other) = start(WAITS, SERVER, "stopDescendants: true, restarts: 1");
    let first = supervisor.await_pid("mail");
    send(first, Signal::SIGKILL);
    supervisor.await_new_pid("mail", first);
    assert!(!is_alive(server) && is_alive(other));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn stop_descendants_wakes_one_that_is_suspended() {
    let (mut supervisor, server, _) = start(DETACHES, SERVER, "stopDescendants: true, killTimeout: '10m'");
    send(server, Signal::SIGSTOP);
    eventually("it is suspended", || std::fs::read_to_string(format!("/proc/{server}/stat")).unwrap().contains(") T "));
    supervisor.cli(&["stop", "mail"]).ok();
    assert_eq!((is_alive(server), supervisor.stop()), (false, 0));
}

#[test]
fn the_orphans_that_another_job_keeps_making_hold_up_no_stop() {
    let mut supervisor = crate::support::start(
        "{jobs: [{name: 'quiet', exec: 'sleep 600', killTimeout: '20s'},
                 {name: 'busy', shell: 'ulimit -m unlimited; while :; do (sleep 1 &); echo >> made; sleep 0.004; done'}]}",
    );
    supervisor.await_lines("made", 5);
    assert_eq!(supervisor.cli(&["stop", "quiet"]).ok(), "quiet: stopped\n");
    assert!(!supervisor.log().contains("quiet: "), "{}", supervisor.log());
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn stop_descendants_contradicts_sparing_the_group() {
    let config = "{jobs: [{name: 'a', exec: 'true', stopDescendants: true, killGroup: false}]}";
    Sandbox::new().cli(&["validate", config]).fails(1, &["stopDescendants", "`killGroup: false`"]);
}

#[test]
fn a_daemon_that_does_not_tell_its_job_is_named_and_spared() {
    let line = "ulimit -m unlimited; (env -i TEST_RUN=$TEST_RUN setsid ./server &); exec sleep 600";
    for (keys, command) in [("", "stop"), ("stopDescendants: true", "stop"), ("", "restart")] {
        let (mut supervisor, server, other) = start(line, SERVER, keys);
        let said = supervisor.cli(&[command, "mail"]).ok();
        assert!(said.contains("may have left processes running") && said.contains(&format!("pid {server})")), "{said}");
        assert!(is_alive(server) && !said.contains(&format!("pid {other}")));
        supervisor.await_log("their job cannot be told");
        assert_eq!(supervisor.stop(), 0);
    }
}

#[test]
#[ignore = "needs python3"]
fn a_main_process_that_has_joined_another_group_is_stopped() {
    let line = "exec python3 -c 'import os; os.setpgid(0, os.getpgid(os.getppid())); os.execl(\"server\", \"server\")'";
    let (mut supervisor, server, _) = start(line, SERVER, "killTimeout: '10m'");
    assert_eq!(supervisor.cli(&["stop", "mail"]).ok(), "mail: stopped\n");
    assert!(!is_alive(server));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_orphan_in_the_group_of_another_job_is_not_named() {
    let sandbox = Sandbox::new();
    let orphan = "(env -i TEST_RUN=$TEST_RUN sh -c 'echo $$ > pid; exec sleep 600' &)";
    sandbox.write("other", format!("ulimit -m unlimited; {orphan}; exec sleep 600"));
    let mut supervisor = sandbox
        .start("{jobs: [{name: 'quiet', exec: 'sleep 600'}, {name: 'other', exec: 'sh other', dependsOn: {quiet: 'started'}}]}");
    pid_in(&supervisor, "pid");
    assert_eq!(supervisor.cli(&["stop", "quiet"]).ok(), "quiet: stopped\n");
    assert_eq!(supervisor.stop(), 0);
}
