//! Signals by name and number. nix's type leaves out the real-time ones, at which systemd stops.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use nix::sys::signal::Signal as Standard;

use crate::text::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signal(i32);

fn real_time() -> RangeInclusive<i32> {
    libc::SIGRTMIN()..=libc::SIGRTMAX()
}

impl Signal {
    pub const SIGKILL: Self = Self(libc::SIGKILL);
    pub const SIGTERM: Self = Self(libc::SIGTERM);

    pub fn all() -> impl Iterator<Item = Self> {
        Standard::iterator().map(|signal| signal as i32).chain(real_time()).map(Self)
    }

    pub fn from_number(number: i32) -> Option<Self> {
        Self::all().find(|signal| signal.0 == number)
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
        match (Standard::try_from(self.0), self.0 - libc::SIGRTMIN()) {
            (Ok(standard), _) => standard.fmt(f),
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
        signals.into_iter().for_each(|signal| assert_eq!(signal.to_string().parse(), Ok(signal)));
    }

    #[test]
    fn what_is_no_signal_gets_the_nearest_name_or_the_range() {
        assert!("TREM".parse::<Signal>().unwrap_err().contains("SIGTERM"));
        for typed in ["0", "32", "200", "RTMIN-4", "RTMAX+1", "RTMIN+", "RTMIN+2147483647"] {
            assert!(typed.parse::<Signal>().unwrap_err().contains("1 to 31"), "{typed}");
        }
    }
}
