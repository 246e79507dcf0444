//! A job that shows supervision to be alive, and ways to start a supervisor in bad surroundings.

use std::fs;
use std::process::Command;

use crate::support::{Sandbox, Signal, Supervisor, eventually_some, send};

/// A job that records each of its pids in the file `canary`.
pub const CANARY: &str = "{name: 'canary', shell: 'echo $$ >> canary; exec sleep 600', restarts: 'unlimited'}";

/// The end of a shell line that becomes the supervisor.
pub const SUPERVISE: &str = r#"exec "$PILOTLIGHT" -config config.json5"#;

/// Kills the canary, and gives the number of its starts until then.
pub fn kill_canary(supervisor: &Supervisor) -> usize {
    let pids = supervisor.await_lines("canary", 1);
    send(pids[pids.len() - 1].parse().unwrap(), Signal::SIGKILL);
    pids.len()
}

#[track_caller]
pub fn assert_restarts(supervisor: &Supervisor) {
    supervisor.await_lines("canary", kill_canary(supervisor) + 1);
}

#[track_caller]
pub fn assert_supervises_and_stops(supervisor: &mut Supervisor) {
    assert_restarts(supervisor);
    supervisor.await_ready();
    assert_eq!(supervisor.stop(), 0);
}

/// Starts a configuration from a shell, after that has run `prelude`.
pub fn start_after(prelude: &str, config: &str, adjust: impl FnOnce(&mut Command)) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    sandbox.launch(sandbox.command("sh").args(["-ec", &format!("{prelude}\n{SUPERVISE}")]), adjust)
}

pub fn memory_kib(supervisor: &Supervisor) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", supervisor.pid())).unwrap();
    status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

/// The number that a job writes to a file.
#[track_caller]
pub fn await_number<T: std::str::FromStr>(sandbox: &Sandbox, name: &str) -> T {
    eventually_some(&format!("{name} holds a number"), || sandbox.read(name).strip_suffix('\n')?.parse().ok())
}
