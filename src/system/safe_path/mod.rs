//! Opens files as root without letting another user choose which.
//!
//! A user who can write to a folder can put a link there, or rename a link of root's. Root follows a link of that
//! user's, or writes through a link that the user can rename, only if the user has the same access to where it leads.

mod folder;
mod link;
mod pinned;
mod replace;
mod walk;
mod writers;

use std::fs::File;
use std::io;
use std::path::Path;

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;

pub(crate) use folder::Folder;
pub(crate) use link::{Access, RefusedLink};
pub(crate) use replace::replace;
pub(crate) use walk::{is_our_output, writers_along};
pub(crate) use writers::{Writers, distrust, distrust_everyone};

use super::accounts::Identity;
use walk::{Making, Walk};

/// The parent of a bare name is empty, and means the working folder.
pub(crate) fn or_current(path: &Path) -> &Path {
    if path.as_os_str().is_empty() { Path::new(".") } else { path }
}

/// Opens a file of any kind for reading. `user` is the user of the job that the file is read for, who may have more
/// groups than /etc/group lists.
pub(crate) fn read(path: &Path, flags: OFlag, user: Option<&Identity>) -> io::Result<File> {
    Walk::along(path, Access::Read, user)?.open(OFlag::O_RDONLY | flags, Mode::empty())
}

/// Opens a file for appending, and makes it and its folders if need be. The descriptor does not block.
pub(crate) fn append(path: &Path, mode: u32) -> io::Result<File> {
    let walk = Walk::making_folders(path, Making { mode: 0o755, includes_last: false })?;
    // Opened for writing alone, a FIFO with no reader yet would be refused.
    let direction = if walk.ends_at_fifo() { OFlag::O_RDWR } else { OFlag::O_WRONLY };
    walk.open(direction | OFlag::O_APPEND | OFlag::O_CREAT | OFlag::O_NONBLOCK, Mode::from_bits_truncate(mode))
}

/// Opens a file for writing, and creates or empties it.
pub(crate) fn create(path: &Path, flags: OFlag) -> io::Result<File> {
    let mode = Mode::from_bits_truncate(0o666);
    let file = Walk::along(path, Access::Write, None)?.open(OFlag::O_WRONLY | OFlag::O_CREAT | flags, mode)?;
    // The file is emptied here and not by O_TRUNC, because `Walk::open` checks it once more after opening it.
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(file)
}

/// Fails where another user has pointed the path at a socket that this user could not connect to.
pub(crate) fn check_socket(path: &Path) -> io::Result<()> {
    Walk::along(path, Access::Write, None)?.check()
}
