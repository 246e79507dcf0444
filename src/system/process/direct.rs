//! Starts a process from the actors' own thread, which goes on with other work while the child prepares and executes.
//!
//! That saves a thread, and the time to wake it and to be woken by it. Its errors are told without a look at any
//! file, so a start that fails is best repeated by a `Spawner` on a thread, which can also fall back to other ways.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::{Pid, pipe2};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::unix::pipe;

use super::child::{ExecPlan, SpawnFailure, SpawnStep};
use super::credentials::DumpableGuard;
use super::spawn::DescriptorSlot;
use super::{Exit, Launch, Settings, Spawner, explain, raw, terminal};

/// Starts one process at a time.
pub(crate) struct DirectSpawner {
    /// If a child is still under way when this is dropped, all that the child uses is leaked.
    parts: ManuallyDrop<Parts>,
}

struct Parts {
    spawner: Spawner,
    /// For the write end of `ExecPlan::report`.
    report_slot: DescriptorSlot,
    /// Whether this machine cannot start processes this way.
    is_refused: bool,
    child: Option<PendingChild>,
}

/// A child that may still run in our memory.
struct PendingChild {
    pid: Pid,
    /// Made from a `Box`, which is made again once the child is done with it.
    plan: NonNull<ExecPlan>,
    report: pipe::Receiver,
    progress: ChildProgress,
    program: PathBuf,
    settings: Arc<Settings>,
    _change_of_user: Option<DumpableGuard>,
}

#[derive(Clone, Copy)]
enum ChildProgress {
    /// It shares our descriptor table, so the slots must stay as they are.
    Sharing,
    /// It has a table of its own, and holds the only write end of the report's pipe.
    Preparing,
    /// It has reported a failure, and uses its stack until it ends.
    Failing,
    /// It has executed its program, or has been reaped.
    Gone,
}

// SAFETY: until the child is gone no thread touches the plan, and after that it is plain data.
unsafe impl Send for PendingChild {}

impl DirectSpawner {
    pub fn new(spawner: Spawner) -> io::Result<Self> {
        let report_slot = DescriptorSlot::new(spawner.empty.as_fd())?;
        Ok(Self {
            parts: ManuallyDrop::new(Parts { spawner, report_slot, is_refused: !raw::SPARES_ERRNO, child: None }),
        })
    }

    pub fn is_free(&self) -> bool {
        !self.parts.is_refused && self.parts.child.is_none()
    }

    /// Makes the child. This must be free, and `Settings::needs_thread` must not hold for the launch.
    pub fn begin(&mut self, launch: Launch<'_>) -> Result<Pid, Exit> {
        assert!(self.is_free(), "a child may still be using the stack");
        let parts = &mut *self.parts;
        let child = parts.make_child(launch).inspect_err(|_| parts.clear_slots())?;
        Ok(parts.child.insert(child).pid)
    }

    /// Call it for each process that has been reaped. If it returns true, call `poll_executed` again.
    pub fn note_exit(&mut self, pid: Pid) -> bool {
        let Some(child) = self.parts.child.as_mut().filter(|child| child.pid == pid) else { return false };
        child.progress = ChildProgress::Gone;
        true
    }

    /// Ready once the child has left our memory, with an error if it failed to start its program.
    pub fn poll_executed(&mut self, task: &mut Context<'_>) -> Poll<Result<(), Exit>> {
        let parts = &mut *self.parts;
        while let Some(child) = &mut parts.child {
            match child.progress {
                ChildProgress::Sharing => {
                    let is_alone = ready!(child.poll_report(task)) == Some(1);
                    child.progress = if is_alone { ChildProgress::Preparing } else { ChildProgress::Failing };
                    if is_alone {
                        parts.clear_slots();
                    }
                }
                ChildProgress::Preparing => {
                    let has_closed = ready!(child.poll_report(task)) == Some(0);
                    child.progress = if has_closed { ChildProgress::Gone } else { ChildProgress::Failing };
                }
                // `note_exit` comes next.
                ChildProgress::Failing => break,
                ChildProgress::Gone => return Poll::Ready(parts.finish()),
            }
        }
        Poll::Pending
    }
}

impl PendingChild {
    /// How many bytes the child has written to `ExecPlan::report`: one, more after a failure, or none at the pipe's end.
    fn poll_report(&mut self, task: &mut Context<'_>) -> Poll<Option<usize>> {
        let mut buffer = [0; size_of::<SpawnFailure>()];
        let mut news = ReadBuf::new(&mut buffer);
        Pin::new(&mut self.report).poll_read(task, &mut news).map(|read| read.ok().map(|()| news.filled().len()))
    }
}

impl Parts {
    fn make_child(&mut self, mut launch: Launch<'_>) -> Result<PendingChild, Exit> {
        let (mut plan, relays) = launch.plan().map_err(Exit::not_started)?;
        let (program, settings) = (PathBuf::from(launch.argv.first().cloned().unwrap_or_default()), launch.settings);
        let failed = |(step, errno)| explain::failure(step, errno, &program, &[], settings);
        let no_pipe = |errno| failed((SpawnStep::Descriptors, errno));
        self.spawner.fill_slots(&launch, &relays, &mut plan).map_err(failed)?;
        let (reader, writer) = pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).map_err(no_pipe)?;
        plan.report = Some(self.report_slot.fill(writer.as_fd()).map_err(no_pipe)?);
        let report = pipe::Receiver::from_owned_fd_unchecked(reader).map_err(Exit::no_process)?;
        let _change_of_user = DumpableGuard::for_change(&plan.user);
        let plan = NonNull::from(Box::leak(Box::new(plan)));
        // SAFETY: `PendingChild` keeps the plan, and no other child is made on this stack, until `finish`.
        match unsafe { self.spawner.clone_child(plan.as_ptr(), 0, launch.child) } {
            Ok(pid) => {
                let (progress, settings) = (ChildProgress::Sharing, settings.clone());
                Ok(PendingChild { pid, plan, report, progress, program, settings, _change_of_user })
            }
            Err(errno) => {
                // SAFETY: there is no child, so the plan is ours again.
                drop(unsafe { Box::from_raw(plan.as_ptr()) });
                // QEMU refuses CLONE_FILES.
                self.is_refused = errno == Errno::EINVAL;
                Err(failed((SpawnStep::Clone, errno)))
            }
        }
    }

    fn clear_slots(&mut self) {
        self.spawner.clear_slots();
        self.report_slot.clear(self.spawner.empty.as_fd());
    }

    /// Call it only once the child has executed its program or has been reaped.
    fn finish(&mut self) -> Result<(), Exit> {
        let Some(child) = self.child.take() else { return Err(Exit::Cancelled) };
        self.clear_slots();
        // SAFETY: the child has left our memory, so the plan is ours again.
        let plan = unsafe { Box::from_raw(child.plan.as_ptr()) };
        let Some((step, errno)) = plan.failure.get() else { return Ok(()) };
        self.is_refused = step == SpawnStep::UnshareDescriptors;
        if plan.take_terminal {
            terminal::give_to(nix::unistd::getpgrp());
        }
        Err(explain::failure(step, errno, &child.program, &[], &child.settings))
    }
}

impl Drop for DirectSpawner {
    fn drop(&mut self) {
        if self.parts.child.is_none() {
            // SAFETY: `parts` is not used again.
            unsafe { ManuallyDrop::drop(&mut self.parts) };
        }
    }
}
