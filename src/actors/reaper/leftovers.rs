//! Tracks the descendants that have left a run's process group: which they are, and whether they have ended.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::unistd::{Pid, getpgid, getpgrp};

use super::Run;
use crate::rules::job::{Leftover, QUICK_RUN, Survivors};
use crate::system::process::family::Family;
use crate::system::process::mark::{self, Mark};
use crate::system::process::{Exit, Extent, Refused, Signal, descendants};

/// The longest that a restart waits for an orphan's environment to be read.
const READING: Duration = Duration::from_millis(200);
/// After a stop signal, how long leftovers get to end before they are reported. Their parent may have told them to
/// exit.
const STOP_GRACE: Duration = Duration::from_millis(300);
/// Like `STOP_GRACE`, but after a crash. It is shorter because the restart waits for it.
const CRASH_GRACE: Duration = Duration::from_millis(50);
/// How often a run is looked at again while it waits for `READING`, `STOP_GRACE` or `CRASH_GRACE`.
const SHORT_POLL: Duration = Duration::from_millis(10);
/// After a scan for orphans, the next one waits this many times as long as the scan took. With thousands of orphans, a
/// scan for each job that stops would make a shutdown quadratic.
const REST: u32 = 4;
/// An orphan with neither a mark nor `RUN_VARIABLE` is taken for the daemon of a quick run only if its pid is above the
/// leader's by less than this.
const NEARBY_PIDS: i32 = 1024;
/// How many leftovers a warning names.
const NAMED: usize = 3;

/// What is known of one run's descendants outside its group.
#[derive(Default)]
pub(super) struct Trail {
    /// The descendants found when the run was signalled. They count as the run's even if they have lost its mark.
    seen: Vec<Pid>,
    /// The latest signal that was meant for all of the run's descendants.
    signal: Option<Signal>,
    /// Set at the leader's exit if the run's leftovers are to be reported.
    report: Option<Report>,
    /// When `verdict` was first called for the run. It does not wait to read the environments of orphans found later.
    judged_from: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Report {
    /// The run ended as the parent of a daemon does: at once, and by itself.
    Daemon,
    Survivors {
        may_be_ending: bool,
    },
}

/// An orphan with no mark of ours.
struct Unmarked {
    first_seen: Instant,
    /// The leader that each orphan's environment names, once a thread has read those that were found together.
    leaders: Arc<OnceLock<HashMap<Pid, Pid>>>,
}

/// The orphans that we have adopted. Each is our child, so its pid is not reused until we reap it and call `forget`.
#[derive(Default)]
pub(super) struct Orphans {
    marks: HashMap<Pid, Mark>,
    by_mark: HashMap<Mark, Vec<Pid>>,
    unmarked: HashMap<Pid, Unmarked>,
    pub family: Family,
    /// Before this, `refresh` does nothing.
    rests_until: Option<Instant>,
    /// When to call `refresh` and `verdict` again, if that is sooner than the next `GROUP_POLL`.
    due: Option<Instant>,
}

impl Run {
    /// Decides, at the leader's exit, whether and how the run's leftovers will be reported.
    pub(super) fn plan_report(&mut self, exit: &Exit, now: Instant) {
        let is_quick = matches!(exit, Exit::Code(_)) && now < self.since + QUICK_RUN;
        let survivors = Some(Report::Survivors { may_be_ending: true });
        let report = match self.extent {
            Extent::Descendants => None,
            // The sweep at the end of the shutdown will end any leftovers.
            _ if self.is_in_shutdown => None,
            // The signal killed the leader, and it had no descendant outside its group that could notice and exit too.
            _ if self.was_signalled && !matches!(exit, Exit::Code(_)) && self.trail.is_none() => {
                Some(Report::Survivors { may_be_ending: false })
            }
            _ if self.was_signalled => survivors,
            // With `killGroup: false`, the leader's descendants are meant to keep running.
            Extent::Leader => None,
            Extent::Group if is_quick => Some(Report::Daemon),
            Extent::Group => survivors.filter(|_| *exit != Exit::Code(0)),
        };
        if report.is_some() {
            self.trail.get_or_insert_default().report = report;
        }
    }

    /// Whether the run's orphans must be tracked, either to stop them or to report them.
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
        self.unmarked.remove(&pid);
        if let Some(Entry::Occupied(mut pids)) = self.marks.remove(&pid).map(|mark| self.by_mark.entry(mark)) {
            pids.get_mut().retain(|other| *other != pid);
            if pids.get().is_empty() {
                pids.remove();
            }
        }
    }

    fn contains(&self, pid: Pid) -> bool {
        self.marks.contains_key(&pid) || self.unmarked.contains_key(&pid)
    }

    /// When the orphans must be looked at again, if that is sooner than the next `GROUP_POLL`.
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Scans for new orphans, unless `rests_until` has not passed, and returns whether it scanned. The arguments are
    /// those of `Family::orphans`.
    pub fn refresh(&mut self, leader: Pid, is_ours: impl Fn(Pid) -> bool) -> bool {
        let now = Instant::now();
        self.due = self.rests_until.filter(|until| now < *until);
        if self.due.is_some() {
            return false;
        }
        let (mut unread, leaders) = (Vec::new(), Arc::new(OnceLock::new()));
        self.family.open_list();
        let is_known = |pid| self.contains(pid) || is_ours(pid);
        // A child in our own process group is no orphan: we forked it, or the program that embeds us did.
        for pid in self.family.orphans(leader, is_known).into_iter().filter(|pid| getpgid(Some(*pid)) != Ok(getpgrp()))
        {
            if let Some(mark) = Mark::of_process(pid) {
                self.marks.insert(pid, mark);
                self.by_mark.entry(mark).or_default().push(pid);
            } else {
                self.unmarked.insert(pid, Unmarked { first_seen: now, leaders: leaders.clone() });
                unread.push(pid);
            }
        }
        if !unread.is_empty() {
            let read = move || _ = leaders.set(mark::leaders_by_environment(unread.into_iter()).collect());
            let _ = crate::system::thread::start("orphans", Box::new(read));
        }
        self.rests_until = Some(Instant::now() + now.elapsed() * REST);
        true
    }

    /// The run's orphans, in its group or not.
    fn of(&self, run: &Run) -> impl Iterator<Item = Pid> {
        let stems_from_run = |pid: Pid, orphan: &Unmarked| match orphan.leaders.get().and_then(|all| all.get(&pid)) {
            // An orphan older than the run stems from an earlier process, even if that one had the same pid.
            _ if orphan.first_seen < run.since => false,
            _ if run.has_seen(pid) => true,
            Some(leader) => *leader == run.pid,
            None if run.extent == Extent::Descendants => !run.is_group_gone && getpgid(Some(pid)) == Ok(run.pid),
            None => {
                run.report() == Some(Report::Daemon) && (1..NEARBY_PIDS).contains(&(pid.as_raw() - run.pid.as_raw()))
            }
        };
        let marked = run.mark.and_then(|mark| self.by_mark.get(&mark)).into_iter().flatten().copied();
        marked
            .chain(self.unmarked.iter().filter(move |(pid, orphan)| stems_from_run(**pid, orphan)).map(|(pid, _)| *pid))
    }

    fn left_by(&self, run: &Run) -> Vec<Pid> {
        self.of(run).filter(|pid| run.is_outside(*pid)).collect()
    }

    /// The unmarked orphans of unknown origin that appeared between the run's start and `seen_by`. There are none in a
    /// shutdown, where the sweep will end them.
    fn suspects(&self, run: &Run, seen_by: Instant) -> Vec<Pid> {
        if run.is_in_shutdown {
            return Vec::new();
        }
        // An orphan that was in the middle of an exec showed no environment, but its process group may show that it
        // belongs to another run.
        let is_in_group_of_run =
            |pid| getpgid(Some(pid)).is_ok_and(|group| descendants::is_child(group) && !self.contains(group));
        let is_suspect = |(pid, orphan): &(&Pid, &Unmarked)| {
            ((run.since..=seen_by).contains(&orphan.first_seen) && **pid > run.pid)
                && orphan.leaders.get().is_none_or(|all| !all.contains_key(pid))
                && run.is_outside(**pid)
                && !is_in_group_of_run(**pid)
        };
        self.unmarked.iter().filter(is_suspect).map(|(pid, _)| *pid).collect()
    }

    /// Whether the environment of any orphan found by `seen_by` is still being read.
    fn is_reading(&self, seen_by: Instant, now: Instant) -> bool {
        let is_unread = |orphan: &&Unmarked| orphan.leaders.get().is_none() && now < orphan.first_seen + READING;
        self.unmarked.values().filter(is_unread).any(|orphan| orphan.first_seen <= seen_by)
    }

    /// Whether the run, whose leader has ended, may have left anything.
    pub fn may_remain_of(&self, run: &Run) -> bool {
        let now = Instant::now();
        self.is_reading(now, now) || !self.left_by(run).is_empty() || !self.suspects(run, now).is_empty()
    }

    /// Finds the run's descendants outside its group, and adds them to `Trail::seen`. Call this before a signal ends
    /// their parents.
    pub fn trace(&mut self, run: &mut Run) -> Vec<Pid> {
        let roots = run.exit.is_none().then_some(run.pid).into_iter().chain(self.of(run)).collect();
        let mut outside = self.family.trees(roots);
        outside.retain(|pid| run.is_outside(*pid));
        if !outside.is_empty() {
            let new: Vec<Pid> = outside.iter().copied().filter(|pid| !run.has_seen(*pid)).collect();
            run.trail.get_or_insert_default().seen.extend(new);
        }
        outside
    }

    /// Signals the processes that `trace` has just found. `catch_up` signals the orphans that are found later.
    pub fn signal(run: &mut Run, outside: &[Pid], signal: Signal) -> Result<(), Refused> {
        run.trail.get_or_insert_default().signal = Some(signal);
        let results: Vec<_> = outside.iter().map(|pid| descendants::send_and_wake(*pid, signal)).collect();
        results.into_iter().collect()
    }

    /// Passes the run's latest signal on to those of its orphans that have not had it.
    pub fn catch_up(&mut self, run: &mut Run) {
        let Some(signal) = run.trail.as_ref().and_then(|trail| trail.signal) else { return };
        let mut late = self.left_by(run);
        late.retain(|pid| signal == Signal::SIGKILL || !run.has_seen(*pid));
        for pid in self.family.trees(late) {
            let _ = descendants::send_and_wake(pid, signal);
            if !run.has_seen(pid) {
                run.trail.get_or_insert_default().seen.push(pid);
            }
        }
    }

    /// Judges a run whose group is gone; call it just after `refresh`. Returns `None` while the run must still be
    /// waited for, `Some(None)` if it has left nothing running, and otherwise its leftovers.
    pub fn verdict(&mut self, run: &mut Run) -> Option<Option<Leftover>> {
        let now = Instant::now();
        let judged_from = *run.trail.get_or_insert_default().judged_from.get_or_insert(now);
        let is_grace_over = judged_from + if run.was_signalled { STOP_GRACE } else { CRASH_GRACE } <= now;
        match (&self.left_by(run)[..], run.report()) {
            _ if self.is_reading(judged_from, now) => {}
            ([], _) => {
                let suspects = self.suspects(run, judged_from);
                if suspects.is_empty() {
                    return Some(None);
                } else if is_grace_over {
                    return Some(Some(survivors(&suspects, false)));
                }
            }
            ([daemon, ..], Some(Report::Daemon)) => {
                return Some(Some(Leftover::Daemon(descendants::describe(*daemon))));
            }
            (left, Some(Report::Survivors { may_be_ending })) if is_grace_over || !may_be_ending => {
                return Some(Some(survivors(left, true)));
            }
            (_, Some(Report::Survivors { .. })) => {}
            // The orphans are our children, so SIGCHLD announces their exits and no short poll is needed.
            (_, None) => return None,
        }
        self.due = Some(now + SHORT_POLL);
        None
    }
}

fn survivors(pids: &[Pid], are_certain: bool) -> Leftover {
    let named = pids.iter().take(NAMED).map(|pid| descendants::describe(*pid));
    let rest = (pids.len() > NAMED).then(|| format!("{} more", pids.len() - NAMED));
    Leftover::Survivors(Survivors { names: named.chain(rest).collect::<Vec<_>>().join("; "), are_certain })
}
