//! The control socket's file: where it goes, and taking it over from a dead supervisor.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use nix::unistd::geteuid;

use crate::api::{DEFAULT_SOCKET, further_private_sockets, temporary_folders, usual_private_socket};
use crate::config::SocketAccess;
use crate::system::accounts::Identity;
use crate::system::safe_path::Folder;

/// A bound socket. Dropping it removes the file.
pub(crate) struct Socket {
    pub listener: UnixListener,
    pub path: PathBuf,
    /// Set if the usual path was unavailable, so that a command without `--socket` may reach another supervisor first.
    pub is_second: bool,
    /// Set if the configuration gives the socket a mode or an owner. Anyone who can connect then counts as an operator.
    pub is_guarded: bool,
    folder: Folder,
    inode: libc::ino_t,
    /// Whether we made the folder for this socket, and so remove it on drop.
    temporary: bool,
}

impl Socket {
    /// Binds the path that the configuration names.
    pub fn configured(path: &Path, access: Option<&SocketAccess>) -> Result<Self, String> {
        std::path::absolute(path)
            .and_then(|path| Self::bind(path, access))
            .map_err(|error| format!("control.socket: cannot listen at {}: {error}", path.display()))
    }

    /// Binds `DEFAULT_SOCKET`, or failing that a path in a private temporary folder. `shared` lets the jobs' users
    /// traverse that folder.
    pub fn usual(shared: bool) -> io::Result<Self> {
        let in_own_folder = |path: PathBuf| {
            let folder = path.parent().unwrap_or(&path).to_owned();
            claim_folder(&folder, if shared { 0o711 } else { 0o700 })?;
            let mut socket = Self::bind(path, None).inspect_err(|_| _ = fs::remove_dir(&folder))?;
            socket.temporary = true;
            Ok(socket)
        };
        let mut failure = match Self::bind(DEFAULT_SOCKET.into(), None) {
            Ok(socket) => return Ok(socket),
            Err(error) => error,
        };
        let is_default_taken = failure.kind() == io::ErrorKind::AddrInUse;
        for folder in temporary_folders() {
            let usual = usual_private_socket(&folder, geteuid().as_raw());
            let further = std::iter::once_with(|| further_private_sockets(&folder)).flatten().map(|path| (path, true));
            for (path, is_second) in std::iter::once((usual, is_default_taken)).chain(further) {
                match in_own_folder(path) {
                    Ok(mut socket) => {
                        socket.is_second = is_second;
                        return Ok(socket);
                    }
                    Err(error) => failure = error,
                }
            }
        }
        Err(failure)
    }

    pub fn set_mode(&self, mode: u32) {
        if let Err(error) = self.folder.set_socket_mode(self.path.file_name().unwrap_or_default(), mode) {
            tracing::warn!("cannot set the mode of the control socket {}: {error}", self.path.display());
        }
    }

    fn bind(path: PathBuf, access: Option<&SocketAccess>) -> io::Result<Self> {
        let (folder, name) = Folder::holding(&path)?;
        // Without the lock, a supervisor could take for dead a socket that another has bound but does not listen on
        // yet.
        let _lock = folder.lock_briefly();
        let listener = match UnixListener::bind(&path) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                reclaim(&path, &folder, name)?;
                UnixListener::bind(&path)?
            }
            bound => bound?,
        };
        listener.set_nonblocking(true)?;
        // Without `access` anyone may connect, and their credentials decide what they may do. If the kernel does not
        // report credentials, the socket stays private until `guard_socket` knows the jobs' users.
        let usual_mode = if super::peer::is_never_told() { 0o600 } else { 0o666 };
        let inode = match (folder.set_socket_mode(name, access.map_or(usual_mode, |access| access.mode)), access) {
            (Err(error), None) => {
                tracing::debug!("other users may not be able to use the socket {}: {error}", path.display());
                folder.stat(name)?.st_ino
            }
            (result, _) => result?,
        };
        let socket = Self {
            listener,
            folder,
            inode,
            path: path.clone(),
            is_second: false,
            is_guarded: access.is_some(),
            temporary: false,
        };
        if let Some(owner) = access.and_then(|access| access.owner.as_deref()) {
            let owner = Identity::resolve(owner).map_err(io::Error::other)?;
            socket.folder.give_socket(name, inode, owner.uid, owner.names_group.then_some(owner.gid))?;
        }
        // Drop the connections that were made before the restrictive mode took effect.
        while (socket.is_guarded || usual_mode != 0o666) && socket.listener.accept().is_ok() {}
        Ok(socket)
    }
}

/// Removes the file only if it is a socket at which nobody listens.
fn reclaim(path: &Path, folder: &Folder, name: &OsStr) -> io::Result<()> {
    if folder.stat(name)?.st_mode & libc::S_IFMT != libc::S_IFSOCK {
        return Err(io::Error::other("a file that is not a socket is in the way"));
    }
    let probe = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC, None)?;
    match connect(probe.as_raw_fd(), &UnixAddr::new(path)?) {
        Err(Errno::ECONNREFUSED) => folder.remove(name),
        Ok(()) | Err(Errno::EAGAIN) => {
            Err(io::Error::new(io::ErrorKind::AddrInUse, "another process is listening there"))
        }
        Err(errno) => Err(errno.into()),
    }
}

/// Creates the folder, or checks that an existing one is ours and private. Its name is predictable, so another user
/// could have made it first.
fn claim_folder(folder: &Path, mode: u32) -> io::Result<()> {
    let created = DirBuilder::new().mode(0o700).create(folder);
    let opened = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(folder);
    let opened = opened.or_else(|missing| created.and(Err(missing)))?;
    let metadata = opened.metadata()?;
    if metadata.uid() != geteuid().as_raw() || metadata.mode() & 0o066 != 0 {
        return Err(io::Error::other(format!("{} is not a private folder of ours", folder.display())));
    }
    // A failure is tolerable: it only keeps jobs that run as other users from reaching the socket.
    let _ = opened.set_permissions(Permissions::from_mode(mode | metadata.mode() & 0o777));
    Ok(())
}

impl Drop for Socket {
    fn drop(&mut self) {
        let name = self.path.file_name().unwrap_or_default();
        if self.folder.stat(name).is_ok_and(|stat| stat.st_ino == self.inode) {
            let _ = self.folder.remove(name);
        }
        if let Some(folder) = self.path.parent().filter(|_| self.temporary) {
            let _ = fs::remove_dir(folder);
        }
    }
}
