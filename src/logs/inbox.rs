//! The messages that other threads leave for the log's thread. No lock here is held across I/O.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jiff::Timestamp;
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use super::{Level, LogSettings, Output, Voice};
use crate::vocabulary::limits;

/// Whole lines of a process that do not come straight from its pipes: syslog messages, or a check's withheld output.
pub(super) struct Speech {
    pub voice: Voice,
    pub level: Level,
    pub lines: Vec<u8>,
}

pub(super) struct OwnLine {
    pub time: Timestamp,
    pub level: Level,
    pub job: Option<String>,
    /// If the log goes to stdout, this line goes to stderr instead.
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
    /// The sender is dropped once what is now in the pipes has been read.
    CatchUp(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

/// All that has been posted since the log's thread last looked.
#[derive(Default)]
pub(super) struct Delivery {
    /// How many deliveries were taken before this one.
    pub round: u64,
    pub messages: Vec<LogMessage>,
    pub lost_lines: u64,
    pub lost_runs: u64,
    bytes: usize,
}

pub(super) struct Inbox {
    /// Readable when something has been posted.
    pub wake_up: EventFd,
    pending: Mutex<Delivery>,
    /// Starts the log's thread, unless that runs already.
    start_thread: Box<dyn Fn() + Send + Sync>,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Inbox {
    /// `first` is queued without starting the log's thread, which a wrapped command may never need.
    pub fn new(first: LogMessage, start_thread: Box<dyn Fn() + Send + Sync>) -> io::Result<Self> {
        let wake_up = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { wake_up, pending: Delivery { messages: vec![first], ..Delivery::default() }.into(), start_thread })
    }

    pub fn post(&self, message: LogMessage) {
        {
            let mut pending = lock(&self.pending);
            match &message {
                LogMessage::Line(_) | LogMessage::Speech(_) if pending.bytes > limits::OWN_LOG_BYTES => {
                    pending.lost_lines += 1;
                    return;
                }
                LogMessage::Line(line) => pending.bytes += line.message.len() + size_of::<LogMessage>(),
                LogMessage::Speech(speech) => pending.bytes += speech.lines.len() + size_of::<LogMessage>(),
                LogMessage::Reopen => pending.messages.retain(|earlier| !matches!(earlier, LogMessage::Reopen)),
                LogMessage::Reconfigure(..) => {
                    pending.messages.retain(|earlier| !matches!(earlier, LogMessage::Reconfigure(..)))
                }
                LogMessage::CatchUp(_) => pending
                    .messages
                    .retain(|earlier| !matches!(earlier, LogMessage::CatchUp(asker) if asker.is_closed())),
                LogMessage::Close(_) | LogMessage::Resume(_) => {}
            }
            pending.messages.push(message);
        }
        let _ = self.wake_up.write(1);
        (self.start_thread)();
    }

    pub fn take(&self) -> Delivery {
        let mut pending = lock(&self.pending);
        let next = Delivery { round: pending.round + 1, ..Delivery::default() };
        std::mem::replace(&mut pending, next)
    }

    /// The `round` of the delivery that is being filled.
    pub fn round(&self) -> u64 {
        lock(&self.pending).round
    }

    pub fn has_lines(&self) -> bool {
        lock(&self.pending).bytes > 0
    }

    /// Whether the inbox is over half full. The syslog thread then waits, to leave room for the supervisor's own lines.
    pub fn is_backed_up(&self) -> bool {
        lock(&self.pending).bytes > limits::OWN_LOG_BYTES / 2
    }

    /// Counts streams whose output had to be dropped, for a warning in the log.
    pub fn count_lost_runs(&self, count: usize) {
        lock(&self.pending).lost_runs += count as u64;
    }
}
