//! Who besides root can change a file, by its owner, its mode, its access control list and its mount.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use nix::sys::stat::FileStat;
use nix::sys::statvfs::{FsFlags, fstatvfs};
use nix::unistd::geteuid;

use crate::system::accounts::{Identity, JobUser};

/// The uid that a user namespace shows for every owner that it has no number for.
const OVERFLOW_UID: u32 = 65_534;
/// The tags of an access control list's entries: a named user, the file's group and a named group.
const ACL_USER: u16 = 2;
const ACL_OWN_GROUP: u16 = 4;
const ACL_GROUP: u16 = 8;

/// Every user that a job of this process has had.
static JOB_USERS: Mutex<BTreeSet<JobUser>> = Mutex::new(BTreeSet::new());
static IS_EVERYONE_DISTRUSTED: AtomicBool = AtomicBool::new(false);

/// From now on, root does not write through a link that one of these users can rename.
pub(crate) fn distrust(users: impl Iterator<Item = JobUser>) {
    JOB_USERS.lock().unwrap_or_else(PoisonError::into_inner).extend(users);
}

/// As `distrust`, for a command that writes a file and cannot know the jobs' users.
pub(crate) fn distrust_everyone() {
    IS_EVERYONE_DISTRUSTED.store(true, Ordering::Relaxed);
}

pub(super) fn is_everyone_distrusted() -> bool {
    IS_EVERYONE_DISTRUSTED.load(Ordering::Relaxed)
}

pub(super) fn distrusted() -> Vec<Identity> {
    let users = JOB_USERS.lock().unwrap_or_else(PoisonError::into_inner).clone();
    users.iter().filter_map(|user| user.resolve().ok()).collect()
}

/// Whether we are root, and `uid` is another user that a process here can be.
pub(super) fn is_foreign(uid: u32) -> bool {
    uid != 0 && geteuid().is_root() && (uid != OVERFLOW_UID || is_mapped(uid))
}

fn is_mapped(uid: u32) -> bool {
    let covers = |line: &str| {
        let numbers: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
        matches!(numbers[..], [first, _, count] if (first..first + count).contains(&uid.into()))
    };
    std::fs::read_to_string("/proc/self/uid_map").map_or(true, |map| map.lines().any(covers))
}

/// The users besides root who can change a file. It is empty unless we are root, since only then could they gain by it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Writers {
    /// This includes the file's owner whatever the mode is, since an owner can change the mode.
    pub(super) users: Vec<u32>,
    pub(super) groups: Vec<u32>,
    is_everyone: bool,
}

impl Writers {
    /// Those who can write to the file, or add to the folder. `path` only serves to read its access control list.
    pub fn of(file: impl AsFd, stat: &FileStat, path: &Path) -> Self {
        if !geteuid().is_root() {
            return Self::default();
        }
        let users = is_foreign(stat.st_uid).then_some(stat.st_uid).into_iter().collect();
        let mut writers = Self { users, groups: Vec::new(), is_everyone: stat.st_mode & libc::S_IWOTH != 0 };
        // With an access control list, the mode's group bits are the mask: the most that any entry grants.
        if stat.st_mode & libc::S_IWGRP != 0 {
            let entries = access_list(path).unwrap_or_else(|| vec![(ACL_OWN_GROUP, true, 0)]);
            for (tag, _, id) in entries.into_iter().filter(|(_, may_write, _)| *may_write) {
                match tag {
                    ACL_USER if is_foreign(id) => writers.users.push(id),
                    ACL_OWN_GROUP => writers.groups.push(stat.st_gid),
                    ACL_GROUP => writers.groups.push(id),
                    _ => {}
                }
            }
        }
        if writers.is_empty() || is_read_only(file) { Self::default() } else { writers }
    }

    /// Those who can put something else in the place of the folder's `entry`.
    pub(super) fn of_entry(folder: impl AsFd, stat: &FileStat, path: &Path, entry: &FileStat) -> Self {
        if stat.st_mode & libc::S_ISVTX == 0 {
            return Self::of(folder, stat, path);
        }
        let users: Vec<u32> = [stat.st_uid, entry.st_uid].into_iter().filter(|uid| is_foreign(*uid)).collect();
        if users.is_empty() || is_read_only(folder) { Self::default() } else { Self { users, ..Self::default() } }
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && !self.go_by_group()
    }

    /// Whether users may also write through a group or the mode's bits for others, and so be missing from `users`.
    pub(super) fn go_by_group(&self) -> bool {
        self.is_everyone || !self.groups.is_empty()
    }

    pub fn include(&self, user: &Identity) -> bool {
        let is_member = || self.groups.iter().any(|group| user.groups.contains(group));
        user.uid != 0 && (self.is_everyone || self.users.contains(&user.uid) || is_member())
    }
}

pub(super) fn is_read_only(file: impl AsFd) -> bool {
    fstatvfs(file).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_RDONLY))
}

/// Each entry's tag, whether it may write, and its id. `None` for a file that has only a mode.
pub(super) fn access_list(path: &Path) -> Option<Vec<(u16, bool, u32)>> {
    let mut bytes = [0; 4096];
    let length = rustix::fs::getxattr(super::or_current(path), "system.posix_acl_access", &mut bytes[..]).ok()?;
    // The entries follow a header of four bytes, which holds the version.
    let entries = bytes.get(4..length)?.as_chunks::<8>().0.iter();
    let entry = |&[t0, t1, permissions, _, a, b, c, d]: &[u8; 8]| {
        (u16::from_le_bytes([t0, t1]), permissions & 2 != 0, u32::from_le_bytes([a, b, c, d]))
    };
    Some(entries.map(entry).collect())
}
