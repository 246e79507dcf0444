//! Tells the kernel's OOM killer from other senders of SIGKILL, by the count that our cgroup keeps.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::Exit;
use super::kernel_file::KernelFile;

/// Several kills may raise the count at once, so a kill that no exit has claimed can still be claimed for this long.
const TOGETHER: Duration = Duration::from_secs(1);
/// Cgroup version 1 shows "no limit" as a huge number, which is above this one.
const NO_LIMIT: u64 = 1 << 60;

/// The memory controller of one cgroup, of either version.
struct MemoryCgroup {
    folder: PathBuf,
    events: KernelFile,
    limit: &'static str,
}

struct Tally {
    cgroup: MemoryCgroup,
    seen: u64,
    /// How many counted kills no exit has claimed yet, and when that number was last updated.
    spare: (u64, Instant),
}

static TALLY: OnceLock<Option<Mutex<Tally>>> = OnceLock::new();

impl MemoryCgroup {
    /// `membership` is the text of /proc/self/cgroup. The root of the mount is tried too, since a container without a
    /// cgroup namespace has its own cgroup mounted there.
    fn find(root: &Path, membership: &str) -> Option<Self> {
        let candidates = membership.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => Some((root.to_owned(), path, "memory.events", "memory.max")),
            [_, names, path] if names.split(',').any(|name| name == "memory") => {
                Some((root.join("memory"), path, "memory.oom_control", "memory.limit_in_bytes"))
            }
            _ => None,
        });
        let places = |(mount, path, events, limit): (PathBuf, &str, _, _)| {
            [mount.join(path.trim_start_matches('/')), mount].map(|folder| (folder, events, limit))
        };
        let open = |(folder, events, limit): (PathBuf, &str, _)| {
            Some(Self { events: KernelFile::open(folder.join(events))?, folder, limit })
        };
        candidates.flat_map(places).filter_map(open).find(|cgroup| cgroup.kills().is_some())
    }

    fn kills(&self) -> Option<u64> {
        self.events.read()?.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
    }

    /// The lowest memory limit of this cgroup and its ancestors.
    fn limit(&self) -> Option<u64> {
        let texts = self.folder.ancestors().map_while(|folder| std::fs::read_to_string(folder.join(self.limit)).ok());
        texts.filter_map(|text| text.trim().parse().ok()).filter(|limit| *limit < NO_LIMIT).min()
    }
}

impl Tally {
    fn new(cgroup: MemoryCgroup) -> Self {
        Self { seen: cgroup.kills().unwrap_or(0), spare: (0, Instant::now()), cgroup }
    }

    fn claim(&mut self) -> bool {
        let count = self.cgroup.kills().unwrap_or(self.seen);
        let spare = if self.spare.1.elapsed() < TOGETHER { self.spare.0 } else { 0 } + count.saturating_sub(self.seen);
        (self.seen, self.spare) = (count, (spare.saturating_sub(1), Instant::now()));
        spare > 0
    }
}

/// Records the cgroup's count of OOM kills so far, as the baseline. Only the first call does anything.
pub(crate) fn begin_counting() {
    TALLY.get_or_init(|| {
        let membership = std::fs::read_to_string("/proc/self/cgroup").ok()?;
        MemoryCgroup::find("/sys/fs/cgroup".as_ref(), &membership).map(Tally::new).map(Mutex::new)
    });
}

/// Turns a SIGKILL into `OutOfMemory` if the cgroup has counted a new OOM kill. Call it only for an exit that we have
/// not caused. Exit code 137 counts too, since that is how a shell reports that its program was killed.
pub(crate) fn explain(exit: Exit) -> Exit {
    let is_kill = exit.ran() && exit.code() == Exit::KILLED;
    let mut tally = TALLY.get().into_iter().flatten().filter(|_| is_kill).find_map(|tally| tally.lock().ok());
    match tally.take_if(|tally| tally.claim()) {
        Some(tally) => Exit::OutOfMemory { limit: tally.cgroup.limit() },
        None => exit,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_new_kill_is_claimed_once_under_either_version() {
        for (membership, folder, events, limit) in [
            ("0::/a", "a", "memory.events", "memory.max"),
            ("0::/\n4:memory:/docker/id", "memory", "memory.oom_control", "memory.limit_in_bytes"),
        ] {
            let root = tempfile::tempdir().unwrap();
            let write = |name, text| std::fs::write(root.path().join(folder).join(name), text).unwrap();
            std::fs::create_dir(root.path().join(folder)).unwrap();
            write(events, "oom_kill_disable 0\noom 9\noom_kill 4\n");
            write(limit, "1048576\n");
            let mut tally = Tally::new(MemoryCgroup::find(root.path(), membership).unwrap());
            assert!(!tally.claim());
            write(events, "oom_kill 5\n");
            assert_eq!((tally.claim(), tally.claim(), tally.cgroup.limit()), (true, false, Some(1 << 20)));
        }
    }
}
