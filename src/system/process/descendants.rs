//! Finding and signalling the processes below us.

use std::collections::HashSet;
use std::mem::MaybeUninit;

use nix::errno::Errno;
use nix::unistd::{Pid, getpgid};

use super::{Refused, Signal};

pub(super) fn processes() -> impl Iterator<Item = Pid> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Pid::from_raw))
}

/// Whether /proc is mounted, and numbers the processes as our PID namespace does.
pub(crate) fn proc_is_ours() -> bool {
    std::fs::read_link("/proc/self").is_ok_and(|own| own == std::process::id().to_string())
}

/// The process's name, if it can be read, and its pid.
pub(crate) fn describe(pid: Pid) -> String {
    let name = proc_is_ours().then(|| std::fs::read(format!("/proc/{pid}/comm")).ok()).flatten().unwrap_or_default();
    match String::from_utf8_lossy(&name).trim() {
        "" => format!("pid {pid}"),
        name => format!("{name}, pid {pid}"),
    }
}

/// `None` if the parent is the supervisor itself, or cannot be known.
pub(crate) fn parent_of(pid: Pid) -> Option<Pid> {
    let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
    let parent =
        String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok());
    parent.filter(|parent| *parent > 0).map(Pid::from_raw).filter(|parent| *parent != Pid::this())
}

pub(crate) fn is_child(pid: Pid) -> bool {
    peek(libc::P_PID, pid.as_raw().unsigned_abs()).is_ok()
}

pub(crate) fn has_children() -> bool {
    peek(libc::P_ALL, 0) != Err(Errno::ECHILD)
}

/// Succeeds if there is such a child, and reaps nothing. nix's `waitid` is not used because it fails for a child that a
/// real-time signal has killed.
fn peek(kind: libc::idtype_t, id: libc::id_t) -> Result<(), Errno> {
    let mut news = MaybeUninit::uninit();
    // SAFETY: the kernel only writes to `news`, which nothing reads.
    let result = unsafe { libc::waitid(kind, id, news.as_mut_ptr(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) };
    Errno::result(result).map(drop)
}

/// Sends any signal, even a real-time one, which nix cannot. A target that has already ended is not an error.
pub(crate) fn send(target: Pid, signal: Signal) -> Result<(), Refused> {
    // SAFETY: `kill` takes plain values.
    match Errno::result(unsafe { libc::kill(target.as_raw(), signal.number()) }) {
        Ok(_) | Err(Errno::ESRCH) => Ok(()),
        Err(errno) => Err(Refused { signal, errno }),
    }
}

/// As `send`, with SIGCONT for a process that is suspended and would not see the signal.
pub(crate) fn send_and_wake(target: Pid, signal: Signal) -> Result<(), Refused> {
    send(target, signal)?;
    if signal != Signal::SIGKILL && is_suspended(target) {
        send(target, Signal::unchecked(libc::SIGCONT))
    } else {
        Ok(())
    }
}

fn is_suspended(pid: Pid) -> bool {
    std::fs::read(format!("/proc/{pid}/status"))
        .is_ok_and(|status| memchr::memmem::find(&status, b"State:\tT").is_some())
}

pub(crate) fn send_to_group(leader: Pid, signal: Signal) -> Result<(), Refused> {
    send(Pid::from_raw(-leader.as_raw()), signal)
}

/// Those of the groups that have a suspended member, or all of them if /proc cannot tell.
pub(crate) fn with_suspended_member(groups: HashSet<Pid>) -> HashSet<Pid> {
    if !proc_is_ours() {
        return groups;
    }
    let group_of = |pid: Pid| getpgid(Some(pid)).ok().filter(|group| groups.contains(group) && is_suspended(pid));
    processes().filter_map(group_of).collect()
}

/// Those of the groups whose members have all ended, and only wait for another process to reap them. That happens
/// where the kernel has no subreapers and PID 1 reaps nothing.
pub(crate) fn with_only_zombies(groups: &HashSet<Pid>) -> HashSet<Pid> {
    let (mut dead, mut live) = (HashSet::new(), HashSet::new());
    for pid in proc_is_ours().then(processes).into_iter().flatten() {
        if let Some(group) = getpgid(Some(pid)).ok().filter(|group| groups.contains(group) && !live.contains(group)) {
            let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
            let has = |line: &str| memchr::memmem::find(&status, line.as_bytes()).is_some();
            // A process whose first thread has ended shows as a zombie while its others run.
            let is_zombie = has("State:\tZ") && has("Threads:\t1\n") && !is_child(pid);
            if is_zombie { &mut dead } else { &mut live }.insert(group);
        }
    }
    &dead - &live
}
