//! Where the control socket is when no path is given for it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

pub(crate) const DEFAULT_SOCKET: &str = "/var/run/containerpilot.socket";
const FOLDER_PREFIX: &str = "pilotlight-";
const SOCKET_NAME: &str = "control.socket";

/// Where a supervisor makes a private folder for its socket if it cannot bind `DEFAULT_SOCKET`. A container has
/// /dev/shm even with an empty image or a read-only root.
pub(crate) fn temporary_folders() -> [PathBuf; 2] {
    [std::env::temp_dir(), "/dev/shm".into()]
}

/// The socket path under `folder` for a user's first supervisor.
pub(crate) fn usual_private_socket(folder: &Path, uid: u32) -> PathBuf {
    folder.join(format!("{FOLDER_PREFIX}{uid}")).join(SOCKET_NAME)
}

/// Socket paths under `folder` to try when the usual one is taken. Existing paths come first, so that the sockets of
/// killed supervisors are reused and do not pile up. The last path is a new, random one.
pub(crate) fn further_private_sockets(folder: &Path) -> Vec<PathBuf> {
    // Only names with 16 hex digits are generated. Any other name was chosen by a user and must not be reused.
    let is_generated = |socket: &Path| {
        let number = || socket.parent()?.file_name()?.to_str()?.strip_prefix(FOLDER_PREFIX);
        number().is_some_and(|number| number.len() == 16 && u64::from_str_radix(number, 16).is_ok())
    };
    let [_, mut places] = private_sockets();
    places.retain(|socket| socket.starts_with(folder) && is_generated(socket) && socket.exists());
    places.push(folder.join(format!("{FOLDER_PREFIX}{:016x}", fastrand::u64(..))).join(SOCKET_NAME));
    places
}

/// The socket paths in private folders, as two lists: the `usual_private_socket` paths, and all the others.
///
/// Anyone can make a folder with such a name, so only folders owned by the caller, root or PID 1's user are listed.
pub(crate) fn private_sockets() -> [Vec<PathBuf>; 2] {
    let init = std::fs::metadata("/proc/1").map_or(0, |process| process.uid());
    let trusted = [geteuid().as_raw(), init, 0];
    let (mut usual, mut further) = (Vec::new(), Vec::new());
    // The supervisor may have been started without the caller's TMPDIR.
    for folder in temporary_folders().into_iter().chain(["/tmp".into()]) {
        let entries = std::fs::read_dir(&folder).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(FOLDER_PREFIX.as_bytes()))
        {
            let Some(owner) = entry.metadata().ok().filter(|found| found.is_dir()).map(|found| found.uid()) else {
                continue;
            };
            let socket = entry.path().join(SOCKET_NAME);
            let list = if socket == usual_private_socket(&folder, owner) { &mut usual } else { &mut further };
            let place = trusted.iter().position(|uid| *uid == owner).map(|rank| (rank, socket));
            list.extend(place.filter(|place| !list.contains(place)));
        }
    }
    [usual, further].map(|mut list| {
        crate::system::sort::by_key(&mut list, |(rank, _)| *rank);
        list.into_iter().map(|(_, socket)| socket).collect()
    })
}
