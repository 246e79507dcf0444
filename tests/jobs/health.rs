//! A job's `health` block.

use std::time::{Duration, Instant};

use super::{gaps, pid_in};
use crate::support::{Sandbox, Signal, eventually, is_alive, send, start};

#[test]
fn the_first_pass_does_not_wait_for_the_interval_and_earlier_failures_emit_nothing() {
    let mut run = start(
        "{jobs: [
            {name: 'app', exec: 'sleep 600', health: {shell: 'date +%s%N >> probes; test -e well', interval: 600, ttl: 900}},
            {name: 'up', shell: 'touch up', when: {source: 'app', once: 'healthy'}},
            {name: 'down', shell: 'touch down', when: {source: 'app', once: 'unhealthy'}},
        ]}",
    );
    let gaps = gaps(&run, "probes", 6);
    assert!(gaps.iter().zip([10, 20, 40, 80, 160]).all(|(gap, least)| gap.as_millis() >= least), "{gaps:?}");
    assert!(!run.exists("up"));
    run.write("well", "");
    run.await_file("up");
    assert_eq!(run.stop(), 0);
    assert!(!run.exists("down"));
}

#[test]
fn failures_count_from_the_end_of_the_first_interval() {
    let began = Instant::now();
    let mut run = start(
        "{jobs: [
            {name: 'app', exec: 'sleep 600', health: {exec: 'false', interval: 1, ttl: 3}},
            {name: 'down', shell: 'echo >> down', when: {source: 'app', each: 'unhealthy'}},
        ]}",
    );
    run.await_lines("down", 1);
    assert!(began.elapsed() >= Duration::from_secs(1));
    run.await_lines("down", 2);
    assert_eq!(run.stop(), 0);
}

#[test]
fn every_pass_emits_healthy() {
    let mut run = start(
        "{jobs: [
            {name: 'app', exec: 'sleep 600', health: {exec: 'true', interval: '50ms', timeout: 600, ttl: 3}},
            {name: 'up', shell: 'echo >> up', when: {source: 'app', each: 'healthy'}},
        ]}",
    );
    run.await_lines("up", 5);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_check_that_outlasts_its_interval_is_killed_with_its_children_and_fails() {
    let mut run = start(
        "{stopTimeout: '10m', jobs: [
            {name: 'app', exec: 'sleep 600', health: {shell: 'sleep 600 & echo $! >> child; wait', interval: '300ms', ttl: 3}},
            {name: 'down', shell: 'touch down', when: {source: 'app', once: 'unhealthy'}},
        ]}",
    );
    let child = pid_in(&run, "child");
    run.await_file("down");
    eventually("the check's child is gone", || !is_alive(child));
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_job_is_not_checked_before_it_starts() {
    let mut run = start(
        "{jobs: [
            {name: 'setup', shell: 'sleep 0.3; echo setup >> trace'},
            {
                name: 'app', exec: 'sleep 600', when: {source: 'setup', once: 'exitSuccess'},
                health: {shell: 'echo probe >> trace', interval: '20ms', timeout: 600, ttl: 3},
            },
        ]}",
    );
    assert_eq!(run.await_lines("trace", 2)[..2], ["setup", "probe"]);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_restarted_job_is_probed_at_once() {
    let mut run = start(
        "{jobs: [
            {name: 'app', exec: 'sleep 600', restarts: 1, health: {exec: 'true', interval: 600, ttl: 900}},
            {name: 'up', shell: 'echo >> up', when: {source: 'app', each: 'healthy'}},
        ]}",
    );
    run.await_lines("up", 1);
    send(run.await_pid("app"), Signal::SIGKILL);
    run.await_lines("up", 2);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_hanging_check_neither_overlaps_itself_nor_harms_another() {
    let began = Instant::now();
    let mut run = start(
        "{jobs: [
            {name: 'a', exec: 'sleep 600', health: {shell: 'echo >> tries; test -e free || sleep 600', interval: '1ms', timeout: '400ms', ttl: 3}},
            {name: 'b', exec: 'sleep 600', health: {shell: 'echo >> ticks', interval: '1ms', timeout: 600, ttl: 3}},
            {name: 'a-down', shell: 'touch a-down', when: {source: 'a', once: 'unhealthy'}},
            {name: 'a-up', shell: 'touch a-up', when: {source: 'a', once: 'healthy'}},
            {name: 'b-down', shell: 'touch b-down', when: {source: 'b', once: 'unhealthy'}},
        ]}",
    );
    (1..=4).for_each(|quarter| _ = run.await_lines("ticks", quarter * 500));
    run.await_file("a-down");
    assert!(!run.exists("a-up"));
    let tries = run.lines("tries").len() as u128;
    assert!(tries <= began.elapsed().as_millis() / 400 + 1, "each try waits for the timeout of the one before");
    run.write("free", "");
    run.await_file("a-up");
    assert_eq!(run.stop(), 0);
    assert!(!run.exists("b-down"));
}

#[test]
fn results_are_attributed_correctly_amid_orphans() {
    let sandbox = Sandbox::new();
    // Probe N ends only once the result of the one before has been recorded, so none is merged.
    sandbox.write(
        "alternate",
        "n=$(cat count); until [ $(wc -l < results) -ge $n ]; do sleep 0.005; done
         echo $((n + 1)) > count; (exit $((1 - n % 2)) &); exit $((n % 2))",
    );
    sandbox.write("count", "0");
    sandbox.write("results", "");
    let mut run = sandbox.start(
        "{jobs: [
            {name: 'churn', shell: 'while :; do (exit 0 &); (exit 1 &); (exit 0 &); (exit 1 &); sleep 0.002; done'},
            {name: 'app', exec: 'sleep 600', health: {exec: 'sh alternate', interval: '5ms', timeout: 600, ttl: 3}},
            {name: 'up', shell: 'echo pass >> results', when: {source: 'app', each: 'healthy'}},
            {name: 'down', shell: 'echo fail >> results', when: {source: 'app', each: 'unhealthy'}},
        ]}",
    );
    assert_eq!(run.await_lines("results", 60)[..60], ["pass", "fail"].repeat(30));
    assert_eq!(run.stop(), 0);
}
