//! Lets a job of another user open our stdout and stderr by name, as in `>/dev/stdout`.
//!
//! Such a path opens the file anew, so the kernel checks the file's mode, although the job already has a descriptor.

use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{Mode, fchmod, fstat};
use nix::sys::statfs::{FsType, fstatfs};
use nix::unistd::{mkfifo, unlink};

use super::own::write_all;
use crate::system::accounts::Identity;

const PIPEFS_MAGIC: FsType = FsType(0x5049_5045);
const WRITE_BY_OTHERS: u32 = 0o022;

static SHARED: Mutex<SharedStreams> = Mutex::new(SharedStreams { relays: Vec::new(), widened: Vec::new() });

struct SharedStreams {
    relays: Vec<Relay>,
    /// Terminals, with the modes that they get back at exit.
    widened: Vec<(OwnedFd, Mode)>,
}

/// A pipe whose bytes a thread copies to our stdout or stderr. The two share a relay if they are the same file.
struct Relay {
    file: (libc::dev_t, libc::ino_t),
    write_end: Arc<OwnedFd>,
    /// The pipe's read end, and the stream that it is copied to. Holding the lock keeps the bytes in order.
    ends: Arc<Mutex<(OwnedFd, OwnedFd)>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The read end of a pipe that is never written to and never closed, so a read blocks and sees no end of file.
pub(crate) fn silent_input() -> io::Result<Arc<OwnedFd>> {
    static PIPE: Mutex<Option<(Arc<OwnedFd>, io::PipeWriter)>> = Mutex::new(None);
    Ok(match &mut *lock(&PIPE) {
        Some((reader, _)) => reader.clone(),
        empty => empty.insert(io::pipe().map(|(reader, writer)| (Arc::new(reader.into()), writer))?).0.clone(),
    })
}

/// Whether the mode of a pipe can be changed. Where it cannot, `shareable_pipe` makes a file for a moment.
pub(crate) fn can_share_pipes() -> io::Result<bool> {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    if let Some(known) = ANSWER.get() {
        return Ok(*known);
    }
    let (_, writer) = io::pipe()?;
    Ok(*ANSWER.get_or_init(|| fchmod(&writer, Mode::S_IRUSR | Mode::S_IWUSR).is_ok()))
}

/// The read end and the write end of a pipe that `share_pipe` works on.
///
/// gVisor lets nobody change a pipe's mode, so there this is an unlinked FIFO, if one can be made.
pub(crate) fn shareable_pipe() -> io::Result<(OwnedFd, OwnedFd)> {
    if !can_share_pipes()? {
        let folders = [PathBuf::from("/dev"), "/dev/shm".into(), std::env::temp_dir()];
        if let Some(ends) = folders.iter().find_map(|folder| nameless_fifo(folder).ok()) {
            return Ok(ends);
        }
    }
    io::pipe().map(|(reader, writer)| (reader.into(), writer.into()))
}

fn nameless_fifo(folder: &Path) -> nix::Result<(OwnedFd, OwnedFd)> {
    let path = folder.join(format!("pilotlight-fifo-{:016x}", fastrand::u64(..)));
    mkfifo(&path, Mode::S_IRUSR | Mode::S_IWUSR)?;
    let end = |direction| {
        let end = open(&path, direction | OFlag::O_NONBLOCK | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::empty())?;
        fcntl(&end, FcntlArg::F_SETFL(OFlag::empty())).map(|_| end)
    };
    let ends = end(OFlag::O_RDONLY).and_then(|reader| Ok((reader, end(OFlag::O_WRONLY)?)));
    unlink(&path).and(ends)
}

/// Lets `user` open a pseudo-terminal that we have made.
pub(super) fn share_terminal(terminal: BorrowedFd<'_>, user: &Identity) -> io::Result<()> {
    // Others can reach the terminal by its path, so it is given to this user. Only if that fails, as without CAP_CHOWN,
    // is it made writable by all.
    std::os::unix::fs::fchown(terminal, Some(user.uid), None)
        .or_else(|_| Ok(fchmod(terminal, Mode::from_bits_truncate(0o600 | WRITE_BY_OTHERS))?))
}

/// Lets any user reopen a pipe that we have made. That is safe: only a process that holds the pipe has a path to it.
pub(super) fn share_pipe(pipe: BorrowedFd<'_>) -> io::Result<()> {
    Ok(fchmod(pipe, Mode::from_bits_truncate(0o666))?)
}

/// Lets `user` open `stream`, or else returns the write end of a relay pipe to use in its place.
pub(super) fn share(stream: BorrowedFd<'_>, user: &Identity) -> io::Result<Option<Arc<OwnedFd>>> {
    let stat = fstat(stream)?;
    if user.may(libc::S_IWOTH, &stat) && stat.st_mode & libc::S_IFMT != libc::S_IFSOCK {
        return Ok(None);
    }
    let mode = Mode::from_bits_truncate(stat.st_mode);
    let widen = || fchmod(stream, mode | Mode::from_bits_truncate(WRITE_BY_OTHERS));
    if stream.is_terminal() {
        // A pipe cannot replace a terminal. If the mode cannot be widened, the job can still write to its descriptor.
        widen()?;
        lock(&SHARED).widened.push((stream.try_clone_to_owned()?, mode));
        return Ok(None);
    }
    // Only an anonymous pipe is widened. A file or a FIFO has a path by which others could reach it.
    if fstatfs(stream).is_ok_and(|system| system.filesystem_type() == PIPEFS_MAGIC) && widen().is_ok() {
        return Ok(None);
    }
    let relays = &mut lock(&SHARED).relays;
    let file = (stat.st_dev, stat.st_ino);
    if !relays.iter().any(|relay| relay.file == file) {
        relays.push(Relay::start(stream, file)?);
    }
    Ok(relays.iter().find(|relay| relay.file == file).map(|relay| relay.write_end.clone()))
}

impl Relay {
    fn start(stream: BorrowedFd<'_>, file: (libc::dev_t, libc::ino_t)) -> io::Result<Self> {
        let (read_end, write_end) = shareable_pipe()?;
        share_pipe(write_end.as_fd())?;
        fcntl(&read_end, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let watched = read_end.try_clone()?;
        let ends = Arc::new(Mutex::new((read_end, stream.try_clone_to_owned()?)));
        let copied = ends.clone();
        let work = move || {
            let wait = || poll(&mut [PollFd::new(watched.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
            while matches!(wait(), Ok(_) | Err(Errno::EINTR)) && copy(&copied) {}
        };
        crate::system::thread::start("relay", Box::new(work))?;
        Ok(Self { file, write_end: Arc::new(write_end), ends })
    }
}

/// Copies what the pipe holds to the stream, and returns whether the pipe is still open.
fn copy(ends: &Mutex<(OwnedFd, OwnedFd)>) -> bool {
    let ((pipe, stream), mut buffer) = (&*lock(ends), [0; 16 * 1024]);
    loop {
        match nix::unistd::read(pipe, &mut buffer) {
            Ok(0) => return false,
            // As in the log, a full disk must not stop the jobs.
            Ok(count) => _ = write_all(stream.as_fd(), &buffer[..count]),
            Err(errno) => return matches!(errno, Errno::EAGAIN | Errno::EINTR),
        }
    }
}

/// At exit: restores the terminals' modes. The future is done once the relays have copied all that their pipes hold.
pub(crate) fn finish() -> impl Future<Output = ()> {
    let SharedStreams { relays, widened } = &mut *lock(&SHARED);
    for (terminal, mode) in widened.drain(..).rev() {
        let _ = fchmod(terminal, mode);
    }
    let flush = |Relay { ends, .. }| crate::system::thread::run("relay", move || copy(&ends));
    let flushing = futures_util::future::join_all(relays.drain(..).map(flush));
    async { _ = flushing.await }
}
