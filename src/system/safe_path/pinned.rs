//! Reaches a file by its descriptor, so that a rename of its path changes nothing.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::unistd::{chown, fchownat};

/// A path that leads to this very file, whatever becomes of its name.
pub(super) fn pinned_path(file: impl AsFd) -> OsString {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()).into()
}

/// Changes the owner of an open file. gVisor refuses `fchownat` on an `O_PATH` descriptor, so /proc is the fallback.
pub(super) fn change_owner(file: impl AsFd, uid: Option<u32>, gid: Option<u32>) -> Result<(), Errno> {
    let (uid, gid) = (uid.map(Into::into), gid.map(Into::into));
    match fchownat(&file, "", uid, gid, AtFlags::AT_EMPTY_PATH) {
        Err(Errno::EBADF) => chown(&*pinned_path(file), uid, gid),
        result => result,
    }
}
