//! What the rest of the program hands to the log's thread. No lock here is held across I/O.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use jiff::Timestamp;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use super::pump::Pump;
use super::tail::Tails;
use super::{Format, Level, Output, Settings, Speaker};
use crate::{limits, process};

/// The epoll token of the doorbell. A pipe's token is its descriptor.
pub(super) const DOORBELL: u64 = u64::MAX;

pub(super) struct Stream {
    pub pipe: OwnedFd,
    pub speaker: Speaker,
    pub pid: i32,
    pub attached: Timestamp,
    pub widened: bool,
    /// The start of a line whose end has not come yet.
    pub partial: Vec<u8>,
}

pub(super) struct OwnLine {
    pub time: Timestamp,
    pub level: Level,
    pub job: Option<String>,
    pub message: String,
}

pub(super) enum Letter {
    Line(OwnLine),
    Reconfigure(Settings, Output),
    Reopen,
    /// Dropped once what is in the pipes has been read.
    CatchUp(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

#[derive(Default)]
pub(super) struct Inbox {
    pub streams: Vec<Stream>,
    pub letters: Vec<Letter>,
    pub lost_lines: u64,
    pub lost_runs: u64,
    bytes: usize,
    streams_after_sweep: usize,
}

pub(super) struct Shared {
    pub epoll: Epoll,
    pub doorbell: EventFd,
    inbox: Mutex<Inbox>,
    tails: Mutex<Tails>,
    started: AtomicBool,
    level: AtomicU8,
    pretty: AtomicBool,
    /// Pipes of finished runs that may wait for a stalled output.
    backlog_limit: usize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    pub fn new(settings: Settings, output: Output) -> io::Result<Self> {
        let shared = Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            doorbell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            inbox: Mutex::default(),
            tails: Mutex::default(),
            started: AtomicBool::new(false),
            level: AtomicU8::default(),
            pretty: AtomicBool::default(),
            backlog_limit: (process::own::descriptor_limit() / 4).min(8192) as usize,
        };
        shared.epoll.add(&shared.doorbell, EpollEvent::new(EpollFlags::EPOLLIN, DOORBELL))?;
        shared.apply(&settings);
        lock(&shared.inbox).letters.push(Letter::Reconfigure(settings, output));
        Ok(shared)
    }

    pub fn apply(&self, settings: &Settings) {
        self.level.store(settings.level as u8, Ordering::Relaxed);
        self.pretty.store(settings.format == Format::Pretty, Ordering::Relaxed);
        self.tails().share_among(settings.jobs);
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

    pub fn take(&self) -> Inbox {
        std::mem::take(&mut lock(&self.inbox))
    }

    pub fn is_started(&self) -> bool {
        self.started.load(Ordering::Relaxed)
    }

    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        if self.started.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        let shared = self.clone();
        crate::thread::start("log", Box::new(|| Pump::new(shared).run()))
            .inspect_err(|_| self.started.store(false, Ordering::Relaxed))
    }

    pub fn post(self: &Arc<Self>, letter: Letter) {
        {
            let mut inbox = lock(&self.inbox);
            match &letter {
                Letter::Line(_) if inbox.bytes > limits::OWN_LOG_BYTES => {
                    inbox.lost_lines += 1;
                    return;
                }
                Letter::Line(line) => inbox.bytes += line.message.len() + size_of::<Letter>(),
                Letter::Reopen => inbox.letters.retain(|earlier| !matches!(earlier, Letter::Reopen)),
                Letter::Reconfigure(..) => inbox.letters.retain(|earlier| !matches!(earlier, Letter::Reconfigure(..))),
                Letter::CatchUp(_) => {
                    inbox.letters.retain(|earlier| !matches!(earlier, Letter::CatchUp(asker) if asker.is_closed()))
                }
                Letter::Close(_) => {}
            }
            inbox.letters.push(letter);
        }
        let _ = self.doorbell.write(1);
        let _ = self.start();
    }

    /// The thread is not woken: it finds the stream here once the pipe has something to read.
    pub fn attach(self: &Arc<Self>, pipe: OwnedFd, speaker: Speaker, pid: i32) {
        let _ = self.start();
        let _ = fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));
        let mut inbox = lock(&self.inbox);
        let token = pipe.as_raw_fd() as u64;
        match self.epoll.add(&pipe, EpollEvent::new(EpollFlags::EPOLLIN, token)) {
            Ok(()) => inbox.streams.push(Stream {
                pipe,
                speaker,
                pid,
                attached: Timestamp::now(),
                widened: false,
                partial: Vec::new(),
            }),
            Err(_) => inbox.lost_runs += 1,
        }
        if inbox.streams.len() > inbox.streams_after_sweep + self.backlog_limit / 2 {
            self.sweep(&mut inbox);
        }
    }

    /// While the output is stalled, finished runs must not use up the descriptors that new ones
    /// need. Their empty pipes are closed, and past the limit so are the oldest of the others.
    fn sweep(&self, inbox: &mut Inbox) {
        let mut polled: Vec<_> =
            inbox.streams.iter().map(|stream| PollFd::new(stream.pipe.as_fd(), PollFlags::POLLIN)).collect();
        let _ = poll(&mut polled, PollTimeout::ZERO);
        let states: Vec<PollFlags> = polled.iter().map(|entry| entry.revents().unwrap_or(PollFlags::empty())).collect();
        let unread = states.iter().filter(|state| state.contains(PollFlags::POLLHUP | PollFlags::POLLIN)).count();
        let mut excess = unread.saturating_sub(self.backlog_limit);
        inbox.lost_runs += excess as u64;
        let mut states = states.into_iter();
        inbox.streams.retain(|stream| {
            let state = states.next().unwrap_or(PollFlags::empty());
            let holds_lines = state.contains(PollFlags::POLLIN);
            let keep = !state.contains(PollFlags::POLLHUP) || (holds_lines && excess == 0);
            if !keep {
                excess -= usize::from(holds_lines);
                let _ = self.epoll.delete(&stream.pipe);
            }
            keep
        });
        inbox.streams_after_sweep = inbox.streams.len();
    }
}
