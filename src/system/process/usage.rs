//! What the processes of a run cost, read from /proc when someone asks.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::unistd::{Pid, SysconfVar, sysconf};

use super::mark::{self, Mark};
use super::{descendants, family, of_others};

/// The kernel counts CPU time in hundredths of a second, so a percentage over a shorter span would be too coarse.
const SHORTEST_SPAN: Duration = Duration::from_millis(200);
/// A sample older than this is not used, since it says little about the current load.
const LONGEST_SPAN: Duration = Duration::from_secs(30);
/// How long the memory checks reuse one `Census`.
const SHARED_FOR: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub memory_bytes: u64,
    pub cpu_seconds: f64,
    /// As a percentage of one core, since a recent sample or else since the run's start.
    pub cpu_percent: f64,
}

/// What can be told of a run's memory, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Memory {
    About(u64),
    /// The kernel does not show which pages the run's processes share. `least` is the memory of the largest process,
    /// and `most` is the sum over all.
    Between {
        least: u64,
        most: u64,
    },
    /// /proc hides some or all of the run's processes.
    AtLeast(u64),
}

impl Memory {
    pub fn least(self) -> u64 {
        match self {
            Self::About(bytes) | Self::Between { least: bytes, .. } | Self::AtLeast(bytes) => bytes,
        }
    }
}

/// One process, as its `stat` shows it.
struct ProcessRecord {
    parent: Pid,
    group: Pid,
    mark: Option<Mark>,
    /// CPU time in clock ticks, including that of the children that the process has waited for.
    ticks: u64,
    resident_pages: u64,
}

/// Every process at one time.
struct Census {
    at: Instant,
    processes: HashMap<Pid, ProcessRecord>,
}

/// The CPU seconds of each run at one time.
type CpuSample = (Instant, HashMap<Pid, f64>);

/// The last two samples that were taken at least `SHORTEST_SPAN` apart, the older first.
static SAMPLES: Mutex<Vec<CpuSample>> = Mutex::new(Vec::new());

/// Whether the kernel hides which pages are shared, as gVisor does. Every program maps its own file, so a count of zero
/// file pages for the supervisor is the sign. On a large machine Linux's count can lag and be zero too, but Linux has
/// `smaps_rollup`.
static IS_SHARING_HIDDEN: LazyLock<bool> =
    LazyLock::new(|| file_pages(Pid::this()) == Some(0) && std::fs::metadata("/proc/self/smaps_rollup").is_err());

impl Census {
    fn take() -> Self {
        let record = |pid: Pid| {
            let mut stat = [0; 1024];
            let length = std::fs::File::open(format!("/proc/{pid}/stat")).ok()?.read(&mut stat).ok()?;
            let fields = str::from_utf8(&stat[memchr::memrchr(b')', &stat[..length])? + 1..length]).ok()?;
            let fields: Vec<i64> =
                fields.split_ascii_whitespace().take(23).map(|field| field.parse().unwrap_or(0)).collect();
            let pid_at = |position: usize| Pid::from_raw(fields[position] as i32);
            let (resident_pages, ticks) = (*fields.get(21)? as u64, fields[11..15].iter().sum::<i64>() as u64);
            let mark = Mark::from_limit(*fields.get(22)? as u64);
            Some((pid, ProcessRecord { parent: pid_at(1), group: pid_at(2), mark, ticks, resident_pages }))
        };
        Self { at: Instant::now(), processes: descendants::processes().filter_map(record).collect() }
    }

    /// The processes of each of these runs.
    fn members(&self, leaders: &HashSet<Pid>) -> HashMap<Pid, Vec<Pid>> {
        let (us, mut members, mut orphans) =
            (Pid::this(), HashMap::<Pid, Vec<Pid>>::new(), HashMap::<Pid, Vec<Pid>>::new());
        let by_mark: HashMap<Mark, Pid> =
            leaders.iter().filter_map(|leader| Some((self.processes.get(leader)?.mark?, *leader))).collect();
        for &pid in self.processes.keys() {
            let ancestry = std::iter::successors(Some(pid), |pid| Some(self.processes.get(pid)?.parent)).take(64);
            for (ancestor, record) in
                ancestry.map_while(|pid| Some((pid, self.processes.get(&pid).filter(|_| pid != us)?)))
            {
                let by_descent = [ancestor, record.group].into_iter().find(|pid| leaders.contains(pid));
                if let Some(leader) = by_descent.or_else(|| by_mark.get(&record.mark?).copied()) {
                    members.entry(leader).or_default().push(pid);
                    break;
                } else if record.parent == us && record.mark.is_none() {
                    orphans.entry(ancestor).or_default().push(pid);
                }
            }
        }
        for (orphan, leader) in mark::leaders_by_environment(orphans.keys().copied()) {
            if let Some(family) = members.get_mut(&leader) {
                family.extend(orphans.get(&orphan).into_iter().flatten());
            }
        }
        members
    }

    /// Each process's proportional set size (PSS) in bytes, which divides a shared page among those that map it.
    fn shares(pids: impl Iterator<Item = Pid>) -> HashMap<Pid, u64> {
        let share = |(pid, rollup): (Pid, Vec<u8>)| Some((pid, sum_of("Pss:", &rollup)?));
        of_others::read("smaps_rollup", pids).into_iter().filter_map(share).collect()
    }

    /// The total memory of `pids`. For those with no entry in `shares`, file-backed pages count once for them all, and
    /// other resident pages count for each process.
    fn memory(&self, pids: &[Pid], shares: &HashMap<Pid, u64>) -> Memory {
        let page = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096) as u64;
        let (mut total, mut of_files, mut largest) = (0, 0, 0);
        for pid in pids {
            let resident = self.processes[pid].resident_pages;
            largest = largest.max(resident * page);
            total += shares.get(pid).copied().unwrap_or_else(|| {
                let shared = (pids.len() > 1).then(|| file_pages(*pid)).flatten().unwrap_or(0);
                of_files = of_files.max(shared);
                resident.saturating_sub(shared) * page
            });
        }
        let total = total + of_files * page;
        if *IS_SHARING_HIDDEN { Memory::Between { least: largest, most: total } } else { Memory::About(total) }
    }

    /// Whether one of these has a child that /proc does not show us, as under `hidepid`.
    fn has_hidden_child(&self, pids: &[Pid]) -> bool {
        let is_hidden = |child: &Pid| {
            !self.processes.contains_key(child)
                && std::fs::File::open(format!("/proc/{child}/stat")).is_err()
                && nix::sys::signal::kill(*child, None) != Err(nix::errno::Errno::ESRCH)
        };
        pids.iter().filter_map(|pid| family::listed_children(*pid)).flatten().any(|child| is_hidden(&child))
    }
}

fn file_pages(pid: Pid) -> Option<u64> {
    std::fs::read_to_string(format!("/proc/{pid}/statm")).ok()?.split(' ').nth(2)?.parse().ok()
}

/// The sum of the lines with this label in the text of `smaps` or `smaps_rollup`, in bytes.
fn sum_of(label: &str, maps: &[u8]) -> Option<u64> {
    let size = |line: &str| line.strip_prefix(label)?.trim().trim_end_matches(" kB").parse::<u64>().ok();
    String::from_utf8_lossy(maps).lines().filter_map(size).reduce(|sum, size| sum + size).map(|sum| 1024 * sum)
}

/// Measures each run. `jobs` holds the main processes of each job's runs, with their ages. With `settles` and no recent
/// sample, it takes one and sleeps for `SHORTEST_SPAN` first, so that `cpu_percent` shows the current load.
pub(crate) fn measure(jobs: &[Vec<(Pid, Duration)>], settles: bool) -> HashMap<Pid, Usage> {
    let leaders: HashSet<Pid> = jobs.iter().flatten().map(|(leader, _)| *leader).collect();
    let samples = || SAMPLES.lock().unwrap_or_else(PoisonError::into_inner);
    let is_usable = |(at, _): &&CpuSample| (SHORTEST_SPAN..LONGEST_SPAN).contains(&at.elapsed());
    if settles && !leaders.is_empty() && samples().last().is_none_or(|(at, _)| at.elapsed() > LONGEST_SPAN / 6) {
        measure(jobs, false);
        std::thread::sleep(SHORTEST_SPAN);
    }
    let census = Census::take();
    let members = census.members(&leaders);
    let of_run = |leader: &Pid| members.get(leader).map_or(&[][..], Vec::as_slice);
    // A lone process shares nothing with another of its job, and its resident size costs much less to read.
    let crowded = jobs.iter().filter(|runs| runs.iter().map(|(leader, _)| of_run(leader).len()).sum::<usize>() > 1);
    let shares = Census::shares(crowded.flatten().flat_map(|(leader, _)| of_run(leader)).copied());
    let memory: HashMap<Pid, u64> =
        members.iter().map(|(leader, pids)| (*leader, census.memory(pids, &shares).least())).collect();

    let (hertz, mut samples) = (sysconf(SysconfVar::CLK_TCK).ok().flatten().unwrap_or(100) as f64, samples());
    let earlier = samples.iter().rfind(is_usable);
    let usage_of = |&(leader, age): &(Pid, Duration)| {
        let cpu_seconds = of_run(&leader).iter().map(|pid| census.processes[pid].ticks).sum::<u64>() as f64 / hertz;
        let before =
            earlier.and_then(|(at, seconds)| Some((census.at.saturating_duration_since(*at), *seconds.get(&leader)?)));
        let (span, spent) = before.unwrap_or((age, 0.0));
        // The CPU time of a daemon that has ended drops out of the sum, but the run's total must never decrease.
        let cpu_seconds = cpu_seconds.max(spent);
        let cpu_percent = (1000.0 * (cpu_seconds - spent) / span.max(SHORTEST_SPAN).as_secs_f64()).round() / 10.0;
        Some((leader, Usage { memory_bytes: *memory.get(&leader)?, cpu_seconds, cpu_percent }))
    };
    let usage: HashMap<Pid, Usage> = jobs.iter().flatten().filter_map(usage_of).collect();
    if samples.last().is_none_or(|(at, _)| at.elapsed() >= SHORTEST_SPAN) {
        samples.push((census.at, usage.iter().map(|(leader, usage)| (*leader, usage.cpu_seconds)).collect()));
        let outdated = samples.len().saturating_sub(2);
        samples.drain(..outdated);
    }
    usage
}

/// The memory of one run, or `None` if the run has ended. `smaps` is read only if the memory may be above `limit`.
pub(crate) fn memory_of(leader: Pid, limit: u64) -> Option<Memory> {
    static LATEST: Mutex<Option<Arc<Census>>> = Mutex::new(None);
    let latest = || LATEST.lock().unwrap_or_else(PoisonError::into_inner);
    let recent =
        latest().clone().filter(|census| census.at.elapsed() < SHARED_FOR && census.processes.contains_key(&leader));
    let census = recent.unwrap_or_else(|| Arc::new(Census::take()));
    *latest() = Some(census.clone());
    let Some(pids) = census.members(&[leader].into()).remove(&leader).filter(|_| descendants::proc_is_ours()) else {
        return descendants::is_child(leader).then_some(Memory::AtLeast(0));
    };
    let memory = census.memory(&pids, &Census::shares(pids.iter().copied().filter(|_| pids.len() > 1)));
    Some(match memory {
        Memory::Between { most, .. } if most <= limit => memory,
        // gVisor counts all of a shared mapping once one page of it is used, so only private pages are certain.
        Memory::Between { most, .. } => {
            let maps = of_others::read("smaps", pids.iter().copied());
            let least = maps.values().filter_map(|maps| sum_of("Anonymous:", maps)).max().unwrap_or(0);
            Memory::Between { least, most }
        }
        _ if census.has_hidden_child(&pids) => Memory::AtLeast(memory.least()),
        _ => memory,
    })
}
