//! The starts that wait and those under way. One that hangs holds up only others of the same program.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsString;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use super::crew::{Assignment, Crew};
use super::{Order, Owner, Request, RunId, Setting};
use crate::event::Name;
use crate::limits;
use crate::process::{self, Exit, Newborn, Reaped};

/// Starts at once in a long queue. Each leaves its core idle for part of its time.
pub(crate) const LANES: usize = 3;
/// A shorter queue is not worth more threads, which count toward the limit on processes. It keeps
/// its order, so each job is told the pids of those before it.
const LONG_QUEUE: usize = 32;
/// A start that takes longer gives up its lane.
const SLOW: Duration = Duration::from_millis(100);
/// A start that takes longer is reported, and is killed if it is called off.
const STUCK: Duration = Duration::from_secs(1);

pub(super) struct Starts {
    crew: Crew,
    pub setting: Arc<Setting>,
    queue: VecDeque<RunId>,
    queued: HashMap<RunId, (Order, Owner)>,
    under_way: Vec<Start>,
    lanes: usize,
}

pub(super) struct Start {
    pub id: RunId,
    /// `None` once it has been given up.
    pub owner: Option<Owner>,
    /// The job whose main process it is.
    pub job: Option<Name>,
    pub foreground: bool,
    /// What has come for its process before that was known to run.
    pub reaped: Vec<Reaped>,
    pub signals: Vec<Request>,
    program: Program,
    newborn: Arc<Newborn>,
    pub since: Instant,
    is_stuck: bool,
    called_off: bool,
    /// Orders for the same program, which would only hang beside it.
    behind: Vec<RunId>,
}

/// All that decides which files a start needs.
#[derive(PartialEq)]
struct Program {
    word: OsString,
    /// The settings have the working folder and the env files.
    job: Option<(Name, Arc<process::Settings>)>,
}

impl Program {
    fn of(order: &Order) -> Self {
        let job = order.job.as_ref().map(|job| (job.name.clone(), job.settings.clone()));
        Self { word: order.argv.first().cloned().unwrap_or_default(), job }
    }
}

impl Starts {
    pub fn new(crew: Crew) -> Self {
        Self {
            crew,
            setting: Arc::default(),
            queue: VecDeque::new(),
            queued: HashMap::new(),
            under_way: Vec::new(),
            lanes: 1,
        }
    }

    pub fn push(&mut self, id: RunId, order: Order, owner: Owner) {
        self.queue.push_back(id);
        self.queued.insert(id, (order, owner));
        match self.queued.len() {
            1 => self.lanes = 1,
            LONG_QUEUE.. => self.lanes = LANES,
            _ => {}
        }
    }

    pub fn has(&self, id: RunId) -> bool {
        self.queued.contains_key(&id) || self.under_way.iter().any(|start| start.id == id && start.owner.is_some())
    }

    pub fn run_of(&self, pid: Pid) -> Option<RunId> {
        self.under_way.iter().find(|start| start.newborn.pid() == Some(pid)).map(|start| start.id)
    }

    /// Whether a process may be about to appear.
    pub fn are_in_flux(&self) -> bool {
        self.under_way.iter().any(|start| !start.is_stuck)
    }

    pub fn call_off(&mut self, id: RunId) {
        if let Some((_, owner)) = self.queued.remove(&id) {
            owner.never_ran(id, Exit::Cancelled);
        }
        self.under_way.iter_mut().filter(|start| start.id == id).for_each(|start| start.called_off = true);
    }

    pub fn call_off_queue(&mut self) {
        self.queued.drain().for_each(|(id, (_, owner))| owner.never_ran(id, Exit::Cancelled));
    }

    /// Keeps a signal for a run whose start is under way.
    pub fn defer(&mut self, id: RunId, signal: Request) {
        if let Some(start) = self.under_way.iter_mut().find(|start| start.id == id) {
            start.signals.push(signal);
        }
    }

    /// Keeps the news, if it may be of a process whose start has not been reported yet. Under QEMU a
    /// child can end before its pid is known.
    pub fn note(&mut self, news: Reaped) {
        let may_be_own = |start: &&mut Start| start.newborn.pid().map_or(!start.is_stuck, |pid| pid == news.pid());
        self.under_way.iter_mut().filter(may_be_own).for_each(|start| start.reaped.push(news.clone()));
    }

    pub fn poll_done(&mut self, task: &mut Context<'_>) -> Poll<(Start, Result<Pid, Exit>)> {
        loop {
            let (id, result) = ready!(self.crew.poll_result(task));
            if let Some(start) = self.under_way.extract_if(.., |start| start.id == id).next() {
                start.behind.iter().rev().for_each(|id| self.queue.push_front(*id));
                return Poll::Ready((start, result));
            }
        }
    }

    /// When `advance` has more to do even if no start ends.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let next = |start: &Start| match start.since + SLOW {
            slow if slow > now && !self.queue.is_empty() => slow,
            _ => start.since + STUCK,
        };
        self.under_way.iter().filter(|start| !start.is_stuck).map(next).min()
    }

    pub fn advance(&mut self, running: &HashMap<Name, Vec<Pid>>, now: Instant) {
        self.under_way.iter_mut().filter(|start| now >= start.since + STUCK).for_each(Start::be_stuck);
        while let Some((id, order, owner)) = self.next(now) {
            let (program, foreground, newborn) = (Program::of(&order), order.foreground, Arc::<Newborn>::default());
            let job = order.job.as_ref().filter(|_| !order.is_check).map(|job| job.name.clone());
            let (running, setting) = (self.setting.running_for(&order, running), self.setting.clone());
            match self.crew.assign(Assignment { id, order, setting, running, newborn: newborn.clone() }) {
                Err(exit) => owner.never_ran(id, exit),
                Ok(()) => self.under_way.push(Start {
                    id,
                    owner: Some(owner),
                    job,
                    foreground,
                    reaped: Vec::new(),
                    signals: Vec::new(),
                    program,
                    newborn,
                    since: now,
                    is_stuck: false,
                    called_off: false,
                    behind: Vec::new(),
                }),
            }
        }
        if self.queued.is_empty() && self.queued.capacity() > 256 {
            (self.queue, self.queued) = Default::default();
            process::own::release_free_memory();
        }
    }

    fn next(&mut self, now: Instant) -> Option<(RunId, Order, Owner)> {
        let is_slow = |start: &Start| now >= start.since + SLOW;
        loop {
            let id = *self.queue.front()?;
            let Some((order, _)) = self.queued.get(&id) else {
                self.queue.pop_front();
                continue;
            };
            if let Some(slow) =
                self.under_way.iter_mut().find(|start| is_slow(start) && start.program == Program::of(order))
            {
                slow.behind.pop_if(|last| !self.queued.contains_key(last));
                slow.behind.extend(self.queue.pop_front());
                continue;
            }

            let in_lanes = self.under_way.iter().filter(|start| !is_slow(start)).count();
            if in_lanes >= self.lanes || self.under_way.len() >= limits::STARTS {
                return None;
            }
            self.queue.pop_front();
            return self.queued.remove(&id).map(|(order, owner)| (id, order, owner));
        }
    }
}

impl Start {
    fn be_stuck(&mut self) {
        if !std::mem::replace(&mut self.is_stuck, true)
            && let Some(job) = &self.job
        {
            let program = self.program.word.display();
            tracing::warn!(%job, "{program} is slow to start; a file system that it needs may not be answering");
        }
        // In time the pid of another process could become its own.
        self.reaped.retain(|news| Some(news.pid()) == self.newborn.pid());
        let newborn = self.newborn.pid().filter(|pid| !self.has_reaped(*pid));
        if let Some(owner) = self.owner.take_if(|_| self.called_off) {
            owner.never_ran(self.id, Exit::Cancelled);
            // It may not lead a group yet, or may run already and have children.
            newborn.inspect(|pid| _ = (kill(*pid, Signal::SIGKILL), killpg(*pid, Signal::SIGKILL)));
        }
        for request in self.signals.drain(..) {
            if let (Request::SignalLeader(_, signal, on_refusal), Some(pid)) = (request, newborn) {
                super::requests::signal_leader(pid, self.job.as_ref(), signal, on_refusal);
            }
        }
    }

    pub fn has_reaped(&self, pid: Pid) -> bool {
        self.reaped.iter().any(|news| matches!(news, Reaped::Exited(ended, _) if *ended == pid))
    }
}
