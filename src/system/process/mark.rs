//! Tells which run a process stems from, once it has left the run's group and lost its parent.
//!
//! The environment cannot be relied on for that: postfix clears it, and nginx writes its title over it. So each run
//! gets a number of its own as its soft limit on resident memory. Every descendant inherits that, the kernel has not
//! enforced it since Linux 2.4, and the number is far above any machine's memory.

use std::sync::LazyLock;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::unistd::Pid;

use super::{Rlimit, of_others};

/// The variable that holds the pid of a run's main process. It identifies the run if the mark was reset, as by `su`.
pub(crate) const RUN_VARIABLE: &str = "PILOTLIGHT_RUN";

const LOWEST: u64 = 1 << 62;
/// Shells keep this limit in KiB.
const UNIT: u64 = 1024;
const RUNS: u64 = 1 << 32;

/// The lowest of this supervisor's marks. It is random, so that nested supervisors use different marks. `None` if we
/// were started with a real limit on resident memory, which the jobs then keep.
static FIRST: LazyLock<Option<u64>> = LazyLock::new(|| {
    let (soft, hard) = getrlimit(Resource::RLIMIT_RSS).ok()?;
    (hard == RLIM_INFINITY && soft >= LOWEST).then(|| LOWEST + fastrand::u64(..1 << 20) * RUNS * UNIT)
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Mark(u64);

impl Mark {
    pub fn of_run(serial: u64) -> Option<Self> {
        Some(Self((*FIRST)? + serial % RUNS * UNIT))
    }

    /// `None` unless the limit is one of this supervisor's marks.
    pub fn from_limit(soft: u64) -> Option<Self> {
        FIRST.filter(|first| (*first..first + RUNS * UNIT).contains(&soft)).map(|_| Self(soft))
    }

    pub fn of_process(pid: Pid) -> Option<Self> {
        let mut limit = libc::rlimit64 { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the kernel only writes to `limit`.
        if unsafe { libc::prlimit64(pid.as_raw(), libc::RLIMIT_RSS, std::ptr::null(), &raw mut limit) } == 0 {
            return Self::from_limit(limit.rlim_cur);
        }
        // For another user's process `prlimit64` needs CAP_SYS_RESOURCE, while anyone may read this file.
        let limits = std::fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
        let values = limits.lines().find_map(|line| line.strip_prefix("Max resident set"))?;
        Self::from_limit(values.split_whitespace().next()?.parse().ok()?)
    }

    pub(super) fn as_limit(self) -> Rlimit {
        Rlimit { name: "rss", resource: Resource::RLIMIT_RSS, soft: self.0, hard: u64::MAX }
    }
}

/// Each of these processes that has `RUN_VARIABLE`, with its value. It may block, since reading a process's
/// environment waits for that process.
pub(crate) fn leaders_by_environment(pids: impl Iterator<Item = Pid>) -> impl Iterator<Item = (Pid, Pid)> {
    of_others::read("environ", pids).into_iter().filter_map(|(pid, environment)| {
        let mut entries = environment.split(|byte| *byte == 0);
        let value = entries.find_map(|entry| entry.strip_prefix(RUN_VARIABLE.as_bytes())?.strip_prefix(b"="))?;
        Some((pid, Pid::from_raw(str::from_utf8(value).ok()?.parse().ok()?)))
    })
}
