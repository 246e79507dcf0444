//! Finds this process's descendants, measures their memory and CPU time, and kills them.
//!
//! This process is a subreaper, so whatever a trial starts stays its descendant.

use std::collections::HashMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::time::ClockId;
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};

use crate::Result;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes this process a subreaper, raises its limit on descriptors, and catches signals so that it can clean up first.
pub fn take_charge() -> Result<()> {
    nix::sys::prctl::set_child_subreaper(true)?;
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard.min(65_536), hard)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut signals = runtime.block_on(async { signal(kind) })?;
        runtime.spawn(async move {
            signals.recv().await;
            INTERRUPTED.store(true, Ordering::Relaxed);
        });
    }
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}

pub fn check_interrupt() -> Result<()> {
    if INTERRUPTED.load(Ordering::Relaxed) { Err("interrupted".into()) } else { Ok(()) }
}

/// The time on the clock that jobs stamp with.
pub fn now() -> Duration {
    ClockId::CLOCK_MONOTONIC.now().expect("Linux has a monotonic clock").into()
}

/// Calls `holds` every `pause` until it is true, and returns whether that happened within `patience`.
pub fn poll(patience: Duration, pause: Duration, mut holds: impl FnMut() -> Result<bool>) -> Result<bool> {
    let deadline = Instant::now() + patience;
    while !holds()? {
        check_interrupt()?;
        if Instant::now() > deadline {
            return Ok(false);
        }
        std::thread::sleep(pause);
    }
    Ok(true)
}

/// Parents come before their children.
pub fn descendants() -> Vec<Pid> {
    let parent_of = |pid: i32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        stat.rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()
    };
    let mut children = HashMap::<Pid, Vec<Pid>>::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        if let Ok(pid) = entry.file_name().to_string_lossy().parse()
            && let Some(parent) = parent_of(pid)
        {
            children.entry(Pid::from_raw(parent)).or_default().push(Pid::from_raw(pid));
        }
    }
    let (mut found, mut next) = (children.remove(&Pid::this()).unwrap_or_default(), 0);
    while let Some(pid) = found.get(next) {
        found.extend(children.remove(pid).unwrap_or_default());
        next += 1;
    }
    found
}

/// Reaps what has ended, and says whether that was everything.
pub fn are_all_gone() -> bool {
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::StillAlive) => return false,
            Err(Errno::ECHILD) => return true,
            _ => {}
        }
    }
}

/// Parents die first, so that they restart nothing.
pub fn kill_all() {
    while !are_all_gone() {
        descendants().into_iter().for_each(|pid| _ = kill(pid, Signal::SIGKILL));
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// One field of `smaps_rollup` for these processes together, in MiB.
pub fn memory(pids: &[Pid], field: &str) -> Result<f64> {
    let mut kibibytes = 0.0;
    for pid in pids {
        let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
        let size = rollup.lines().find_map(|line| line.strip_prefix(field)).ok_or("smaps_rollup has no Pss")?;
        kibibytes += size.trim_end_matches("kB").trim().parse::<f64>()?;
    }
    Ok(kibibytes / 1024.0)
}

/// The number of context switches of these processes' threads. Each wake-up causes one.
pub fn switches(pids: &[Pid]) -> Result<u64> {
    let mut total = 0;
    for pid in pids {
        for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
            let status = fs::read_to_string(thread?.path().join("status")).unwrap_or_default();
            for (_, count) in status.lines().filter_map(|line| line.split_once("ctxt_switches:")) {
                total += count.trim().parse::<u64>()?;
            }
        }
    }
    Ok(total)
}

pub fn cpu_time(pid: Pid) -> Result<Duration> {
    Ok(ClockId::pid_cpu_clock_id(pid)?.now()?.into())
}
