//! The state that the log's thread shares with all others. No lock here is held across I/O.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use jiff::Timestamp;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::files::JobFiles;
use super::inbox::{Inbox, LogMessage, OwnLine, lock};
use super::syslog::Syslog;
use super::tail::Tails;
use super::{Format, Level, LogSettings, Sink, Voice};
use crate::system::process;

/// The epoll token of the inbox's wake-up descriptor. A pipe's token is its descriptor.
pub(super) const WAKE_UP: u64 = u64::MAX;

pub(super) struct Stream {
    pub pipe: OwnedFd,
    pub voice: Voice,
    pub sink: Sink,
    pub attached: Timestamp,
    /// The inbox's `round` when the pipe was attached. That delivery has our line about the process's start.
    round: u64,
    pub widened: bool,
    /// The start of a line whose end has not come yet.
    pub partial: Vec<u8>,
    pub partial_since: Instant,
    /// How many bytes the latest write brought, as far as reads can tell.
    pub burst: usize,
    /// The latest read filled the buffer, so the next one continues its burst.
    pub was_read_full: bool,
    /// Whether the stream has a timer in `Pump::unfinished`, at which `partial` is looked at again.
    pub is_timed: bool,
    /// What was last passed on did not end in a newline.
    pub follows_part: bool,
}

/// Pipes that the log's thread has not begun to read, by token. The thread takes a pipe out only when it reads it, so
/// all pipes that wait for a slow output are here, where `sweep` can limit their number.
#[derive(Default)]
struct Backlog {
    streams: HashMap<u64, Box<Stream>>,
    /// The smallest size of `streams` since the last sweep.
    low_mark: usize,
}

pub(super) struct Shared {
    pub epoll: Epoll,
    pub inbox: Arc<Inbox>,
    pub files: JobFiles,
    pub syslog: Syslog,
    /// Whether the log's thread has been started.
    pub started: AtomicBool,
    backlog: Mutex<Backlog>,
    tails: Mutex<Tails>,
    level: AtomicU8,
    pretty: AtomicBool,
    /// How many unread pipes of finished runs may wait for a stalled output.
    backlog_limit: usize,
}

impl Shared {
    pub fn new(inbox: Inbox) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&inbox.wake_up, EpollEvent::new(EpollFlags::EPOLLIN, WAKE_UP))?;
        Ok(Self {
            epoll,
            inbox: Arc::new(inbox),
            files: JobFiles::default(),
            syslog: Syslog::default(),
            started: AtomicBool::new(false),
            backlog: Mutex::default(),
            tails: Mutex::default(),
            level: AtomicU8::default(),
            pretty: AtomicBool::default(),
            backlog_limit: (process::own::descriptor_limit() / 4).min(8192) as usize,
        })
    }

    pub fn apply(&self, settings: &LogSettings) {
        self.level.store(settings.level as u8, Ordering::Relaxed);
        self.pretty.store(settings.format == Format::Pretty, Ordering::Relaxed);
        self.tails().share_among(settings.jobs);
        if !settings.has_syslog {
            self.syslog.stop();
        } else if let Err(error) = self.syslog.start(&self.inbox) {
            let message = format!("logging.syslog: cannot listen at /dev/log: {error}");
            self.inbox.post(LogMessage::Line(OwnLine {
                time: Timestamp::now(),
                level: Level::Warn,
                job: None,
                is_aside: false,
                message,
            }));
        }
    }

    pub fn has_unwritten_lines(&self) -> bool {
        self.inbox.has_lines() || !lock(&self.backlog).streams.is_empty()
    }

    pub fn shows(&self, level: Level) -> bool {
        level as u8 >= self.level.load(Ordering::Relaxed)
    }

    pub fn is_pretty(&self) -> bool {
        self.pretty.load(Ordering::Relaxed)
    }

    pub fn tails(&self) -> MutexGuard<'_, Tails> {
        lock(&self.tails)
    }

    /// When a pipe in the backlog was attached. `None` if that was after the delivery of `round` was taken.
    pub fn attached_at(&self, token: u64, round: u64) -> Option<Timestamp> {
        lock(&self.backlog).streams.get(&token).filter(|stream| stream.round <= round).map(|stream| stream.attached)
    }

    pub fn take_stream(&self, token: u64) -> Option<Box<Stream>> {
        let mut backlog = lock(&self.backlog);
        let stream = backlog.streams.remove(&token);
        backlog.low_mark = backlog.low_mark.min(backlog.streams.len());
        stream
    }

    pub fn take_streams(&self) -> HashMap<u64, Box<Stream>> {
        std::mem::take(&mut *lock(&self.backlog)).streams
    }

    /// The thread is not woken: it finds the stream here once the pipe has something to read.
    pub fn attach(&self, pipe: OwnedFd, voice: Voice, sink: Sink) {
        let _ = fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));
        let mut backlog = lock(&self.backlog);
        let token = pipe.as_raw_fd() as u64;
        if self.epoll.add(&pipe, EpollEvent::new(EpollFlags::EPOLLIN, token)).is_err() {
            self.inbox.count_lost_runs(1);
            return;
        }
        let (attached, round) = (Timestamp::now(), self.inbox.round());
        let stream = Stream {
            pipe,
            voice,
            sink,
            attached,
            round,
            widened: false,
            partial: Vec::new(),
            partial_since: Instant::now(),
            burst: 0,
            was_read_full: false,
            is_timed: false,
            follows_part: false,
        };
        backlog.streams.insert(token, Box::new(stream));
        if backlog.streams.len() > backlog.low_mark + self.backlog_limit / 2 {
            self.sweep(&mut backlog);
        }
    }

    /// Keeps finished runs from using up the descriptors that new runs need while the output lags. It closes their
    /// empty pipes, and the oldest of their unread pipes beyond `backlog_limit`.
    fn sweep(&self, backlog: &mut Backlog) {
        let mut polled: Vec<_> =
            backlog.streams.values().map(|stream| PollFd::new(stream.pipe.as_fd(), PollFlags::POLLIN)).collect();
        let _ = poll(&mut polled, PollTimeout::ZERO);
        let (mut unwanted, mut unread) = (Vec::new(), Vec::new());
        for ((token, stream), entry) in backlog.streams.iter().zip(&polled) {
            match entry.revents().filter(|state| state.contains(PollFlags::POLLHUP)) {
                Some(state) if state.contains(PollFlags::POLLIN) => unread.push((stream.attached, *token)),
                Some(_) => unwanted.push(*token),
                None => {}
            }
        }
        unread.sort_unstable();
        unread.truncate(unread.len().saturating_sub(self.backlog_limit));
        self.inbox.count_lost_runs(unread.len());
        unwanted.extend(unread.into_iter().map(|(_, token)| token));
        for stream in unwanted.iter().filter_map(|token| backlog.streams.remove(token)) {
            let _ = self.epoll.delete(&stream.pipe);
        }
        backlog.low_mark = backlog.streams.len();
    }
}
