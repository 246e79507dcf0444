//! The command line.

use std::fmt;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, ValueEnum};

use crate::peers::Peer;

/// Measures Pilotlight beside a bare spawn loop and other supervisors
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench supervisors --")]
pub struct Options {
    /// The numbers of jobs, separated by commas
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1,100,1000,9000")]
    pub jobs: Vec<NonZeroUsize>,
    /// What to measure, separated by commas
    #[arg(long, value_delimiter = ',', default_values_t = Workload::value_variants().to_vec(), hide_default_value = true)]
    pub workloads: Vec<Workload>,
    /// Runs of each trial [default: 3, or 1 of a trial that takes over 3.5 s]
    #[arg(long, value_name = "N")]
    pub runs: Option<NonZeroUsize>,
    /// Who runs beside Pilotlight and the floor, separated by commas [default: all that are on PATH]
    #[arg(long, value_delimiter = ',')]
    pub peers: Option<Vec<Peer>>,
    /// The Pilotlight to measure
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_pilotlight"), hide_default_value = true)]
    pub binary: PathBuf,
    /// Where the table, the JSON and the plot go [default: target/supervisors]
    #[arg(long, value_name = "DIR", default_value_os_t = usual_out(), hide_default_value = true)]
    pub out: PathBuf,
    /// Lines that the `logs` workload prints
    #[arg(long, value_name = "N", default_value = "640000")]
    pub lines: NonZeroUsize,
    /// HTTP checks a second
    #[arg(long, value_name = "N", default_value = "1000")]
    pub checks: NonZeroUsize,
    /// Idle connections through the proxy
    #[arg(long, value_name = "N", default_value = "5000")]
    pub connections: NonZeroUsize,
    /// The length of each wrk load; checks are watched for twice as long
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=60))]
    pub seconds: u64,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// Start, memory and stop for each of --jobs; with one job, wake-ups and a restart
    Serve,
    /// 100 jobs, each started by the exit of the one before
    Chain,
    /// 4 jobs, each started by the health of the one before
    Gated,
    /// One job's lines, stamped and written to a file
    Logs,
    /// The same in the `plain` format
    PlainLogs,
    /// One file of supervisord with 100 programs, on it and on us
    SupervisordFile,
    /// The cost of an open `pilotlight top`, with 1,000 jobs
    Top,
    /// `pilotlight -- true` beside tini
    Launch,
    /// HTTP checks at intervals of one second
    Checks,
    /// From SIGHUP to the start of its one subscriber, among jobs that wait for another event
    Event,
    /// Restarts while a job prints as fast as it can
    Flood,
    /// Restarts while a job leaves 12,000 orphans a second
    Orphans,
    /// The time to start with 9,000 dependencies, checks or watches, against that with 900
    Shapes,
    /// `pilotlight status`, with up to 1,000 jobs
    Status,
    /// The proxy beside haproxy; needs wrk
    Proxy,
    /// The same, with both in HTTP mode
    HttpProxy,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

fn usual_out() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("supervisors")
}

impl Options {
    /// Parses the arguments and ignores unknown ones, because cargo gives every benchmark the same arguments.
    pub fn from_arguments(arguments: Vec<String>) -> Self {
        let command = Self::command();
        let is_ours = |flag: &str| command.get_arguments().any(|known| known.get_long() == flag.strip_prefix("--"));
        let mut words = arguments.into_iter().filter(|word| word != "--bench");
        let mut kept = Vec::from_iter(words.next());
        while let Some(word) = words.next() {
            match word.split_once('=') {
                Some((flag, _)) if is_ours(flag) => kept.push(word),
                None if is_ours(&word) => kept.extend([word].into_iter().chain(words.next())),
                None if word == "--help" || word == "-h" => kept.push(word),
                _ => eprintln!("ignoring `{word}`"),
            }
        }
        Self::parse_from(kept)
    }

    pub fn most_jobs(&self) -> usize {
        self.jobs.iter().max().map_or(1, |jobs| jobs.get())
    }
}
