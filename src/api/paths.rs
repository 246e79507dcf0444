//! Where the control socket is when nothing names it.

use std::path::PathBuf;

pub(crate) const DEFAULT_SOCKET: &str = "/var/run/containerpilot.socket";

/// Where the socket goes, in a folder of our own, if the default cannot be bound.
pub(crate) fn fallback_socket() -> PathBuf {
    scratch_folder().join(format!("pilotlight-{}", nix::unistd::geteuid())).join("control.socket")
}

/// A container has /dev/shm even with an empty image or a read-only root.
pub(crate) fn scratch_folder() -> PathBuf {
    let is_writable = |folder: &PathBuf| nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK).is_ok();
    Some(std::env::temp_dir()).filter(is_writable).unwrap_or_else(|| "/dev/shm".into())
}
