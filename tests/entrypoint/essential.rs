//! `essential` and `successCodes`: which exit ends the run, and with what code.

use crate::support::{Signal, Supervisor, send, start};

fn beside_a_sidecar(jobs: &str) -> Supervisor {
    start(&format!("{{stopTimeout: 600, jobs: [{{name: 'side', exec: 'sleep 600'}}, {jobs}]}}"))
}

#[test]
fn an_essential_job_stops_its_sidecar_and_gives_its_code() {
    for (command, code) in [("shell: 'exit 10'", 10), ("exec: 'true'", 0), ("exec: './missing'", 127)] {
        assert_eq!(beside_a_sidecar(&format!("{{name: 'main', {command}, essential: true}}")).wait(), code);
    }
}

#[test]
fn a_killed_essential_job_gives_137() {
    let mut supervisor = beside_a_sidecar("{name: 'main', exec: 'sleep 600', essential: true}");
    send(supervisor.await_pid("main"), Signal::SIGKILL);
    assert_eq!(supervisor.wait(), 137);
}

#[test]
fn an_essential_job_ends_the_run_only_once_its_restarts_are_spent() {
    let mut supervisor =
        beside_a_sidecar("{name: 'main', shell: 'echo >>runs; exit $(wc -l <runs)', restarts: 2, essential: true}");
    assert_eq!(supervisor.wait(), 3);
}

#[test]
fn a_failed_set_up_ends_the_run_with_1_and_says_why() {
    for wait in ["dependsOn: {setup: 'exitSuccess'}", "when: {source: 'setup', once: 'exitSuccess'}"] {
        let mut supervisor = beside_a_sidecar(&format!(
            "{{name: 'setup', shell: 'exit 7'}},
             {{name: 'alert', shell: 'sleep 0.2; echo >>alerts', when: {{source: 'setup', once: 'exitFailed'}}}},
             {{name: 'main', exec: 'touch ran', essential: true, {wait}}}"
        ));
        assert_eq!((supervisor.wait(), supervisor.exists("ran"), supervisor.lines("alerts").len()), (1, false, 1));
        let explains = |line: &str| line.contains("main") && line.contains("setup");
        assert!(supervisor.log().lines().any(explains));
    }
}

#[test]
fn an_essential_job_whose_wait_times_out_gives_1() {
    let job =
        "{name: 'main', exec: 'true', essential: true, when: {source: 'side', once: 'exitSuccess', timeout: '100ms'}}";
    assert_eq!(beside_a_sidecar(job).wait(), 1);
}

#[test]
fn a_success_code_counts_as_success_for_dependants() {
    let mut supervisor = beside_a_sidecar(
        "{name: 'setup', shell: 'exit 3', successCodes: [3]},
         {name: 'alert', exec: 'touch alert', when: {source: 'setup', once: 'exitFailed'}},
         {name: 'main', shell: 'exit 20', successCodes: [3], essential: true, dependsOn: {setup: 'exitSuccess'}}",
    );
    assert_eq!((supervisor.wait(), supervisor.exists("alert")), (20, false));
}

#[test]
fn on_failure_lets_the_run_go_on_after_a_success_code() {
    let mut supervisor = beside_a_sidecar(
        "{name: 'first', shell: 'exit 3', successCodes: [3], essential: 'onFailure'},
         {name: 'second', shell: 'exit 4', essential: 'onFailure', dependsOn: {first: 'exitSuccess'}}",
    );
    assert_eq!(supervisor.wait(), 4);
}
