//! The threads that start processes.
//!
//! A start suspends its thread until the child has executed its program, which may never happen on a hung file system.
//! The threads never exit, because `PR_SET_PDEATHSIG` fires when the thread that started a process ends.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Poll};

use nix::unistd::Pid;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::RunId;
use super::spawning::{SharedEnvironment, SpawnRequest};
use crate::logs::Logger;
use crate::system::process::mark::Mark;
use crate::system::process::{ChildPid, Exit, Spawner};
use crate::vocabulary::event::Name;

pub(super) struct SpawnTask {
    pub id: RunId,
    pub request: SpawnRequest,
    pub mark: Option<Mark>,
    pub shared: Arc<SharedEnvironment>,
    /// The running jobs whose pids go into the process's environment.
    pub running: Vec<(Name, Pid)>,
    pub child: Arc<ChildPid>,
}

/// The sender of one thread's queue. It is sent along with each task and comes back with the result, so the pool holds
/// the `Worker`s of idle threads only.
struct Worker(Sender<(SpawnTask, Worker)>);

type SpawnResult = (RunId, Result<Pid, Exit>, Worker);

pub(super) struct SpawnPool {
    idle: Vec<Worker>,
    /// The `Spawner`s for the first threads. They were made at startup, so their descriptors have the lowest numbers.
    spawners: Vec<Spawner>,
    logger: Logger,
    reports: (UnboundedSender<SpawnResult>, UnboundedReceiver<SpawnResult>),
}

impl SpawnPool {
    pub fn new(spawners: Vec<Spawner>, logger: Logger) -> Self {
        Self { idle: Vec::new(), spawners, logger, reports: unbounded_channel() }
    }

    pub fn assign(&mut self, task: SpawnTask) -> Result<(), Exit> {
        let worker = self.idle.pop().map_or_else(|| self.add_thread(), Ok)?;
        worker.0.clone().send((task, worker)).map_err(|_| Exit::not_started("an internal error interrupted it"))
    }

    pub fn poll_result(&mut self, task: &mut Context<'_>) -> Poll<(RunId, Result<Pid, Exit>)> {
        let Poll::Ready(Some((id, result, worker))) = self.reports.1.poll_recv(task) else { return Poll::Pending };
        self.idle.push(worker);
        Poll::Ready((id, result))
    }

    fn add_thread(&mut self) -> Result<Worker, Exit> {
        let mut spawner = self.spawners.pop().map_or_else(Spawner::new, Ok).map_err(Exit::no_process)?;
        let ((worker, tasks), logger, reports) = (channel(), self.logger.clone(), self.reports.0.clone());
        let work = move || {
            for (SpawnTask { id, request, mark, shared, running, child }, worker) in tasks {
                let start = AssertUnwindSafe(|| request.start(mark, &shared, &running, &child, &mut spawner, &logger));
                let result =
                    catch_unwind(start).unwrap_or_else(|_| Err(Exit::not_started("an internal error interrupted it")));
                let _ = reports.send((id, result, worker));
                // Begin counting OOM kills only after the result is sent, so that the first start is not delayed.
                crate::system::process::oom::begin_counting();
            }
        };
        crate::system::thread::start("spawn", Box::new(work)).map_err(Exit::no_process)?;
        Ok(Worker(worker))
    }
}
