//! Signals by name and number. nix's type leaves out the real-time signals, and one of those stops systemd.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use nix::errno::Errno;
use nix::sys::signal::Signal as Standard;

use crate::system::text::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Signal(i32);

/// Which of a run's processes get a signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Leader,
    Group,
}

/// Which processes count as part of a run: they are killed with it, and it has not ended before they have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    Leader,
    Group,
    /// The group, and the descendants that have left it.
    Descendants,
}

/// The kernel would not deliver a signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub signal: Signal,
    pub errno: Errno,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the kernel refused to send it {}: {}", self.signal, self.errno.desc().to_lowercase())?;
        f.write_str(if self.errno == Errno::EPERM { "; signalling another user's process needs CAP_KILL" } else { "" })
    }
}

fn real_time() -> RangeInclusive<i32> {
    libc::SIGRTMIN()..=libc::SIGRTMAX()
}

impl Signal {
    pub const SIGHUP: Self = Self(libc::SIGHUP);
    pub const SIGINT: Self = Self(libc::SIGINT);
    pub const SIGQUIT: Self = Self(libc::SIGQUIT);
    pub const SIGKILL: Self = Self(libc::SIGKILL);
    pub const SIGUSR1: Self = Self(libc::SIGUSR1);
    pub const SIGUSR2: Self = Self(libc::SIGUSR2);
    pub const SIGTERM: Self = Self(libc::SIGTERM);
    pub const SIGXCPU: Self = Self(libc::SIGXCPU);
    pub const SIGPWR: Self = Self(libc::SIGPWR);

    /// SIGRTMIN+3, at which systemd halts.
    pub fn halt() -> Self {
        Self(libc::SIGRTMIN() + 3)
    }

    /// Whether we can catch it and pass it on.
    pub fn can_be_caught(self) -> bool {
        use libc::{SIGBUS, SIGCHLD, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP};
        ![SIGKILL, SIGSTOP, SIGCHLD, SIGSEGV, SIGILL, SIGFPE, SIGBUS].contains(&self.0)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Standard::iterator().map(|signal| signal as i32).chain(real_time()).map(Self)
    }

    pub fn from_number(number: i32) -> Option<Self> {
        Self::all().find(|signal| signal.0 == number)
    }

    /// Accepts any number, and leaves it to the kernel to refuse an invalid one.
    pub fn unchecked(number: i32) -> Self {
        Self(number)
    }

    pub fn number(self) -> i32 {
        self.0
    }
}

/// The number of a name such as `SIGRTMIN+3` or `SIGRTMAX`.
fn real_time_number(name: &str) -> Option<i32> {
    let (base, offset) = name.split_at(name.find(['+', '-']).unwrap_or(name.len()));
    let offset = if offset.is_empty() { 0 } else { offset.parse().ok()? };
    let number = match base {
        "SIGRTMIN" => libc::SIGRTMIN().checked_add(offset),
        "SIGRTMAX" => libc::SIGRTMAX().checked_add(offset),
        _ => None,
    };
    number.filter(|number| real_time().contains(number))
}

/// Takes a name, with or without `SIG` and in any case, or a number.
impl FromStr for Signal {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let upper = typed.trim().to_ascii_uppercase();
        let name = format!("SIG{}", upper.strip_prefix("SIG").unwrap_or(&upper));
        let number = upper.parse().ok();
        let named = || name.parse::<Standard>().ok().map(|signal| signal as i32).or_else(|| real_time_number(&name));
        number.or_else(named).and_then(Self::from_number).ok_or_else(|| {
            let hint = if number.is_some() || name.starts_with("SIGRT") {
                format!("; there are 1 to 31, and RTMIN ({}) to RTMAX ({})", libc::SIGRTMIN(), libc::SIGRTMAX())
            } else {
                suggestion(&name, Standard::iterator().map(Standard::as_str))
            };
            format!("`{typed}` is not a signal{hint}")
        })
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (Standard::try_from(self.0), self.0.saturating_sub(libc::SIGRTMIN())) {
            (Ok(standard), _) => standard.fmt(f),
            _ if !real_time().contains(&self.0) => write!(f, "signal {}", self.0),
            (Err(_), 0) => f.write_str("SIGRTMIN"),
            (Err(_), offset) => write!(f, "SIGRTMIN+{offset}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_are_known_by_name_and_number() {
        for typed in ["QUIT", "sigquit", "3"] {
            assert_eq!(typed.parse(), Ok(Signal(libc::SIGQUIT)));
        }
        assert_eq!("rtmin+3".parse(), Ok(Signal(libc::SIGRTMIN() + 3)));
        assert_eq!("SIGRTMAX-1".parse(), Ok(Signal(libc::SIGRTMAX() - 1)));
    }

    #[test]
    fn each_signals_name_reads_back() {
        let signals: Vec<Signal> = (-1..200).filter_map(Signal::from_number).collect();
        assert_eq!(signals.len(), 31 + real_time().count());
        for signal in signals {
            assert_eq!(signal.to_string().parse(), Ok(signal));
        }
    }

    #[test]
    fn what_is_no_signal_gets_the_nearest_name_or_the_range() {
        assert!("TREM".parse::<Signal>().unwrap_err().contains("SIGTERM"));
        for typed in ["0", "32", "200", "RTMIN-4", "RTMAX+1", "RTMIN+", "RTMIN+2147483647"] {
            assert!(typed.parse::<Signal>().unwrap_err().contains("1 to 31"), "{typed}");
        }
    }
}
