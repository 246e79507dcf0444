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
use super::order::{Order, Setting};
use crate::event::Name;
use crate::logs::Logger;
use crate::process::{Exit, Newborn, Spawner};

pub(super) struct Assignment {
    pub id: RunId,
    pub order: Order,
    pub setting: Arc<Setting>,
    /// The running jobs that the process is told of.
    pub running: Vec<(Name, Pid)>,
    pub newborn: Arc<Newborn>,
}

/// The way to one thread. It travels with each assignment, and comes back with the result.
struct Line(Sender<(Assignment, Line)>);

type Report = (RunId, Result<Pid, Exit>, Line);

pub(super) struct Crew {
    idle: Vec<Line>,
    /// For the first threads. They were made early, and so have the lowest descriptors.
    spawners: Vec<Spawner>,
    logger: Logger,
    reports: (UnboundedSender<Report>, UnboundedReceiver<Report>),
}

impl Crew {
    pub fn new(spawners: Vec<Spawner>, logger: Logger) -> Self {
        Self { idle: Vec::new(), spawners, logger, reports: unbounded_channel() }
    }

    pub fn assign(&mut self, assignment: Assignment) -> Result<(), Exit> {
        let line = self.idle.pop().map_or_else(|| self.hire(), Ok)?;
        line.0.clone().send((assignment, line)).map_err(|_| Exit::not_started("an internal error interrupted it"))
    }

    pub fn poll_result(&mut self, task: &mut Context<'_>) -> Poll<(RunId, Result<Pid, Exit>)> {
        let Poll::Ready(Some((id, result, line))) = self.reports.1.poll_recv(task) else { return Poll::Pending };
        self.idle.push(line);
        Poll::Ready((id, result))
    }

    fn hire(&mut self) -> Result<Line, Exit> {
        let mut spawner = self.spawners.pop().map_or_else(Spawner::new, Ok).map_err(Exit::no_process)?;
        let ((line, assignments), logger, reports) = (channel(), self.logger.clone(), self.reports.0.clone());
        let work = move || {
            for (Assignment { id, order, setting, running, newborn }, line) in assignments {
                let fulfil = AssertUnwindSafe(|| order.fulfil(&setting, &running, &newborn, &mut spawner, &logger));
                let result =
                    catch_unwind(fulfil).unwrap_or_else(|_| Err(Exit::not_started("an internal error interrupted it")));
                let _ = reports.send((id, result, line));
            }
        };
        crate::thread::start("spawn", Box::new(work)).map_err(Exit::no_process)?;
        Ok(Line(line))
    }
}
