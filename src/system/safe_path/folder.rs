//! A folder held by descriptor, so that changes to its path do not affect it. No method follows a link in the folder.

use std::ffi::{OsStr, OsString};
use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{FchmodatFlags, FileStat, Mode, fchmodat, fstat, fstatat};
use nix::unistd::{UnlinkatFlags, getegid, geteuid, unlinkat};

use super::link::Access;
use super::or_current;
use super::pinned::{change_owner, pinned_path};
use super::walk::{Making, Walk};
use super::writers::is_foreign;
use crate::system::accounts::Identity;

const LOCK_ATTEMPTS: usize = 200;

pub(crate) struct Folder(OwnedFd);

impl From<OwnedFd> for Folder {
    fn from(folder: OwnedFd) -> Self {
        Self(folder)
    }
}

impl Folder {
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        Walk::along(or_current(path), access, None)?.into_folder().map(Self)
    }

    /// Opens the folder that holds `path` for writing, and returns it with the last name of `path`.
    pub fn holding(path: &Path) -> io::Result<(Self, &OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::EISDIR)?;
        Ok((Self::open(parent, Access::Write)?, name))
    }

    /// Opens the folder for writing, and makes it and those above it where they are missing.
    pub fn create(path: &Path, mode: u32) -> io::Result<Self> {
        Self::walk_into(path, mode)?.into_folder().map(Self)
    }

    fn walk_into(path: &Path, mode: u32) -> io::Result<Walk<'static>> {
        Walk::making_folders(or_current(path), Making { mode, includes_last: true })
    }

    /// Makes the folder if it is missing, and gives it this owner and mode. The mode is set first, since setting it
    /// after the change of owner would need CAP_FOWNER.
    pub fn provide(path: &Path, owner: Option<&Identity>, mode: Option<u32>) -> io::Result<()> {
        // Missing parents get the mode 0755 whatever our umask, so that the owner can reach the folder.
        if let Some(parent) = path.parent().filter(|parent| !parent.as_os_str().is_empty() && !parent.exists()) {
            Self::provide(parent, None, Some(0o755))?;
        }
        let is_new = !path.exists();
        let walk = Self::walk_into(path, 0o755)?;
        let (steering, any_steering) = (walk.steering(), walk.any_steering());
        let folder = Self(walk.into_folder()?);
        let (stat, is_root) = (fstat(&folder.0)?, geteuid().is_root());
        let new_uid = owner.map(|owner| owner.uid).filter(|uid| is_root && *uid != stat.st_uid);
        let new_gid = owner.filter(|owner| is_root && takes_group_of(owner, &stat)).map(|owner| owner.gid);
        // As with chmod, a folder keeps its set-group-id bit. Unless we are root, a folder of another user's, such as a
        // volume, keeps its mode.
        let new_mode = (mode.map(|mode| mode | stat.st_mode & libc::S_ISGID))
            .filter(|mode| *mode != stat.st_mode & 0o7777 && (is_root || stat.st_uid == geteuid().as_raw()));
        if (new_uid, new_gid, new_mode) == (None, None, None) {
            return Ok(());
        }
        // A folder that another user's link led to is changed only if `owner` already owns it. That the user may write
        // to it, as to /tmp, is not enough. For an existing private folder even a link into the user's own folder is
        // refused, since a private folder of root's may be in there.
        let is_private = !is_new && stat.st_mode & 0o005 != 0o005;
        let steering = if is_private { any_steering } else { steering };
        if let Some(refusal) = steering.filter(|_| owner.is_none_or(|owner| owner.uid != stat.st_uid)) {
            return Err(refusal);
        }
        let explain = |call: &str, capability: &str, errno: Errno| {
            let advice =
                if errno == Errno::EPERM { format!("; root needs {capability} for that") } else { String::new() };
            io::Error::new(
                io::Error::from(errno).kind(),
                format!("its {call} cannot be changed: {}{advice}", errno.desc()),
            )
        };
        let set_mode = |mode| fchmodat(&folder.0, ".", Mode::from_bits_truncate(mode), FchmodatFlags::FollowSymlink);
        new_mode.map_or(Ok(()), set_mode).map_err(|errno| explain("mode", "CAP_FOWNER", errno))?;
        if new_uid.or(new_gid).is_some() {
            change_owner(&folder.0, new_uid, new_gid)
                // The mode is restored, since it was meant for the new owner and might now lock that user out.
                .inspect_err(|_| _ = new_mode.map(|_| set_mode(stat.st_mode)))
                .map_err(|errno| explain("owner", "CAP_CHOWN", errno))?;
        }
        Ok(())
    }

    fn open_entry(&self, name: &OsStr, flags: OFlag, mode: u32) -> io::Result<OwnedFd> {
        Ok(openat(&self.0, name, flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::from_bits_truncate(mode))?)
    }

    /// The names in it, sorted.
    pub fn list(&self) -> io::Result<Vec<OsString>> {
        let entries = Dir::from_fd(self.open_entry(".".as_ref(), OFlag::O_RDONLY, 0)?)?.into_iter();
        let names = entries.map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.retain(|name| name != "." && name != "..");
        crate::system::sort::by(&mut names, Ord::cmp);
        Ok(names)
    }

    pub fn stat(&self, name: &OsStr) -> io::Result<FileStat> {
        Ok(fstatat(&self.0, name, AtFlags::AT_SYMLINK_NOFOLLOW)?)
    }

    /// Fails if the name is taken.
    pub fn create_file(&self, name: &OsStr, mode: u32) -> io::Result<File> {
        self.open_entry(name, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL, mode).map(File::from)
    }

    pub fn rename(&self, from: &OsStr, to: &OsStr) -> io::Result<()> {
        Ok(renameat(&self.0, from, &self.0, to)?)
    }

    pub fn remove(&self, name: &OsStr) -> io::Result<()> {
        Ok(unlinkat(&self.0, name, UnlinkatFlags::NoRemoveDir)?)
    }

    /// Writes the folder's list of names to the disk.
    pub fn sync(&self) -> io::Result<()> {
        File::from(self.open_entry(".".as_ref(), OFlag::O_RDONLY, 0)?).sync_all()
    }

    /// Locks the folder against other callers until the result is dropped. Anyone who can read the folder could hold
    /// the lock forever, so this gives `None` after a short wait, and the caller goes on without the lock.
    pub fn lock_briefly(&self) -> Option<File> {
        let folder = File::from(self.open_entry(".".as_ref(), OFlag::O_RDONLY, 0).ok()?);
        for _ in 0..LOCK_ATTEMPTS {
            match folder.try_lock() {
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(1)),
                result => return result.ok().map(|()| folder),
            }
        }
        None
    }

    /// Changes the owner of the socket that has this inode.
    pub fn give_socket(&self, name: &OsStr, inode: libc::ino_t, uid: u32, gid: Option<u32>) -> io::Result<()> {
        let socket = self.open_entry(name, OFlag::O_PATH, 0)?;
        if fstat(&socket)?.st_ino != inode {
            return Err(io::Error::other("another file has taken the socket's place"));
        }
        Ok(change_owner(&socket, Some(uid), gid)?)
    }

    /// Sets the mode of a socket that we have just bound here, and gives its inode.
    pub fn set_socket_mode(&self, name: &OsStr, mode: u32) -> io::Result<libc::ino_t> {
        let socket = self.open_entry(name, OFlag::O_PATH, 0)?;
        let (stat, folder, mode) = (fstat(&socket)?, fstat(&self.0)?, Mode::from_bits_truncate(mode));
        if stat.st_mode & libc::S_IFMT != libc::S_IFSOCK || stat.st_nlink > 1 {
            return Err(io::Error::other("another file has taken the socket's place"));
        }
        let others_can_rename = is_foreign(folder.st_uid)
            || (geteuid().is_root() && folder.st_mode & 0o022 != 0 && folder.st_mode & libc::S_ISVTX == 0);
        // A socket's file cannot be opened for fchmod, so where others could swap it, it is reached through /proc.
        let pinned = pinned_path(&socket);
        match fchmodat(
            &self.0,
            if others_can_rename { pinned.as_os_str() } else { name },
            mode,
            FchmodatFlags::FollowSymlink,
        ) {
            Err(Errno::ENOENT) if others_can_rename => {
                Err(io::Error::other("other users can write to its folder, which is safe only with /proc mounted"))
            }
            result => Ok(result.map(|()| stat.st_ino)?),
        }
    }
}

/// Whether a folder that is given to `owner` also gets that user's group. The folder keeps a group through which others
/// may share it, as on a Kubernetes volume with `fsGroup`.
fn takes_group_of(owner: &Identity, folder: &FileStat) -> bool {
    let is_shared = folder.st_mode & libc::S_IWGRP != 0 || ![0, getegid().as_raw()].contains(&folder.st_gid);
    owner.gid != folder.st_gid && folder.st_mode & libc::S_ISGID == 0 && (owner.names_group || !is_shared)
}
