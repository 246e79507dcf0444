//! Resolves a job's `user`.
//!
//! The files are read directly: a static binary cannot load the image's name-service modules, and
//! a module that asks the network could stall supervision.

use std::io::ErrorKind;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    /// Whether `gid` was asked for, as in `user:group`, and does not just follow from the user.
    pub names_group: bool,
    /// `None` for a uid with no entry.
    pub name: Option<String>,
    pub home: String,
}

/// A job's `user` and `keepGroups`. It is resolved at each use, since another job may create the account later.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct JobUser {
    pub name: String,
    pub keeps_groups: bool,
}

impl JobUser {
    pub fn resolve(&self) -> Result<Identity, String> {
        let mut identity = Identity::resolve(&self.name)?;
        if self.keeps_groups {
            // Adds the groups that the container's runtime gave the supervisor, but not those of its own account.
            let account = Identity::resolve(&nix::unistd::geteuid().to_string())?;
            let ours = nix::unistd::getgroups().into_iter().flatten().map(|group| group.as_raw());
            let added: Vec<u32> =
                ours.filter(|group| !account.groups.contains(group) && !identity.groups.contains(group)).collect();
            identity.groups.extend(added);
        }
        Ok(identity)
    }
}

impl Identity {
    /// Whether the file's mode gives this user all of `bits`: 4 to read, 2 to write and 1 to search.
    pub fn may(&self, bits: u32, file: &nix::sys::stat::FileStat) -> bool {
        let shift = match () {
            () if self.uid == file.st_uid => 6,
            () if self.groups.contains(&file.st_gid) => 3,
            () => 0,
        };
        (file.st_mode >> shift) & bits == bits
    }

    pub fn resolve(spec: &str) -> Result<Self, String> {
        // A user whose entry cannot be read could get the wrong groups, so only a missing file counts as empty.
        let read = |path| match std::fs::read(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(format!("cannot read {path}: {error}")),
            bytes => Ok(String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()),
        };
        Self::from_tables(spec, &read("/etc/passwd")?, &read("/etc/group")?)
    }

    fn from_tables(spec: &str, passwd: &str, group: &str) -> Result<Self, String> {
        // The kernel takes the id `u32::MAX` to mean "leave unchanged", which would leave the job running as root.
        let id = |text: &str| text.parse::<u32>().ok().filter(|id| *id != u32::MAX);
        let (user, wanted_group) = spec.split_once(':').map_or((spec, None), |(user, group)| (user, Some(group)));
        let accounts = || {
            rows(passwd).filter_map(|row| match row[..] {
                [name, _, uid, gid, _, home, ..] => Some((name, id(uid)?, id(gid)?, home)),
                _ => None,
            })
        };
        let groups = || {
            rows(group).filter_map(|row| match row[..] {
                [name, _, gid, members, ..] => Some((name, id(gid)?, members)),
                _ => None,
            })
        };

        let account = accounts()
            .find(|(name, ..)| *name == user)
            .or_else(|| accounts().find(|(_, uid, ..)| Some(*uid) == id(user)));
        let uid =
            account.map(|(_, uid, ..)| uid).or(id(user)).ok_or_else(|| format!("/etc/passwd has no user `{user}`"))?;
        let gid = match wanted_group {
            Some(wanted) => {
                let found = groups().find(|(name, ..)| *name == wanted).map(|(_, gid, _)| gid);
                found.or(id(wanted)).ok_or_else(|| format!("/etc/group has no group `{wanted}`"))?
            }
            None => account.map_or(uid, |(_, _, gid, _)| gid),
        };
        let name = account.map(|(name, ..)| name);
        let joined = groups()
            .filter(|(_, other, members)| *other != gid && members.split(',').any(|member| Some(member) == name));
        Ok(Self {
            uid,
            gid,
            groups: std::iter::once(gid).chain(joined.map(|(_, gid, _)| gid)).collect(),
            names_group: wanted_group.is_some(),
            name: name.map(str::to_owned),
            home: account.map(|(.., home)| home).filter(|home| !home.is_empty()).unwrap_or("/").to_owned(),
        })
    }
}

fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().map(|line| line.split(':').collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(spec: &str) -> Result<(u32, Vec<u32>, String), String> {
        let passwd = "root:x:0:0::/root:/bin/sh\nweb:x:33:34::/srv:/bin/false\n";
        let group = "web:x:34:\nlogs:x:4:other,web\nstaff:x:50:\n";
        Identity::from_tables(spec, passwd, group).map(|identity| (identity.uid, identity.groups, identity.home))
    }

    #[test]
    fn names_and_ids_bring_groups_and_home() {
        assert_eq!(resolve("web"), Ok((33, vec![34, 4], "/srv".into())));
        assert_eq!(resolve("33:staff"), Ok((33, vec![50, 4], "/srv".into())));
        assert_eq!(resolve("999"), Ok((999, vec![999], "/".into())));
    }

    #[test]
    fn nothing_unknown_falls_back_to_root() {
        for spec in ["nobody-here", "web:nogroup", "4294967295", "-1", ""] {
            assert!(resolve(spec).is_err(), "{spec}");
        }
    }
}
