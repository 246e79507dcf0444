//! What each uid may do through the socket.

use std::os::unix::process::CommandExt;

use crate::support::{Ran, Sandbox, free_port, under_test};

const OWN: u32 = 61_000;
const JOB: u32 = 61_001;
const STRANGER: u32 = 61_002;

/// A sandbox with a copy of the binary, whose own folder other users may not be able to enter.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    Ran::of(sandbox.command("install").args(["-m755", under_test(), "pilotlight"])).ok();
    sandbox
}

fn cli(sandbox: &Sandbox, uid: u32, line: &str) -> Ran {
    let mut command = sandbox.command(sandbox.path("pilotlight"));
    Ran::of(command.uid(uid).gid(uid).env("PILOTLIGHT_SOCKET", "control.sock").args(line.split(' ')))
}

#[test]
#[ignore = "needs root"]
fn a_jobs_uid_may_only_report_and_read_and_a_strangers_nothing() {
    let sandbox = sandbox();
    let config = |uid: u32| {
        format!(
            "{{telemetry: {{port: {}, interfaces: ['static:127.0.0.1'], metrics: [{{name: 'load', type: 'gauge'}}]}},
                jobs: [{{name: 'app', exec: 'sleep 600', user: '{uid}:{uid}', checks: [{{id: 'beat', ttl: '10m'}}]}}]}}",
            free_port()
        )
    };
    let mut supervisor = sandbox.start(&config(JOB));
    let pid = supervisor.await_pid("app");
    let harmless = ["-ping", "status", "-putmetric load=1", "check pass beat"];
    let powerful = [
        "-putenv LD_PRELOAD=x",
        "-reload",
        "-maintenance enable",
        "reload",
        "stop app",
        "restart app",
        "scale app 2",
        "signal app KILL",
        "logs",
        "events",
        "status app",
    ];
    for line in harmless {
        cli(&sandbox, JOB, line).ok();
    }
    for line in powerful {
        cli(&sandbox, JOB, line).fails(1, &["only root and the supervisor's user"]);
    }
    for line in harmless.into_iter().chain(powerful) {
        cli(&sandbox, STRANGER, line).fails(1, &["may use this socket"]);
    }
    assert_eq!(supervisor.await_pid("app"), pid);

    sandbox.configure(&config(STRANGER));
    supervisor.cli(&["reload"]).ok();
    cli(&sandbox, STRANGER, "-ping").ok();
    cli(&sandbox, JOB, "-ping").fails(1, &["may use this socket"]);
    supervisor.stop();
}

#[test]
#[ignore = "needs root"]
fn root_and_the_supervisors_own_uid_may_do_everything() {
    let sandbox = sandbox();
    sandbox.configure(&format!("{{jobs: [{}]}}", crate::control::IDLE));
    let mut command = sandbox.command(sandbox.path("pilotlight"));
    let mut supervisor = sandbox.launch(command.args(["-config", "config.json5"]).uid(OWN).gid(OWN), |_| {});
    supervisor.await_ready();
    for uid in [0, OWN] {
        cli(&sandbox, uid, "-putenv A=b -maintenance enable").ok();
    }
    cli(&sandbox, STRANGER, "-ping").fails(1, &["may use this socket"]);
    supervisor.stop();
}
