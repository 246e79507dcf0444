//! No descriptors, processes or memory left for a spawn. Each lack is confined to one supervisor.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::rig::{CANARY, assert_supervises_and_stops, kill_canary};
use crate::support::{Ran, Sandbox, Signal, Supervisor, eventually, send, start, under_test};

fn config() -> String {
    format!(
        "{{jobs: [{CANARY}, {{name: 'checked', exec: 'sleep 600', health: {{exec: 'true', interval: '50ms', timeout: '1m'}}}}]}}"
    )
}

fn set_soft_limit(supervisor: &Supervisor, mut prlimit: Command, resource: &str, limit: u32) {
    Ran::of(prlimit.arg(format!("--pid={}", supervisor.pid())).arg(format!("--{resource}={limit}:"))).ok();
}

/// A uid that nothing else has, so that its count of processes is this test's alone.
fn unused_uid() -> u32 {
    fastrand::u32(40_000..60_000)
}

/// Where the build is, another user may not be able to reach it.
fn start_as(uid: u32, wrapper: &[&str]) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.configure(&config());
    Ran::of(sandbox.command("install").args([under_test(), "pilotlight"])).ok();
    let mut command = sandbox.command("env");
    sandbox.launch(command.args(wrapper).args(["./pilotlight", "-config", "config.json5"]).uid(uid).gid(uid), |_| {})
}

fn prlimit_as(uid: u32) -> Command {
    let mut command = Command::new("prlimit");
    command.uid(uid).gid(uid);
    command
}

#[test]
#[ignore = "needs prlimit"]
fn jobs_checks_and_the_socket_recover_when_descriptors_return() {
    let mut supervisor = start(&config());
    supervisor.await_job("checked", "health", "healthy");
    supervisor.await_lines("canary", 1);
    set_soft_limit(&supervisor, Command::new("prlimit"), "nofile", 3);
    let starts = kill_canary(&supervisor);
    let waiting = std::os::unix::net::UnixStream::connect(supervisor.path("control.sock")).unwrap();
    eventually("the start has failed", || {
        let log = supervisor.log().to_lowercase();
        log.lines().any(|line| line.contains("canary") && line.contains("too many open files"))
    });
    set_soft_limit(&supervisor, Command::new("prlimit"), "nofile", 1024);
    assert_eq!(crate::support::exchange(waiting, "GET", "/v3/ping", "").unwrap().0, 200);
    supervisor.await_lines("canary", starts + 1);
    supervisor.await_job("checked", "health", "healthy");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs prlimit"]
fn sigterm_ends_it_with_no_descriptor_to_spare() {
    let mut supervisor = start(&config());
    supervisor.await_job("checked", "health", "healthy");
    set_soft_limit(&supervisor, Command::new("prlimit"), "nofile", 3);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs root and prlimit"]
fn jobs_and_checks_recover_when_processes_can_be_made_again() {
    let uid = unused_uid();
    let mut supervisor = start_as(uid, &[]);
    supervisor.await_job("checked", "health", "healthy");
    supervisor.await_lines("canary", 1);
    set_soft_limit(&supervisor, prlimit_as(uid), "nproc", 1);
    let starts = kill_canary(&supervisor);
    supervisor.await_job("canary", "exitCode", 126);
    supervisor.await_log("the limit on processes is reached");
    supervisor.await_job("checked", "health", "unhealthy");
    set_soft_limit(&supervisor, prlimit_as(uid), "nproc", 100);
    supervisor.await_lines("canary", starts + 1);
    supervisor.await_job("checked", "health", "healthy");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs root and prlimit"]
fn a_supervisor_that_can_start_not_even_a_thread_says_so() {
    let mut supervisor = start_as(unused_uid(), &["prlimit", "--nproc=1"]);
    assert_eq!(supervisor.wait(), 1);
    assert!(supervisor.log().contains("cannot start the log's thread"));
}

#[test]
#[ignore = "needs root and strace"]
fn a_spawn_that_the_kernel_refuses_for_lack_of_memory_is_tried_again() {
    let mut supervisor = start(&config());
    supervisor.await_lines("canary", 1);
    let mut tracer = Command::new("strace");
    tracer.args([
        "-f",
        "-b",
        "execve",
        "-e",
        "trace=clone",
        "-e",
        "inject=clone:error=ENOMEM",
        "-p",
        &supervisor.pid().to_string(),
    ]);
    let mut tracer = tracer.stderr(Stdio::null()).spawn().unwrap();
    supervisor.await_log("no process can be created: out of memory");
    let starts = kill_canary(&supervisor);
    supervisor.await_job("canary", "exitCode", 126);
    send(tracer.id() as i32, Signal::SIGTERM);
    tracer.wait().unwrap();
    supervisor.await_lines("canary", starts + 1);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_job_with_no_memory_to_start_in_fails_alone() {
    let starved = "{name: 'starved', exec: 'true', rlimits: {as: 4096, core: 0}, restarts: 2}";
    let mut supervisor = start(&format!("{{jobs: [{CANARY}, {starved}]}}"));
    assert_eq!(supervisor.await_job("starved", "state", "failed")["restarts"], 2);
    assert_supervises_and_stops(&mut supervisor);
}
