//! Where the control socket is when nothing names it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(crate) const DEFAULT_SOCKET: &str = "/var/run/containerpilot.socket";
const SHARED_MEMORY: &str = "/dev/shm";

/// Where the socket goes, in a folder of our own, if the default cannot be bound.
pub(crate) fn fallback_socket() -> PathBuf {
    private_socket(&scratch_folder(), nix::unistd::geteuid().as_raw())
}

/// Where the fallback of PID 1 would be. Root in another user's container cannot ask it.
pub(crate) fn fallback_sockets_of_init() -> impl Iterator<Item = PathBuf> {
    let uid = std::fs::metadata("/proc/1").ok().map(|process| process.uid()).filter(|uid| *uid != 0);
    uid.into_iter()
        .flat_map(|uid| [std::env::temp_dir(), SHARED_MEMORY.into()].map(|folder| private_socket(&folder, uid)))
}

fn private_socket(folder: &Path, uid: u32) -> PathBuf {
    folder.join(format!("pilotlight-{uid}/control.socket"))
}

/// A container has /dev/shm even with an empty image or a read-only root.
pub(crate) fn scratch_folder() -> PathBuf {
    let is_writable = |folder: &PathBuf| nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK).is_ok();
    Some(std::env::temp_dir()).filter(is_writable).unwrap_or_else(|| SHARED_MEMORY.into())
}
