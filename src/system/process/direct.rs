//! Starts a process from the actors' own thread, which goes on with other work while the child prepares and executes.
//!
//! That saves a thread, and the time to wake it and to be woken by it. This way handles only success: a start that
//! fails is repeated by a `Spawner` on a thread, which can fall back to other ways and look into the cause.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll, ready};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::{Pid, pipe2};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::unix::pipe;

use super::child::{ExecPlan, SpawnFailure, SpawnStep};
use super::credentials::DumpableGuard;
use super::spawn::DescriptorSlot;
use super::{Launch, Spawner, raw, terminal};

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

    /// Makes the child, if this is free and all goes well. `Settings::needs_thread` must not hold for the launch.
    pub fn begin(&mut self, launch: Launch<'_>) -> Option<Pid> {
        if !self.is_free() {
            return None;
        }
        let parts = &mut *self.parts;
        parts.child = parts.make_child(launch);
        if parts.child.is_none() {
            parts.clear_slots();
        }
        parts.child.as_ref().map(|child| child.pid)
    }

    /// Call it for each process that has been reaped. If it returns true, call `poll_executed` again.
    pub fn note_exit(&mut self, pid: Pid) -> bool {
        let Some(child) = self.parts.child.as_mut().filter(|child| child.pid == pid) else { return false };
        child.progress = ChildProgress::Gone;
        true
    }

    /// Ready once the child has left our memory, with false if it failed to start its program.
    pub fn poll_executed(&mut self, task: &mut Context<'_>) -> Poll<bool> {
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
    fn make_child(&mut self, mut launch: Launch<'_>) -> Option<PendingChild> {
        let (mut plan, relays) = launch.plan().ok()?;
        self.spawner.fill_slots(&launch, &relays, &mut plan).ok()?;
        let (reader, writer) = pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).ok()?;
        plan.report = Some(self.report_slot.fill(writer.as_fd()).ok()?);
        let report = pipe::Receiver::from_owned_fd_unchecked(reader).ok()?;
        let _change_of_user = DumpableGuard::for_change(&plan.user);
        let plan = NonNull::from(Box::leak(Box::new(plan)));
        // SAFETY: `PendingChild` keeps the plan, and no other child is made on this stack, until `finish`.
        match unsafe { self.spawner.clone_child(plan.as_ptr(), 0, launch.child) } {
            Ok(pid) => Some(PendingChild { pid, plan, report, progress: ChildProgress::Sharing, _change_of_user }),
            Err(errno) => {
                // SAFETY: there is no child, so the plan is ours again.
                drop(unsafe { Box::from_raw(plan.as_ptr()) });
                // QEMU refuses CLONE_FILES.
                self.is_refused = errno == Errno::EINVAL;
                None
            }
        }
    }

    fn clear_slots(&mut self) {
        self.spawner.clear_slots();
        self.report_slot.clear(self.spawner.empty.as_fd());
    }

    /// Call it only once the child has executed its program or has been reaped. Returns false if it failed.
    fn finish(&mut self) -> bool {
        let Some(child) = self.child.take() else { return false };
        self.clear_slots();
        // SAFETY: the child has left our memory, so the plan is ours again.
        let plan = unsafe { Box::from_raw(child.plan.as_ptr()) };
        let Some((step, _)) = plan.failure.get() else { return true };
        self.is_refused = step == SpawnStep::UnshareDescriptors;
        if plan.take_terminal {
            terminal::give_to(nix::unistd::getpgrp());
        }
        false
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
