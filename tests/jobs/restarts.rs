//! The `restarts` key, and the pause in a crash loop.

use std::time::Duration;

use super::{finish, gaps};
use crate::support::{Signal, eventually, send, start};

#[test]
fn a_job_does_not_restart_unless_it_says_so() {
    for restarts in ["", "restarts: 'never'", "restarts: 0"] {
        let run = finish(&format!("{{jobs: [{{name: 'app', shell: 'echo >> runs; exit 1', {restarts}}}]}}"));
        assert_eq!(run.lines("runs").len(), 1, "{restarts}");
    }
}

#[test]
fn three_restarts_make_four_starts_and_then_one_stopped_event() {
    let run = finish(
        "{jobs: [
            {name: 'app', shell: 'echo start >> trace; sleep 0.05; exit 1', restarts: 3},
            {name: 'after', shell: 'echo stopped >> trace', when: {source: 'app', each: 'stopped'}},
        ]}",
    );
    assert_eq!(run.lines("trace"), ["start", "start", "start", "start", "stopped"]);
}

#[test]
fn an_unlimited_job_returns_however_it_ends() {
    let mut run = start(
        r#"{jobs: [
            {
                name: 'app', restarts: 'unlimited',
                shell: 'ulimit -c 0; sleep 600 & trap "exit 0" USR1; trap "exit 1" USR2; echo $$ >> pids; wait',
            },
            {name: 'bad', shell: 'echo "$PILOTLIGHT_EVENT_DETAIL" >> ends', when: {source: 'app', each: 'exitFailed'}},
            {name: 'good', shell: 'echo success >> ends', when: {source: 'app', each: 'exitSuccess'}},
        ]}"#,
    );
    let cases =
        [(Signal::SIGKILL, "KILL"), (Signal::SIGSEGV, "SEGV"), (Signal::SIGUSR1, "success"), (Signal::SIGUSR2, "1")];
    for (round, (signal, end)) in cases.into_iter().enumerate() {
        send(run.await_lines("pids", round + 1)[round].parse().unwrap(), signal);
        let told = &run.await_lines("ends", round + 1)[round];
        assert!(told.contains(end), "{signal}: {told}");
    }
    run.await_lines("pids", 5);
    assert_eq!(run.stop(), 0);
}

#[test]
fn successful_runs_restart_with_no_pause() {
    // With the pauses of a crash loop this would take three minutes.
    let run = finish("{jobs: [{name: 'app', shell: 'echo >> runs', restarts: 99}]}");
    assert_eq!(run.lines("runs").len(), 100);
}

#[test]
fn a_crash_loop_pauses_from_its_third_run_and_stops_promptly() {
    let mut run = start(
        "{stopTimeout: '10m', jobs: [{name: 'app', shell: 'date +%s%N >> runs; exit 1', restarts: 'unlimited'}]}",
    );
    let gaps = gaps(&run, "runs", 8);
    let least = [0, 0, 100, 200, 400, 800, 1600].map(Duration::from_millis);
    assert!(gaps.iter().zip(least).all(|(gap, least)| *gap >= least), "{gaps:?}");
    assert_eq!(run.stop(), 0);
}

#[test]
fn the_pause_has_a_cap_so_a_job_recovers_soon_after_a_long_outage() {
    let mut run = start(
        "{jobs: [{name: 'app', shell: 'echo >> runs; test -e mended && touch up && sleep 600', restarts: 'unlimited'}]}",
    );
    // Without the cap, the pause after the twelfth run would be 51 seconds.
    run.await_lines("runs", 8);
    run.await_lines("runs", 12);
    eventually("the twelfth run has failed", || run.job("app")["pid"].is_null());
    run.write("mended", "");
    run.await_file("up");
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_program_that_cannot_start_uses_up_its_restarts() {
    let run = finish("{jobs: [{name: 'app', exec: 'no-such-program', restarts: 2}]}");
    assert_eq!(run.log().lines().filter(|line| line.contains("not found in PATH")).count(), 3);
}
