//! Jobs from outside: what starts them, what they are given, and how they and the supervisor end.

mod environment;
mod events;
mod exits;
mod graceful;
mod health;
mod leftovers;
mod priorities;
mod processes;
mod programs;
mod restarts;
mod stopping;
mod together;
mod triggers;
pub mod usage;

use std::time::Duration;

use crate::support::Sandbox;

/// Runs a configuration that ends by itself, with exit code 0.
#[track_caller]
fn finish(config: &str) -> crate::support::Supervisor {
    let mut supervisor = crate::support::start(config);
    assert_eq!(supervisor.wait(), 0);
    supervisor
}

/// The gaps between the first `count` lines that `date +%s%N` has appended to a file.
#[track_caller]
fn gaps(sandbox: &Sandbox, name: &str, count: usize) -> Vec<Duration> {
    let times: Vec<u64> = sandbox.await_lines(name, count)[..count].iter().map(|line| line.parse().unwrap()).collect();
    times.windows(2).map(|pair| Duration::from_nanos(pair[1] - pair[0])).collect()
}

/// The number on the first line of a file, once it is there.
#[track_caller]
pub fn pid_in(sandbox: &Sandbox, name: &str) -> i32 {
    sandbox.await_lines(name, 1)[0].parse().unwrap()
}
