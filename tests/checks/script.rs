//! Checks that run a command, and how checks share time.

use std::time::Duration;

use super::observe::{app_with, beside_app, gaps};
use crate::support::{Sandbox, eventually, is_alive, start};

#[test]
fn a_script_passes_on_0_warns_on_1_and_is_critical_otherwise() {
    let mut supervisor = start(&beside_app(
        "{id: 'zero', args: ['sh', '-c', 'echo fine'], interval: '10m'},
         {id: 'one', args: ['sh', '-c', 'echo low >&2; exit 1'], interval: '10m'},
         {id: 'two', script: 'echo out | tr a-z A-Z; exit 2', interval: '10m'},
         {id: 'killed', script: 'kill -9 $$', interval: '10m'},
         {id: 'absent', args: ['./no-such-program'], interval: '10m'}",
    ));
    supervisor.await_check("zero", "passing", "fine");
    supervisor.await_check("one", "warning", "low");
    supervisor.await_check("two", "critical", "OUT");
    supervisor.await_check("killed", "critical", "KILL");
    supervisor.await_check("absent", "critical", "no-such-program");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_script_may_print_any_amount_and_its_first_4_kb_are_kept() {
    let mut supervisor = start(&beside_app(
        "{id: 'loud', script: 'echo first; seq 200000', interval: '10m'},
         {id: 'binary', args: ['sh', '-c', 'printf \"\\\\377ok\"'], interval: '10m'}",
    ));
    let output = supervisor.await_check("loud", "passing", "first\n1\n2\n");
    assert_eq!(output.len(), 4096);
    supervisor.await_check("binary", "passing", "\u{fffd}ok");
    supervisor.stop();
}

#[test]
fn a_script_runs_with_its_jobs_variables_and_folder() {
    let sandbox = Sandbox::new();
    sandbox.write("home/marker", "inside");
    let mut supervisor = sandbox.start(&app_with(
        "exec: 'sleep 600', workdir: 'home', env: {COLOUR: 'teal'},
         checks: [{id: 'c', script: 'echo $COLOUR $(cat marker)', interval: '10m'}]",
    ));
    supervisor.await_check("c", "passing", "teal inside");
    supervisor.stop();
}

#[test]
fn scripts_that_time_out_leave_no_children_and_no_zombies() {
    let mut supervisor = start(&beside_app(
        "{id: 'c', script: 'test -e calm && exit; sleep 600 & echo $! >> sleeps; wait', interval: '10ms', timeout: '50ms'}",
    ));
    supervisor.await_check("c", "critical", "timed out after 50ms");
    supervisor.await_lines("sleeps", 100);
    supervisor.write("calm", "");
    supervisor.await_check("c", "passing", "");
    eventually("every sleep has ended", || {
        supervisor.lines("sleeps").iter().all(|pid| !is_alive(pid.parse().unwrap()))
    });
    eventually("no zombie is left", || supervisor.zombies() == 0);
    supervisor.stop();
}

#[test]
fn a_slow_script_never_overlaps_itself() {
    let mut supervisor =
        start(&beside_app("{id: 'c', script: 'echo in >> runs; sleep 0.05; echo out >> runs', interval: '5ms'}"));
    let runs = supervisor.await_lines("runs", 20);
    assert!(runs[..20].chunks(2).all(|run| run == ["in", "out"]), "{runs:?}");
    supervisor.stop();
}

#[test]
fn shutdown_does_not_wait_for_a_script() {
    let mut supervisor = start(
        "{stopTimeout: 600, checks: [{id: 'c', script: 'touch began; sleep 600', interval: '10m', timeout: '10m'}]}",
    );
    supervisor.await_file("began");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn each_result_is_its_own_scripts_amid_orphans() {
    let sandbox = Sandbox::new();
    sandbox.write("flip", "echo >> runs; n=$(wc -l < runs); (true &); (false &); echo $((n % 2)); exit $((n % 2))");
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'app', shell: 'while :; do (true &); (exit 1 &); sleep 0.005; done'}],
          check: {id: 'c', args: ['sh', 'flip'], interval: '5ms'}}",
    );
    let mut seen = std::collections::BTreeSet::new();
    supervisor.await_lines("runs", 2);
    eventually("both results were seen, in 100 runs", || {
        let check = supervisor.checks()["c"].take();
        seen.insert(format!("{} {}", check["Status"].as_str().unwrap(), check["Output"].as_str().unwrap().trim()));
        seen.len() >= 2 && supervisor.lines("runs").len() >= 100
    });
    assert_eq!(Vec::from_iter(seen), ["passing 0", "warning 1"]);
    supervisor.stop();
}

#[test]
fn checks_of_one_interval_do_not_probe_together() {
    let checks = (0..6).map(|n| format!("{{id: 'c{n}', script: 'date +%s%N >> times{n}', interval: '6s'}},"));
    let mut supervisor = start(&beside_app(&checks.collect::<String>()));
    let mut second: Vec<String> = (0..6).map(|n| supervisor.await_lines(&format!("times{n}"), 2).remove(1)).collect();
    second.sort();
    assert!(gaps(&second).iter().sum::<Duration>() > Duration::from_secs(1), "{second:?}");
    supervisor.stop();
}

#[test]
fn a_pass_from_before_maintenance_does_not_outlast_a_failure_after_it() {
    let check = "{id: 'c', script: 'test ! -e sick || { echo sick; exit 2; }', interval: '1h'}";
    let mut supervisor = start(&beside_app(check));
    supervisor.await_check("c", "passing", "");
    supervisor.cli(&["-maintenance", "enable"]).ok();
    supervisor.write("sick", "");
    supervisor.cli(&["-maintenance", "disable"]).ok();
    supervisor.await_check("c", "critical", "sick");
    std::fs::remove_file(supervisor.path("sick")).unwrap();
    supervisor.await_check("c", "passing", "");
    supervisor.stop();
}
