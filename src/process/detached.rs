//! Finds the daemon that a run has left behind.
//!
//! When a program detaches, its parent exits, and the daemon becomes our child.

use nix::unistd::{Pid, getsid};

use super::descendants;

/// A daemon is forked just before its parent exits, so only this many of the latest pids are looked at.
const LATEST_PIDS: i32 = 256;

/// Our children that are younger than `leader` and may stem from it. `is_leader` knows the pids of our other runs.
pub(crate) fn suspects(leader: Pid, is_leader: impl Fn(Pid) -> bool) -> Vec<Pid> {
    let newest = newest_pid().unwrap_or(leader.as_raw() + LATEST_PIDS);
    // The numbers may have wrapped around since the leader began.
    let after = if newest < leader.as_raw() { 1 } else { leader.as_raw() };
    let recent = (after.max(newest - LATEST_PIDS) + 1..=newest).map(Pid::from_raw);
    let is_anothers = |session: Pid| Ok(session) == getsid(None) || is_leader(session);
    let is_suspect = |pid: &Pid| {
        !is_leader(*pid) && descendants::is_child(*pid) && getsid(Some(*pid)).is_ok_and(|session| !is_anothers(session))
    };
    recent.filter(is_suspect).collect()
}

fn newest_pid() -> Option<i32> {
    std::fs::read_to_string("/proc/loadavg").ok()?.split_whitespace().last()?.parse().ok()
}

/// The first suspect that is not known to stem from another run, in words. It may block, since reading
/// a process's environment waits for that process.
pub(crate) fn identify(leader: Pid, suspects: &[Pid]) -> Option<String> {
    let read = |pid: Pid, file: &str| std::fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let daemon = suspects.iter().find(|pid| may_stem_from(leader, **pid, &read(**pid, "environ")))?;
    Some(match String::from_utf8_lossy(&read(*daemon, "comm")).trim() {
        "" => format!("pid {daemon}"),
        name => format!("{name}, pid {daemon}"),
    })
}

/// A run is told its own pid and those of the jobs before it, so the youngest of them is its own. A daemon
/// that has written its title over its environment tells nothing.
fn may_stem_from(leader: Pid, daemon: Pid, environment: &[u8]) -> bool {
    let pid_in = |variable: &str| {
        let (name, value) = variable.strip_prefix("CONTAINERPILOT_")?.split_once('=')?;
        value.parse().ok().filter(|_| name.ends_with("_PID")).map(Pid::from_raw)
    };
    let told: Vec<Pid> = String::from_utf8_lossy(environment).split('\0').filter_map(pid_in).collect();
    told.is_empty() || (told.contains(&leader) && !told.iter().any(|pid| leader < *pid && *pid < daemon))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_belongs_to_the_youngest_run_that_its_environment_names() {
        let environment = b"CONTAINERPILOT_PID=1\0CONTAINERPILOT_A_PID=10\0CONTAINERPILOT_B_PID=11\0";
        let stems_from = |leader| may_stem_from(Pid::from_raw(leader), Pid::from_raw(13), environment);
        assert_eq!([10, 11, 12].map(stems_from), [false, true, false]);
    }
}
