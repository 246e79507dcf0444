//! What the rest of the program hands to the log's thread. No lock here is held across I/O.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use jiff::Timestamp;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use super::files::JobFiles;
use super::pump::Pump;
use super::syslog::Syslog;
use super::tail::Tails;
use super::{Format, Level, LogSettings, Output, Sink, Voice};
use crate::system::process;
use crate::vocabulary::limits;

/// The epoll token of the wake-up descriptor. A pipe's token is its descriptor.
pub(super) const WAKE_UP: u64 = u64::MAX;

pub(super) struct Stream {
    pub pipe: OwnedFd,
    pub voice: Voice,
    pub sink: Sink,
    pub attached: Timestamp,
    /// The inbox that was being filled then, and so has the line about its start.
    round: u64,
    pub widened: bool,
    /// The start of a line whose end has not come yet.
    pub partial: Vec<u8>,
    pub partial_since: Instant,
    /// How many bytes the latest write brought, as far as reads can tell.
    pub burst: usize,
    /// The latest read filled the buffer, so the next one continues its burst.
    pub was_read_full: bool,
    /// The thread will come back to look at `partial`.
    pub is_timed: bool,
    /// What was last passed on did not end in a newline.
    pub follows_part: bool,
}

/// Whole lines of a process that come by another way than its pipes.
pub(super) struct Speech {
    pub voice: Voice,
    pub level: Level,
    pub lines: Vec<u8>,
}

pub(super) struct OwnLine {
    pub time: Timestamp,
    pub level: Level,
    pub job: Option<String>,
    /// It goes to stderr in place of stdout.
    pub is_aside: bool,
    pub message: String,
}

pub(super) enum LogMessage {
    Line(OwnLine),
    Reconfigure(LogSettings, Output),
    Speech(Speech),
    Reopen,
    /// These pipes have room in their files again.
    Resume(Vec<u64>),
    /// Dropped once what is in the pipes has been read.
    CatchUp(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

#[derive(Default)]
pub(super) struct Inbox {
    /// How many were taken before this one.
    pub round: u64,
    pub messages: Vec<LogMessage>,
    pub lost_lines: u64,
    pub lost_runs: u64,
    bytes: usize,
}

/// Pipes that the thread has not begun to read, by token. It takes each only as it gets to it, so
/// all that wait for a slow output are here, where they are counted.
#[derive(Default)]
struct Backlog {
    streams: HashMap<u64, Box<Stream>>,
    /// The fewest that there have been since the last sweep.
    low_mark: usize,
}

pub(super) struct Shared {
    pub epoll: Epoll,
    pub wake_up: EventFd,
    pub files: JobFiles,
    pub syslog: Syslog,
    inbox: Mutex<Inbox>,
    backlog: Mutex<Backlog>,
    tails: Mutex<Tails>,
    started: AtomicBool,
    level: AtomicU8,
    pretty: AtomicBool,
    /// Pipes of finished runs that may wait for a stalled output.
    backlog_limit: usize,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    pub fn new(settings: LogSettings, output: Output) -> io::Result<Arc<Self>> {
        let shared = Arc::new(Self {
            files: JobFiles::default(),
            syslog: Syslog::default(),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            wake_up: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            inbox: Mutex::default(),
            backlog: Mutex::default(),
            tails: Mutex::default(),
            started: AtomicBool::new(false),
            level: AtomicU8::default(),
            pretty: AtomicBool::default(),
            backlog_limit: (process::own::descriptor_limit() / 4).min(8192) as usize,
        });
        shared.epoll.add(&shared.wake_up, EpollEvent::new(EpollFlags::EPOLLIN, WAKE_UP))?;
        lock(&shared.inbox).messages.push(LogMessage::Reconfigure(settings.clone(), output));
        shared.apply(&settings);
        Ok(shared)
    }

    pub fn apply(self: &Arc<Self>, settings: &LogSettings) {
        self.level.store(settings.level as u8, Ordering::Relaxed);
        self.pretty.store(settings.format == Format::Pretty, Ordering::Relaxed);
        self.tails().share_among(settings.jobs);
        if !settings.has_syslog {
            self.syslog.stop();
        } else if let Err(error) = self.syslog.start(self) {
            let message = format!("logging.syslog: cannot listen at /dev/log: {error}");
            self.post(LogMessage::Line(OwnLine {
                time: Timestamp::now(),
                level: Level::Warn,
                job: None,
                is_aside: false,
                message,
            }));
        }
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

    /// Whether so much waits in the inbox that those who can wait should, to leave room for the supervisor's lines.
    pub fn is_backed_up(&self) -> bool {
        lock(&self.inbox).bytes > limits::OWN_LOG_BYTES / 2
    }

    pub fn take(&self) -> Inbox {
        let mut inbox = lock(&self.inbox);
        let next = Inbox { round: inbox.round + 1, ..Inbox::default() };
        std::mem::replace(&mut inbox, next)
    }

    /// When a pipe in the backlog was attached, unless that was after the inbox of `round` was taken.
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

    /// Where no thread can be made, the lines are written by the caller: they may say why the supervisor ends.
    pub fn close(self: &Arc<Self>, done: oneshot::Sender<()>) {
        let has_lines = lock(&self.inbox).bytes > 0 || !lock(&self.backlog).streams.is_empty();
        if has_lines || self.started.load(Ordering::Relaxed) {
            self.post(LogMessage::Close(done));
            if !self.started.swap(true, Ordering::Relaxed) {
                Pump::new(self.clone()).run();
            }
        }
    }

    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        if self.started.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        let (shared, log) = (self.clone(), super::Logger(self.clone()).dispatch());
        crate::system::thread::start(
            "log",
            Box::new(move || tracing::dispatcher::with_default(&log, || Pump::new(shared).run())),
        )
        .inspect_err(|_| self.started.store(false, Ordering::Relaxed))
    }

    pub fn post(self: &Arc<Self>, message: LogMessage) {
        {
            let mut inbox = lock(&self.inbox);
            match &message {
                LogMessage::Line(_) | LogMessage::Speech(_) if inbox.bytes > limits::OWN_LOG_BYTES => {
                    inbox.lost_lines += 1;
                    return;
                }
                LogMessage::Line(line) => inbox.bytes += line.message.len() + size_of::<LogMessage>(),
                LogMessage::Speech(speech) => inbox.bytes += speech.lines.len() + size_of::<LogMessage>(),
                LogMessage::Reopen => inbox.messages.retain(|earlier| !matches!(earlier, LogMessage::Reopen)),
                LogMessage::Reconfigure(..) => {
                    inbox.messages.retain(|earlier| !matches!(earlier, LogMessage::Reconfigure(..)))
                }
                LogMessage::CatchUp(_) => {
                    inbox.messages.retain(|earlier| !matches!(earlier, LogMessage::CatchUp(asker) if asker.is_closed()))
                }
                LogMessage::Close(_) | LogMessage::Resume(_) => {}
            }
            inbox.messages.push(message);
        }
        let _ = self.wake_up.write(1);
        let _ = self.start();
    }

    /// The thread is not woken: it finds the stream here once the pipe has something to read.
    pub fn attach(self: &Arc<Self>, pipe: OwnedFd, voice: Voice, sink: Sink) {
        let _ = self.start();
        let _ = fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));
        let mut backlog = lock(&self.backlog);
        let token = pipe.as_raw_fd() as u64;
        if self.epoll.add(&pipe, EpollEvent::new(EpollFlags::EPOLLIN, token)).is_err() {
            lock(&self.inbox).lost_runs += 1;
            return;
        }
        let (attached, round) = (Timestamp::now(), lock(&self.inbox).round);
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

    /// While the output lags, finished runs must not use up the descriptors that new ones need.
    /// Their empty pipes are closed, and past the limit so are the oldest of the others.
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
        lock(&self.inbox).lost_runs += unread.len() as u64;
        unwanted.extend(unread.into_iter().map(|(_, token)| token));
        for stream in unwanted.iter().filter_map(|token| backlog.streams.remove(token)) {
            let _ = self.epoll.delete(&stream.pipe);
        }
        backlog.low_mark = backlog.streams.len();
    }
}
