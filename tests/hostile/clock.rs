//! Steps of the wall clock, which libfaketime shows to one supervisor alone.

use super::rig::{CANARY, assert_supervises_and_stops};
use crate::support::{Sandbox, Supervisor, eventually};

/// The loader expands `$LIB`. The `faketime` command would tell this path, but fails whenever an earlier process
/// with its pid has left a semaphore.
const LIBFAKETIME: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";

const JOBS: &str = "
    {name: 'ticker', shell: 'echo tick; echo >> ticks', when: {interval: '50ms'}, timeout: '10m'},
    {name: 'hourly', shell: 'echo >> hours', when: {interval: '1h'}},
    {name: 'patient', exec: 'sleep 600', timeout: '10m', checks: [{id: 'beat', ttl: '10m', status: 'passing'}]}";

fn start_with_own_clock(jobs: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.write("offset", "+0\n");
    sandbox.configure(&format!("{{jobs: [{CANARY}, {jobs}]}}"));
    // A static binary loads no library, so this is always the one that cargo has built.
    sandbox.launch(sandbox.command(env!("CARGO_BIN_EXE_pilotlight")).args(["-config", "config.json5"]), |command| {
        command.env("LD_PRELOAD", LIBFAKETIME).env("FAKETIME_TIMESTAMP_FILE", sandbox.path("offset"));
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    })
}

/// Moves the clock by years, and waits until the log's times show it.
fn step(supervisor: &Supervisor, offset: &str) {
    let year =
        || supervisor.read("stdout").lines().rfind(|line| line.ends_with(" tick")).map(|line| line[..4].to_owned());
    eventually("a tick is logged", || year().is_some());
    let before = year();
    supervisor.write("offset", format!("{offset}\n"));
    eventually("the year changes", || year() != before);
}

#[test]
#[ignore = "needs faketime"]
fn a_clock_step_either_way_fires_no_timer_and_stalls_none() {
    let mut supervisor = start_with_own_clock(JOBS);
    let pid = supervisor.await_pid("patient");
    supervisor.await_lines("hours", 1);
    for offset in ["+10y", "-10y"] {
        step(&supervisor, offset);
        supervisor.await_lines("ticks", supervisor.lines("ticks").len() + 5);
        let patient = supervisor.job("patient");
        assert!(patient["pid"] == pid && patient["health"] == "healthy", "{patient}");
        assert!(patient["uptimeSeconds"].as_u64().unwrap() < 600, "{patient}");
        assert_eq!(supervisor.lines("hours").len(), 1);
    }
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
#[ignore = "needs faketime"]
fn a_cron_schedule_goes_on_after_a_clock_step_either_way() {
    let cron = "{name: 'cron', shell: 'echo >> runs', when: {cron: '* * * * * *'}}";
    let mut supervisor = start_with_own_clock(&format!("{JOBS}, {cron}"));
    let start = std::time::Instant::now();
    for offset in ["+10y", "-10y"] {
        step(&supervisor, offset);
        supervisor.await_lines("runs", supervisor.lines("runs").len() + 2);
    }
    assert!(supervisor.lines("runs").len() as u64 <= start.elapsed().as_secs() + 4, "skipped runs were made up");
    assert_supervises_and_stops(&mut supervisor);
}
