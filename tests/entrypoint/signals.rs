//! Signals to the supervisor: the image's STOPSIGNAL, and those that mean nothing.

use super::IDLE;
use crate::support::{Ran, Sandbox, Supervisor, eventually, under_test};

/// Wraps a command that writes the numbers of its signals to `seen`, and ends a moment after the first.
fn wrap(config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    let script = "for n in 1 2 3 10 12 15 28 30 37; do trap \"echo $n >>seen\" $n; done; touch up
                  until [ -e seen ]; do sleep 0.05 & wait $!; done; sleep 0.2 & wait $!; exit 0";
    let mut command = sandbox.command("env");
    command.args(["--default-signal", under_test(), "-config", "config.json5", "--", "sh", "-c", script]);
    let supervisor = sandbox.launch(&mut command, |_| {});
    supervisor.await_file("up");
    supervisor
}

fn send(supervisor: &Supervisor, signal: i32) {
    Ran::of(supervisor.command("sh").args(["-c", &format!("kill -{signal} {}", supervisor.pid())])).ok();
}

#[test]
fn a_wrapped_command_is_stopped_by_the_signal_that_began_the_shutdown_and_gets_it_once() {
    let cases = [
        ("", 2, 2),
        ("", 3, 3),
        ("", 30, 30),
        ("", 37, 37),
        ("forwardSignals: 'QUIT'", 3, 3),
        ("stopSignal: 'WINCH'", 28, 28),
        ("stopSignal: 'WINCH'", 15, 28),
        ("stopSignal: 'USR1'", 10, 10),
    ];
    for (keys, sent, seen) in cases {
        let mut supervisor = wrap(&format!(
            "{{stopTimeout: 600, jobs: [{{name: 'app', {keys}}},
               {{name: 'hook', shell: 'echo $PILOTLIGHT_EVENT_DETAIL >why', when: {{source: 'app', once: 'stopping'}}}}]}}"
        ));
        send(&supervisor, sent);
        assert_eq!(supervisor.wait(), 0, "{keys} {sent}");
        assert_eq!([supervisor.read("seen"), supervisor.read("why")], [format!("{seen}\n"), "shutdown\n".into()]);
    }
}

#[test]
fn a_signal_that_has_another_meaning_keeps_it() {
    let forwarded = format!("shell: 'trap \"touch heard\" 30; touch ready; {IDLE}', forwardSignals: 30");
    let cases = [("", 30, &*forwarded), ("stopSignal: 'HUP'", 1, "exec: 'touch heard', when: {source: 'SIGHUP'}")];
    for (keys, signal, other) in cases {
        let mut supervisor = wrap(&format!("{{jobs: [{{name: 'app', {keys}}}, {{name: 'other', {other}}}]}}"));
        eventually("the other job listens", || signal == 1 || supervisor.exists("ready"));
        send(&supervisor, signal);
        supervisor.await_file("heard");
        assert_eq!((&supervisor.job("app")["state"], supervisor.exists("seen")), (&"running".into(), false));
        assert_eq!(supervisor.stop(), 0);
    }
}

#[test]
fn no_signal_ends_the_supervisor_without_its_jobs() {
    const STOPPING: [i32; 6] = [libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGXCPU, libc::SIGPWR, 37];
    let start = || {
        let supervisor = crate::support::start("{jobs: [{name: 'a', exec: 'sleep 600'}]}");
        (supervisor.await_pid("a"), supervisor)
    };
    let (pid, mut supervisor) = start();
    let cannot_be_handled = [libc::SIGKILL, libc::SIGSTOP, libc::SIGTSTP];
    for signal in (1..=64).filter(|signal| !STOPPING.contains(signal) && !cannot_be_handled.contains(signal)) {
        send(&supervisor, signal);
        assert_eq!(supervisor.job("a")["pid"], pid, "after signal {signal}");
    }
    assert_eq!(supervisor.stop(), 0);
    for signal in STOPPING {
        let (_, mut supervisor) = start();
        send(&supervisor, signal);
        assert_eq!(supervisor.wait(), 0, "at signal {signal}");
    }
}

#[test]
#[ignore = "needs prlimit"]
fn a_crash_of_the_supervisor_takes_the_jobs_with_it() {
    let mut supervisor = crate::support::start("{jobs: [{name: 'a', shell: 'sleep 600 & touch up; wait'}]}");
    supervisor.await_file("up");
    supervisor.await_ready();
    // With no memory to be had, it aborts at the next large request.
    Ran::of(supervisor.command("prlimit").args(["--as=1", "--core=0", &format!("--pid={}", supervisor.pid())])).ok();
    let connection = std::os::unix::net::UnixStream::connect(supervisor.path("control.sock")).unwrap();
    assert!(crate::support::exchange(connection, "POST", "/v3/env", &" ".repeat(1_000_000)).is_err());
    eventually("no process is left", || supervisor.processes().is_empty());
    assert_eq!(supervisor.wait(), 128 + libc::SIGABRT);
}
