//! What is measured, and the samples of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use crate::peers::Peer;

/// A row of the table. The number is that of the jobs, checks or connections.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Figure {
    Start(usize),
    Stop(usize),
    Chain,
    Gated,
    Restart,
    Logs,
    PlainLogs,
    Memory(usize),
    Anonymous(usize),
    ForeignStart,
    ForeignMemory,
    WakeUps,
    Launch,
    CheckRate(usize),
    CheckCpu(usize),
    CheckLateness(usize),
    Event(usize),
    FloodRestart,
    OrphanRate,
    OrphanRestart,
    Growth(Shape),
    Status(usize),
    TopCpu,
    TopRestart,
    KeptAlive,
    NewConnections,
    Bulk,
    IdleConnections(usize),
    SaturatedRestart,
    HttpRate,
    HttpLatency,
}

impl Figure {
    pub fn unit(self) -> &'static str {
        match self {
            Self::Logs | Self::PlainLogs | Self::Bulk => "MB/s",
            Self::Memory(_) | Self::Anonymous(_) | Self::ForeignMemory | Self::IdleConnections(_) => "MiB",
            Self::WakeUps
            | Self::OrphanRate
            | Self::CheckRate(_)
            | Self::KeptAlive
            | Self::NewConnections
            | Self::HttpRate => "per second",
            Self::CheckCpu(_) | Self::TopCpu => "% of a core",
            Self::Growth(_) => "times as long",
            _ => "ms",
        }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let many = |count: usize, noun| format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" });
        match *self {
            Self::Start(jobs) => write!(f, "Start {}", many(jobs, "job")),
            Self::Stop(jobs) => write!(f, "Stop {}", many(jobs, "job")),
            Self::Chain => write!(f, "Chain of 100 jobs"),
            Self::Gated => write!(f, "4 jobs gated on health"),
            Self::Restart => write!(f, "Restart after a kill"),
            Self::Logs => write!(f, "Log lines"),
            Self::Memory(jobs) => write!(f, "Memory (PSS), {}", many(jobs, "job")),
            Self::PlainLogs => write!(f, "Log lines, `plain`"),
            Self::Anonymous(jobs) => write!(f, "Anonymous memory, {}", many(jobs, "job")),
            Self::ForeignStart => write!(f, "A supervisord file of 100 programs: start"),
            Self::ForeignMemory => write!(f, "A supervisord file of 100 programs: anonymous memory"),
            Self::TopCpu => write!(f, "An open `top` with 1,000 jobs: the supervisor's CPU"),
            Self::TopRestart => write!(f, "An open `top` with 1,000 jobs: restart, p99"),
            Self::WakeUps => write!(f, "Idle wake-ups"),
            Self::Launch => write!(f, "Run `true` and exit"),
            Self::CheckRate(checks) => write!(f, "{}: probes", many(checks, "HTTP check")),
            Self::CheckCpu(checks) => write!(f, "{}: CPU", many(checks, "HTTP check")),
            Self::CheckLateness(checks) => write!(f, "{}: lateness, p99", many(checks, "HTTP check")),
            Self::Event(jobs) => write!(f, "One event, 1 subscriber among {}", many(jobs, "job")),
            Self::FloodRestart => write!(f, "Restart during a log flood, p99"),
            Self::OrphanRate => write!(f, "Orphans reaped"),
            Self::OrphanRestart => write!(f, "Restart amid those orphans, p99"),
            Self::Growth(shape) => write!(f, "Ten times the {}", shape.name()),
            Self::Status(jobs) => write!(f, "`status` with {}", many(jobs, "job")),
            Self::KeptAlive => write!(f, "Proxy: requests on kept-alive connections"),
            Self::NewConnections => write!(f, "Proxy: requests on new connections"),
            Self::Bulk => write!(f, "Proxy: bulk rate"),
            Self::IdleConnections(count) => write!(f, "Proxy: memory for {}", many(count, "idle connection")),
            Self::HttpRate => write!(f, "HTTP proxy: requests on kept-alive connections"),
            Self::HttpLatency => write!(f, "HTTP proxy: latency, p99"),
            Self::SaturatedRestart => write!(f, "Proxy: restart while saturated, p99"),
        }
    }
}

/// A way in which a configuration can be large.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Dependencies,
    Dependants,
    Links,
    Checks,
    WatchedServices,
}

impl Shape {
    pub const ALL: [Self; 5] = [Self::Dependencies, Self::Dependants, Self::Links, Self::Checks, Self::WatchedServices];

    pub fn name(self) -> &'static str {
        match self {
            Self::Dependencies => "dependencies of one job",
            Self::Dependants => "dependants of one job",
            Self::Links => "links of a chain",
            Self::Checks => "checks",
            Self::WatchedServices => "watched services",
        }
    }
}

/// What one trial found. Infinity stands for a hang.
pub type Samples = Vec<(Figure, f64)>;

#[derive(Default)]
pub struct Results {
    pub rows: BTreeMap<Figure, BTreeMap<Peer, Vec<f64>>>,
    pub failures: Vec<(Peer, String)>,
}

impl Results {
    pub fn add(&mut self, peer: Peer, samples: Samples) {
        for (figure, value) in samples {
            self.rows.entry(figure).or_default().entry(peer).or_default().push(value);
        }
    }

    pub fn median(&self, figure: Figure, peer: Peer) -> Option<f64> {
        Some(Summary::of(self.rows.get(&figure)?.get(&peer)?).median)
    }

    pub fn peers(&self) -> BTreeSet<Peer> {
        self.rows.values().flat_map(BTreeMap::keys).copied().collect()
    }
}

#[derive(Clone, Copy)]
pub struct Summary {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Summary {
    pub fn of(samples: &[f64]) -> Self {
        let (sorted, last) = (sorted(samples), samples.len() - 1);
        Self { least: sorted[0], median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]), most: sorted[last] }
    }
}

fn sorted(samples: &[f64]) -> Vec<f64> {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
}

/// The least sample that this share of them does not exceed.
pub fn percentile(samples: &[f64], share: f64) -> f64 {
    sorted(samples)[(share * samples.len() as f64).ceil() as usize - 1]
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub fn grouped(count: usize) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}

/// About three significant digits.
pub fn rounded(value: f64) -> String {
    match value {
        f64::INFINITY => "hangs".to_owned(),
        0.0 | 100.0.. => grouped(value.round() as usize),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}
