//! Starts processes at a cost that does not grow with the number of open descriptors.
//!
//! A child normally copies the whole descriptor table and closes it again at exec, which makes starting n jobs
//! quadratic. A child of `Spawner` shares the table, and then copies only its lowest entries, where a few reserved
//! slots hold the child's standard streams.

use std::ffi::{OsStr, c_int};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{Pid, pipe2};

use super::child::{self, ChildPid, ExecPlan, SpawnFailure, SpawnStep};
use super::credentials::DumpableGuard;
use super::plan::{Relays, argument_list};
use super::{Exit, Launch, explain, own, terminal};

const STACK_BYTES: usize = 64 * 1024;

/// A descriptor with a low number, which holds a copy of another while a child needs that.
pub(super) struct DescriptorSlot {
    descriptor: OwnedFd,
    is_filled: bool,
}

impl DescriptorSlot {
    pub fn new(empty: BorrowedFd<'_>) -> io::Result<Self> {
        Ok(Self { descriptor: duplicate_low(empty)?, is_filled: false })
    }

    /// Returns the slot's number.
    pub fn fill(&mut self, content: BorrowedFd<'_>) -> Result<c_int, Errno> {
        self.is_filled = true;
        // SAFETY: both are open, and the slot's number stays owned by `descriptor`.
        Errno::result(unsafe { libc::dup3(content.as_raw_fd(), self.descriptor.as_raw_fd(), libc::O_CLOEXEC) })
    }

    pub fn clear(&mut self, empty: BorrowedFd<'_>) {
        if self.is_filled {
            self.is_filled = self.fill(empty).is_err();
        }
    }
}

fn duplicate_low(descriptor: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let raw = fcntl(descriptor, FcntlArg::F_DUPFD_CLOEXEC(4))?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(raw) })
}

pub(crate) struct Spawner {
    /// A descriptor that reads as an empty file. It is the jobs' default stdin, and fills `slots` between starts.
    pub(super) empty: Arc<OwnedFd>,
    /// For the child's descriptors 0 to 3.
    slots: [DescriptorSlot; 4],
    /// It is not zeroed, so only the pages that a child touches take memory.
    stack: Box<[MaybeUninit<u8>]>,
    shares_table: bool,
    /// Set under QEMU, which forks when it is asked to share memory, and does not suspend the parent.
    is_emulated: bool,
}

impl Spawner {
    /// Call it before many descriptors are open, so that the slots get low numbers.
    pub fn new() -> io::Result<Self> {
        own::raise_descriptor_limit();
        // An image from scratch may have no /dev/null.
        let source: OwnedFd = match std::fs::File::open("/dev/null") {
            Ok(file) => file.into(),
            Err(_) => io::pipe()?.0.into(),
        };
        Self::with_empty(Arc::new(duplicate_low(source.as_fd())?))
    }

    /// A further spawner, which can start a process while this one does.
    pub fn another(&self) -> io::Result<Self> {
        Self::with_empty(self.empty.clone())
    }

    fn with_empty(empty: Arc<OwnedFd>) -> io::Result<Self> {
        let slot = || DescriptorSlot::new(empty.as_fd());
        let slots = [slot()?, slot()?, slot()?, slot()?];
        Ok(Self { empty, slots, stack: Box::new_uninit_slice(STACK_BYTES), shares_table: true, is_emulated: false })
    }

    /// Starts the process in a group of its own. It has executed its program when this returns.
    pub fn spawn(&mut self, mut launch: Launch<'_>) -> Result<Pid, Exit> {
        let (mut plan, relays) = launch.plan().map_err(Exit::not_started)?;
        let result = self.fill_slots(&launch, &relays, &mut plan).and_then(|()| self.start(&mut plan, &launch));
        self.clear_slots();
        result.map_err(|(step, errno)| {
            if plan.take_terminal {
                terminal::give_to(nix::unistd::getpgrp());
            }
            let words = launch.words();
            let program = Path::new(words.first().copied().unwrap_or_default());
            explain::failure(step, errno, program, &plan.programs, launch.settings)
        })
    }

    pub(super) fn fill_slots(
        &mut self,
        launch: &Launch<'_>,
        [stdout, stderr]: &Relays,
        plan: &mut ExecPlan,
    ) -> Result<(), SpawnFailure> {
        let [stdout, stderr] = [stdout, stderr].map(|relay| relay.as_deref().map(AsFd::as_fd));
        let handed = [launch.stdin, stdout.or(launch.stdout), stderr.or(launch.stderr), launch.listener];
        for ((slot, content), source) in self.slots.iter_mut().zip(handed).zip(&mut plan.descriptors) {
            let filled = content.map(|content| slot.fill(content)).transpose();
            *source = filled.map_err(|errno| (SpawnStep::Descriptors, errno))?;
        }
        if !launch.foreground {
            plan.descriptors[0].get_or_insert(self.empty.as_raw_fd());
        }
        Ok(())
    }

    pub(super) fn clear_slots(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.clear(self.empty.as_fd()));
    }

    fn start(&mut self, plan: &mut ExecPlan, launch: &Launch<'_>) -> Result<Pid, SpawnFailure> {
        let mut result = self.clone_and_wait(plan, launch.child);
        if matches!(result, Err((SpawnStep::UnshareDescriptors, _) | (SpawnStep::Clone, Errno::EINVAL))) {
            // Old kernels and some seccomp profiles refuse close_range, and QEMU refuses CLONE_FILES.
            self.shares_table = false;
            self.is_emulated |= matches!(result, Err((SpawnStep::Clone, _)));
            own::close_descriptors_on_exec();
            result = self.clone_and_wait(plan, launch.child);
        }
        if let (Err((SpawnStep::Exec(index), Errno::ENOEXEC)), true) = (result, launch.foreground)
            && let Some(script) = plan.programs.get(index)
        {
            // As execvp does, and so tini: a file with no `#!` line is a shell script.
            let words = launch.words();
            plan.argv = argument_list(&[&["sh".as_ref(), OsStr::from_bytes(script.as_bytes())], &words[1..]].concat());
            let programs = std::mem::replace(&mut plan.programs, vec![c"/bin/sh".into()]);
            result = self.clone_and_wait(plan, launch.child);
            plan.programs = programs;
        }
        result
    }

    /// A child that fails is left to be reaped like an orphan.
    fn clone_and_wait(&mut self, plan: &mut ExecPlan, child: &ChildPid) -> Result<Pid, SpawnFailure> {
        let report = self.is_emulated.then(|| pipe2(OFlag::O_CLOEXEC)).transpose();
        let report = report.map_err(|errno| (SpawnStep::Descriptors, errno))?;
        plan.report = report.as_ref().map(|(_, writer)| writer.as_raw_fd());
        let _change_of_user = DumpableGuard::for_change(&plan.user);
        // SAFETY: CLONE_VFORK suspends this thread until the child has executed or exited.
        let pid =
            unsafe { self.clone_child(plan, libc::CLONE_VFORK, child) }.map_err(|errno| (SpawnStep::Clone, errno))?;
        let failure = match report {
            Some((reader, writer)) => {
                drop(writer);
                child::read_report(&reader)
            }
            None => plan.failure.take(),
        };
        failure.map_or(Ok(pid), Err)
    }

    /// Makes a child that follows the plan.
    ///
    /// # Safety
    ///
    /// Until the child has executed its program or has ended, the plan and this spawner's stack must stay where they
    /// are, and nothing else may use them.
    pub(super) unsafe fn clone_child(
        &mut self,
        plan: *mut ExecPlan,
        flags: c_int,
        child: &ChildPid,
    ) -> Result<Pid, Errno> {
        // SAFETY: no child uses the plan yet.
        let own = unsafe { &mut *plan };
        let needed = own.descriptors.iter().flatten().chain(own.kept).chain(&own.report);
        own.unshare_from = self.shares_table.then(|| needed.max().map_or(3, |highest| highest.unsigned_abs() + 1));
        let sharing = if self.shares_table { libc::CLONE_FILES } else { 0 };
        let flags = flags | libc::CLONE_VM | libc::CLONE_PARENT_SETTID | libc::SIGCHLD | sharing;
        let stack_top = self.stack.as_mut_ptr_range().end.map_addr(|address| address & !15);

        // All signals are blocked until the child has reset the handlers that must not run in it.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: the caller keeps the plan and the stack for the child, and `child::run` does only what is safe in
        // shared memory.
        let pid =
            Errno::result(unsafe { libc::clone(child::run, stack_top.cast(), flags, plan.cast(), child.0.as_ptr()) });
        let _ = mask.thread_set_mask();
        // QEMU forks instead, and writes the pid only into the child's copy of our memory.
        pid.inspect(|pid| child.0.store(*pid, Ordering::Release)).map(Pid::from_raw)
    }
}
