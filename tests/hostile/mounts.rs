//! A file system that never answers, as a network mount whose server has gone.

use super::rig::{CANARY, SUPERVISE, assert_restarts, assert_supervises_and_stops};
use crate::support::{Sandbox, Signal, Supervisor, free_port};

/// The folder `hung` is a FUSE mount that nobody serves, in a namespace of the supervisor's own.
fn start_with_hung_mount(config: &str, script: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    let mount =
        "mkdir hung; exec 9<>/dev/fuse; mount -ict fuse -o fd=9,rootmode=40000,user_id=0,group_id=0 hung $PWD/hung";
    sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-ec", &format!("{mount}\n{script}")]), |_| {})
}

fn threads(supervisor: &Supervisor) -> usize {
    std::fs::read_dir(format!("/proc/{}/task", supervisor.pid())).unwrap().count()
}

#[test]
#[ignore = "needs root, unshare and /dev/fuse"]
fn starts_that_hang_hold_up_no_other_job_and_can_be_stopped() {
    let mut supervisor = start_with_hung_mount(
        &format!(
            "{{stopTimeout: 1, jobs: [{{name: 'program', exec: 'hung/program', replicas: 100}},
                {{name: 'folder', exec: 'true', workdir: 'hung/folder'}},
                {{name: 'variables', exec: 'true', envFile: 'hung/env'}}, {CANARY}]}}"
        ),
        SUPERVISE,
    );
    assert_restarts(&supervisor);
    for job in ["program", "folder", "variables"] {
        supervisor
            .await_log(&format!("{job}: {} is slow to start", if job == "program" { "hung/program" } else { "true" }));
        assert_eq!(supervisor.job(job)["state"], "starting");
    }
    assert!(threads(&supervisor) < 16);
    for job in ["program", "variables"] {
        supervisor.cli(&["stop", job]).ok();
    }
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs root, unshare and /dev/fuse"]
fn a_check_whose_start_hangs_times_out_and_piles_up_nothing() {
    let sick = "{name: 'sick', exec: 'sleep 600', health: {exec: 'hung/check', interval: '20ms'}}";
    let alarm = "{name: 'alarm', shell: 'echo >> alarms', when: {source: 'sick', each: 'unhealthy'}}";
    let mut supervisor = start_with_hung_mount(&format!("{{jobs: [{sick}, {alarm}, {CANARY}]}}"), SUPERVISE);
    supervisor.await_lines("alarms", 100);
    assert!(threads(&supervisor) < 16);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs root, unshare and /dev/fuse"]
fn a_token_or_a_certificate_that_cannot_be_read_holds_up_no_job() {
    let port = free_port();
    let _agent = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    let service = "{name: 'web', port: 80, interfaces: ['static:127.0.0.1'], health: {interval: 1}}";
    for variable in ["CONSUL_HTTP_TOKEN_FILE", "CONSUL_CACERT"] {
        let config = format!("{{consul: 'https://127.0.0.1:{port}', jobs: [{service}, {CANARY}]}}");
        let mut supervisor = start_with_hung_mount(&config, &format!("export {variable}=hung/file; {SUPERVISE}"));
        supervisor.await_log("the catalog gave no answer");
        assert_supervises_and_stops(&mut supervisor);
    }
}

#[test]
#[ignore = "needs root, unshare and /dev/fuse"]
fn sigterm_reaches_a_wrapped_command_whose_start_hangs() {
    let mut supervisor = start_with_hung_mount("{}", r#"exec "$PILOTLIGHT" --socket control.sock -- hung/program"#);
    supervisor.await_job("app", "state", "starting");
    supervisor.signal(Signal::SIGTERM);
    assert_eq!(supervisor.wait(), 143);
}

#[test]
#[ignore = "needs root, unshare and /dev/fuse"]
fn a_start_that_hangs_misses_its_boot_timeout_and_a_mended_definition_starts() {
    let config = |keys: &str| format!("{{jobs: [{{name: 'web', exec: 'sleep 600', {keys}}}, {CANARY}]}}");
    let hanging = config("envFile: 'hung/env', interfaces: ['static:127.0.0.1'], deploy: {bootTimeout: '100ms'}");
    let mut supervisor = start_with_hung_mount(&hanging, SUPERVISE);
    supervisor.await_log("its program has not been executed yet");
    supervisor.await_job("web", "state", "failed");
    supervisor.configure(&config(""));
    supervisor.cli(&["reload"]).ok();
    supervisor.await_pid("web");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs root, unshare and /dev/fuse"]
fn a_pid_file_a_socket_and_a_folder_of_scripts_on_the_mount_hold_up_no_job() {
    let check = "{id: 'c', tcp: 'unix://hung/socket', interval: '50ms', timeout: '50ms', eager: false}";
    let others = "{name: 'init', runParts: 'hung/parts'}, {name: 'other', user: 1234, exec: 'true'}";
    let config = format!("{{pidFile: 'hung/pid', checks: [{check}], jobs: [{CANARY}, {others}]}}");
    let mut supervisor = start_with_hung_mount(&config, SUPERVISE);
    supervisor.await_log("cannot write the pid file hung/pid: its file system does not answer");
    supervisor.await_log("timed out");
    assert_supervises_and_stops(&mut supervisor);
}
