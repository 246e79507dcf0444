//! Opens files as root without letting another user choose which.
//!
//! A user who can write to a folder can put a link there. Root follows such a link only as far as its
//! owner could go. Links and files that belong to root are taken as the image's author put them.

mod folder;
mod walk;

use std::fs::File;
use std::io;
use std::path::Path;

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;

pub(crate) use folder::Folder;
pub(crate) use walk::{Access, is_foreign};

use crate::accounts::Identity;
use walk::Walk;

/// Opens a file of any kind for reading. `user` is the job's that it is read for, whose groups may be
/// more than /etc/group tells.
pub(crate) fn read(path: &Path, flags: OFlag, user: Option<&Identity>) -> io::Result<File> {
    Walk::along(path, user)?.open(Access::Read, OFlag::O_RDONLY | flags, Mode::empty())
}

/// Opens a file for appending, and creates it if need be.
pub(crate) fn append(path: &Path, mode: u32) -> io::Result<File> {
    let walk = Walk::along(path, None)?;
    // Opened for writing alone, a FIFO with no reader yet would keep us waiting.
    let direction = if walk.ends_at_fifo() { OFlag::O_RDWR } else { OFlag::O_WRONLY };
    walk.open(Access::Write, direction | OFlag::O_APPEND | OFlag::O_CREAT, Mode::from_bits_truncate(mode))
}

/// Opens a file for writing, and creates or empties it.
pub(crate) fn create(path: &Path) -> io::Result<File> {
    let mode = Mode::from_bits_truncate(0o666);
    let file = Walk::along(path, None)?.open(Access::Write, OFlag::O_WRONLY | OFlag::O_CREAT, mode)?;
    // Only now, since the file that was opened has been looked at once more.
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(file)
}

/// Fails where another user has pointed the path at a socket that this user could not connect to.
pub(crate) fn check_socket(path: &Path) -> io::Result<()> {
    Walk::along(path, None)?.check(Access::Write)
}

/// Gives the file this content in one step, and keeps its mode and, where that is allowed, its owner. Where it
/// cannot be replaced, as when it is mounted by itself, it is written in place.
pub(crate) fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    use std::io::Write;
    use std::os::unix::fs::{MetadataExt, fchown};

    let in_place = || create(path)?.write_all(content);
    let earlier = path.metadata().ok();
    if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
        return in_place();
    }
    let (folder, name) = Walk::along(path, None)?.into_parent()?;
    let (folder, draft) =
        (Folder::from(folder), std::ffi::OsString::from(format!(".pilotlight-{:016x}", fastrand::u64(..))));
    let mut file = match folder.create_file(&draft, if earlier.is_some() { 0o600 } else { 0o666 }) {
        Err(_) if earlier.is_some() => return in_place(),
        file => file?,
    };
    let written = file.write_all(content).and_then(|()| {
        let Some(earlier) = &earlier else { return Ok(()) };
        let _ = fchown(&file, Some(earlier.uid()), Some(earlier.gid()));
        file.set_permissions(earlier.permissions())
    });
    match written.and_then(|()| folder.rename(&draft, &name)).inspect_err(|_| _ = folder.remove(&draft)) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => in_place(),
        result => result,
    }
}
