//! Finds a process's descendants. It reads no file in /proc whose read can block on the process, as `stat` can.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use nix::unistd::Pid;

use super::descendants::{has_children, is_child, parent_of, proc_is_ours, processes};
use super::kernel_file::KernelFile;

/// Without /proc, `orphans` tries this many pids after the run's leader. A daemon is forked soon after its parent.
const NEARBY_PIDS: i32 = 256;
/// A snapshot of all processes is reused for this many times as long as it took, which bounds the time spent on them.
const REUSE: u32 = 10;

#[derive(Default)]
pub(crate) struct Family {
    /// The main thread's list of children. It is kept open, since it is read between an exit and the restart.
    own_list: Option<KernelFile>,
    /// For kernels with no `children` files, such as gVisor: each process's children, and when this snapshot expires.
    snapshot: Option<(HashMap<Pid, Vec<Pid>>, Instant)>,
}

fn list_path(pid: Pid, thread: impl std::fmt::Display) -> String {
    format!("/proc/{pid}/task/{thread}/children")
}

fn pids_in(list: &str) -> Vec<Pid> {
    list.split_whitespace().flat_map(str::parse).map(Pid::from_raw).collect()
}

fn read_children(pid: Pid, thread: impl std::fmt::Display) -> Option<Vec<Pid>> {
    Some(pids_in(&std::fs::read_to_string(list_path(pid, thread)).ok()?))
}

/// `None` if the process has ended, or the kernel keeps no such lists.
pub(super) fn listed_children(pid: Pid) -> Option<Vec<Pid>> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    let lists = threads.filter_map(|thread| read_children(pid, thread.file_name().display()));
    lists.reduce(|all, more| [all, more].concat())
}

/// Our children. Their pids cannot be reused until we reap them, so they are safe to signal.
pub(crate) fn children() -> Vec<Pid> {
    // `hidepid` hides other users' processes in /proc, but our own `children` file still lists them.
    let all = || processes().chain(listed_orphans().into_iter().flatten()).collect::<HashSet<_>>();
    let candidates = has_children().then(all).into_iter().flatten();
    // `waitid` decides, since /proc may belong to another PID namespace, and reading `stat` blocks during an exec.
    candidates.filter(|pid| is_child(*pid)).collect()
}

/// The main thread's children. The kernel gives orphans to that thread, and it starts few jobs, so the list is short.
fn listed_orphans() -> Option<Vec<Pid>> {
    read_children(Pid::this(), Pid::this())
}

impl Family {
    /// Opens what `orphans` reads, unless that is open already. Without it, `orphans` goes through all of /proc.
    pub fn open_list(&mut self) {
        if self.own_list.is_none() && proc_is_ours() {
            self.own_list = KernelFile::open(list_path(Pid::this(), Pid::this()));
        }
    }

    /// The processes that have become our children because their parents ended. `is_ours` picks the children to leave
    /// out, such as those that we started. `leader` is the main process of the run whose orphans are wanted.
    pub fn orphans(&self, leader: Pid, is_ours: impl Fn(Pid) -> bool) -> Vec<Pid> {
        let mut candidates = match self.own_list.as_ref().and_then(KernelFile::read) {
            Some(list) => pids_in(&list),
            None if proc_is_ours() => processes().collect(),
            None => (1..=NEARBY_PIDS).map(|step| Pid::from_raw(leader.as_raw() + step)).collect(),
        };
        candidates.retain(|pid| !is_ours(*pid) && is_child(*pid));
        candidates
    }

    /// The roots, which are our children, and all their descendants.
    pub fn trees(&mut self, roots: Vec<Pid>) -> Vec<Pid> {
        if roots.is_empty() || !proc_is_ours() {
            return roots;
        }
        let has_lists = std::fs::exists(format!("/proc/self/task/{}/children", Pid::this())).unwrap_or(false);
        let (mut seen, mut all, mut done): (HashSet<Pid>, _, _) = (roots.iter().copied().collect(), roots, 0);
        while let Some(&parent) = all.get(done) {
            let children = if has_lists { listed_children(parent).unwrap_or_default() } else { self.search(parent) };
            all.extend(children.into_iter().filter(|child| seen.insert(*child)));
            done += 1;
        }
        all
    }

    fn search(&mut self, parent: Pid) -> Vec<Pid> {
        let began = Instant::now();
        self.snapshot.take_if(|(_, until)| *until <= began);
        let (children, _) = self.snapshot.get_or_insert_with(|| {
            let mut children = HashMap::<Pid, Vec<Pid>>::new();
            for (parent, pid) in processes().filter_map(|pid| Some((parent_of(pid)?, pid))) {
                children.entry(parent).or_default().push(pid);
            }
            (children, Instant::now() + began.elapsed() * REUSE)
        });
        // A pid may have been reused since the snapshot, so its parent is checked again.
        children.get(&parent).into_iter().flatten().copied().filter(|pid| parent_of(*pid) == Some(parent)).collect()
    }
}
