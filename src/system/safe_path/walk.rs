//! Follows a path one name at a time, and records which other users could have steered it by placing a link.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, openat, readlinkat};
use nix::sys::stat::{FileStat, Mode, fstat, mkdirat};
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use nix::unistd::geteuid;
use rustix::fs::{StatxAttributes, StatxFlags};

use super::link::{Access, ForeignLink, LinkKind};
use super::writers::{Writers, distrusted, is_everyone_distrusted, is_foreign, is_read_only};
use crate::system::accounts::Identity;

/// The kernel's own limit on links in one path.
const MOST_LINKS: usize = 40;

#[derive(Clone, Copy)]
pub(super) struct Making {
    pub mode: u32,
    /// Whether the last name is a folder too.
    pub includes_last: bool,
}

/// A path that has been followed up to its last name.
pub(super) struct Walk<'a> {
    /// What is to be done at the end of the path.
    access: Access,
    /// The folder that holds `name`, and its path.
    folder: (OwnedFd, FileStat, PathBuf),
    name: OsString,
    /// What is at `name`, if anything.
    found: Option<(OwnedFd, FileStat)>,
    /// `name` is one of the kernel's links in /proc, which only the kernel can follow.
    is_magic: bool,
    user: Option<&'a Identity>,
    /// For each name so far that users other than root can replace, who those users are.
    renamers: Vec<Writers>,
    links: Vec<ForeignLink>,
    /// The index in `links` of the first link whose user lacks the permissions to follow the path this far.
    overreached: Option<usize>,
}

fn look_up(folder: impl AsFd, name: &OsStr, flags: OFlag) -> Result<(OwnedFd, FileStat), Errno> {
    let found = openat(folder, name, OFlag::O_PATH | OFlag::O_CLOEXEC | flags, Mode::empty())?;
    fstat(&found).map(|stat| (found, stat))
}

fn is_kind(file: &FileStat, kind: libc::mode_t) -> bool {
    file.st_mode & libc::S_IFMT == kind
}

/// The names of a path, last first. The root folder is the name `/`.
fn names(path: &Path) -> impl Iterator<Item = OsString> {
    path.iter().rev().map(OsStr::to_owned)
}

/// Everyone who can change what is at the path: by writing to it, or by replacing any name on the way. For a path that
/// does not exist, that includes those who can create it.
pub(crate) fn writers_along(path: &Path) -> Vec<Writers> {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let Some(mut walk) = geteuid().is_root().then(|| Walk::begin(&path, Access::Read, None).ok()).flatten() else {
        return Vec::new();
    };
    let _ = walk.follow(&path, None);
    let (folder, stat, folder_path) = &walk.folder;
    let last = match &walk.found {
        Some((file, stat)) => Writers::of(file, stat, &folder_path.join(&walk.name)),
        None => Writers::of(folder, stat, folder_path),
    };
    walk.renamers.into_iter().chain(Some(last).filter(|last| !last.is_empty())).collect()
}

impl<'a> Walk<'a> {
    pub fn along(path: &Path, access: Access, user: Option<&'a Identity>) -> io::Result<Self> {
        let mut walk = Self::begin(path, access, user)?;
        walk.follow(path, None).map(|()| walk)
    }

    /// Follows the path for writing, and makes the folders that are missing.
    pub fn making_folders(path: &Path, making: Making) -> io::Result<Self> {
        let mut walk = Self::begin(path, Access::Write, None)?;
        walk.follow(path, Some(making)).map(|()| walk)
    }

    fn begin(path: &Path, access: Access, user: Option<&'a Identity>) -> io::Result<Self> {
        let (start, stat) = look_up(AT_FDCWD, if path.is_absolute() { "/" } else { "." }.as_ref(), OFlag::empty())?;
        Ok(Self {
            access,
            folder: (start, stat, PathBuf::new()),
            name: OsString::new(),
            found: None,
            is_magic: false,
            user,
            renamers: Vec::new(),
            links: Vec::new(),
            overreached: None,
        })
    }

    fn follow(&mut self, path: &Path, making: Option<Making>) -> io::Result<()> {
        let (mut ahead, mut followed): (Vec<OsString>, _) = (names(path).collect(), 0);
        while let Some(name) = ahead.pop() {
            if let Some((folder, stat)) = self.found.take() {
                self.folder = (folder, stat, self.folder.2.join(&self.name));
            }
            if name != "/" {
                self.require(self.folder.1, Access::Search);
            }
            (self.name, self.is_magic) = (name, false);
            let (found, stat) = match (look_up(&self.folder.0, &self.name, OFlag::O_NOFOLLOW), making) {
                (Err(Errno::ENOENT), Some(making)) if making.includes_last || !ahead.is_empty() => {
                    self.make_folder(making.mode, &ahead)?
                }
                (Err(Errno::ENOENT), _) if ahead.is_empty() => {
                    self.note_arrival(None, &ahead);
                    break;
                }
                (result, _) => result?,
            };
            if !matches!(self.name.as_encoded_bytes(), b"/" | b"." | b"..") {
                let renamers = Writers::of_entry(&self.folder.0, &self.folder.1, &self.folder.2, &stat);
                self.renamers.extend(Some(renamers).filter(|renamers| !renamers.is_empty()));
                self.note_arrival(Some((&found, &stat)), &ahead);
            }
            self.note_hard_link(&stat);
            if !is_kind(&stat, libc::S_IFLNK) {
                self.found = Some((found, stat));
            } else if is_in_proc(&found) {
                // A magic link bypasses the modes of the folders above its target, so steering to it is an overreach.
                self.overreached = self.overreached.or(self.position_of_steering());
                (self.found, self.is_magic) = (Some(look_up(&self.folder.0, &self.name, OFlag::empty())?), true);
            } else if followed == MOST_LINKS {
                return Err(Errno::ELOOP.into());
            } else {
                followed += 1;
                self.note_symbolic_link(&stat, ahead.len());
                ahead.extend(names(readlinkat(&found, "")?.as_ref()));
            }
        }
        Ok(())
    }

    fn make_folder(&mut self, mode: u32, ahead: &[OsString]) -> io::Result<(OwnedFd, FileStat)> {
        self.check()?;
        let made = mkdirat(&self.folder.0, &*self.name, Mode::from_bits_truncate(mode));
        let found =
            look_up(&self.folder.0, &self.name, OFlag::O_NOFOLLOW).map_err(|errno| made.err().unwrap_or(errno))?;
        self.note_arrival(Some((&found.0, &found.1)), ahead);
        // The user may have swapped it for another folder since it was made, so only an empty one is given away.
        if made.is_ok() && is_kind(&found.1, libc::S_IFDIR) && self.steering().is_some() && is_empty_folder(&found.0) {
            self.hand_over(&found.0);
            return Ok((found.0.try_clone()?, fstat(&found.0)?));
        }
        Ok(found)
    }

    /// Gives a file or folder that we have just made to the user whose link led there, who could have made it too. If
    /// root kept it, the next walk through that link would be refused.
    pub fn hand_over(&self, made: impl AsFd) {
        if let Some(uid) = self.position_of_steering().and_then(|position| self.links[position].user) {
            let _ = super::pinned::change_owner(made, Some(uid), None);
        }
    }

    /// Sets `has_come_home` on each link whose user owns the current folder and could have moved `entry` to the link's
    /// place. `entry` is what is at `name` in that folder.
    fn note_arrival(&mut self, entry: Option<(&OwnedFd, &FileStat)>, ahead: &[OsString]) {
        let (folder, stat, _) = &self.folder;
        let is_of_kind = |kind| entry.is_some_and(|(_, entry)| is_kind(entry, kind));
        // A name that follows the link in the path always counts. The last name of the link's target counts only if it
        // is a file that the user could have moved to the link's place. The user cannot move a folder of root's to
        // another folder, nor move a file of root's to another file system in order to read it there.
        let counts_for = |link: &ForeignLink| {
            let could_be_moved =
                !is_of_kind(libc::S_IFDIR) && (self.access != Access::Read || link.device == stat.st_dev);
            ahead.len() < link.names_after || (ahead.len() == link.names_after && could_be_moved)
        };
        let can_be_renamed = || {
            !is_of_kind(libc::S_IFLNK)
                && !ahead.iter().any(|name| name == "..")
                && !is_read_only(folder)
                && !entry.is_some_and(|(entry, entry_stat)| is_mount_point(entry, entry_stat, stat))
        };
        for link in self.links.iter_mut().filter(|link| link.is_at_home_in(stat)) {
            link.has_come_home = link.has_come_home || (counts_for(link) && can_be_renamed());
        }
    }

    fn note_symbolic_link(&mut self, link: &FileStat, names_after: usize) {
        if is_foreign(link.st_uid) {
            self.note_link(LinkKind::Owned, Some(link.st_uid), names_after);
        } else if self.access == Access::Write {
            // Root's own links are checked only for writing. Reading trusts them, since mounted secrets use such links.
            let mut users: Vec<u32> = self.renamers.iter().flat_map(|renamers| renamers.users.clone()).collect();
            let shared: Vec<Writers> =
                self.renamers.iter().filter(|renamers| renamers.go_by_group()).cloned().collect();
            let jobs = if shared.is_empty() { Vec::new() } else { distrusted() };
            users
                .extend(jobs.iter().filter(|job| shared.iter().any(|writers| writers.include(job))).map(|job| job.uid));
            for uid in users {
                self.note_link(LinkKind::Renamable, Some(uid), names_after);
            }
            for writers in shared.into_iter().filter(|_| is_everyone_distrusted()) {
                self.note_link(LinkKind::Renamable, None, names_after).groups = writers.groups;
            }
        }
    }

    fn note_link(&mut self, kind: LinkKind, user: Option<u32>, names_after: usize) -> &mut ForeignLink {
        let groups_of = |uid: u32| {
            let jobs = self.user.cloned().into_iter().chain(distrusted()).filter(|job| job.uid == uid);
            let groups = jobs.map(|job| job.groups).reduce(|all, more| [all, more].concat());
            groups.or_else(|| Some(Identity::resolve(&uid.to_string()).ok()?.groups))
        };
        let (path, groups) = (self.folder.2.join(&self.name), user.and_then(groups_of).unwrap_or_default());
        let device = self.folder.1.st_dev;
        self.links.push_mut(ForeignLink { kind, path, device, user, groups, names_after, has_come_home: false })
    }

    /// Records a possible hard link by another user. Without `fs.protected_hardlinks`, a user can link to any file of
    /// the same file system.
    fn note_hard_link(&mut self, file: &FileStat) {
        let folder = &self.folder.1;
        let is_shared = folder.st_mode & 0o022 != 0;
        let is_forbidden = || std::fs::read("/proc/sys/fs/protected_hardlinks").is_ok_and(|value| value == b"1\n");
        if file.st_nlink > 1
            && !is_kind(file, libc::S_IFDIR)
            && geteuid().is_root()
            && (is_shared || is_foreign(folder.st_uid))
            && !is_forbidden()
        {
            self.note_link(LinkKind::Hard, (!is_shared).then_some(folder.st_uid), 0);
        }
    }

    fn require(&mut self, file: FileStat, access: Access) {
        // If several users can rename a link, `hand_over` gave what was made behind it to only one of them. So a file
        // that any of those users owns is accepted for all.
        let is_given = |link: &ForeignLink| {
            let owns_it = |other: &ForeignLink| other.path == link.path && other.user == Some(file.st_uid);
            link.kind == LinkKind::Renamable && self.links.iter().any(owns_it)
        };
        let overreaches = |link: &ForeignLink| !link.permits(&file, access) && !is_given(link);
        self.overreached = self.overreached.or_else(|| self.links.iter().position(overreaches));
    }

    fn position_of_steering(&self) -> Option<usize> {
        self.links.iter().position(|link| !link.has_come_home)
    }

    /// A refusal, if another user may have chosen where the path has led.
    pub fn steering(&self) -> Option<io::Error> {
        self.position_of_steering().map(|position| self.links[position].refusal())
    }

    /// A refusal, if the path has any link of another user's, even one that leads to that user's own folder.
    pub fn any_steering(&self) -> Option<io::Error> {
        self.links.first().map(ForeignLink::refusal)
    }

    pub fn ends_at_fifo(&self) -> bool {
        self.found.as_ref().is_some_and(|(_, stat)| is_kind(stat, libc::S_IFIFO))
    }

    /// Fails unless every user who may have steered the path has `access` to the file at its end.
    pub fn check(&mut self) -> io::Result<()> {
        match &self.found {
            // Images link their log files to /dev/stdout, and `chown -R` makes those links another user's.
            Some((_, stat)) if self.access == Access::Write && self.is_magic && is_our_output(stat) => return Ok(()),
            Some((found, stat)) if !self.links.is_empty() && is_in_proc(found) && !is_kind(stat, libc::S_IFDIR) => {
                self.overreached = self.overreached.or(self.position_of_steering());
            }
            Some((_, stat)) => self.require(*stat, self.access),
            None if self.access == Access::Write => self.require(self.folder.1, Access::Write),
            None => {}
        }
        self.overreached.map_or(Ok(()), |position| Err(self.links[position].refusal()))
    }

    pub fn open(mut self, mut flags: OFlag, mode: Mode) -> io::Result<File> {
        self.check()?;
        let is_for_a_user = flags.contains(OFlag::O_CREAT) && self.found.is_none() && self.steering().is_some();
        // Only a file that is surely new may be handed over.
        flags.set(OFlag::O_EXCL, is_for_a_user);
        if self.found.is_some() && self.steering().is_some() {
            // `fs.protected_regular` would refuse O_CREAT on a file that was handed over in a folder such as /tmp.
            flags.remove(OFlag::O_CREAT);
        }
        let follow = if self.is_magic { OFlag::empty() } else { OFlag::O_NOFOLLOW };
        let file = openat(&self.folder.0, &*self.name, flags | follow | OFlag::O_CLOEXEC | OFlag::O_NOCTTY, mode)?;
        // The name may have passed to another file since it was looked up.
        let stat = fstat(&file)?;
        let same = |(_, earlier): &(OwnedFd, FileStat)| (earlier.st_dev, earlier.st_ino) == (stat.st_dev, stat.st_ino);
        if !self.found.as_ref().is_some_and(same) && (self.found.is_some() || stat.st_nlink > 1) {
            self.note_hard_link(&stat);
            self.found = Some((file.try_clone()?, stat));
            self.check()?;
        }
        if is_for_a_user {
            self.hand_over(&file);
        }
        Ok(file.into())
    }

    /// The folder that holds the file at the end of the path, and its name there.
    pub fn parent(&mut self) -> io::Result<(OwnedFd, OsString)> {
        self.check().and_then(|()| Ok((self.folder.0.try_clone()?, self.name.clone())))
    }

    /// The folder at the end of the path.
    pub fn into_folder(mut self) -> io::Result<OwnedFd> {
        self.check()?;
        match self.found {
            Some((folder, stat)) if is_kind(&stat, libc::S_IFDIR) => Ok(folder),
            Some(_) => Err(Errno::ENOTDIR.into()),
            None => Err(Errno::ENOENT.into()),
        }
    }
}

fn is_in_proc(file: &OwnedFd) -> bool {
    fstatfs(file).is_ok_and(|system| system.filesystem_type() == PROC_SUPER_MAGIC)
}

fn is_mount_point(entry: &OwnedFd, stat: &FileStat, folder: &FileStat) -> bool {
    match rustix::fs::statx(entry, "", rustix::fs::AtFlags::EMPTY_PATH, StatxFlags::empty()) {
        Ok(more) if more.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
            more.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        }
        _ => stat.st_dev != folder.st_dev,
    }
}

fn is_empty_folder(folder: &OwnedFd) -> bool {
    let listed = nix::dir::Dir::openat(folder, ".", OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty());
    // It lists `.` and `..` too.
    listed.is_ok_and(|entries| entries.into_iter().count() <= 2)
}

pub(crate) fn is_our_output(file: &FileStat) -> bool {
    let streams = [fstat(io::stdout()), fstat(io::stderr())];
    streams.into_iter().flatten().any(|stream| (stream.st_dev, stream.st_ino) == (file.st_dev, file.st_ino))
}
