//! Finding and signalling the processes below us.

use std::collections::HashMap;

use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::{Pid, getpid};

struct Stat {
    pid: Pid,
    parent: Pid,
    group: Pid,
    resident_pages: u64,
}

fn processes() -> impl Iterator<Item = Stat> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten();
    entries.filter_map(|entry| {
        let pid = entry.ok()?.file_name().to_str()?.parse().ok()?;
        let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The name, in brackets, may hold anything.
        let fields: Vec<&str> =
            std::str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?.split_whitespace().collect();
        let pid_at = |index: usize| fields.get(index)?.parse().ok().map(Pid::from_raw);
        Some(Stat {
            pid: Pid::from_raw(pid),
            parent: pid_at(1)?,
            group: pid_at(2)?,
            resident_pages: fields.get(21)?.parse().ok()?,
        })
    })
}

/// Our children. Their pids stay ours until we reap them, so they are safe to signal.
pub(crate) fn children() -> Vec<Pid> {
    let us = getpid();
    let candidates = has_child(Id::All).then(processes).into_iter().flatten();
    // /proc may belong to another PID namespace, so the kernel confirms each one.
    candidates.filter(|stat| stat.parent == us && has_child(Id::Pid(stat.pid))).map(|stat| stat.pid).collect()
}

pub(crate) fn has_child(id: Id<'_>) -> bool {
    waitid(id, WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT | WaitPidFlag::__WALL)
        != Err(nix::errno::Errno::ECHILD)
}

/// Sends any signal, which nix cannot. A negative pid is a group.
pub(crate) fn send(target: Pid, signal: i32) -> bool {
    // SAFETY: it takes plain values.
    unsafe { libc::kill(target.as_raw(), signal) == 0 }
}

/// Resident bytes by process group.
pub(crate) fn memory_by_group() -> HashMap<Pid, u64> {
    // SAFETY: sysconf only reads a value.
    let page = u64::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096);
    let mut memory = HashMap::new();
    for stat in processes() {
        *memory.entry(stat.group).or_default() += stat.resident_pages * page;
    }
    memory
}
