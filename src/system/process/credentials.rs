//! Which calls it takes to become a job's user, given who we are and what the kernel lets us do.

use std::collections::BTreeSet;
use std::ffi::c_long;
use std::sync::{Mutex, PoisonError};

use nix::sys::prctl;
use nix::unistd::{getegid, geteuid, getgid, getgroups, getuid};

use crate::system::accounts::Identity;

/// `setgroups`, `setresgid` and `setresuid`. On these architectures the calls without `32` take only 16-bit ids.
#[cfg(any(target_arch = "x86", target_arch = "arm", target_arch = "sparc"))]
pub(super) const ID_CALLS: [c_long; 3] = [libc::SYS_setgroups32, libc::SYS_setresgid32, libc::SYS_setresuid32];
#[cfg(not(any(target_arch = "x86", target_arch = "arm", target_arch = "sparc")))]
pub(super) const ID_CALLS: [c_long; 3] = [libc::SYS_setgroups, libc::SYS_setresgid, libc::SYS_setresuid];
#[cfg(target_arch = "m68k")]
compile_error!("the libc crate has no numbers for this machine's calls with 32-bit ids");

pub(super) const CAP_CHOWN: u32 = 0;
pub(super) const CAP_SETGID: u32 = 6;
pub(super) const CAP_SETUID: u32 = 7;

/// The ids to set. An id that is already right is `None`, since even a call that changes nothing can be refused.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct UserChange {
    pub groups: Option<Vec<u32>>,
    pub gid: Option<u32>,
    pub uid: Option<u32>,
}

/// Our own credentials. An id is `None` where the real and the effective one differ.
struct Credentials {
    uid: Option<u32>,
    gid: Option<u32>,
    groups: BTreeSet<u32>,
    may_set_gid: bool,
    may_set_groups: bool,
}

impl UserChange {
    pub fn to(user: &Identity) -> Self {
        Self::between(&Credentials::ours(), user)
    }

    fn between(ours: &Credentials, user: &Identity) -> Self {
        // If the container's runtime started us as this user and we cannot change groups, the job keeps the groups that
        // the runtime chose. Only a gid that `user:group` names is still asked for.
        let is_us = ours.uid == Some(user.uid);
        let gid = ours.gid.filter(|_| is_us && !user.names_group && !ours.may_set_gid).unwrap_or(user.gid);
        let with_gid = |groups: BTreeSet<u32>| &groups | &BTreeSet::from([gid]);
        let groups_differ = with_gid(ours.groups.clone()) != with_gid(user.groups.iter().copied().collect());
        Self {
            groups: (groups_differ && (ours.may_set_groups || !is_us)).then(|| user.groups.clone()),
            gid: (ours.gid != Some(gid)).then_some(gid),
            uid: (!is_us).then_some(user.uid),
        }
    }
}

impl Credentials {
    fn ours() -> Self {
        let may_set_gid = has_capability(CAP_SETGID);
        let is_denied = || std::fs::read("/proc/self/setgroups").is_ok_and(|word| word.starts_with(b"deny"));
        Self {
            uid: (getuid() == geteuid()).then(|| getuid().as_raw()),
            gid: (getgid() == getegid()).then(|| getgid().as_raw()),
            groups: own_groups().collect(),
            may_set_gid,
            may_set_groups: may_set_gid && !is_denied(),
        }
    }
}

fn own_groups() -> impl Iterator<Item = u32> {
    getgroups().into_iter().flatten().map(|group| group.as_raw())
}

/// Restores the supervisor's dumpable flag when the last guard is dropped. When a child that shares our memory changes
/// its user, the kernel clears the flag to keep that user out of the memory, so it must stay clear until the exec.
pub(super) struct DumpableGuard;

/// How many `DumpableGuard`s exist, and whether the supervisor was dumpable before the first.
static CHANGES_OF_USER: Mutex<(usize, bool)> = Mutex::new((0, false));

impl DumpableGuard {
    /// A guard for a child that changes its ids.
    pub fn for_change(user: &UserChange) -> Option<Self> {
        (*user != UserChange::default()).then(Self::begin)
    }

    fn begin() -> Self {
        let (count, was_dumpable) = &mut *CHANGES_OF_USER.lock().unwrap_or_else(PoisonError::into_inner);
        if *count == 0 {
            *was_dumpable = prctl::get_dumpable().unwrap_or(false);
        }
        *count += 1;
        Self
    }
}

impl Drop for DumpableGuard {
    fn drop(&mut self) {
        let (count, was_dumpable) = &mut *CHANGES_OF_USER.lock().unwrap_or_else(PoisonError::into_inner);
        *count -= 1;
        if *count == 0 {
            let _ = prctl::set_dumpable(*was_dumpable);
        }
    }
}

/// Runs `work` with the user's file permissions, on this thread alone. `None` unless we are root and may change ids.
pub(super) fn as_user<T>(user: &Identity, work: impl FnOnce() -> T) -> Option<T> {
    /// On drop, even in a panic, gives the thread back root's uid, these supplementary groups and this effective gid.
    struct Restore(Vec<u32>, u32);

    const UNCHANGED: u32 = u32::MAX;
    const SETGROUPS: c_long = ID_CALLS[0];
    const SETRESGID: c_long = ID_CALLS[1];
    const SETRESUID: c_long = ID_CALLS[2];

    fn set_groups(groups: &[u32], gid: u32) -> bool {
        // SAFETY: plain system calls on values and on a live list. Unlike libc's wrappers they change one thread.
        unsafe {
            libc::syscall(SETGROUPS, groups.len(), groups.as_ptr()) == 0
                && libc::syscall(SETRESGID, UNCHANGED, gid, UNCHANGED) == 0
        }
    }

    fn set_uid(uid: u32) -> bool {
        // SAFETY: as in `set_groups`. The real uid stays 0, so the thread can become root again.
        unsafe { libc::syscall(SETRESUID, UNCHANGED, uid, UNCHANGED) == 0 }
    }

    impl Drop for Restore {
        fn drop(&mut self) {
            let _ = set_uid(0) && set_groups(&self.0, self.1);
        }
    }

    if !getuid().is_root() || !geteuid().is_root() {
        return None;
    }
    let _dumpable = DumpableGuard::begin();
    let _restore = Restore(own_groups().collect(), getegid().as_raw());
    (set_groups(&user.groups, user.gid) && set_uid(user.uid)).then(work)
}

pub(super) fn has_capability(capability: u32) -> bool {
    const VERSION_3: u32 = 0x2008_0522;
    // `header` is the version and a pid (0 for the caller). `sets` is the effective, permitted and inheritable sets of
    // capabilities 0 to 31, and then those of 32 to 63.
    let (mut header, mut sets) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: the kernel reads the header and writes six words, for which there is room.
    let result = unsafe { libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()) };
    if result == 0 { sets[0] & (1 << capability) != 0 } else { geteuid().is_root() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(ours: (u32, u32, &[u32]), privileged: bool, user: (u32, u32), names_group: bool) -> UserChange {
        let ours = Credentials {
            uid: Some(ours.0),
            gid: Some(ours.1),
            groups: ours.2.iter().copied().collect(),
            may_set_gid: privileged,
            may_set_groups: privileged,
        };
        let (uid, gid) = user;
        UserChange::between(&ours, &Identity { uid, gid, groups: vec![gid], names_group, name: None, home: "/".into() })
    }

    #[test]
    fn the_user_that_we_are_takes_no_call_that_would_be_refused() {
        assert_eq!(change((1000, 0, &[7]), false, (1000, 1000), false), UserChange::default());
        assert_eq!(change((0, 0, &[]), true, (0, 0), false), UserChange::default());
    }

    #[test]
    fn a_group_that_the_file_names_is_asked_for_even_without_the_privilege() {
        assert_eq!(change((1000, 0, &[]), false, (1000, 5), true).gid, Some(5));
    }

    #[test]
    fn another_user_never_keeps_our_groups() {
        let all = UserChange { groups: Some(vec![33]), gid: Some(33), uid: Some(33) };
        assert_eq!(change((0, 0, &[0]), false, (33, 33), false), all);
    }
}
