//! The queue of processes to start, and the starts under way. A start that hangs delays only those of the same program.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsString;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use super::pool::{LANES, SpawnPool};
use super::spawning::SpawnTask;
use super::{Owner, ReaperRequest, RunId, SharedEnvironment, SpawnRequest};
use crate::system::process::mark::Mark;
use crate::system::process::{self, ChildPid, Exit, Extent, Reaped};
use crate::vocabulary::event::Name;
use crate::vocabulary::limits;

/// The queue length at which `LANES` starts run at once. A shorter queue is not worth more threads, which count toward
/// the limit on processes. It starts in order, so each job is told the pids of the jobs before it.
const LONG_QUEUE: usize = 32;
/// With this many processes running, further ones are started by the pool's threads. The kernel lists the children of
/// the actors' thread together with the orphans, so each of them makes the search for those slower.
const DIRECT_UP_TO: usize = 64;
/// How long the starts of jobs with a `priority` are gathered, since those that come due together arrive in any order.
const GATHERING: Duration = Duration::from_millis(2);
/// A start that takes longer no longer counts toward `LANES`, so that the next one can begin.
const SLOW: Duration = Duration::from_millis(100);
/// A start that takes longer is reported, and is killed if it is called off.
const STUCK: Duration = Duration::from_secs(1);

pub(super) struct Starts {
    pool: SpawnPool,
    pub shared: Arc<SharedEnvironment>,
    queue: VecDeque<RunId>,
    /// Starts that will join the queue by rising priority, and when.
    gathered: Option<(Instant, Vec<RunId>)>,
    queued: HashMap<RunId, (SpawnRequest, Owner)>,
    under_way: Vec<Start>,
    lanes: usize,
}

pub(super) struct Start {
    pub id: RunId,
    /// `None` once the start has been called off while stuck, and the owner has been told.
    pub owner: Option<Owner>,
    /// The job's name if this starts a job's main process, and `None` for a check's command.
    pub job: Option<Name>,
    pub foreground: bool,
    pub extent: Extent,
    pub mark: Option<Mark>,
    /// The exits and the signal requests that came before the start finished. `Processes::record` handles them.
    pub reaped: Vec<Reaped>,
    pub signals: Vec<ReaperRequest>,
    program: Program,
    priority: Option<Box<[i64]>>,
    child: Arc<ChildPid>,
    pub since: Instant,
    is_stuck: bool,
    called_off: bool,
    /// Queued requests for the same program. They wait for this slow start, since they would probably hang too.
    behind: Vec<RunId>,
}

/// Everything that determines which files a start opens. Starts with an equal `Program` would hang on the same files.
#[derive(PartialEq)]
struct Program {
    word: OsString,
    /// The settings have the working folder and the env files.
    job: Option<(Name, Arc<process::Settings>)>,
}

impl Program {
    fn of(request: &SpawnRequest) -> Self {
        let job = request.job.as_ref().map(|job| (job.name.clone(), job.settings.clone()));
        Self { word: request.argv.first().cloned().unwrap_or_default(), job }
    }
}

impl Starts {
    pub fn new(pool: SpawnPool) -> Self {
        Self {
            pool,
            shared: Arc::default(),
            queue: VecDeque::new(),
            gathered: None,
            queued: HashMap::new(),
            under_way: Vec::new(),
            lanes: 1,
        }
    }

    pub fn push(&mut self, id: RunId, request: SpawnRequest, owner: Owner) {
        if self.shared.priority_of(&request).is_some() {
            self.gathered.get_or_insert_with(|| (Instant::now() + GATHERING, Vec::new())).1.push(id);
        } else {
            self.queue.push_back(id);
        }
        self.queued.insert(id, (request, owner));
        match self.queued.len() {
            1 => self.lanes = 1,
            LONG_QUEUE.. => self.lanes = LANES,
            _ => {}
        }
    }

    /// Call this only while the mailbox is empty, or requests that belong with the gathered ones may be left behind.
    pub fn queue_gathered(&mut self, now: Instant) {
        if let Some((_, mut ids)) = self.gathered.take_if(|(until, _)| *until <= now) {
            let priority = |id: &RunId| self.queued.get(id).and_then(|(request, _)| self.shared.priority_of(request));
            crate::system::sort::by_key(&mut ids, priority);
            self.queue.extend(ids);
        }
    }

    pub fn has(&self, id: RunId) -> bool {
        self.queued.contains_key(&id) || self.under_way.iter().any(|start| start.id == id && start.owner.is_some())
    }

    pub fn run_of(&self, pid: Pid) -> Option<RunId> {
        self.under_way.iter().find(|start| start.child.pid() == Some(pid)).map(|start| start.id)
    }

    /// Whether any start is under way that is not stuck, so that a new process may be about to appear.
    pub fn are_under_way(&self) -> bool {
        self.under_way.iter().any(|start| !start.is_stuck)
    }

    pub fn call_off(&mut self, id: RunId) {
        self.pool.call_off(id);
        if let Some((_, owner)) = self.queued.remove(&id) {
            owner.never_ran(id, Exit::Cancelled);
        }
        for start in self.under_way.iter_mut().filter(|start| start.id == id) {
            start.called_off = true;
        }
    }

    pub fn call_off_queue(&mut self) {
        for (id, (_, owner)) in self.queued.drain() {
            owner.never_ran(id, Exit::Cancelled);
        }
    }

    /// Keeps a signal for a run whose start is under way.
    pub fn defer(&mut self, id: RunId, signal: ReaperRequest) {
        if let Some(start) = self.under_way.iter_mut().find(|start| start.id == id) {
            start.signals.push(signal);
        }
    }

    /// Keeps the news if it may concern a process whose start has not finished yet. Under QEMU a child can end before
    /// its pid is known.
    pub fn note(&mut self, news: Reaped) {
        if let Reaped::Exited(pid, _) = news {
            self.pool.note_exit(pid);
        }
        let may_be_own = |start: &&mut Start| start.child.pid().map_or(!start.is_stuck, |pid| pid == news.pid());
        for start in self.under_way.iter_mut().filter(may_be_own) {
            start.reaped.push(news.clone());
        }
    }

    pub fn poll_done(&mut self, task: &mut Context<'_>) -> Poll<(Start, Result<Pid, Exit>)> {
        loop {
            let (id, result) = ready!(self.pool.poll_result(task));
            if let Some(start) = self.under_way.extract_if(.., |start| start.id == id).next() {
                for id in start.behind.iter().rev() {
                    self.queue.push_front(*id);
                }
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
        let of_gathered = self.gathered.as_ref().map(|(until, _)| *until);
        self.under_way.iter().filter(|start| !start.is_stuck).map(next).chain(of_gathered).min()
    }

    /// `processes` is the number of running processes, the checks' included.
    pub fn advance(&mut self, running: &HashMap<Name, Vec<Pid>>, processes: usize, now: Instant) {
        for start in self.under_way.iter_mut().filter(|start| now >= start.since + STUCK) {
            start.mark_stuck();
        }
        while let Some((id, request, owner)) = self.next(now) {
            let (program, foreground, child) = (Program::of(&request), request.foreground, Arc::<ChildPid>::default());
            let job = request.job.as_ref().filter(|_| !request.is_check).map(|job| job.name.clone());
            let extent =
                request.job.as_ref().filter(|_| !request.is_check).map_or(Extent::Group, |job| job.stop.extent);
            // A command that we only wrap gets no `Mark`, so that its resource limits are the same as without us.
            let is_only_wrapped = self.shared.job_count == 1 && foreground && extent != Extent::Descendants;
            let mark = Mark::of_run(id.0).filter(|_| !is_only_wrapped);
            let priority = self.shared.priority_of(&request).map(Box::from);
            let (running, shared) = (self.shared.running_for(&request, running), self.shared.clone());
            let task = SpawnTask { id, request, mark, shared, running, child: child.clone() };
            match self.pool.assign(task, self.lanes == 1 && processes < DIRECT_UP_TO) {
                Err(exit) => owner.never_ran(id, exit),
                Ok(()) => self.under_way.push(Start {
                    id,
                    owner: Some(owner),
                    job,
                    foreground,
                    extent,
                    mark,
                    reaped: Vec::new(),
                    signals: Vec::new(),
                    program,
                    priority,
                    child,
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

    fn next(&mut self, now: Instant) -> Option<(RunId, SpawnRequest, Owner)> {
        let is_slow = |start: &Start| now >= start.since + SLOW;
        loop {
            let id = *self.queue.front()?;
            let Some((request, _)) = self.queued.get(&id) else {
                self.queue.pop_front();
                continue;
            };
            if let Some(slow) =
                self.under_way.iter_mut().find(|start| is_slow(start) && start.program == Program::of(request))
            {
                slow.behind.pop_if(|last| !self.queued.contains_key(last));
                slow.behind.extend(self.queue.pop_front());
                continue;
            }

            let in_lanes = || self.under_way.iter().filter(|start| !is_slow(start));
            let priority = self.shared.priority_of(request);
            let could_overtake =
                in_lanes().filter_map(|start| start.priority.as_deref()).any(|other| Some(other) < priority);
            if could_overtake || in_lanes().count() >= self.lanes || self.under_way.len() >= limits::STARTS {
                return None;
            }
            self.queue.pop_front();
            return self.queued.remove(&id).map(|(request, owner)| (id, request, owner));
        }
    }
}

impl Start {
    fn mark_stuck(&mut self) {
        if !std::mem::replace(&mut self.is_stuck, true)
            && let Some(job) = &self.job
        {
            let program = self.program.word.display();
            tracing::warn!(%job, "{program} is slow to start; a file system that it needs may not be answering");
        }
        // Exits of other processes are forgotten now, since their pids may be reused before this start ends.
        self.reaped.retain(|news| Some(news.pid()) == self.child.pid());
        let child = self.child.pid().filter(|pid| !self.has_reaped(*pid));
        if let Some(owner) = self.owner.take_if(|_| self.called_off) {
            owner.never_ran(self.id, Exit::Cancelled);
            // Kill both the pid and the group: the child may not lead a group yet, or may already have children.
            if let Some(pid) = child {
                let _ = (kill(pid, Signal::SIGKILL), killpg(pid, Signal::SIGKILL));
            }
        }
        for request in self.signals.drain(..) {
            if let (ReaperRequest::SignalLeader(_, signal, on_refusal), Some(pid)) = (request, child) {
                super::requests::signal_leader(pid, self.job.as_ref(), signal, on_refusal);
            }
        }
    }

    pub fn has_reaped(&self, pid: Pid) -> bool {
        self.reaped.iter().any(|news| matches!(news, Reaped::Exited(ended, _) if *ended == pid))
    }
}
