//! The threads that start processes.
//!
//! A start suspends its thread until the child has executed its program, which on a file system that
//! hangs is never. The threads stay once they are made, because to `PR_SET_PDEATHSIG` the end of the
//! thread that started a process is the death of its parent.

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
    /// The running jobs that the process is told of.
    pub running: Vec<(Name, Pid)>,
    pub child: Arc<ChildPid>,
}

/// The sender of one thread's queue. It goes out with each task and comes back with the result, so only an idle
/// thread's is in the pool.
struct Worker(Sender<(SpawnTask, Worker)>);

type SpawnResult = (RunId, Result<Pid, Exit>, Worker);

pub(super) struct SpawnPool {
    idle: Vec<Worker>,
    /// For the first threads. They were made early, and so have the lowest descriptors.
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
                // Only now, so that the first start does not wait for it.
                crate::system::process::oom::begin_counting();
            }
        };
        crate::system::thread::start("spawn", Box::new(work)).map_err(Exit::no_process)?;
        Ok(Worker(worker))
    }
}
