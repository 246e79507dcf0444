//! The programs that are compared.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Peer {
    Floor,
    Pilotlight,
    Containerpilot,
    S6,
    Runit,
    Nitro,
    Supervisord,
    Horust,
    Tini,
    Haproxy,
}

impl Peer {
    /// The peer's program on PATH. `None` for the peers that are built from this repository.
    pub fn program(self) -> Option<&'static str> {
        match self {
            Self::Floor | Self::Pilotlight => None,
            Self::Containerpilot => Some("containerpilot"),
            Self::S6 => Some("s6-svscan"),
            Self::Runit => Some("runsvdir"),
            Self::Nitro => Some("nitro"),
            Self::Supervisord => Some("supervisord"),
            Self::Horust => Some("horust"),
            Self::Tini => Some("tini"),
            Self::Haproxy => Some("haproxy"),
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
