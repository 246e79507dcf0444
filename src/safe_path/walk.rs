//! Follows a path one name at a time, and keeps track of who could have steered it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, openat, readlinkat};
use nix::sys::stat::{FileStat, Mode, fstat};
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use nix::unistd::geteuid;

use crate::accounts::Identity;

/// The kernel's own limit on links in one path.
const MOST_LINKS: usize = 40;
/// The uid that a user namespace shows for every owner that it has no number for.
const OVERFLOW_UID: u32 = 65_534;

/// Each is its bit in a file's mode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read = 4,
    Write = 2,
    Search = 1,
}

/// Whether we are root, and `uid` is another user that a process here can be.
pub(crate) fn is_foreign(uid: u32) -> bool {
    uid != 0 && geteuid().is_root() && (uid != OVERFLOW_UID || is_mapped(uid))
}

fn is_mapped(uid: u32) -> bool {
    let covers = |line: &str| {
        let numbers: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
        matches!(numbers[..], [first, _, count] if (first..first + count).contains(&uid.into()))
    };
    std::fs::read_to_string("/proc/self/uid_map").map_or(true, |map| map.lines().any(covers))
}

/// A link on the way that root may not have made.
struct ForeignLink {
    path: PathBuf,
    /// `None` for a hard link in a folder that several users can write to.
    maker: Option<u32>,
    groups: Vec<u32>,
}

impl ForeignLink {
    fn permits(&self, file: &FileStat, access: Access) -> bool {
        let shift = if self.groups.contains(&file.st_gid) { 3 } else { 0 };
        // An owner could change the mode.
        self.maker == Some(file.st_uid) || (file.st_mode >> shift) & access as u32 != 0
    }

    fn refusal(&self) -> io::Error {
        let (path, kind) = (self.path.display(), io::ErrorKind::PermissionDenied);
        let maker = self.maker.map_or("another user".to_owned(), |uid| format!("uid {uid}"));
        let advice = "if it is meant, make it a symbolic link that root owns";
        io::Error::new(kind, format!("{path} is a link by {maker}, who has no access to where it leads; {advice}"))
    }
}

/// A path that has been followed up to its last name.
pub(super) struct Walk<'a> {
    /// The folder that holds `name`, and its path for messages.
    folder: (OwnedFd, FileStat, PathBuf),
    name: OsString,
    /// What is at `name`, if anything.
    found: Option<(OwnedFd, FileStat)>,
    /// `name` is one of the kernel's links in /proc, which only the kernel can follow.
    is_magic: bool,
    user: Option<&'a Identity>,
    links: Vec<ForeignLink>,
    /// The position of the first of `links` whose maker could not have come this far.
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

impl<'a> Walk<'a> {
    pub fn along(path: &Path, user: Option<&'a Identity>) -> io::Result<Self> {
        let (start, stat) = look_up(AT_FDCWD, if path.is_absolute() { "/" } else { "." }.as_ref(), OFlag::empty())?;
        let mut walk = Self {
            folder: (start, stat, PathBuf::new()),
            name: OsString::new(),
            found: None,
            is_magic: false,
            user,
            links: Vec::new(),
            overreached: None,
        };
        let (mut ahead, mut followed): (Vec<OsString>, _) = (names(path).collect(), 0);
        while let Some(name) = ahead.pop() {
            if let Some((folder, stat)) = walk.found.take() {
                walk.folder = (folder, stat, walk.folder.2.join(&walk.name));
            }
            if name != "/" {
                walk.require(walk.folder.1, Access::Search);
            }
            (walk.name, walk.is_magic) = (name, false);
            let (found, stat) = match look_up(&walk.folder.0, &walk.name, OFlag::O_NOFOLLOW) {
                Err(Errno::ENOENT) if ahead.is_empty() => break,
                result => result?,
            };
            walk.note_hard_link(&stat);
            if !is_kind(&stat, libc::S_IFLNK) {
                walk.found = Some((found, stat));
            } else if is_in_proc(&found) {
                // Where these lead has nothing to do with the modes of the folders above.
                walk.overreached = walk.overreached.or((!walk.links.is_empty()).then_some(0));
                (walk.found, walk.is_magic) = (Some(look_up(&walk.folder.0, &walk.name, OFlag::empty())?), true);
            } else if followed == MOST_LINKS {
                return Err(Errno::ELOOP.into());
            } else {
                followed += 1;
                if is_foreign(stat.st_uid) {
                    walk.note_link(Some(stat.st_uid));
                }
                ahead.extend(names(readlinkat(&found, "")?.as_ref()));
            }
        }
        Ok(walk)
    }

    fn note_link(&mut self, maker: Option<u32>) {
        let groups = match (maker, self.user) {
            (Some(uid), Some(user)) if user.uid == uid => user.groups.clone(),
            (Some(uid), _) => Identity::resolve(&uid.to_string()).map(|user| user.groups).unwrap_or_default(),
            (None, _) => Vec::new(),
        };
        self.links.push(ForeignLink { path: self.folder.2.join(&self.name), maker, groups });
    }

    /// Unless the kernel forbids it, a user can give any file of the same file system a second name.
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
            self.note_link((!is_shared).then_some(folder.st_uid));
        }
    }

    fn require(&mut self, file: FileStat, access: Access) {
        self.overreached = self.overreached.or_else(|| self.links.iter().position(|link| !link.permits(&file, access)));
    }

    /// A refusal, if another user may have made any link on the way.
    pub fn steering(&self) -> Option<io::Error> {
        self.links.first().map(ForeignLink::refusal)
    }

    pub fn ends_at_fifo(&self) -> bool {
        self.found.as_ref().is_some_and(|(_, stat)| is_kind(stat, libc::S_IFIFO))
    }

    /// Fails unless everyone who may have steered the path has this access at its end.
    pub fn check(&mut self, access: Access) -> io::Result<()> {
        match &self.found {
            // `chown -R` gives away the links to /dev/stdout that images keep among their logs.
            Some((_, stat)) if access == Access::Write && self.is_magic && is_our_output(stat) => return Ok(()),
            Some((found, stat)) if !self.links.is_empty() && is_in_proc(found) && !is_kind(stat, libc::S_IFDIR) => {
                self.overreached.get_or_insert(0);
            }
            Some((_, stat)) => self.require(*stat, access),
            None if access == Access::Write => self.require(self.folder.1, Access::Write),
            None => {}
        }
        self.overreached.map_or(Ok(()), |position| Err(self.links[position].refusal()))
    }

    pub fn open(mut self, access: Access, flags: OFlag, mode: Mode) -> io::Result<File> {
        self.check(access)?;
        let follow = if self.is_magic { OFlag::empty() } else { OFlag::O_NOFOLLOW };
        let file = openat(&self.folder.0, &*self.name, flags | follow | OFlag::O_CLOEXEC | OFlag::O_NOCTTY, mode)?;
        // The name may have passed to another file since it was looked up.
        let stat = fstat(&file)?;
        let same = |(_, earlier): &(OwnedFd, FileStat)| (earlier.st_dev, earlier.st_ino) == (stat.st_dev, stat.st_ino);
        if !self.found.as_ref().is_some_and(same) && (self.found.is_some() || stat.st_nlink > 1) {
            self.note_hard_link(&stat);
            self.found = Some((file.try_clone()?, stat));
            self.check(access)?;
        }
        Ok(file.into())
    }

    /// The folder that holds the file at the end of the path, which is to be written, and its name there.
    pub fn into_parent(mut self) -> io::Result<(OwnedFd, OsString)> {
        self.check(Access::Write).map(|()| (self.folder.0, self.name))
    }

    /// The folder at the end of the path.
    pub fn into_folder(mut self, access: Access) -> io::Result<OwnedFd> {
        self.check(access)?;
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

fn is_our_output(file: &FileStat) -> bool {
    let streams = [fstat(io::stdout()), fstat(io::stderr())];
    streams.into_iter().flatten().any(|stream| (stream.st_dev, stream.st_ino) == (file.st_dev, file.st_ino))
}
