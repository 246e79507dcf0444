//! A folder that stays the same one, whatever becomes of its path. No method follows a link in it.

use std::ffi::{OsStr, OsString};
use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{FchmodatFlags, FileStat, Mode, fchmodat, fstat, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, geteuid, unlinkat};

use super::walk::{Access, Walk, is_foreign};
use crate::accounts::Identity;

const LOCK_ATTEMPTS: usize = 200;

pub(crate) struct Folder(OwnedFd);

impl From<OwnedFd> for Folder {
    fn from(folder: OwnedFd) -> Self {
        Self(folder)
    }
}

impl Folder {
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        Walk::along(path, None)?.into_folder(access).map(Self)
    }

    /// The folder that holds `path`, to be written to, and the name in it.
    pub fn holding(path: &Path) -> io::Result<(Self, &OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::EISDIR)?;
        Ok((Self::open(parent, Access::Write)?, name))
    }

    /// Opens the folder for writing, and makes it and those above it where they are missing.
    pub fn create(path: &Path, mode: u32) -> io::Result<Self> {
        match (Self::open(path, Access::Write), path.parent().zip(path.file_name())) {
            (Err(error), Some((parent, name))) if error.kind() == io::ErrorKind::NotFound => {
                match mkdirat(&Self::create(parent, mode)?.0, name, Mode::from_bits_truncate(mode)) {
                    Ok(()) | Err(Errno::EEXIST) => Self::open(path, Access::Write),
                    Err(errno) => Err(errno.into()),
                }
            }
            (result, _) => result,
        }
    }

    /// Makes the folder if it is missing, and gives it this owner and mode.
    pub fn provide(path: &Path, owner: Option<&Identity>, mode: Option<u32>) -> io::Result<()> {
        // Whatever our umask, the owner must be able to get to it.
        if let Some(parent) = path.parent().filter(|parent| !parent.as_os_str().is_empty() && !parent.exists()) {
            Self::provide(parent, None, Some(0o755))?;
        }
        Self::create(path, 0o755)?;
        let walk = Walk::along(path, None)?;
        let steering = walk.steering();
        let folder = Self(walk.into_folder(Access::Write)?);
        let stat = fstat(&folder.0)?;
        let new_owner =
            owner.filter(|owner| (owner.uid, owner.gid) != (stat.st_uid, stat.st_gid) && geteuid().is_root());
        // A volume that another user owns is taken as it is.
        let new_mode =
            mode.filter(|mode| *mode != stat.st_mode & 0o7777 && [0, stat.st_uid].contains(&geteuid().as_raw()));
        if new_owner.is_none() && new_mode.is_none() {
            return Ok(());
        }
        // That a user may write to a folder, as to /tmp, is no reason to give it to them.
        if let Some(refusal) = steering.filter(|_| owner.is_none_or(|owner| owner.uid != stat.st_uid)) {
            return Err(refusal);
        }
        let opened = folder.open_entry(".".as_ref(), OFlag::O_RDONLY, 0)?;
        if let Some(owner) = new_owner {
            std::os::unix::fs::fchown(&opened, Some(owner.uid), Some(owner.gid))?;
        }
        Ok(new_mode.map_or(Ok(()), |mode| nix::sys::stat::fchmod(&opened, Mode::from_bits_truncate(mode)))?)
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
        names.sort();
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

    /// Locks the folder against others who call this, until the result is dropped. Anyone who can read the folder
    /// can hold that lock, so the wait is short, and the caller goes on without it.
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
        Ok(nix::unistd::fchownat(&socket, "", Some(uid.into()), gid.map(Into::into), AtFlags::AT_EMPTY_PATH)?)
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
        // A socket's file cannot be opened for fchmod, and only /proc names it by its descriptor.
        let pinned = OsString::from(format!("/proc/self/fd/{}", socket.as_raw_fd()));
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
