//! The order of a stop, and the window before SIGKILL.

use std::time::{Duration, Instant};

use super::pid_in;
use crate::support::{Sandbox, Signal, Supervisor, send};

/// `sh serve NAME SECONDS` takes that long to stop, and `sh stubborn` never does.
fn start(config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.write(
        "serve",
        r#"trap 'echo $1 signalled >> trace; sleep $2; echo $1 done >> trace; exit 0' TERM
           : > $1.up; while :; do sleep 0.05 & wait; done"#,
    );
    sandbox.write("stubborn", "trap 'echo >> warned' TERM; : > stubborn.up; while :; do sleep 0.05 & wait; done");
    sandbox.start(config)
}

/// How long the supervisor takes to exit after SIGTERM.
fn time_to_stop(run: &mut Supervisor) -> Duration {
    let began = Instant::now();
    assert_eq!(run.stop(), 0);
    began.elapsed()
}

#[test]
fn term_int_and_quit_each_end_us_as_soon_as_the_jobs_are_gone() {
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT] {
        let mut run = start("{stopTimeout: 600, jobs: [{name: 'app', exec: 'sh serve app 0'}]}");
        run.await_file("app.up");
        run.signal(signal);
        assert_eq!(run.wait(), 0, "{signal}");
        assert_eq!(run.lines("trace"), ["app signalled", "app done"], "{signal}");
    }
}

#[test]
fn a_slow_job_keeps_its_time_to_clean_up_after_a_quick_one_has_gone() {
    let mut run = start(
        "{stopTimeout: 600, jobs: [{name: 'quick', exec: 'sh serve quick 0'}, {name: 'slow', exec: 'sh serve slow 1'}]}",
    );
    run.await_file("quick.up");
    run.await_file("slow.up");
    assert!(time_to_stop(&mut run) >= Duration::from_secs(1));
    assert!(run.read("trace").contains("quick done") && run.read("trace").contains("slow done"));
}

#[test]
fn a_job_that_ignores_sigterm_is_killed_at_the_end_of_the_window() {
    let mut run = start("{stopTimeout: 2, jobs: [{name: 'app', exec: 'sh stubborn'}]}");
    run.await_file("stubborn.up");
    assert!(time_to_stop(&mut run) >= Duration::from_secs(2));
    assert_eq!(run.lines("warned").len(), 1);
    assert!(run.log().lines().any(|line| line.contains("app") && line.contains("killed")), "the log says so");
}

#[test]
fn the_window_is_five_seconds_if_absent_or_zero() {
    let mut runs =
        ["", "stopTimeout: 0,"].map(|key| start(&format!("{{{key} jobs: [{{name: 'app', exec: 'sh stubborn'}}]}}")));
    std::thread::scope(|scope| {
        for run in &mut runs {
            scope.spawn(|| {
                run.await_file("stubborn.up");
                assert!(time_to_stop(run) >= Duration::from_secs(5));
            });
        }
    });
}

#[test]
fn a_window_of_minus_one_kills_at_once() {
    let mut run = start("{stopTimeout: -1, jobs: [{name: 'app', exec: 'sh serve app 2'}]}");
    run.await_file("app.up");
    assert_eq!(run.stop(), 0);
    assert!(!run.read("trace").contains("done"));
}

#[test]
fn a_second_sigint_kills_now() {
    let mut run = start("{stopTimeout: 600, jobs: [{name: 'app', exec: 'sh stubborn'}]}");
    run.await_file("stubborn.up");
    run.signal(Signal::SIGINT);
    run.await_file("warned");
    run.signal(Signal::SIGINT);
    assert_eq!(run.wait(), 0);
}

#[test]
fn a_second_sigterm_does_not_hurry_the_jobs() {
    let mut run = start("{stopTimeout: 600, jobs: [{name: 'app', exec: 'sh serve app 1'}]}");
    run.await_file("app.up");
    run.signal(Signal::SIGTERM);
    run.await_file("trace");
    assert_eq!(run.stop(), 0);
    assert_eq!(run.lines("trace"), ["app signalled", "app done"]);
}

#[test]
fn stopping_hooks_finish_before_the_signal_and_stopped_hooks_follow_the_exit() {
    for own_limit in ["stopTimeout: 600", ""] {
        let mut run = start(&format!(
            "{{stopTimeout: 600, jobs: [
                {{name: 'app', exec: 'sh serve app 0.2', {own_limit}}},
                {{name: 'one', shell: 'sleep 0.2; echo before >> trace', when: {{source: 'app', once: 'stopping'}}}},
                {{name: 'two', shell: 'sleep 0.4; echo before >> trace', when: {{source: 'app', each: 'stopping'}}}},
                {{name: 'post', shell: 'sleep 0.1; echo after >> trace', when: {{source: 'app', each: 'stopped'}}}},
            ]}}"
        ));
        run.await_file("app.up");
        assert_eq!(run.stop(), 0);
        assert_eq!(run.lines("trace"), ["before", "before", "app signalled", "app done", "after"], "{own_limit}");
    }
}

#[test]
fn a_job_waits_for_its_stopping_hook_only_up_to_its_stop_timeout() {
    let mut run = start(
        "{stopTimeout: 600, jobs: [
            {name: 'app', exec: 'sh serve app 0', stopTimeout: '300ms'},
            {name: 'hook', shell: 'until [ -e trace ]; do sleep 0.02; done', when: {source: 'app', once: 'stopping'}},
        ]}",
    );
    run.await_file("app.up");
    assert!(time_to_stop(&mut run) >= Duration::from_millis(300));
    assert_eq!(run.lines("trace"), ["app signalled", "app done"]);
}

#[test]
fn times_that_a_job_sets_extend_the_window() {
    let mut run = start(
        "{stopTimeout: '200ms', jobs: [
            {name: 'app', exec: 'sleep 600', stopTimeout: 600},
            {name: 'pre', shell: 'sleep 1; echo before >> trace', when: {source: 'app', once: 'stopping'}},
        ]}",
    );
    run.await_pid("app");
    assert_eq!(run.stop(), 0);
    assert_eq!(run.lines("trace"), ["before"]);
}

#[test]
fn the_timeout_of_a_hook_extends_the_window() {
    for when in ["{source: 'app', once: 'stopped'}", "{once: 'shutdown'}"] {
        let mut run = start(&format!(
            "{{stopTimeout: '200ms', jobs: [
                {{name: 'app', exec: 'sleep 600'}},
                {{name: 'post', shell: 'sleep 1; echo after >> trace', timeout: 600, when: {when}}},
            ]}}"
        ));
        run.await_pid("app");
        assert_eq!(run.stop(), 0);
        assert_eq!(run.lines("trace"), ["after"], "{when}");
    }
}

#[test]
fn a_hook_that_hangs_is_killed_at_the_end_of_the_window() {
    for when in ["{source: 'app', once: 'stopping'}", "{source: 'app', once: 'stopped'}", "{once: 'shutdown'}"] {
        let mut run = start(&format!(
            "{{stopTimeout: '500ms', jobs: [{{name: 'app', exec: 'sleep 600'}}, {{name: 'hook', exec: 'sleep 600', when: {when}}}]}}"
        ));
        run.await_pid("app");
        assert!(time_to_stop(&mut run) >= Duration::from_millis(500), "{when}");
    }
}

#[test]
fn every_member_of_the_group_is_signalled_and_stopped_waits_for_the_last() {
    let mut run = start(
        "{stopTimeout: 600, jobs: [
            {name: 'app', shell: 'sh serve left 0.5 | sh serve right 0 & wait'},
            {name: 'post', shell: 'echo after >> trace', when: {source: 'app', once: 'stopped'}},
        ]}",
    );
    run.await_file("left.up");
    run.await_file("right.up");
    assert_eq!(run.stop(), 0);
    let mut trace = run.lines("trace");
    assert_eq!(trace.pop().unwrap(), "after");
    trace.sort();
    assert_eq!(trace, ["left done", "left signalled", "right done", "right signalled"]);
}

#[test]
fn a_suspended_job_is_woken_to_stop() {
    let mut run = start("{stopTimeout: 600, jobs: [{name: 'app', exec: 'sh serve app 0'}]}");
    run.await_file("app.up");
    send(run.await_pid("app"), Signal::SIGSTOP);
    assert_eq!(run.stop(), 0);
    assert_eq!(run.lines("trace"), ["app signalled", "app done"]);
}

#[test]
fn a_suspended_member_of_the_group_is_woken_too() {
    let mut run = start(
        "{stopTimeout: 600, jobs: [{name: 'app', shell: 'trap wait TERM; sh serve child 0 & echo $! > pid; wait'}]}",
    );
    run.await_file("child.up");
    send(pid_in(&run, "pid"), Signal::SIGSTOP);
    assert_eq!(run.stop(), 0);
    assert_eq!(run.lines("trace"), ["child signalled", "child done"]);
}

#[test]
fn jobs_that_still_wait_never_start_during_shutdown() {
    let mut run = start(
        "{stopTimeout: 600, jobs: [
            {name: 'a', exec: 'sh serve a 0', restarts: 'unlimited'},
            {name: 'b', shell: 'echo b >> trace', when: {source: 'a', once: 'exitSuccess'}},
            {name: 'c', shell: 'echo c >> trace', when: {source: 'b', once: 'exitSuccess'}},
        ]}",
    );
    run.await_file("a.up");
    assert_eq!(run.stop(), 0);
    assert_eq!(run.lines("trace"), ["a signalled", "a done"]);
}

#[test]
fn a_detached_process_that_ignores_sigterm_is_killed_before_we_exit() {
    let mut run = start("{stopTimeout: '500ms', jobs: [{name: 'app', shell: 'setsid sh stubborn & exec sleep 600'}]}");
    run.await_file("stubborn.up");
    assert!(time_to_stop(&mut run) >= Duration::from_millis(500));
}
