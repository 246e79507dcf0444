//! Finding and signalling the processes below us.

use std::collections::{HashMap, HashSet};
use std::mem::MaybeUninit;

use nix::errno::Errno;
use nix::unistd::{Pid, getpgid};

fn processes() -> impl Iterator<Item = Pid> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Pid::from_raw))
}

/// Our children. Their pids stay ours until we reap them, so they are safe to signal.
pub(crate) fn children() -> Vec<Pid> {
    let candidates = has_children().then(processes).into_iter().flatten();
    // The kernel is asked, since /proc may belong to another PID namespace, and `stat` waits for an exec.
    candidates.filter(|pid| peek(libc::P_PID, pid.as_raw().unsigned_abs()).is_ok()).collect()
}

pub(crate) fn has_children() -> bool {
    peek(libc::P_ALL, 0) != Err(Errno::ECHILD)
}

/// Succeeds if there is such a child, and reaps nothing. nix's call fails at a real-time signal's victim.
fn peek(kind: libc::idtype_t, id: libc::id_t) -> Result<(), Errno> {
    let mut news = MaybeUninit::uninit();
    // SAFETY: the kernel only writes to `news`, which nothing reads.
    let result = unsafe { libc::waitid(kind, id, news.as_mut_ptr(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) };
    Errno::result(result).map(drop)
}

/// Sends any signal, which nix cannot. A negative pid is a group.
pub(crate) fn send(target: Pid, signal: i32) -> bool {
    // SAFETY: it takes plain values.
    unsafe { libc::kill(target.as_raw(), signal) == 0 }
}

/// The resident bytes of each of these process groups that has a member.
pub(crate) fn memory_of(groups: &HashSet<Pid>) -> HashMap<Pid, u64> {
    // SAFETY: sysconf only reads a value.
    let page = u64::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096);
    let measure = |pid: Pid| {
        let group = getpgid(Some(pid)).ok().filter(|group| groups.contains(group))?;
        let sizes = std::fs::read_to_string(format!("/proc/{pid}/statm")).ok()?;
        Some((group, sizes.split(' ').nth(1)?.parse::<u64>().ok()?))
    };
    let mut memory = HashMap::new();
    for (group, pages) in processes().filter_map(measure) {
        *memory.entry(group).or_default() += pages * page;
    }
    memory
}
