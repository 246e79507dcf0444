//! The owner of all processes: the only actor that starts them, signals them and calls `wait`.
//!
//! Other actors refer to a process by its `RunId` and never signal a pid, so no child is signalled after it has been
//! reaped. A child's descendant is signalled only just after it has been found.

mod leftovers;
mod pool;
mod requests;
mod spawning;
mod starts;
mod sweep;

use std::collections::{HashMap, HashSet, VecDeque};
use std::pin::Pin;

use std::task::{self, Poll};
use std::time::{Duration, Instant};

use actix::{Actor, ActorFuture, ActorFutureExt, ActorStreamExt, AsyncContext, Context, Message, fut};
use nix::errno::Errno;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

pub(crate) use pool::Spawners;
pub(super) use requests::{ReaperRequest, RunOfGroup};
pub(super) use spawning::{OutputTarget, SharedEnvironment, SpawnRequest};

use super::alarm::{Alarm, Timed};
use super::tree::Kept;
use crate::logs::Logger;
use crate::rules::job::News;
use crate::system::process::mark::Mark;
use crate::system::process::{self, Exit, Extent, Reaped, descendants, family, terminal};
use crate::vocabulary::event::Name;
use crate::vocabulary::tokens::{Busy, Post, serial};
use leftovers::{Orphans, Trail};
use pool::SpawnPool;
use starts::{Start, Starts};
use sweep::Sweep;

/// How long reaping goes on before the other actors get a turn.
const TURN: Duration = Duration::from_millis(2);
/// The files that explain an exit are opened this long after the reaper begins, so that the first job starts before.
const OPEN_FILES_AFTER: Duration = Duration::from_millis(2);
/// How often a run whose leader has ended is polled. Its last process need not be our child, so no SIGCHLD may come.
const GROUP_POLL: Duration = Duration::from_millis(100);
/// How often a group that has outlived its leader is checked for having only zombies left.
const ZOMBIE_POLL: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RunId(u64);

impl RunId {
    pub fn new() -> Self {
        Self(serial())
    }
}

#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(super) struct RunNews(pub RunId, pub News);

pub(super) enum Owner {
    Job(Post<RunNews>),
    /// A check's command. The probe is told only of the exit, at which the rest of the process group is killed.
    Probe(oneshot::Sender<Exit>),
}

struct Run {
    pid: Pid,
    owner: Option<Owner>,
    /// The job's name if the run is a job's main process, and `None` for a check's command.
    job: Option<Name>,
    foreground: bool,
    extent: Extent,
    mark: Option<Mark>,
    since: Instant,
    suspended: bool,
    was_signalled: bool,
    was_killed: bool,
    /// Whether the run has been signalled as part of a shutdown.
    is_in_shutdown: bool,
    /// Set after the leader's exit, once the group is empty or, with `Extent::Leader`, at once. The group's id may then
    /// be reused by another process.
    is_group_gone: bool,
    trail: Option<Box<Trail>>,
    /// Set once the leader has been reaped.
    exit: Option<Exit>,
}

pub(crate) struct Processes {
    starts: Starts,
    /// Boxed, since up to half of the table's places are empty.
    runs: HashMap<RunId, Box<Run>>,
    leaders: HashMap<Pid, RunId>,
    leaderless: HashSet<RunId>,
    orphans: Orphans,
    /// When the leaderless runs were last looked at.
    polled_at: Instant,
    /// When `pass_over_zombies` next checks the groups of the leaderless runs for a living member.
    zombies_due: Option<Instant>,
    /// The runs that have had a stop signal, in that order, each with when to look for suspended members.
    to_wake: VecDeque<(Instant, RunId)>,
    running_jobs: HashMap<Name, Vec<Pid>>,
    inherited: HashSet<Pid>,
    sweep: Option<Sweep>,
    /// Dropped once no start is under way.
    until_starts_end: Option<Busy>,
}

pub(crate) struct Reaper {
    state: Kept<Processes>,
    alarm: Alarm,
    /// Whether more work is scheduled for after the other actors' turn.
    pausing: bool,
    more_to_reap: bool,
}

impl Processes {
    pub fn new(spawners: Spawners, logger: Logger) -> Self {
        Self {
            starts: Starts::new(SpawnPool::new(spawners, logger)),
            runs: HashMap::new(),
            leaders: HashMap::new(),
            leaderless: HashSet::new(),
            orphans: Orphans::default(),
            polled_at: Instant::now(),
            zombies_due: None,
            to_wake: VecDeque::new(),
            running_jobs: HashMap::new(),
            inherited: family::children().into_iter().collect(),
            sweep: None,
            until_starts_end: None,
        }
    }

    fn record(&mut self, start: Start, result: Result<Pid, Exit>) {
        let has_ended = result.as_ref().is_ok_and(|pid| start.has_reaped(*pid));
        let Start { id, owner, job, foreground, extent, mark, since, reaped, signals, .. } = start;
        match (result, owner) {
            (Ok(pid), Some(owner)) => {
                if let Owner::Job(job) = &owner {
                    job(RunNews(id, News::Spawned { pid: pid.as_raw() }));
                }
                if let Some(job) = &job {
                    self.running_jobs.entry(job.clone()).or_insert_with(|| Vec::with_capacity(1)).push(pid);
                }
                self.leaders.insert(pid, id);
                self.runs.insert(
                    id,
                    Box::new(Run {
                        pid,
                        owner: Some(owner),
                        job,
                        foreground,
                        extent,
                        mark,
                        since,
                        suspended: false,
                        was_signalled: false,
                        was_killed: false,
                        is_in_shutdown: false,
                        is_group_gone: false,
                        trail: None,
                        exit: None,
                    }),
                );
                for news in reaped.into_iter().filter(|news| news.pid() == pid) {
                    self.hear(news);
                }
                for signal in signals {
                    self.serve(signal);
                }
            }
            (Ok(pid), None) if !has_ended => _ = killpg(pid, Signal::SIGKILL),
            (Err(exit), Some(owner)) => owner.never_ran(id, exit),
            (_, None) => {}
        }
    }

    /// Returns whether there may be more to reap.
    fn reap_until(&mut self, deadline: Instant) -> bool {
        let mut more = true;
        while more && Instant::now() < deadline {
            // To find any child with news, the kernel goes through them all. So in a stop of thousands, the one that was
            // signalled first is asked for by its pid.
            match self.first_signalled().and_then(|pid| process::reap(Some(pid))).or_else(|| process::reap(None)) {
                Some(news) => self.hear(news),
                None => more = false,
            }
        }
        self.check_groups();
        if let Some(sweep) = self.sweep.as_mut().filter(|_| !more && !self.starts.are_under_way()) {
            sweep.advance(&self.inherited, self.leaders.keys().copied());
        }
        more
    }

    fn drop_ended_from_wake_queue(&mut self) {
        while self.to_wake.pop_front_if(|(_, id)| !self.runs.contains_key(id)).is_some() {}
    }

    /// The leader of the first run in `to_wake`, unless it has been reaped.
    fn first_signalled(&mut self) -> Option<Pid> {
        self.drop_ended_from_wake_queue();
        self.runs.get(&self.to_wake.front()?.1).filter(|run| run.exit.is_none()).map(|run| run.pid)
    }

    fn hear(&mut self, news: Reaped) {
        if let Reaped::Exited(pid, _) = &news {
            self.inherited.remove(pid);
            self.orphans.forget(*pid);
        }
        match news {
            _ if !self.leaders.contains_key(&news.pid()) => self.starts.note(news),
            Reaped::Exited(pid, exit) => self.exited(pid, exit),
            Reaped::Suspended(pid, signal) => self.suspended(pid, signal),
            Reaped::Resumed(pid) => self.resumed(pid),
        }
    }

    fn exited(&mut self, pid: Pid, exit: Exit) {
        let Some((id, mut run)) = self.leaders.remove(&pid).and_then(|id| self.runs.remove_entry(&id)) else { return };
        let exit = if run.was_killed { exit } else { process::oom::explain(exit) };
        if run.foreground {
            terminal::reclaim_from(pid);
        }
        if let Some(job) = run.job.clone()
            && let Some(pids) = self.running_jobs.get_mut(&job)
        {
            pids.retain(|other| *other != pid);
            if pids.is_empty() {
                self.running_jobs.remove(&job);
            }
        }
        match run.owner.take() {
            Some(Owner::Job(job)) => {
                run.plan_report(&exit, Instant::now());
                run.is_group_gone = run.extent == Extent::Leader || !has_members(pid);
                let group_remains = !run.is_group_gone
                    || (run.follows_orphans() && (!self.refresh_orphans(pid) || self.orphans.may_remain_of(&run)));
                job(RunNews(id, News::Exited { exit: exit.clone(), group_remains }));
                if group_remains {
                    self.leaderless.insert(id);
                    (run.owner, run.exit) = (Some(Owner::Job(job)), Some(exit));
                    self.runs.insert(id, run);
                }
            }
            Some(Owner::Probe(probe)) => {
                let _ = killpg(pid, Signal::SIGKILL);
                let _ = probe.send(exit);
            }
            None => {}
        }
    }

    fn run_of(&mut self, leader: Pid) -> Option<(RunId, &mut Run)> {
        let id = *self.leaders.get(&leader)?;
        Some((id, self.runs.get_mut(&id)?))
    }

    fn suspended(&mut self, pid: Pid, signal: i32) {
        let Some((id, run)) = self.run_of(pid) else { return };
        let is_job_control = run.foreground && [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU].contains(&signal);
        if !(is_job_control && terminal::suspend_with(pid)) {
            run.suspended = true;
            run.tell(id, News::Suspended(process::Signal::unchecked(signal)));
        }
    }

    fn resumed(&mut self, pid: Pid) {
        if let Some((id, run)) = self.run_of(pid) {
            run.suspended = false;
            run.tell(id, News::Resumed);
        }
    }

    fn check_groups(&mut self) {
        self.polled_at = Instant::now();
        self.wake_suspended_members(self.polled_at);
        self.pass_over_zombies();
        let following = self.leaderless.iter().filter_map(|id| self.runs.get(id)).find(|run| run.follows_orphans());
        let is_refreshed = following.map(|run| run.pid).is_some_and(|leader| self.refresh_orphans(leader));
        let Self { leaderless, runs, orphans, .. } = self;
        leaderless.retain(|id| {
            let Some(run) = runs.get_mut(id) else { return false };
            if run.follows_orphans() && !is_refreshed {
                return true;
            }
            orphans.catch_up(run);
            run.is_group_gone = run.is_group_gone || !has_members(run.pid);
            if !run.is_group_gone {
                return true;
            }
            let Some(leftover) = (if run.follows_orphans() { orphans.verdict(run) } else { Some(None) }) else {
                return true;
            };
            run.tell(*id, News::Cleared { leftover });
            runs.remove(id);
            false
        });
    }

    /// Treats groups that contain only zombies as gone. This scans every process, so it runs at most once per
    /// `ZOMBIE_POLL`.
    fn pass_over_zombies(&mut self) {
        let waited_for = self.leaderless.iter().filter_map(|id| self.runs.get(id)).filter(|run| !run.is_group_gone);
        if waited_for.clone().next().is_none() {
            self.zombies_due = None;
        } else if *self.zombies_due.get_or_insert(self.polled_at + ZOMBIE_POLL) <= self.polled_at {
            self.zombies_due = None;
            let gone = descendants::with_only_zombies(&waited_for.map(|run| run.pid).collect());
            for id in &self.leaderless {
                if let Some(run) = self.runs.get_mut(id) {
                    run.is_group_gone |= gone.contains(&run.pid);
                }
            }
        }
    }

    /// Scans for new orphans. Returns false if the scan was skipped because the last one was too recent.
    fn refresh_orphans(&mut self, leader: Pid) -> bool {
        let Self { orphans, leaders, starts, inherited, .. } = self;
        orphans.refresh(leader, |pid| {
            leaders.contains_key(&pid) || inherited.contains(&pid) || starts.run_of(pid).is_some()
        })
    }

    /// Sends SIGCONT to each signalled group that has a suspended member, which would not otherwise see its stop
    /// signal. `wait` reports only a leader's suspension, so the members are looked up in /proc.
    fn wake_suspended_members(&mut self, now: Instant) {
        self.drop_ended_from_wake_queue();
        if self.to_wake.front().is_some_and(|(at, _)| *at <= now) {
            // Include the runs that are due soon, since each scan goes through all of /proc.
            let due = self.to_wake.partition_point(|(at, _)| *at <= now + requests::WAKE_AFTER / 2);
            let runs = self.to_wake.drain(..due).filter_map(|(_, id)| self.runs.get(&id));
            let groups = runs.filter(|run| !run.is_group_gone).map(|run| run.pid).collect();
            for group in descendants::with_suspended_member(groups) {
                let _ = killpg(group, Signal::SIGCONT);
            }
        }
    }
}

impl Run {
    fn tell(&self, id: RunId, news: News) {
        match (&self.owner, news) {
            (Some(Owner::Job(job)), news) => job(RunNews(id, news)),
            (_, News::SignalRefused(refused)) => {
                tracing::error!("a check's command, pid {}, runs on: {refused}", self.pid)
            }
            _ => {}
        }
    }
}

/// Safe to ask after the leader's exit, because the kernel does not reuse a group's id while the group has a member.
fn has_members(group: Pid) -> bool {
    killpg(group, None) != Err(Errno::ESRCH)
}

impl Owner {
    fn never_ran(self, id: RunId, exit: Exit) {
        match self {
            Self::Job(job) => job(RunNews(id, News::Exited { exit, group_remains: false })),
            Self::Probe(probe) => _ = probe.send(exit),
        }
    }
}

impl Reaper {
    pub fn new(state: Kept<Processes>) -> Self {
        Self { state, alarm: Alarm::default(), pausing: false, more_to_reap: true }
    }

    /// Reaps for at most `TURN`, and begins the queued starts that there is room for. The limit lets signals and
    /// requests through while thousands of processes end at once.
    fn work(&mut self, ctx: &mut Context<Self>) {
        let state = &mut *self.state;
        if self.more_to_reap && !self.pausing {
            self.more_to_reap = state.reap_until(Instant::now() + TURN);
            self.pausing = self.more_to_reap;
            if self.pausing {
                ctx.spawn(fut::wrap_future(tokio::task::yield_now()).map(|(), reaper: &mut Self, ctx| {
                    reaper.pausing = false;
                    reaper.work(ctx);
                }));
            }
        }
        if state.sweep.as_ref().is_some_and(Sweep::is_killing) {
            state.starts.call_off_queue();
        }
        let now = Instant::now();
        state.starts.advance(&state.running_jobs, state.leaders.len(), now);
        // A sweep waits for the starts under way, and must then signal the processes that they have made.
        if state.until_starts_end.take_if(|_| !state.starts.are_under_way()).is_some() {
            return self.ring(ctx);
        }
        let follows_orphans = |id: &RunId| state.runs.get(id).is_some_and(|run| run.follows_orphans());
        let soon =
            state.orphans.due().filter(|due| *due > state.polled_at && state.leaderless.iter().any(follows_orphans));
        let poll = soon.or((!state.leaderless.is_empty()).then(|| state.polled_at + GROUP_POLL));
        let deadlines = [state.to_wake.front().map(|(at, _)| *at), poll, state.starts.deadline(now)];
        self.set_alarm(deadlines.into_iter().flatten().min(), ctx);
    }
}

/// A future that passes each finished start to `Processes::record`, for as long as the actor lives.
struct Recording;

impl ActorFuture<Reaper> for Recording {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        reaper: &mut Reaper,
        ctx: &mut Context<Reaper>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        while let Poll::Ready((start, result)) = reaper.state.starts.poll_done(task) {
            reaper.state.record(start, result);
            reaper.more_to_reap |= reaper.state.sweep.is_some();
            reaper.work(ctx);
        }
        Poll::Pending
    }
}

impl Timed for Reaper {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        self.more_to_reap = true;
        self.state.starts.queue_gathered(Instant::now());
        self.work(ctx);
    }
}

impl Actor for Reaper {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        // Without SIGCHLD no exit would be noticed. The panic makes `Tree` rebuild this actor, or shut down.
        let mut exits = signal(SignalKind::child()).unwrap_or_else(|error| panic!("cannot catch SIGCHLD: {error}"));
        let exits = futures_util::stream::poll_fn(move |cx| exits.poll_recv(cx));
        ctx.spawn(fut::wrap_stream(exits).map(|(), reaper: &mut Self, ctx| reaper.ring(ctx)).finish());
        ctx.spawn(Recording);
        ctx.run_later(OPEN_FILES_AFTER, |reaper, _| {
            process::oom::begin_counting();
            reaper.state.orphans.family.open_list();
        });
        self.work(ctx);
    }
}
