//! Ends the descendants that belong to no job's group, such as daemons.

use std::collections::HashSet;

use nix::unistd::{Pid, getpgid};

use crate::system::process::{Signal, descendants, family, own};
use crate::vocabulary::tokens::Busy;

pub(super) struct Sweep {
    signal: Signal,
    signalled: HashSet<Pid>,
    /// Dropped once no process is left to end.
    busy: Option<Busy>,
}

const EVERY_PROCESS: Pid = Pid::from_raw(-1);

impl Sweep {
    pub fn new(signal: Signal, busy: Busy) -> Self {
        Self { signal, signalled: HashSet::new(), busy: Some(busy) }
    }

    pub fn is_killing(&self) -> bool {
        self.signal == Signal::SIGKILL
    }

    /// Signals each process that has become our child since the last call. `inherited` were our children before any job
    /// ran, such as a `tee` that reads our output, and are left alone. `started` are the leaders that we started, which
    /// are known even if no descriptor is free to read /proc.
    pub fn advance(&mut self, inherited: &HashSet<Pid>, started: impl Iterator<Item = Pid>) {
        if own::is_init() && inherited.is_empty() {
            if !descendants::has_children() {
                self.busy = None;
            } else if self.signalled.insert(EVERY_PROCESS) || self.is_killing() {
                self.send(EVERY_PROCESS);
            }
            return;
        }
        let mut strays = family::children();
        strays.retain(|pid| !inherited.contains(pid));
        strays.extend(started);
        if strays.is_empty() {
            self.busy = None;
        }
        for pid in strays {
            let leads_group = getpgid(Some(pid)) == Ok(pid);
            let reached_by_group =
                getpgid(Some(pid)).is_ok_and(|group| self.signalled.contains(&group)) && !self.is_killing();
            if self.signalled.insert(pid) && !reached_by_group {
                self.send(if leads_group { Pid::from_raw(-pid.as_raw()) } else { pid });
            }
        }
    }

    fn send(&self, target: Pid) {
        if let Err(refused) = descendants::send(target, self.signal) {
            tracing::error!("pid {} is left behind: {refused}", target.as_raw().abs());
        }
    }
}
