//! Process groups, orphans and zombies.

use super::{finish, pid_in};
use crate::support::{Sandbox, Signal, eventually, is_alive, send, start};

/// The parent and the process group.
fn family(pid: i32) -> (i32, i32) {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields: Vec<&str> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
    (fields[1].parse().unwrap(), fields[2].parse().unwrap())
}

#[test]
fn each_run_leads_its_own_process_group() {
    let mut run = start("{jobs: [{name: 'app', exec: 'sleep 600', restarts: 1}]}");
    let first = run.await_pid("app");
    assert_eq!(family(first), (run.pid(), first));
    send(first, Signal::SIGKILL);
    let second = run.await_new_pid("app", first);
    assert_eq!(family(second), (run.pid(), second));
    assert_eq!(run.stop(), 0);
}

#[test]
#[ignore = "needs python3"]
fn a_job_may_make_itself_the_leader_of_a_group() {
    let mut run = start("{jobs: [{name: 'a', exec: ['python3', '-c', 'import os; os.setpgrp()'], essential: true}]}");
    assert_eq!(run.wait(), 0);
}

#[test]
fn the_rest_of_a_group_is_terminated_when_its_leader_exits() {
    let mut run = start(
        "{stopTimeout: '10m', jobs: [{name: 'stay', exec: 'sleep 600'}, {name: 'app', shell: 'sleep 600 & echo $! > child'}]}",
    );
    let child = pid_in(&run, "child");
    eventually("the child is gone", || !is_alive(child));
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_group_member_that_ignores_sigterm_is_killed_in_the_end() {
    let mut run = start(
        r#"{stopTimeout: '300ms', jobs: [
            {name: 'stay', exec: 'sleep 600'},
            {name: 'app', shell: 'trap "" TERM; sleep 600 & echo $! > child'},
        ]}"#,
    );
    let child = pid_in(&run, "child");
    eventually("the child is gone", || !is_alive(child));
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_detached_child_that_holds_the_pipe_delays_nothing_and_ends_with_us() {
    let sandbox = Sandbox::new();
    sandbox
        .write("detach", "setsid sh -c 'echo $$ > daemon; exec sleep 600' &\nuntil [ -s daemon ]; do sleep 0.01; done");
    let mut run = sandbox.start(
        "{stopTimeout: '10m', jobs: [
            {name: 'app', exec: 'sh detach'},
            {name: 'next', exec: 'sleep 600', when: {source: 'app', once: 'exitSuccess'}},
        ]}",
    );
    run.await_pid("next");
    let daemon = pid_in(&run, "daemon");
    assert_eq!(family(daemon).0, run.pid(), "a subreaper adopts orphans");
    assert_eq!(run.stop(), 0);
}

#[test]
fn the_orphans_of_a_running_job_are_reaped() {
    let mut run =
        start("{jobs: [{name: 'app', shell: 'for n in $(seq 1000); do (: &); done; touch done; exec sleep 600'}]}");
    run.await_file("done");
    eventually("only the job is left", || run.processes().len() == 2 && run.zombies() == 0);
    assert_eq!(run.stop(), 0);
}

#[test]
fn runs_that_time_out_leave_neither_children_nor_zombies() {
    let mut run = start(
        "{jobs: [
            {name: 'stay', exec: 'sleep 600'},
            {name: 'script', shell: 'sleep 600; echo never', when: {interval: '25ms'}, restarts: 99},
            {name: 'after', shell: 'touch done', when: {source: 'script', once: 'stopped'}},
        ]}",
    );
    run.await_file("done");
    eventually("only `stay` is left", || run.processes().len() == 2 && run.zombies() == 0);
    assert_eq!(run.stop(), 0);
}

#[test]
fn as_an_ordinary_child_it_leaves_a_bystander_alone() {
    let mut bystander = Sandbox::new().command("sleep").arg("60").spawn().unwrap();
    let run = finish("{stopTimeout: -1, jobs: [{name: 'app', shell: '(sleep 600 &); touch ran'}]}");
    let survived = bystander.try_wait().unwrap().is_none();
    bystander.kill().unwrap();
    bystander.wait().unwrap();
    assert!(survived && run.exists("ran"));
}

#[test]
#[ignore = "needs setpriv"]
fn jobs_that_would_die_with_their_parent_outlive_a_mass_start() {
    let mut run = start(
        "{jobs: [{{range loop 200}}{name: 'j{{.}}', exec: ['setpriv', '--pdeathsig', 'KILL', 'sh', '-c', 'echo >> up; exec sleep 600']},{{end}}]}",
    );
    run.await_lines("up", 200);
    let status = run.cli(&["status", "--json"]).json();
    assert!(status["jobs"].as_array().unwrap().iter().all(|job| job["exitCode"].is_null()));
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_plain_job_is_started_and_restarted_with_no_thread_besides_the_logs() {
    let mut run = start("{jobs: [{name: 'app', exec: 'sleep 600', restarts: 1}]}");
    let first = run.await_pid("app");
    send(first, Signal::SIGKILL);
    run.await_new_pid("app", first);
    let threads = || std::fs::read_dir(format!("/proc/{}/task", run.pid())).unwrap().count();
    eventually("two threads are left", || threads() == 2);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_job_is_started_the_quick_way_again_after_a_start_has_failed() {
    let mut run = start(
        "{jobs: [{name: 'missing', exec: './missing'},
                 {name: 'app', exec: 'sleep 600', when: {source: 'missing', once: 'exitFailed'}}]}",
    );
    run.await_log("./missing: not found");
    let app = run.await_pid("app");
    let of_main_thread = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.pid())).unwrap();
    assert!(of_main_thread.split_whitespace().any(|pid| pid == app.to_string()), "{of_main_thread}");
    run.stop();
}
