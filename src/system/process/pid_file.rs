//! The file that has the supervisor's pid while it runs.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::fcntl::OFlag;

use crate::system::safe_path::{self, Folder};
use crate::system::thread::within;

/// How long the start, and the exit, wait for a file system that does not answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// Dropping it removes the file.
pub(crate) struct PidFile(PathBuf);

/// Returns whether `path` is a regular file. Many configurations name /dev/null, which must not be removed at exit.
fn write_pid(path: &Path) -> io::Result<bool> {
    let mut file = safe_path::create(path, OFlag::O_NONBLOCK).map_err(|error| match error.raw_os_error() {
        Some(libc::ENXIO) => io::Error::other("it is a socket, or a FIFO that nobody reads"),
        _ => error,
    })?;
    file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
    Ok(file.metadata()?.is_file())
}

impl PidFile {
    /// A failure is logged, and the supervisor runs without the file.
    pub fn write(path: PathBuf) -> Option<Self> {
        let target = path.clone();
        let written = within(PATIENCE, "pid file", move || write_pid(&target))
            .unwrap_or_else(|| Err(io::Error::other("its file system does not answer")))
            .inspect_err(|error| tracing::error!("cannot write the pid file {}: {error}", path.display()));
        written.is_ok_and(|is_regular| is_regular).then(|| Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let path = self.0.clone();
        within(PATIENCE, "pid file", move || Folder::holding(&path).and_then(|(folder, name)| folder.remove(name)));
    }
}
