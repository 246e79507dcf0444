//! `start`, `stop`, `restart` and `signal`.

use super::console::*;
use crate::support::*;

#[test]
fn stop_returns_once_the_process_has_cleaned_up_and_its_hooks_have_run() {
    let mut supervisor = start(
        r#"{stopTimeout: 600, jobs: [
            {name: 'web', shell: 'trap "sleep 0.2; echo cleaned >>order; exit" TERM; touch up; while :; do sleep 0.05; done'},
            {name: 'hook', shell: 'echo hook >>order', when: {source: 'web', each: 'stopping'}}]}"#,
    );
    let pid = supervisor.await_pid("web");
    supervisor.await_file("up");
    assert_eq!(supervisor.cli(&["stop", "web"]).ok(), "web: stopped\n");
    assert!(!is_alive(pid));
    assert_eq!(supervisor.lines("order"), ["hook", "cleaned"]);
    supervisor.stop();
}

#[test]
fn the_only_and_essential_job_stays_stopped_by_hand_and_the_supervisor_stays_up() {
    let mut supervisor = start("{jobs: [{name: 'web', exec: 'sleep 600', essential: true, restarts: 'unlimited'}]}");
    supervisor.await_pid("web");
    for command in [&["stop", "web"][..], &["stop", "web"], &["reload"]] {
        supervisor.cli(command).ok();
        assert_eq!(supervisor.job("web")["reason"], "stopped by hand");
    }
    let started = supervisor.cli(&["start", "web"]).ok();
    let pid = supervisor.await_pid("web");
    assert_eq!(started, format!("web: running as pid {pid}\n"));
    assert_eq!(supervisor.cli(&["start", "web"]).ok(), started);

    send(pid, Signal::SIGKILL);
    supervisor.await_new_pid("web", pid);
    assert_eq!(supervisor.stop(), 128 + Signal::SIGTERM as i32);
}

#[test]
fn a_job_stopped_by_hand_ignores_its_trigger_until_it_is_started() {
    let mut supervisor = start(
        "{jobs: [{name: 'task', shell: 'echo >>task', when: {source: 'SIGHUP'}},
                 {name: 'witness', shell: 'echo >>witness', when: {source: 'SIGHUP'}}]}",
    );
    supervisor.await_job("task", "state", "waiting");
    supervisor.cli(&["stop", "task"]).ok();
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_job("witness", "exitCode", 0);
    assert!(supervisor.job("task")["state"] == "stopped" && !supervisor.exists("task"));

    supervisor.cli(&["start", "task"]).ok();
    supervisor.await_job("task", "state", "waiting");
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_lines("task", 2);
    supervisor.stop();
}

#[test]
fn start_does_not_wait_for_a_dependency_or_a_back_off() {
    let mut supervisor = start(
        "{jobs: [{name: 'flaky', shell: 'test -e mended && exec sleep 600', restart: {attempts: 5, delay: '10m', interval: '2h'}},
                 {name: 'after', exec: 'sleep 600', dependsOn: {flaky: 'exitSuccess'}}]}",
    );
    supervisor.await_job("flaky", "state", "backoff");
    supervisor.write("mended", "");
    for job in ["after", "flaky"] {
        supervisor.cli(&["start", job]).ok();
        assert_eq!(supervisor.job(job)["state"], "running");
    }
    supervisor.stop();
}

#[test]
fn start_runs_a_failed_set_up_again_and_so_frees_its_dependents() {
    let mut supervisor = start(
        "{jobs: [{name: 'setup', exec: 'test -e mended'}, {name: 'other', exec: 'sleep 600'},
                 {name: 'web', exec: 'sleep 600', dependsOn: {setup: 'exitSuccess'}}]}",
    );
    supervisor.await_job("setup", "state", "failed");
    supervisor.write("mended", "");
    supervisor.cli(&["start", "setup"]).ok();
    supervisor.await_pid("web");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn start_fails_with_the_reason_when_the_program_cannot_start() {
    let mut supervisor = start("{jobs: [{name: 'broken', exec: './missing'}, {name: 'other', exec: 'sleep 600'}]}");
    supervisor.await_job("broken", "state", "failed");
    supervisor.cli(&["start", "broken"]).fails(1, &["broken: cannot start", "./missing"]);
    let ran = supervisor.cli(&["restart", "broken", "--json"]).fails(1, &[]);
    assert_eq!(json_lines(&ran.stdout)[0]["status"], "error");
    supervisor.stop();
}

#[test]
fn restart_replaces_the_process_and_spends_no_budget() {
    let mut supervisor = start("{jobs: [{name: 'web', exec: 'sleep 600', essential: true}]}");
    for _ in 0..3 {
        let old = supervisor.await_pid("web");
        let printed = supervisor.cli(&["restart", "web"]).ok();
        assert!(!is_alive(old));
        assert_eq!(printed, format!("web: running as pid {}\n", supervisor.job("web")["pid"]));
    }
    supervisor.cli(&["deploy", "web"]).fails(1, &["no `deploy` block"]);
    assert_eq!(supervisor.stop(), 128 + Signal::SIGTERM as i32);
}

#[test]
fn restart_leaves_a_job_running_until_its_migration_has_succeeded_again() {
    let mut supervisor = start(
        "{jobs: [{name: 'migrate', shell: 'while test -e hold; do sleep 0.02; done; ! test -e broken'},
                 {name: 'web', exec: 'sleep 600', dependsOn: {migrate: 'exitSuccess'}}]}",
    );
    let pid = supervisor.await_pid("web");
    let restart_both = || {
        supervisor.write("hold", "");
        let sandbox = supervisor.sandbox.clone();
        let restart = std::thread::spawn(move || sandbox.cli(&["restart", "migrate", "web"]));
        supervisor.await_job("web", "reason", "its restart waits for `migrate`");
        assert!(is_alive(pid));
        std::fs::remove_file(supervisor.path("hold")).unwrap();
        restart.join().unwrap()
    };
    supervisor.write("broken", "");
    restart_both().fails(1, &["it depends on `migrate`", "so it was not restarted"]);
    supervisor.cli(&["restart", "web"]).fails(1, &["only `start` overrides"]);

    std::fs::remove_file(supervisor.path("broken")).unwrap();
    restart_both().ok();
    supervisor.await_new_pid("web", pid);
    supervisor.stop();
}

#[test]
fn commands_that_race_all_end_and_leave_one_process() {
    let mut supervisor = start("{jobs: [{name: 'web', exec: 'sleep 600'}]}");
    supervisor.await_pid("web");
    let verbs = ["restart", "stop", "start"].repeat(6);
    let clients: Vec<_> = verbs.iter().map(|verb| in_background(&supervisor, &[verb, "web"])).collect();
    for mut client in clients {
        assert!(client.wait() == 0 || client.log().contains("being stopped"), "{}", client.log());
    }
    supervisor.cli(&["start", "web"]).ok();
    eventually("one process is left", || supervisor.processes().len() == 2);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn signal_takes_any_spelling_and_reaches_only_the_main_process() {
    let mut supervisor = start(
        r#"{jobs: [{name: 'web', shell: 'sleep 600 & echo $! >child; trap "echo >>heard" HUP; touch up; while :; do sleep 0.02; done'}]}"#,
    );
    supervisor.await_file("up");
    for (count, spelling) in (1..).zip(["HUP", "SIGHUP", "hup", "1"]) {
        assert_eq!(supervisor.cli(&["signal", "web", spelling]).ok(), "web: signalled 1 process\n");
        supervisor.await_lines("heard", count);
    }
    assert!(is_alive(supervisor.lines("child")[0].parse().unwrap()));
    supervisor.cli(&["stop", "web"]).ok();
    supervisor.cli(&["signal", "web", "HUP"]).fails(1, &["not running"]);
    supervisor.stop();
}

#[test]
fn a_name_that_needs_escaping_reaches_its_job() {
    let name = "a b/c?d&é%41+";
    let mut supervisor = start(&format!("{{jobs: [{{name: '{name}', shell: 'echo hello; exec sleep 600'}}]}}"));
    supervisor.await_log("hello");
    supervisor.cli(&["wait", name, "started"]).ok();
    assert!(supervisor.cli(&["logs", name]).ok().contains("hello"));
    supervisor.cli(&["stop", name]).ok();
    assert_eq!(supervisor.cli(&["status", name, "--json"]).json()["jobs"][0]["state"], "stopped");
    supervisor.stop();
}
