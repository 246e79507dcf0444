//! Where the log goes: a standard stream, or a file that can be reopened and rotated.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::{Destination, Rotation};
use crate::process::own::write_all;
use crate::safe_path::{self, Folder};

pub(crate) struct Output {
    sink: OutputKind,
    /// Whether the last write failed, so that a lasting fault is reported once.
    failing: bool,
}

enum OutputKind {
    Stdout(io::Stdout),
    Stderr(io::Stderr),
    File(LogFile),
}

struct LogFile {
    path: PathBuf,
    file: File,
    size: u64,
    mode: u32,
    rotation: Option<Rotation>,
}

impl Output {
    pub(super) fn stdout() -> Self {
        Self { sink: OutputKind::Stdout(io::stdout()), failing: false }
    }

    pub(super) fn stderr() -> Self {
        Self { sink: OutputKind::Stderr(io::stderr()), failing: false }
    }

    pub fn open(destination: &Destination) -> Result<Self, String> {
        let sink = match destination {
            Destination::Stdout => OutputKind::Stdout(io::stdout()),
            Destination::Stderr => OutputKind::Stderr(io::stderr()),
            Destination::File { path, rotation, mode } => {
                let explain = |error| format!("logging.output: cannot open {}: {error}", path.display());
                OutputKind::File(LogFile::open(path, *rotation, *mode).map_err(explain)?)
            }
        };
        Ok(Self { sink, failing: false })
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        match &self.sink {
            OutputKind::Stdout(stream) => stream.as_fd(),
            OutputKind::Stderr(stream) => stream.as_fd(),
            OutputKind::File(log) => log.file.as_fd(),
        }
    }

    pub(super) fn is_terminal(&self) -> bool {
        self.descriptor().is_terminal()
    }

    pub(super) fn reopen(&mut self) {
        if let OutputKind::File(log) = &mut self.sink
            && let Err(error) = log.reopen()
        {
            complain(&format!("cannot reopen {}, so the old file stays in use: {error}", log.path.display()));
        }
    }

    /// Lines that cannot be written are dropped: a full disk must not stop the jobs.
    pub(super) fn write(&mut self, lines: &[u8]) {
        if lines.is_empty() {
            return;
        }
        let result = match &mut self.sink {
            OutputKind::File(log) => log.write(lines),
            OutputKind::Stdout(_) | OutputKind::Stderr(_) => write_all(self.descriptor(), lines),
        };
        if let (Err(errno), false) = (result, self.failing) {
            complain(&format!("cannot write the log, so lines are being dropped: {}", errno.desc()));
        }
        self.failing = result.is_err();
    }
}

fn complain(message: &str) {
    let _ = write_all(io::stderr().as_fd(), format!("pilotlight: {message}\n").as_bytes());
}

impl LogFile {
    fn open(path: &Path, rotation: Option<Rotation>, mode: u32) -> io::Result<Self> {
        let file = safe_path::append(path, mode)?;
        let metadata = file.metadata()?;
        Ok(Self {
            path: path.to_owned(),
            file,
            size: metadata.len(),
            mode,
            rotation: rotation.filter(|_| metadata.is_file()),
        })
    }

    fn reopen(&mut self) -> io::Result<()> {
        Self::open(&self.path, self.rotation, self.mode).map(|fresh| *self = fresh)
    }

    fn write(&mut self, mut lines: &[u8]) -> Result<(), Errno> {
        let Some(rotation) = self.rotation else { return self.append(lines) };
        if self.size + lines.len() as u64 > rotation.size {
            // Another program may have emptied the file, as logrotate's `copytruncate` does.
            self.size = self.file.metadata().map_or(self.size, |metadata| metadata.len().min(self.size));
        }
        while !lines.is_empty() {
            let room = (rotation.size.saturating_sub(self.size) as usize).min(lines.len());
            let end = match memchr::memrchr(b'\n', &lines[..room]) {
                _ if room == lines.len() => room,
                Some(newline) => newline + 1,
                // A line longer than a whole file gets a file to itself.
                None if self.size == 0 => memchr::memchr(b'\n', lines).map_or(lines.len(), |newline| newline + 1),
                None => match self.rotate(rotation.files) {
                    Ok(()) => continue,
                    Err(error) => {
                        complain(&format!("cannot rotate {}: {error}", self.path.display()));
                        self.size = 0;
                        lines.len()
                    }
                },
            };
            self.append(&lines[..end])?;
            lines = &lines[end..];
        }
        Ok(())
    }

    fn append(&mut self, lines: &[u8]) -> Result<(), Errno> {
        write_all(self.file.as_fd(), lines).inspect(|()| self.size += lines.len() as u64)
    }

    fn rotate(&mut self, files: u8) -> io::Result<()> {
        let (folder, name) = Folder::holding(&self.path)?;
        let numbered = |number: u8| Path::new(name).with_added_extension(number.to_string()).into_os_string();
        for number in (1..files).rev() {
            let _ = folder.rename(&numbered(number), &numbered(number + 1));
        }
        let moved = if files == 0 { folder.remove(name) } else { folder.rename(name, &numbered(1)) };
        match moved {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => self.reopen(),
        }
    }
}
