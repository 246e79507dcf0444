//! Follows the tree of processes downwards, without reading any file that waits for a process.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use nix::unistd::Pid;

use super::descendants::{has_children, is_child, parent_of, proc_is_ours, processes};

/// Without /proc, this many pids after a run's own are looked at. A daemon is forked soon after its parent.
const NEARBY_PIDS: i32 = 256;
/// A look at every process serves for this many times as long as it took, which bounds its share of our time.
const REUSE: u32 = 10;

#[derive(Default)]
pub(crate) struct Family {
    /// For kernels with no `children` files, such as gVisor: each process's children, and until when that serves.
    snapshot: Option<(HashMap<Pid, Vec<Pid>>, Instant)>,
}

fn read_children(pid: Pid, thread: impl std::fmt::Display) -> Option<Vec<Pid>> {
    let list = std::fs::read_to_string(format!("/proc/{pid}/task/{thread}/children")).ok()?;
    Some(list.split_whitespace().flat_map(str::parse).map(Pid::from_raw).collect())
}

/// `None` if the process has ended, or the kernel keeps no such lists.
pub(super) fn listed_children(pid: Pid) -> Option<Vec<Pid>> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    let lists = threads.filter_map(|thread| read_children(pid, thread.file_name().display()));
    lists.reduce(|all, more| [all, more].concat())
}

/// Our children. Their pids stay ours until we reap them, so they are safe to signal.
pub(crate) fn children() -> Vec<Pid> {
    // `hidepid` leaves those of other users out of /proc, but not out of our own list.
    let all = || processes().chain(listed_orphans().into_iter().flatten()).collect::<HashSet<_>>();
    let candidates = has_children().then(all).into_iter().flatten();
    // The kernel is asked, since /proc may belong to another PID namespace, and `stat` waits for an exec.
    candidates.filter(|pid| is_child(*pid)).collect()
}

/// The processes that have become our children because their parents ended. `is_ours` knows those that we have
/// started, and `leader` is the run that is asked about.
pub(crate) fn orphans(leader: Pid, is_ours: impl Fn(Pid) -> bool) -> Vec<Pid> {
    let is_orphan = |pid: &Pid| !is_ours(*pid) && is_child(*pid);
    if !proc_is_ours() {
        return (1..=NEARBY_PIDS).map(|step| Pid::from_raw(leader.as_raw() + step)).filter(is_orphan).collect();
    }
    listed_orphans().unwrap_or_else(|| processes().collect()).into_iter().filter(is_orphan).collect()
}

/// The kernel gives orphans to our first thread, which starts no job itself, so its list is short.
fn listed_orphans() -> Option<Vec<Pid>> {
    read_children(Pid::this(), Pid::this())
}

impl Family {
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
        // A pid may have passed to another process since.
        children.get(&parent).into_iter().flatten().copied().filter(|pid| parent_of(*pid) == Some(parent)).collect()
    }
}
