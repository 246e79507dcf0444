//! What a new process does between `clone` and `execve`.
//!
//! The child runs in the supervisor's memory while the spawning thread is suspended, so it must not allocate, take a
//! lock or panic. It changes ids by raw system calls, because libc's wrappers would signal the supervisor's threads.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use nix::errno::Errno;

use super::attributes::{Attributes, RefusedAttribute, Rlimit};
use super::credentials::{CAP_SETGID, CAP_SETUID, ID_CALLS, UserChange};

/// The step at which a start failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SpawnStep {
    Clone,
    UnshareDescriptors,
    Descriptors,
    Attribute(RefusedAttribute),
    /// Holds the name of the system call that was refused.
    User(&'static str),
    Workdir,
    /// Holds the index in `ExecPlan::programs` of the path that came closest to being executed.
    Exec(usize),
}

/// Digits that a pid can have, and a closing NUL.
pub(super) const PID_ROOM: usize = 11;

pub(super) struct ExecPlan<'a> {
    /// The paths to try, in order.
    pub programs: &'a [CString],
    pub argv: &'a [*const c_char],
    pub envp: &'a [*const c_char],
    /// Zeroed places of `PID_ROOM` bytes in `envp`'s strings, which receive the new pid.
    pub pid_slots: &'a [*mut u8],
    /// The sources of the child's descriptors 0 to 3. Each is 4 or above; `None` leaves a standard stream as it is.
    pub descriptors: [Option<RawFd>; 4],
    /// Set if the child shares our descriptor table. The child then copies only the descriptors below this number.
    pub unshare_from: Option<c_uint>,
    /// Further descriptors that stay open, in ascending order.
    pub kept: &'a [RawFd],
    /// Makes the child give up the controlling terminal, since a process in a background group is suspended when it
    /// touches that. `setsid` would detach it too, but the leader of a session may not call `setpgid`.
    pub leave_terminal: bool,
    pub take_terminal: bool,
    /// Limits that the supervisor chooses, not the job's configuration. The start goes on if they are refused.
    pub optional_rlimits: &'a [Option<Rlimit>],
    pub attributes: &'a Attributes,
    pub user: &'a UserChange,
    pub workdir: Option<&'a CStr>,
    pub failure: Option<SpawnFailure>,
    /// Set under QEMU, where the child has only a copy of our memory and the parent cannot see `failure`. The child
    /// writes its failure to this pipe, and a successful exec closes the pipe.
    pub report: Option<RawFd>,
}

pub(super) type SpawnFailure = (SpawnStep, Errno);

/// Waits until the child has executed its program, or has written to the other end why it cannot.
pub(super) fn read_report(pipe: &OwnedFd) -> Option<SpawnFailure> {
    let mut failure = MaybeUninit::<SpawnFailure>::uninit();
    loop {
        // SAFETY: only `run` writes to the pipe, one whole value at once. The strings in that value are statics, which
        // lie at the same addresses in the child's copy of our memory.
        unsafe {
            match Errno::result(libc::read(pipe.as_raw_fd(), failure.as_mut_ptr().cast(), size_of::<SpawnFailure>())) {
                Err(Errno::EINTR) => {}
                read => return (read == Ok(size_of::<SpawnFailure>() as isize)).then(|| failure.assume_init()),
            }
        }
    }
}

/// The entry point for `clone`. `plan` points to an `ExecPlan` that nothing else touches meanwhile.
pub(super) extern "C" fn run(plan: *mut c_void) -> c_int {
    // SAFETY: the spawner passes a live, exclusive `ExecPlan` and stays suspended until the child execs or exits.
    let plan = unsafe { &mut *plan.cast::<ExecPlan<'_>>() };
    let failure: SpawnFailure = match plan.prepare() {
        Ok(()) => plan.exec(),
        Err(step) => (step, Errno::last()),
    };
    plan.failure = Some(failure);
    if let Some(pipe) = plan.report {
        // SAFETY: the kernel reads a live value of that size.
        unsafe { libc::write(pipe, (&raw const failure).cast(), size_of::<SpawnFailure>()) };
    }
    127
}

fn succeeded(result: impl Into<i64>, step: SpawnStep) -> Result<(), SpawnStep> {
    if result.into() < 0 { Err(step) } else { Ok(()) }
}

/// Returns whether the descriptor was our controlling terminal.
fn give_up_terminal(descriptor: RawFd) -> bool {
    // SAFETY: this request takes no argument. For any process but a session's leader it changes only the caller.
    unsafe { libc::ioctl(descriptor, libc::TIOCNOTTY) == 0 }
}

impl ExecPlan<'_> {
    fn prepare(&self) -> Result<(), SpawnStep> {
        // The standard streams are tried before /dev/tty, which an image need not have.
        let has_terminal = self.leave_terminal && !(0..=2).any(give_up_terminal);
        self.arrange_descriptors()?;
        // SAFETY: plain system calls on values, and on pointers that `self` keeps alive.
        unsafe {
            libc::setpgid(0, 0);
            if has_terminal {
                give_up_terminal(libc::open(c"/dev/tty".as_ptr(), libc::O_RDONLY | libc::O_NONBLOCK | libc::O_CLOEXEC));
            }
            if self.take_terminal {
                // SIGTTOU is still blocked, so a background group may do this.
                libc::tcsetpgrp(0, libc::getpid());
            }
            for limit in self.optional_rlimits.iter().flatten() {
                limit.set();
            }
            self.attributes.apply().map_err(SpawnStep::Attribute)?;
            self.change_user()?;
            if let Some(folder) = self.workdir {
                succeeded(libc::chdir(folder.as_ptr()), SpawnStep::Workdir)?;
            }
        }
        self.write_pid();
        reset_signals();
        Ok(())
    }

    fn change_user(&self) -> Result<(), SpawnStep> {
        let [setgroups, setresgid, setresuid] = ID_CALLS;
        // SAFETY: plain system calls on values, and on a list that `self` keeps alive.
        unsafe {
            if let Some(groups) = &self.user.groups {
                succeeded(libc::syscall(setgroups, groups.len(), groups.as_ptr()), SpawnStep::User("setgroups"))?;
            }
            if let Some(gid) = self.user.gid {
                succeeded(libc::syscall(setresgid, gid, gid, gid), SpawnStep::User("setresgid"))?;
            }
            if let Some(uid) = self.user.uid {
                succeeded(libc::syscall(setresuid, uid, uid, uid), SpawnStep::User("setresuid"))?;
                // On a change of uid the kernel drops these capabilities only if the old uid was root. Under a
                // supervisor that is not root the job would keep them, and could use them to become root.
                for capability in [CAP_SETUID, CAP_SETGID].map(libc::c_ulong::from) {
                    libc::prctl(libc::PR_CAP_AMBIENT, libc::PR_CAP_AMBIENT_LOWER, capability, 0usize, 0usize);
                }
            }
        }
        Ok(())
    }

    fn arrange_descriptors(&self) -> Result<(), SpawnStep> {
        // SAFETY: once it is unshared, the descriptor table is the child's alone, and nothing changes it before that.
        unsafe {
            if let Some(first) = self.unshare_from {
                let result = libc::syscall(libc::SYS_close_range, first, c_uint::MAX, libc::CLOSE_RANGE_UNSHARE);
                succeeded(result, SpawnStep::UnshareDescriptors)?;
            }
            for (target, source) in (0..).zip(self.descriptors) {
                if let Some(source) = source {
                    succeeded(libc::dup2(source, target), SpawnStep::Descriptors)?;
                }
            }
            // Where `close_range` is refused, or would close the `report` pipe, close-on-exec does the closing instead.
            let close = |first: c_uint, last: c_uint| {
                if self.report.is_none() {
                    libc::syscall(libc::SYS_close_range, first, last, 0);
                }
            };
            let mut first_unwanted: c_uint = if self.descriptors[3].is_some() { 4 } else { 3 };
            for &kept in self.kept {
                if kept.unsigned_abs() > first_unwanted {
                    close(first_unwanted, kept.unsigned_abs() - 1);
                }
                libc::fcntl(kept, libc::F_SETFD, 0);
                first_unwanted = kept.unsigned_abs() + 1;
            }
            close(first_unwanted, c_uint::MAX);
        }
        Ok(())
    }

    fn write_pid(&self) {
        let pid = nix::unistd::getpid().as_raw().unsigned_abs();
        let digits = pid.checked_ilog10().unwrap_or(0) as usize + 1;
        for slot in self.pid_slots {
            let mut rest = pid;
            for position in (0..digits).rev() {
                // SAFETY: a slot has room for the ten digits of any u32.
                unsafe { slot.add(position).write(b'0' + (rest % 10) as u8) };
                rest /= 10;
            }
        }
    }

    /// Returns only on failure. As in a shell, the next path is tried if a path is missing or forbidden.
    fn exec(&self) -> (SpawnStep, Errno) {
        let mut closest = (SpawnStep::Exec(0), Errno::ENOENT);
        for (index, program) in self.programs.iter().enumerate() {
            // SAFETY: both arrays end in a null pointer, and their strings outlive the call.
            unsafe { libc::execve(program.as_ptr(), self.argv.as_ptr(), self.envp.as_ptr()) };
            match Errno::last() {
                Errno::ENOENT | Errno::ENOTDIR => {}
                Errno::EACCES => closest = (SpawnStep::Exec(index), Errno::EACCES),
                errno => return (SpawnStep::Exec(index), errno),
            }
        }
        closest
    }
}

/// Gives every signal its default action, then unblocks them all.
fn reset_signals() {
    const MASK_BYTES: usize = 8;
    // Zeros are the default action and the empty mask, in every layout that the kernel uses.
    let zeros = [0u64; 4];
    // SAFETY: the kernel only reads `zeros`. Raw calls reach the two signals that libc hides.
    unsafe {
        for signal in 1..=64 {
            libc::syscall(libc::SYS_rt_sigaction, signal, zeros.as_ptr(), std::ptr::null::<c_void>(), MASK_BYTES);
        }
        libc::syscall(
            libc::SYS_rt_sigprocmask,
            libc::SIG_SETMASK,
            zeros.as_ptr(),
            std::ptr::null::<c_void>(),
            MASK_BYTES,
        );
    }
}
