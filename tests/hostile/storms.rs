//! Floods of signals and of orphans, and processes that stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::rig::{CANARY, assert_restarts, assert_supervises_and_stops, await_number, memory_kib};
use crate::support::{DEADLINE, Signal, Supervisor, eventually, send, start};

const STORM: Duration = Duration::from_secs(1);

/// Sends the signals in turn, without a pause, for a while and until `meanwhile` has returned.
fn during_storm(pid: i32, signals: &[Signal], meanwhile: impl FnOnce()) {
    let (start, done) = (Instant::now(), AtomicBool::new(false));
    let rages = || start.elapsed() < if done.load(Ordering::Relaxed) { STORM } else { DEADLINE };
    std::thread::scope(|scope| {
        scope.spawn(|| signals.iter().cycle().take_while(|_| rages()).for_each(|signal| send(pid, *signal)));
        meanwhile();
        done.store(true, Ordering::Relaxed);
    });
}

fn await_state(pid: i32, state: char) {
    eventually(&format!("{pid} is in state {state}"), || {
        std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(&format!(") {state} "))
    });
}

fn start_with_handler() -> Supervisor {
    let handler = "{name: 'handler', shell: 'echo >> handled', when: {source: 'SIGUSR2'}}";
    let supervisor = start(&format!("{{logging: {{output: 'log'}}, jobs: [{CANARY}, {handler}]}}"));
    supervisor.await_ready();
    supervisor.await_lines("canary", 1);
    supervisor
}

const HARMLESS: [Signal; 6] =
    [Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGCHLD, Signal::SIGWINCH, Signal::SIGPIPE];

#[test]
fn jobs_are_restarted_in_a_storm_of_signals() {
    let mut supervisor = start_with_handler();
    during_storm(supervisor.pid(), &HARMLESS, || {
        supervisor.await_lines("handled", 2);
        assert_restarts(&supervisor);
        supervisor.await_ready();
    });
    assert!(memory_kib(&supervisor) < 32 * 1024);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn sigterm_is_heard_in_a_storm_of_other_signals() {
    let mut supervisor = start_with_handler();
    during_storm(supervisor.pid(), &HARMLESS, || {
        supervisor.await_lines("handled", 1);
        supervisor.signal(Signal::SIGTERM);
        // It is not reaped yet, so the storm can reach no other process by its pid.
        await_state(supervisor.pid(), 'Z');
    });
    assert_eq!(supervisor.wait(), 0);
}

#[test]
fn a_flood_of_orphans_is_reaped_and_hides_no_exit() {
    let breeder = "{name: 'breeder', replicas: 2, shell: '\
        for n in $(seq 100); do ( for m in $(seq 20); do : & done ); done; echo >> bred; exec sleep 600'}";
    let mut supervisor = start(&format!("{{jobs: [{CANARY}, {breeder}]}}"));
    assert_restarts(&supervisor);
    supervisor.await_lines("bred", 2);
    eventually("no zombie is left", || supervisor.zombies() == 0);
    assert_eq!(supervisor.job("breeder")["restarts"], 0);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn sigterm_ends_it_while_orphans_are_being_made() {
    let breeder = "trap \"\" TERM; while :; do (setsid sleep 0.05 &); echo >> bred; done";
    let mut supervisor = start(&format!("{{stopTimeout: 1, jobs: [{{name: 'breeder', shell: '{breeder}'}}]}}"));
    supervisor.await_lines("bred", 50);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_job_that_stopped_itself_is_woken_to_handle_its_stop_signal() {
    let frozen = "trap \"touch cleaned; exit\" TERM; echo $$ > frozen; kill -STOP $$; while :; do sleep 0.05; done";
    let mut supervisor = start(&format!(
        "{{stopTimeout: 600, jobs: [{CANARY}, {{name: 'frozen', shell: '{frozen}', restarts: 'unlimited'}}]}}"
    ));
    let pid = await_number(&supervisor, "frozen");
    await_state(pid, 'T');
    assert_restarts(&supervisor);
    assert_eq!(supervisor.await_pid("frozen"), pid);
    assert_eq!(supervisor.stop(), 0);
    assert!(supervisor.exists("cleaned"));
}

#[test]
fn a_check_that_stops_itself_times_out_and_runs_again() {
    let health = "{shell: '[ -e well ] || { echo >> stuck; kill -STOP $$; }', interval: '50ms', timeout: '500ms'}";
    let mut supervisor = start(&format!("{{jobs: [{CANARY}, {{name: 'app', exec: 'sleep 600', health: {health}}}]}}"));
    supervisor.await_lines("stuck", 2);
    supervisor.await_job("app", "health", "unhealthy");
    supervisor.write("well", "");
    supervisor.await_job("app", "health", "healthy");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn an_exit_while_the_supervisor_is_frozen_is_seen_afterwards() {
    let mut supervisor = start(&format!("{{jobs: [{CANARY}]}}"));
    let pid = await_number(&supervisor, "canary");
    supervisor.signal(Signal::SIGSTOP);
    await_state(supervisor.pid(), 'T');
    send(pid, Signal::SIGKILL);
    await_state(pid, 'Z');
    supervisor.signal(Signal::SIGCONT);
    supervisor.await_lines("canary", 2);
    assert_supervises_and_stops(&mut supervisor);
}
