//! How a process ended, and collecting that from the kernel.

use std::fmt;
use std::sync::Arc;

use nix::errno::Errno;
use nix::unistd::Pid;

use super::Signal;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Code(u8),
    Signal(u8),
    /// Killed by the kernel's OOM killer. `limit` is the container's memory limit in bytes.
    OutOfMemory {
        limit: Option<u64>,
    },
    NotStarted {
        code: u8,
        cause: Arc<str>,
    },
    /// The start was called off, or the process's result is unknown.
    Cancelled,
    /// The process could not be killed, and is no longer waited for.
    Abandoned,
}

impl Exit {
    pub const NOT_FOUND: u8 = 127;
    pub const NOT_EXECUTABLE: u8 = 126;
    pub const KILLED: u8 = 128 + libc::SIGKILL as u8;

    /// A failure to start for a cause other than the program itself.
    pub fn not_started(cause: impl Into<Arc<str>>) -> Self {
        Self::NotStarted { code: Self::NOT_EXECUTABLE, cause: cause.into() }
    }

    pub fn no_process(error: std::io::Error) -> Self {
        let why = match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EAGAIN) => "the limit on processes is reached".to_owned(),
            errno => errno.map_or_else(|| error.to_string(), |errno| errno.desc().to_lowercase()),
        };
        Self::not_started(format!("no process can be created: {why}"))
    }

    /// The code that a shell would report.
    pub fn code(&self) -> u8 {
        match self {
            Self::Code(code) | Self::NotStarted { code, .. } => *code,
            Self::Signal(number) => 128u8.saturating_add(*number),
            Self::Cancelled => 1,
            Self::Abandoned | Self::OutOfMemory { .. } => Self::KILLED,
        }
    }

    pub fn ran(&self) -> bool {
        matches!(self, Self::Code(_) | Self::Signal(_) | Self::OutOfMemory { .. } | Self::Abandoned)
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exit code {code}"),
            Self::Signal(number) => match Signal::from_number(i32::from(*number)) {
                Some(signal) => write!(f, "killed by {signal}"),
                None => write!(f, "killed by signal {number}"),
            },
            Self::OutOfMemory { limit } => {
                f.write_str("killed by the kernel's OOM killer: out of memory")?;
                limit.map_or(Ok(()), |limit| {
                    write!(f, " at the container's limit of {}", crate::system::text::show_size(limit))
                })
            }
            Self::NotStarted { cause, .. } => write!(f, "cannot start: {cause}"),
            Self::Cancelled => f.write_str("called off"),
            Self::Abandoned => f.write_str("left running, since it could not be killed"),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Reaped {
    Exited(Pid, Exit),
    /// The process was stopped by the signal of this number.
    Suspended(Pid, i32),
    Resumed(Pid),
}

impl Reaped {
    pub fn pid(&self) -> Pid {
        let (Self::Exited(pid, _) | Self::Suspended(pid, _) | Self::Resumed(pid)) = self;
        *pid
    }
}

/// Collects a change of state of this child, or of any, without waiting.
pub(crate) fn reap(child: Option<Pid>) -> Option<Reaped> {
    let child = child.map_or(-1, Pid::as_raw);
    let mut status = 0;
    // SAFETY: the kernel writes one integer to a valid pointer. nix's wrapper is not used because
    // it fails, and loses the pid, when a real-time signal has ended the child.
    let pid = unsafe {
        libc::waitpid(child, &raw mut status, libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED | libc::__WALL)
    };
    Some(match pid {
        ..=0 => return None,
        _ if libc::WIFCONTINUED(status) => Reaped::Resumed(Pid::from_raw(pid)),
        _ if libc::WIFSTOPPED(status) => Reaped::Suspended(Pid::from_raw(pid), libc::WSTOPSIG(status)),
        _ if libc::WIFSIGNALED(status) => {
            Reaped::Exited(Pid::from_raw(pid), Exit::Signal(libc::WTERMSIG(status) as u8))
        }
        _ => Reaped::Exited(Pid::from_raw(pid), Exit::Code(libc::WEXITSTATUS(status) as u8)),
    })
}
