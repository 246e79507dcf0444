//! supervisord's files and commands: alone, and beside the real one.

mod beside;
mod corpus;
mod daemon;
mod files;

use crate::support::{Ran, Sandbox, Supervisor, eventually, under_test};

const HEADER: &str = "\
[unix_http_server]
file=%(here)s/control.sock
[rpcinterface:supervisor]
supervisor.rpcinterface_factory = supervisor.rpcinterface:make_main_rpcinterface
[supervisorctl]
serverurl=unix://%(here)s/control.sock
[supervisord]
childlogdir=%(here)s
";

/// A sandbox whose `bin` has the two commands, and whose `supervisord.conf` has these lines after `[supervisord]`.
fn prepare(is_real: bool, config: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("supervisord.conf", format!("{HEADER}{config}"));
    std::fs::create_dir(sandbox.path("bin")).unwrap();
    for name in ["supervisord", "supervisorctl"] {
        let program = if is_real { format!("/usr/bin/{name}") } else { under_test().to_owned() };
        std::os::unix::fs::symlink(program, sandbox.path("bin").join(name)).unwrap();
    }
    sandbox
}

fn ctl(sandbox: &Sandbox, line: &str) -> Ran {
    Ran::of(sandbox.command(sandbox.path("bin/supervisorctl")).args(["-c", "supervisord.conf"]).args(line.split(' ')))
}

fn launch(sandbox: &Sandbox, flags: &[&str]) -> Supervisor {
    let supervisor = sandbox.launch(sandbox.command(sandbox.path("bin/supervisord")).args(flags), |_| {});
    eventually("it answers", || ctl(sandbox, "pid").code == 0);
    supervisor
}

#[track_caller]
fn await_state(sandbox: &Sandbox, name: &str, state: &str) {
    eventually(&format!("{name} is {state}"), || ctl(sandbox, &format!("status {name}")).stdout.contains(state));
}
