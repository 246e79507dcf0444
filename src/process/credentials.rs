//! Which calls it takes to become a job's user, given who we are and what the kernel lets us do.

use std::collections::BTreeSet;

use nix::unistd::{getegid, geteuid, getgid, getgroups, getuid};

use crate::accounts::Identity;

pub(super) const CAP_SETGID: u32 = 6;
pub(super) const CAP_SETUID: u32 = 7;

/// The ids to set. What is right already is left out, since even a call that changes nothing can be refused.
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
        // A runtime that started us as this user, with no way to change groups, has had the last word on them.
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

/// The groups that the container's runtime gave us, beyond those that our own account has anyway.
pub(super) fn added_groups() -> Result<Vec<u32>, String> {
    let account = Identity::resolve(&geteuid().to_string())?;
    Ok(own_groups().filter(|group| !account.groups.contains(group)).collect())
}

fn has_capability(capability: u32) -> bool {
    const VERSION_3: u32 = 0x2008_0522;
    // The version and a pid; then the effective, permitted and inheritable sets, in two halves.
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
