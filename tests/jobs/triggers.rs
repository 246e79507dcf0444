//! The `when` block, and `timeout`.

use std::time::{Duration, Instant};

use super::{finish, gaps, pid_in};
use crate::support::{Signal, eventually, is_alive, send, start};

#[test]
fn a_chain_runs_in_the_order_of_its_triggers_and_not_of_the_file() {
    let run = finish(
        "{jobs: [
            {name: 'c', shell: 'echo c >> order', when: {source: 'b', once: 'exitSuccess'}},
            {name: 'b', shell: 'sleep 0.1; echo b >> order', when: {source: 'a', once: 'exitSuccess'}},
            {name: 'a', shell: 'sleep 0.1; echo a >> order'},
        ]}",
    );
    assert_eq!(run.lines("order"), ["a", "b", "c"]);
}

#[test]
fn once_fires_for_the_first_event_and_each_for_all() {
    let mut run = start(
        "{jobs: [
            {name: 'source', exec: 'true', when: {source: 'SIGHUP'}},
            {name: 'once', shell: 'echo >> once', when: {source: 'source', once: 'exitSuccess'}},
            {name: 'each', shell: 'echo >> each', when: {source: 'source', each: 'exitSuccess'}},
        ]}",
    );
    run.await_ready();
    for count in 1..=4 {
        run.signal(Signal::SIGHUP);
        run.await_lines("each", count);
    }
    run.await_lines("once", 1);
    assert_eq!(run.stop(), 0);
    assert_eq!((run.lines("once").len(), run.lines("each").len()), (1, 4));
}

#[test]
fn a_signal_source_fires_on_every_such_signal_even_with_once() {
    let mut run = start(
        "{jobs: [
            {name: 'hup', shell: 'echo $PILOTLIGHT_EVENT_SOURCE >> seen', when: {source: 'SIGHUP'}},
            {name: 'usr', shell: 'echo $PILOTLIGHT_EVENT_SOURCE >> seen', when: {source: 'SIGUSR2', once: 'SIGUSR2'}},
        ]}",
    );
    run.await_ready();
    let signals = [Signal::SIGHUP, Signal::SIGUSR2, Signal::SIGUSR2, Signal::SIGHUP];
    for (sent, signal) in signals.into_iter().enumerate() {
        run.signal(signal);
        run.await_lines("seen", sent + 1);
    }
    assert_eq!(run.stop(), 0);
    assert_eq!(run.lines("seen"), signals.map(Signal::as_str));
}

#[test]
fn signals_that_no_job_waits_for_are_harmless() {
    let mut run = start("{jobs: [{name: 'app', exec: 'sleep 600'}]}");
    let pid = run.await_pid("app");
    [Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGPIPE]
        .into_iter()
        .for_each(|signal| run.signal(signal));
    assert_eq!(run.await_pid("app"), pid);
    assert_eq!(run.stop(), 0);
}

#[test]
fn triggers_during_a_run_merge_into_one_more_run() {
    let run = finish(
        "{jobs: [
            {name: 'source', shell: 'echo >> fired', restarts: 5},
            {name: 'release', shell: 'touch go', when: {source: 'source', once: 'stopped'}},
            {
                name: 'slow',
                shell: 'echo begin >> runs; until [ -e go ]; do sleep 0.02; done; echo end >> runs',
                when: {source: 'source', each: 'exitSuccess'},
            },
        ]}",
    );
    assert_eq!(run.lines("fired").len(), 6);
    assert_eq!(run.lines("runs"), ["begin", "end", "begin", "end"]);
}

#[test]
fn an_interval_job_first_runs_at_startup() {
    let mut run = start("{jobs: [{name: 'tick', shell: 'echo >> ticks', when: {interval: '10m'}}]}");
    run.await_lines("ticks", 1);
    assert_eq!(run.stop(), 0);
}

#[test]
fn restarts_limits_the_runs_of_an_interval_job() {
    let began = Instant::now();
    let run = finish(
        "{jobs: [{name: 'tick', shell: 'echo >> ticks', when: {interval: '200ms'}, timeout: '10m', restarts: 3}]}",
    );
    assert_eq!(run.lines("ticks").len(), 4);
    assert!(began.elapsed() >= Duration::from_millis(600));
}

#[test]
fn an_interval_job_that_outlasts_its_interval_never_overlaps_itself() {
    let run = finish(
        "{jobs: [{
            name: 'slow', shell: 'echo begin >> runs; sleep 0.1; echo end >> runs',
            when: {interval: '10ms'}, timeout: '10m', restarts: 2,
        }]}",
    );
    assert_eq!(run.lines("runs"), ["begin", "end"].repeat(3));
}

#[test]
fn the_timeout_of_an_interval_job_defaults_to_its_interval() {
    let mut run = start(
        "{jobs: [
            {name: 'stuck', exec: 'sleep 600', when: {interval: '100ms'}},
            {name: 'alarm', shell: 'echo >> failures', when: {source: 'stuck', each: 'exitFailed'}},
        ]}",
    );
    run.await_lines("failures", 2);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_run_that_exceeds_its_timeout_is_killed_without_sigterm() {
    let began = Instant::now();
    let run = finish(
        r#"{stopTimeout: '10m', jobs: [
            {name: 'stuck', shell: 'trap "touch warned" TERM; sleep 600 & wait', timeout: '500ms'},
            {name: 'alarm', shell: 'touch failed', when: {source: 'stuck', once: 'exitFailed'}},
        ]}"#,
    );
    assert!(began.elapsed() >= Duration::from_millis(500));
    assert!(run.exists("failed") && !run.exists("warned"));
    assert!(run.log().contains("500ms"), "the log gives the limit");
}

#[test]
fn the_limit_on_waiting_does_not_end_a_job_that_has_started() {
    let run = finish(
        "{jobs: [
            {name: 'first', exec: 'sleep 600', timeout: '2500ms'},
            {name: 'app', shell: 'sleep 5; touch done', when: {source: 'first', once: 'started', timeout: '4s'}},
            {name: 'alarm', shell: 'touch expired', when: {source: 'app', once: 'timerExpired'}},
        ]}",
    );
    assert!(run.exists("done") && !run.exists("expired"));
}

#[test]
fn a_job_whose_trigger_comes_too_late_emits_timer_expired_and_never_starts() {
    let mut run = start(
        "{jobs: [
            {name: 'slow', shell: 'until [ -e expired ]; do sleep 0.02; done'},
            {name: 'app', shell: 'touch started', when: {source: 'slow', once: 'exitSuccess', timeout: '100ms'}},
            {name: 'alarm', shell: 'touch expired', when: {source: 'app', once: 'timerExpired'}},
        ]}",
    );
    assert_eq!(run.wait(), 0);
    assert!(run.exists("expired") && !run.exists("started"));
}

#[test]
fn a_repeat_of_a_once_trigger_leaves_the_job_and_its_restarts_alone() {
    let mut run = start(
        "{jobs: [
            {name: 'a', exec: 'sleep 600', health: {exec: 'test -e well', interval: '30ms', timeout: '10m', ttl: 5}},
            {name: 'b', shell: 'echo $$ >> pids; exec sleep 600', when: {source: 'a', once: 'healthy'}, restarts: 1},
            {name: 'up', shell: 'echo >> up', when: {source: 'a', each: 'healthy'}},
            {name: 'down', shell: 'echo >> down', when: {source: 'a', each: 'unhealthy'}},
        ]}",
    );
    for _ in 0..5 {
        let seen = run.lines("up").len();
        run.write("well", "");
        run.await_lines("up", seen + 2);
        let seen = run.lines("down").len();
        std::fs::remove_file(run.path("well")).unwrap();
        run.await_lines("down", seen + 2);
    }
    let first = pid_in(&run, "pids");
    assert!(is_alive(first) && run.lines("pids").len() == 1);
    send(first, Signal::SIGKILL);
    run.await_lines("pids", 2);
    assert_eq!(run.stop(), 0);
}

#[test]
fn an_interval_keeps_runs_apart() {
    let mut run =
        start("{jobs: [{name: 'tick', shell: 'date +%s%N >> ticks', when: {interval: 0.3}, timeout: '10m'}]}");
    assert!(gaps(&run, "ticks", 6).iter().sum::<Duration>() >= Duration::from_millis(900));
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_job_that_waits_on_an_unknown_source_keeps_waiting() {
    let mut run = start(
        "{jobs: [
            {name: 'brief', exec: 'true'},
            {name: 'app', shell: 'touch started', when: {source: 'nobody', once: 'healthy'}},
        ]}",
    );
    run.await_log("nothing is named `nobody`");
    eventually("brief has run", || run.job("brief")["state"] == "finished");
    run.await_job("app", "state", "waiting");
    assert_eq!(run.stop(), 0);
    assert!(!run.exists("started"));
}

#[test]
fn jobs_of_one_name_both_run() {
    let run = finish("{jobs: [{name: 'twin', shell: 'touch one'}, {name: 'twin', shell: 'touch two'}]}");
    assert!(run.exists("one") && run.exists("two") && run.log().contains("both will run"));
}

#[test]
fn a_job_that_depends_on_a_thousand_starts_once_after_the_last() {
    let supervisor = finish(
        "{jobs: [{{range loop 1000}}{name: 'j{{.}}', shell: 'echo >> done'},{{end}}
                 {name: 'last', shell: 'wc -l < done >> seen', dependsOn: { {{range loop 1000}}j{{.}}: 'exitSuccess',{{end}} }}]}",
    );
    assert_eq!(supervisor.lines("seen"), ["1000"]);
}
