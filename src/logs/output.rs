//! Where the log goes: a standard stream, or a file that can be reopened and rotated.

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::stat::{FileStat, fstat, stat};

use super::{Destination, Rotation};
use crate::system::process::own::{write_all, write_from};
use crate::system::safe_path::{self, Folder, is_our_output};

pub(crate) struct Output {
    sink: OutputKind,
    /// Whether the last write failed, so that a lasting fault is reported once.
    failing: bool,
    ending: OutputEnd,
}

/// How what has been written so far ends.
#[derive(Clone, Copy, PartialEq)]
enum OutputEnd {
    Line,
    /// In the middle of a line, whose rest may follow.
    Unfinished,
    /// In the middle of a line whose rest is lost, so the next write begins a new one.
    Cut,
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
    /// Images link their log files to /dev/null or /dev/stdout. Rotating would replace such a link with a real file.
    is_passed_on: bool,
    /// Whether the last attempt to rotate failed, so that a lasting fault is reported once.
    cannot_rotate: bool,
}

impl Output {
    fn new(sink: OutputKind) -> Self {
        let ending = if let OutputKind::File(log) = &sink { log.ending_at_start() } else { OutputEnd::Line };
        Self { sink, failing: false, ending }
    }

    pub(super) fn stdout() -> Self {
        Self::new(OutputKind::Stdout(io::stdout()))
    }

    pub(super) fn stderr() -> Self {
        Self::new(OutputKind::Stderr(io::stderr()))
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
        Ok(Self::new(sink))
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

    pub(super) fn configure(&mut self, rotation: Option<Rotation>, mode: u32) {
        if let OutputKind::File(log) = &mut self.sink {
            (log.rotation, log.mode) = (rotation, mode);
        }
    }

    pub(super) fn reopen(&mut self) {
        let OutputKind::File(log) = &mut self.sink else { return };
        let identity = |log: &LogFile| log.file.metadata().map(|file| (file.dev(), file.ino())).ok();
        let before = identity(log);
        match log.reopen() {
            Ok(()) if identity(log) != before => self.ending = log.ending_at_start(),
            Ok(()) => {}
            Err(error) => {
                complain(&format!("cannot reopen {}, so the old file stays in use: {error}", log.path.display()))
            }
        }
    }

    /// Lines that cannot be written are dropped: a full disk must not stop the jobs.
    pub(super) fn write(&mut self, lines: &[u8]) {
        if lines.is_empty() {
            return;
        }
        let needs_line_end = self.ending == OutputEnd::Cut && !lines.starts_with(b"\n");
        let ended = if needs_line_end { self.write_bytes(b"\n") } else { Ok(()) };
        let result = ended.and_then(|()| self.write_bytes(lines));
        if result.is_err() && self.ending == OutputEnd::Unfinished {
            self.ending = OutputEnd::Cut;
        }
        if let (Err(errno), false) = (result, std::mem::replace(&mut self.failing, result.is_err())) {
            let name = match &self.sink {
                OutputKind::Stdout(_) => "stdout".to_owned(),
                OutputKind::Stderr(_) => "stderr".to_owned(),
                OutputKind::File(log) => log.path.display().to_string(),
            };
            complain(&format!("cannot write the log to {name}, so lines are being dropped: {}", errno.desc()));
        }
    }

    fn write_bytes(&mut self, bytes: &[u8]) -> Result<(), Errno> {
        let mut rest = bytes;
        let result = match &mut self.sink {
            OutputKind::File(log) => log.write(&mut rest),
            OutputKind::Stdout(_) | OutputKind::Stderr(_) => write_from(self.descriptor(), &mut rest),
        };
        match bytes[..bytes.len() - rest.len()].last() {
            Some(b'\n') => self.ending = OutputEnd::Line,
            Some(_) => self.ending = OutputEnd::Unfinished,
            None => {}
        }
        result
    }
}

/// Reports a fault of the log on stderr, since the log itself may be unwritable. A supervisor that has detached has
/// /dev/null as its stderr, so it logs the fault too.
fn complain(message: &str) {
    if fstat(io::stderr()).is_ok_and(|stderr| is_null_device(&stderr)) {
        tracing::warn!("{message}");
    }
    let _ = write_all(io::stderr().as_fd(), format!("pilotlight: {message}\n").as_bytes());
}

fn is_null_device(file: &FileStat) -> bool {
    stat("/dev/null").is_ok_and(|null| (null.st_dev, null.st_ino) == (file.st_dev, file.st_ino))
}

impl LogFile {
    fn open(path: &Path, rotation: Option<Rotation>, mode: u32) -> io::Result<Self> {
        let file = safe_path::append(path, mode)?;
        let stat = fstat(&file)?;
        let is_passed_on = is_null_device(&stat) || (is_our_output(&stat) && path.is_symlink());
        let size = stat.st_size.unsigned_abs();
        Ok(Self { path: path.to_owned(), file, size, mode, rotation, is_passed_on, cannot_rotate: false })
    }

    /// How the file ends when it is opened. An earlier run may have left half a line there, as on a full disk.
    fn ending_at_start(&self) -> OutputEnd {
        let mut last = *b"\n";
        if self.size > 0 && self.file.metadata().is_ok_and(|file| file.is_file()) {
            let file = safe_path::read(&self.path, OFlag::O_NONBLOCK, None);
            let _ = file.and_then(|file| file.read_exact_at(&mut last, self.size - 1));
        }
        if last == *b"\n" { OutputEnd::Line } else { OutputEnd::Cut }
    }

    fn reopen(&mut self) -> io::Result<()> {
        let fresh = Self::open(&self.path, self.rotation, self.mode)?;
        *self = Self { cannot_rotate: self.cannot_rotate, ..fresh };
        Ok(())
    }

    /// Writes `lines`, rotating as needed, and advances `lines` past what was written.
    fn write(&mut self, lines: &mut &[u8]) -> Result<(), Errno> {
        let Some(rotation) = self.rotation.filter(|_| !self.is_passed_on) else {
            return self.append(lines, lines.len());
        };
        let metadata = self.file.metadata().ok();
        if metadata.as_ref().is_some_and(|file| !file.is_file()) {
            self.report_rotation(Err(io::Error::other("it is not a regular file")));
            return self.append(lines, lines.len());
        }
        // Another program may write to the file too, or have emptied it as logrotate's `copytruncate` does.
        self.size = metadata.as_ref().map_or(self.size, Metadata::len);
        while !lines.is_empty() {
            let room = (rotation.size.saturating_sub(self.size) as usize).min(lines.len());
            let end = match memchr::memrchr(b'\n', &lines[..room]) {
                _ if room == lines.len() => room,
                Some(newline) => newline + 1,
                // A line longer than a whole file gets a file to itself.
                None if self.size == 0 => memchr::memchr(b'\n', lines).map_or(lines.len(), |newline| newline + 1),
                None => {
                    let rotated = self.rotate(rotation.files);
                    self.report_rotation(rotated);
                    if self.cannot_rotate { lines.len() } else { continue }
                }
            };
            self.append(lines, end)?;
        }
        Ok(())
    }

    /// Writes the first `count` bytes of `lines`, and advances `lines` past what was written.
    fn append(&mut self, lines: &mut &[u8], count: usize) -> Result<(), Errno> {
        let mut rest = &lines[..count];
        let result = write_from(self.file.as_fd(), &mut rest);
        let written = count - rest.len();
        (self.size, *lines) = (self.size + written as u64, &lines[written..]);
        result
    }

    fn report_rotation(&mut self, result: io::Result<()>) {
        if let (false, Err(error)) = (std::mem::replace(&mut self.cannot_rotate, result.is_err()), result) {
            complain(&format!("cannot rotate {}, so its `maxSize` does not hold: {error}", self.path.display()));
        }
    }

    /// The current file is renamed first, so that the older files stay as they are if renaming it is refused.
    fn rotate(&mut self, files: u8) -> io::Result<()> {
        let (folder, name) = Folder::holding(&self.path)?;
        let numbered = |number: u8| Path::new(name).with_added_extension(number.to_string()).into_os_string();
        let unless_absent = |result: io::Result<()>| match result {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            result => result.map(|()| true),
        };
        let aside = Path::new(name).with_added_extension("rotating").into_os_string();
        if files == 0 {
            unless_absent(folder.remove(name))?;
        } else if unless_absent(folder.rename(name, &aside))? {
            (1..files)
                .rev()
                .try_for_each(|number| unless_absent(folder.rename(&numbered(number), &numbered(number + 1))).map(drop))
                .and_then(|()| folder.rename(&aside, &numbered(1)))
                .inspect_err(|_| _ = folder.rename(&aside, name))?;
        }
        self.reopen()
    }
}
