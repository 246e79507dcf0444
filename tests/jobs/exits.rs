//! When the supervisor exits by itself, and with which code.

use super::finish;
use crate::support::start;

#[test]
fn it_exits_0_when_all_jobs_have_finished_whatever_their_codes() {
    let run = finish(
        "{jobs: [{name: 'bad', shell: 'exit 3'}, {name: 'killed', shell: 'kill -9 $$'}, {name: 'last', shell: 'sleep 0.2; touch last'}]}",
    );
    assert!(run.exists("last"));
}

#[test]
fn a_failed_set_up_ends_the_run_with_1_and_says_why() {
    let mut run = start(
        "{jobs: [
            {name: 'setup', exec: 'false'},
            {name: 'app', shell: 'touch started', when: {source: 'setup', once: 'exitSuccess'}},
            {name: 'next', shell: 'touch started', when: {source: 'app', once: 'started'}},
            {name: 'alarm', shell: 'sleep 0.1; echo >> alarms', when: {source: 'setup', each: 'exitFailed'}},
        ]}",
    );
    assert_eq!(run.wait(), 1);
    assert!(!run.exists("started") && run.lines("alarms").len() == 1);
    assert!(run.log().contains("app: will never start: it waits for `exitSuccess` from `setup`, which has failed"));
    assert!(run.log().contains("next: will never start: it waits for `started` from `app`, which never ran"));
}

#[test]
fn waiting_for_the_health_of_a_job_that_failed_ends_the_run_with_1() {
    let mut run = start(
        "{jobs: [
            {name: 'db', exec: 'false', restarts: 1, health: {exec: 'false', interval: 1, ttl: 3}},
            {name: 'app', exec: 'sleep 600', when: {source: 'db', once: 'healthy'}},
        ]}",
    );
    assert_eq!(run.wait(), 1);
    assert!(run.log().contains("`healthy` from `db`, which has failed"));
}

#[test]
fn an_unneeded_failure_hook_ends_the_run_with_0() {
    let run = finish(
        "{jobs: [{name: 'app', exec: 'true'}, {name: 'alarm', shell: 'touch alarm', when: {source: 'app', once: 'exitFailed'}}]}",
    );
    assert!(!run.exists("alarm"));
    assert!(run.log().contains("`exitFailed` from `app`, which has finished"));
}

#[test]
fn a_failed_set_up_does_not_end_jobs_that_still_run() {
    let mut run = start(
        "{jobs: [
            {name: 'setup', exec: 'false'},
            {name: 'app', exec: 'sleep 600', when: {source: 'setup', once: 'exitSuccess'}},
            {name: 'other', shell: 'sleep 0.5; touch done', when: {source: 'setup', once: 'stopped'}},
        ]}",
    );
    assert_eq!(run.wait(), 1);
    assert!(run.exists("done"));
}

#[test]
fn a_set_up_that_succeeds_at_its_second_try_lets_the_app_start() {
    let run = finish(
        "{jobs: [
            {name: 'setup', shell: 'test -e tried || { touch tried; exit 1; }', restarts: 1},
            {name: 'app', shell: 'touch started', when: {source: 'setup', once: 'exitSuccess'}},
        ]}",
    );
    assert!(run.exists("started"));
}
