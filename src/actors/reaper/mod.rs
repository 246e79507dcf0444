//! The owner of all processes: the only one that starts them, signals them and calls `wait`.
//!
//! Others know a process by its run's number. Since no pid leaves here to be signalled, none is
//! signalled after it has been reaped.

mod burst;
mod order;
mod sweep;

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, ActorStreamExt, AsyncContext, Context, Handler, Message, Recipient, fut};
use nix::errno::Errno;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

pub(super) use order::{Order, Setting, Sink};

use super::alarm::{Alarm, Timed};
use super::job::News;
use super::tokens::{Busy, serial};
use super::tree::Kept;
use crate::event::Name;
use crate::logs::Logger;
use crate::process::{self, Exit, Reaped, Spawner, descendants, terminal};
use sweep::Sweep;

/// How long starting and reaping go on before the other actors get a turn.
const TURN: Duration = Duration::from_millis(2);
/// How often a leaderless group is looked at. Its last member need not be our child.
const GROUP_POLL: Duration = Duration::from_millis(100);

/// A group that is still there this long after its stop signal gets SIGCONT. Only a leader's
/// suspension is reported to us, and a job that stops promptly should see no stray signal.
const WAKE_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RunId(u64);

impl RunId {
    pub fn new() -> Self {
        Self(serial())
    }
}

#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(super) struct RunNews(pub RunId, pub News);

pub(super) enum Owner {
    Job(Recipient<RunNews>),
    /// It hears only of the exit, at which the rest of the group is killed.
    Probe(oneshot::Sender<Exit>),
}

struct Run {
    pid: Pid,
    owner: Option<Owner>,
    /// The job whose main process it is.
    job: Option<Name>,
    foreground: bool,
    suspended: bool,
    /// Set once the leader has been reaped.
    exit: Option<Exit>,
}

/// What came of an order.
struct Started {
    id: RunId,
    owner: Owner,
    job: Option<Name>,
    foreground: bool,
    result: Result<Pid, Exit>,
}

impl Started {
    fn new(id: RunId, order: Order, owner: Owner, fulfil: impl FnOnce(Order) -> Result<Pid, Exit>) -> Self {
        let job = order.job.as_ref().filter(|_| !order.is_check).map(|job| job.name.clone());
        Self { id, owner, job, foreground: order.foreground, result: fulfil(order) }
    }
}

pub(crate) struct Processes {
    /// The second serves only in a burst.
    spawners: [Spawner; 2],
    logger: Logger,
    setting: Setting,
    queue: VecDeque<RunId>,
    queued: HashMap<RunId, (Order, Owner)>,
    runs: HashMap<RunId, Run>,
    leaders: HashMap<Pid, RunId>,
    leaderless: HashSet<RunId>,
    /// When those groups were last looked at.
    polled_at: Instant,
    to_wake: VecDeque<(Instant, RunId)>,
    running_jobs: HashMap<Name, Vec<Pid>>,
    inherited: HashSet<Pid>,
    sweep: Option<Sweep>,
}

pub(crate) struct Reaper {
    state: Kept<Processes>,
    alarm: Alarm,
    /// Whether more work is scheduled for after the other actors' turn.
    pausing: bool,
    more_to_reap: bool,
}

impl Processes {
    pub fn new(spawners: [Spawner; 2], logger: Logger) -> Self {
        Self {
            spawners,
            logger,
            setting: Setting::default(),
            queue: VecDeque::new(),
            queued: HashMap::new(),
            runs: HashMap::new(),
            leaders: HashMap::new(),
            leaderless: HashSet::new(),
            polled_at: Instant::now(),
            to_wake: VecDeque::new(),
            running_jobs: HashMap::new(),
            inherited: descendants::children().into_iter().collect(),
            sweep: None,
        }
    }

    fn start_next(&mut self) -> Option<()> {
        let id = self.queue.pop_front()?;
        let Some((order, owner)) = self.queued.remove(&id) else { return Some(()) };
        let started = Started::new(id, order, owner, |order| match &self.sweep {
            Some(sweep) if sweep.is_killing() => Err(Exit::Cancelled),
            Some(_) | None => order.fulfil(&self.setting, &self.running_jobs, &mut self.spawners[0], &self.logger),
        });
        self.record(started);
        Some(())
    }

    fn record(&mut self, Started { id, owner, job, foreground, result }: Started) {
        match result {
            Ok(pid) => {
                if let Owner::Job(job) = &owner {
                    job.do_send(RunNews(id, News::Spawned { pid: pid.as_raw() }));
                }
                job.iter().for_each(|job| {
                    self.running_jobs.entry(job.clone()).or_insert_with(|| Vec::with_capacity(1)).push(pid)
                });
                self.leaders.insert(pid, id);
                self.runs.insert(id, Run { pid, owner: Some(owner), job, foreground, suspended: false, exit: None });
            }
            Err(exit) => owner.never_ran(id, exit),
        }
    }

    /// Returns whether there may be more to reap.
    fn reap_until(&mut self, deadline: Instant) -> bool {
        let mut more = true;
        while more && Instant::now() < deadline {
            match process::reap() {
                Some(Reaped::Exited(pid, exit)) => self.exited(pid, exit),
                Some(Reaped::Suspended(pid, signal)) => self.suspended(pid, signal),
                None => more = false,
            }
        }
        self.check_groups();
        if let Some(sweep) = self.sweep.as_mut().filter(|_| !more) {
            sweep.advance(&self.inherited);
        }
        more
    }

    fn exited(&mut self, pid: Pid, exit: Exit) {
        self.inherited.remove(&pid);
        let Some((id, mut run)) = self.leaders.remove(&pid).and_then(|id| self.runs.remove_entry(&id)) else { return };
        if run.foreground {
            terminal::reclaim_from(pid);
        }
        if let Some(job) = run.job.take()
            && let Some(pids) = self.running_jobs.get_mut(&job)
        {
            pids.retain(|other| *other != pid);
            if pids.is_empty() {
                self.running_jobs.remove(&job);
            }
        }
        match run.owner.take() {
            Some(Owner::Job(job)) => {
                let group_remains = has_members(pid);
                job.do_send(RunNews(id, News::Exited { exit: exit.clone(), group_remains }));
                if group_remains {
                    self.leaderless.insert(id);
                    self.runs.insert(id, Run { owner: Some(Owner::Job(job)), exit: Some(exit), ..run });
                }
            }
            Some(Owner::Probe(probe)) => {
                let _ = killpg(pid, Signal::SIGKILL);
                let _ = probe.send(exit);
            }
            None => {}
        }
    }

    fn suspended(&mut self, pid: Pid, signal: i32) {
        match self.leaders.get(&pid).and_then(|id| self.runs.get_mut(id)) {
            Some(run)
                if run.foreground
                    && [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU].contains(&signal)
                    && terminal::suspend_with(pid) => {}
            Some(run) => run.suspended = true,
            None => {}
        }
    }

    fn check_groups(&mut self) {
        while let Some((_, id)) =
            self.to_wake.pop_front_if(|(at, id)| *at <= Instant::now() || !self.runs.contains_key(id))
        {
            self.runs.get(&id).inspect(|run| _ = killpg(run.pid, Signal::SIGCONT));
        }
        self.polled_at = Instant::now();
        self.leaderless.retain(|id| {
            let remains = self.runs.get(id).is_some_and(|run| has_members(run.pid));
            if !remains && let Some(Run { owner: Some(Owner::Job(job)), .. }) = self.runs.remove(id) {
                job.do_send(RunNews(*id, News::Cleared));
            }
            remains
        });
    }
}

/// A group's number is not given to a new process while the group has a member.
fn has_members(group: Pid) -> bool {
    killpg(group, None) != Err(Errno::ESRCH)
}

impl Owner {
    fn never_ran(self, id: RunId, exit: Exit) {
        match self {
            Self::Job(job) => job.do_send(RunNews(id, News::Exited { exit, group_remains: false })),
            Self::Probe(probe) => _ = probe.send(exit),
        }
    }
}

impl Reaper {
    pub fn new(state: Kept<Processes>) -> Self {
        Self { state, alarm: Alarm::default(), pausing: false, more_to_reap: true }
    }

    fn rearm(&mut self, ctx: &mut Context<Self>) {
        let poll = (!self.state.leaderless.is_empty()).then(|| self.state.polled_at + GROUP_POLL);
        self.set_alarm(self.state.to_wake.front().map(|(at, _)| *at).into_iter().chain(poll).min(), ctx);
    }

    /// Reaps and starts for one turn. Starting thousands of jobs takes seconds, in which signals,
    /// exits and requests must still be heard.
    fn work(&mut self, ctx: &mut Context<Self>) {
        if self.pausing {
            return;
        }
        let began = Instant::now();
        if self.more_to_reap {
            self.more_to_reap = self.state.reap_until(began + TURN);
            self.rearm(ctx);
        }
        let mut started = false;
        if self.state.is_in_burst() {
            self.state.start_burst().into_iter().for_each(|run| self.state.record(run));
            started = true;
        }
        while self.state.start_next().is_some() {
            started = true;
            if began.elapsed() >= TURN {
                break;
            }
        }
        if self.state.queue.is_empty() && self.state.queued.capacity() > 256 {
            (self.state.queue, self.state.queued) = Default::default();
            process::own::release_free_memory();
        }
        if started || self.more_to_reap {
            self.pausing = true;
            ctx.spawn(fut::wrap_future(tokio::task::yield_now()).map(|(), reaper: &mut Self, ctx| {
                reaper.pausing = false;
                reaper.work(ctx);
            }));
        }
    }
}

impl Timed for Reaper {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        self.more_to_reap = true;
        self.work(ctx);
    }
}

impl Actor for Reaper {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        // Without SIGCHLD no exit would be noticed, so the tree must try again or shut down.
        let mut exits = signal(SignalKind::child()).unwrap_or_else(|error| panic!("cannot catch SIGCHLD: {error}"));
        let exits = futures_util::stream::poll_fn(move |cx| exits.poll_recv(cx));
        ctx.spawn(fut::wrap_stream(exits).map(|(), reaper: &mut Self, ctx| reaper.ring(ctx)).finish());
        self.work(ctx);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum Request {
    Spawn(RunId, Box<Order>, Owner),
    /// Drops the run if it has not been started yet.
    CallOff(RunId),
    SignalGroup(RunId, Signal),
    SignalLeader(RunId, i32),
    /// From a rebuilt job: repeats what it may have missed of this run.
    Adopt(RunId, Recipient<RunNews>),
    Configure(Box<Setting>),
    /// Signals every descendant, and keeps the token until none is left.
    Sweep(Signal, Busy),
}

impl Handler<Request> for Reaper {
    type Result = ();

    fn handle(&mut self, request: Request, ctx: &mut Context<Self>) {
        let state = &mut *self.state;
        match request {
            Request::Spawn(id, order, owner) => {
                state.queue.push_back(id);
                state.queued.insert(id, (*order, owner));
                self.work(ctx);
            }
            Request::CallOff(id) => {
                state.queued.remove(&id).into_iter().for_each(|(_, owner)| owner.never_ran(id, Exit::Cancelled))
            }
            Request::SignalGroup(id, signal) => {
                let Some(run) = state.runs.get_mut(&id) else { return };
                let _ = killpg(run.pid, signal);
                // A stopped process would not see the signal.
                if std::mem::take(&mut run.suspended) || run.exit.is_some() {
                    let _ = killpg(run.pid, Signal::SIGCONT);
                } else if signal != Signal::SIGKILL {
                    state.to_wake.push_back((Instant::now() + WAKE_AFTER, id));
                    self.rearm(ctx);
                }
            }
            Request::SignalLeader(id, signal) => {
                state
                    .runs
                    .get(&id)
                    .filter(|run| run.exit.is_none())
                    .inspect(|run| _ = descendants::send(run.pid, signal));
            }
            Request::Adopt(id, job) => match state.runs.get(&id) {
                Some(Run { exit: Some(exit), .. }) => {
                    job.do_send(RunNews(id, News::Exited { exit: exit.clone(), group_remains: true }))
                }
                Some(run) => job.do_send(RunNews(id, News::Spawned { pid: run.pid.as_raw() })),
                None if state.queued.contains_key(&id) => {}
                None => {
                    job.do_send(RunNews(id, News::Exited { exit: Exit::Cancelled, group_remains: false }));
                    job.do_send(RunNews(id, News::Cleared));
                }
            },
            Request::Configure(setting) => state.setting = *setting,
            Request::Sweep(signal, busy) => {
                let killing = state.sweep.as_ref().is_some_and(Sweep::is_killing);
                state.sweep = Some(Sweep::new(if killing { Signal::SIGKILL } else { signal }, busy));
                self.ring(ctx);
            }
        }
    }
}
