//! The descendants of a run that its process group does not hold: which they are, and whether they are gone.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::unistd::{Pid, getpgid, getpgrp};

use super::Run;
use crate::process::family::{self, Family};
use crate::process::mark::{self, Mark};
use crate::process::{Exit, Extent, Refused, Signal, descendants};
use crate::rules::job::{Leftover, QUICK_RUN};

/// The longest that a restart waits for an orphan's environment to be read.
const READING: Duration = Duration::from_millis(200);
/// How long leftovers get to end by themselves before they are reported, since their parent may have told them to.
const GRACE: Duration = Duration::from_millis(250);
/// How many leftovers a warning names.
const NAMED: usize = 3;

/// What is known of one run's descendants outside its group.
#[derive(Default)]
pub(super) struct Trail {
    /// Those that were found below the run when it was signalled. They are known even if they have lost its mark.
    seen: Vec<Pid>,
    /// The latest signal that was meant for all of them.
    signal: Option<Signal>,
    /// Set at the leader's exit, if it is to be said what the run has left.
    report: Option<Report>,
}

#[derive(Clone, Copy, PartialEq)]
enum Report {
    /// The run ended as the parent of a daemon does: at once, and by itself.
    Daemon,
    Survivors {
        after: Instant,
    },
}

/// How an orphan is known to stem from a run.
enum Lineage {
    Marked(Mark),
    /// By the leader that its environment names, once a thread has read that.
    Unmarked {
        leaders: Arc<OnceLock<HashMap<Pid, Pid>>>,
        wait_until: Instant,
    },
}

#[derive(Default)]
pub(super) struct Orphans {
    /// Each is our child, and keeps its pid until `forget` is told of its exit.
    lineages: HashMap<Pid, Lineage>,
    family: Family,
}

impl Run {
    /// Decides, at the leader's exit, whether it is to be said what the run has left.
    pub(super) fn plan_report(&mut self, exit: &Exit, now: Instant) {
        let is_quick = matches!(exit, Exit::Code(_)) && now < self.since + QUICK_RUN;
        let survivors = Some(Report::Survivors { after: now + GRACE });
        let report = match self.extent {
            Extent::Descendants => None,
            // The sweep will end them.
            _ if self.is_in_shutdown => None,
            _ if self.was_signalled => survivors,
            // Its file has asked that they run on.
            Extent::Leader => None,
            Extent::Group if is_quick => Some(Report::Daemon),
            Extent::Group => survivors.filter(|_| *exit != Exit::Code(0)),
        };
        if report.is_some() {
            self.trail.get_or_insert_default().report = report;
        }
    }

    /// Whether anything depends on the orphans that it has left.
    pub(super) fn follows_orphans(&self) -> bool {
        self.extent == Extent::Descendants || self.report().is_some()
    }

    fn report(&self) -> Option<Report> {
        self.trail.as_ref()?.report
    }

    fn has_seen(&self, pid: Pid) -> bool {
        self.trail.as_ref().is_some_and(|trail| trail.seen.contains(&pid))
    }

    fn is_outside(&self, pid: Pid) -> bool {
        pid != self.pid && getpgid(Some(pid)).is_ok_and(|group| group != self.pid || self.extent == Extent::Leader)
    }
}

impl Orphans {
    pub fn forget(&mut self, pid: Pid) {
        self.lineages.remove(&pid);
    }

    /// Takes note of new orphans. The arguments are those of `family::orphans`.
    pub fn refresh(&mut self, leader: Pid, is_ours: impl Fn(Pid) -> bool) {
        let (mut unmarked, leaders, wait_until) = (Vec::new(), Arc::new(OnceLock::new()), Instant::now() + READING);
        let new = family::orphans(leader, |pid| self.lineages.contains_key(&pid) || is_ours(pid));
        // What is in our own group we have forked, or a program that embeds us has.
        for pid in new.into_iter().filter(|pid| getpgid(Some(*pid)) != Ok(getpgrp())) {
            let lineage = Mark::of_process(pid).map(Lineage::Marked).unwrap_or_else(|| {
                unmarked.push(pid);
                Lineage::Unmarked { leaders: leaders.clone(), wait_until }
            });
            self.lineages.insert(pid, lineage);
        }
        if !unmarked.is_empty() {
            let read = move || _ = leaders.set(mark::leaders_by_environment(unmarked.into_iter()).collect());
            let _ = crate::thread::start("orphans", Box::new(read));
        }
    }

    /// The run's orphans outside its group, in the order of their pids.
    fn left_by(&self, run: &Run) -> Vec<Pid> {
        let stems_from_run = |pid: Pid, lineage: &Lineage| match lineage {
            Lineage::Marked(mark) => Some(*mark) == run.mark,
            Lineage::Unmarked { .. } if run.has_seen(pid) => true,
            Lineage::Unmarked { leaders, .. } => match leaders.get().and_then(|leaders| leaders.get(&pid)) {
                Some(leader) => *leader == run.pid,
                // A guess is good enough for a warning.
                None => run.report() == Some(Report::Daemon) && pid > run.pid,
            },
        };
        let own = self.lineages.iter().filter(|(pid, lineage)| stems_from_run(**pid, lineage) && run.is_outside(**pid));
        let mut pids: Vec<Pid> = own.map(|(pid, _)| *pid).collect();
        pids.sort_unstable();
        pids
    }

    fn is_reading(&self, now: Instant) -> bool {
        self.lineages.values().any(
            |lineage| matches!(lineage, Lineage::Unmarked { leaders, wait_until } if leaders.get().is_none() && now < *wait_until),
        )
    }

    /// Whether the run, whose leader has ended, may have left anything.
    pub fn may_remain_of(&self, run: &Run, now: Instant) -> bool {
        self.is_reading(now) || !self.left_by(run).is_empty()
    }

    /// Finds the run's descendants outside its group, and notes them. Call it before a signal ends their parents.
    pub fn trace(&mut self, run: &mut Run) -> Vec<Pid> {
        // Members of the group that have lost their parent are orphans too, and may have children outside it.
        let is_member = |pid: &&Pid| run.extent == Extent::Descendants && getpgid(Some(**pid)) == Ok(run.pid);
        let members = self.lineages.keys().filter(is_member).copied();
        let roots = run.exit.is_none().then_some(run.pid).into_iter().chain(members).chain(self.left_by(run)).collect();
        let mut outside = self.family.trees(roots);
        outside.retain(|pid| run.is_outside(*pid));
        if !outside.is_empty() {
            let new: Vec<Pid> = outside.iter().copied().filter(|pid| !run.has_seen(*pid)).collect();
            run.trail.get_or_insert_default().seen.extend(new);
        }
        outside
    }

    /// Signals what `trace` has just found. Orphans that are found later get the signal then.
    pub fn signal(run: &mut Run, outside: &[Pid], signal: Signal) -> Result<(), Refused> {
        run.trail.get_or_insert_default().signal = Some(signal);
        let results: Vec<_> = outside.iter().map(|pid| descendants::send(*pid, signal)).collect();
        results.into_iter().collect()
    }

    /// Passes the run's latest signal on to those of its orphans that have not had it.
    pub fn catch_up(&mut self, run: &mut Run) {
        let Some(signal) = run.trail.as_ref().and_then(|trail| trail.signal) else { return };
        let mut late = self.left_by(run);
        late.retain(|pid| signal == Signal::SIGKILL || !run.has_seen(*pid));
        for pid in self.family.trees(late) {
            let _ = descendants::send(pid, signal);
            if !run.has_seen(pid) {
                run.trail.get_or_insert_default().seen.push(pid);
            }
        }
    }

    /// For a run whose group is gone: `None` while it must be waited for, and otherwise what it leaves running.
    pub fn verdict(&self, run: &Run, now: Instant) -> Option<Option<Leftover>> {
        if !run.follows_orphans() {
            return Some(None);
        }
        match (&self.left_by(run)[..], run.report()) {
            _ if self.is_reading(now) => None,
            ([], _) => Some(None),
            ([daemon, ..], Some(Report::Daemon)) => Some(Some(Leftover::Daemon(descendants::describe(*daemon)))),
            (left, Some(Report::Survivors { after })) if after <= now => Some(Some(Leftover::Survivors(list(left)))),
            (_, Some(Report::Survivors { .. }) | None) => None,
        }
    }
}

fn list(pids: &[Pid]) -> String {
    let named = pids.iter().take(NAMED).map(|pid| descendants::describe(*pid));
    let rest = (pids.len() > NAMED).then(|| format!("{} more", pids.len() - NAMED));
    named.chain(rest).collect::<Vec<_>>().join("; ")
}
