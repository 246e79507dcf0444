//! Chooses who starts each process: the actors' own thread, or one of a pool.
//!
//! A thread of the pool is suspended until its child has executed its program, which may never happen on a hung file
//! system. The threads never exit, because `PR_SET_PDEATHSIG` fires when the thread that started a process ends.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Poll, Waker, ready};

use nix::unistd::Pid;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::RunId;
use super::spawning::{Launched, SpawnTask};
use crate::logs::Logger;
use crate::system::process::{DirectSpawner, Exit, Spawner};

/// How many starts run side by side while the queue is long. A start spends part of its time waiting, so more
/// than one for each core is faster.
pub(super) const LANES: usize = 3;

/// The spawners that are made at startup, so that their descriptors have the lowest numbers.
pub(crate) struct Spawners {
    direct: DirectSpawner,
    for_threads: Vec<Spawner>,
}

impl Spawners {
    pub fn new() -> io::Result<Self> {
        let first = Spawner::new()?;
        let for_threads = (0..LANES).map(|_| first.another()).collect::<Result<_, _>>()?;
        Ok(Self { direct: DirectSpawner::new(first)?, for_threads })
    }
}

/// One thread's queue and its spawner. It is sent along with each task and comes back with the result, so the pool
/// holds the `Worker`s of idle threads only.
struct Worker {
    tasks: Sender<(SpawnTask, Worker)>,
    spawner: Spawner,
}

type SpawnResult = (RunId, Result<Pid, Exit>, Worker);

/// The start that the actors' own thread has under way.
struct DirectStart {
    task: SpawnTask,
    launched: Launched,
    is_called_off: bool,
}

pub(super) struct SpawnPool {
    spawners: Spawners,
    direct: Option<DirectStart>,
    /// Wakes the caller of `poll_result`.
    waker: Waker,
    idle: Vec<Worker>,
    logger: Logger,
    reports: (UnboundedSender<SpawnResult>, UnboundedReceiver<SpawnResult>),
}

fn interrupted() -> Exit {
    Exit::not_started("an internal error interrupted it")
}

/// Turns a panic into a failed start, so that the job hears of it.
fn guarded<T>(step: impl FnOnce() -> Result<T, Exit>) -> Result<T, Exit> {
    catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|_| Err(interrupted()))
}

impl SpawnPool {
    pub fn new(spawners: Spawners, logger: Logger) -> Self {
        let (waker, reports) = (Waker::noop().clone(), unbounded_channel());
        Self { spawners, direct: None, waker, idle: Vec::new(), logger, reports }
    }

    pub fn assign(&mut self, task: SpawnTask, may_be_direct: bool) -> Result<(), Exit> {
        let spawner = &mut self.spawners.direct;
        if !may_be_direct || !spawner.is_free() || task.request.needs_thread() {
            return self.assign_to_thread(task);
        }
        match guarded(|| task.launch(&self.logger, &mut |launch| spawner.begin(launch))) {
            Ok(launched) => {
                self.direct = Some(DirectStart { task, launched, is_called_off: false });
                self.waker.wake_by_ref();
                Ok(())
            }
            Err(failure) => self.repeat_on_thread(task, failure),
        }
    }

    /// Where no thread can be made, the direct start's `failure` stands, unless this machine only refuses that way.
    fn repeat_on_thread(&mut self, task: SpawnTask, failure: Exit) -> Result<(), Exit> {
        self.assign_to_thread(task)
            .map_err(|no_thread| if self.spawners.direct.is_free() { failure } else { no_thread })
    }

    fn assign_to_thread(&mut self, task: SpawnTask) -> Result<(), Exit> {
        let worker = self.idle.pop().map_or_else(|| self.add_thread(), Ok)?;
        worker.tasks.clone().send((task, worker)).map_err(|_| interrupted())
    }

    /// Keeps the start from being repeated if it fails.
    pub fn call_off(&mut self, id: RunId) {
        if let Some(start) = self.direct.as_mut().filter(|start| start.task.id == id) {
            start.is_called_off = true;
        }
    }

    /// Call it for each process that has been reaped.
    pub fn note_exit(&mut self, pid: Pid) {
        if self.spawners.direct.note_exit(pid) {
            self.waker.wake_by_ref();
        }
    }

    pub fn poll_result(&mut self, context: &mut Context<'_>) -> Poll<(RunId, Result<Pid, Exit>)> {
        self.waker.clone_from(context.waker());
        if let Poll::Ready(executed) = self.spawners.direct.poll_executed(context)
            && let Some(DirectStart { task, launched, is_called_off }) = self.direct.take()
        {
            let id = task.id;
            let Err(failure) = executed else {
                return Poll::Ready((id, guarded(|| Ok(launched.announce(&self.logger)))));
            };
            drop(launched);
            if let Err(exit) = if is_called_off { Err(failure) } else { self.repeat_on_thread(task, failure) } {
                return Poll::Ready((id, Err(exit)));
            }
        }
        let Some((id, result, worker)) = ready!(self.reports.1.poll_recv(context)) else { return Poll::Pending };
        self.idle.push(worker);
        Poll::Ready((id, result))
    }

    fn add_thread(&mut self) -> Result<Worker, Exit> {
        let (tasks, queue) = channel::<(SpawnTask, Worker)>();
        let (logger, reports) = (self.logger.clone(), self.reports.0.clone());
        let work = move || {
            for (task, mut worker) in queue {
                let (id, spawner, logger) = (task.id, &mut worker.spawner, &logger);
                let result =
                    guarded(move || Ok(task.launch(logger, &mut |launch| spawner.spawn(launch))?.announce(logger)));
                let _ = reports.send((id, result, worker));
            }
        };
        crate::system::thread::start("spawn", Box::new(work)).map_err(Exit::no_process)?;
        let spawner = self.spawners.for_threads.pop().map_or_else(Spawner::new, Ok).map_err(Exit::no_process)?;
        Ok(Worker { tasks, spawner })
    }
}
