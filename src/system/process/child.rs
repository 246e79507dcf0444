//! What a new process does between `clone` and `execve`.
//!
//! The child runs in the supervisor's memory, with the thread-local storage of the thread that made it. So it must not
//! allocate, take a lock, panic or call libc, whose wrappers set `errno` and signal our threads at a change of ids.

use std::cell::Cell;
use std::ffi::{CString, c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicI32, Ordering};

use nix::errno::Errno;
use nix::unistd::Pid;

use super::attributes::{Attributes, RefusedAttribute, Rlimit};
use super::credentials::{CAP_SETGID, CAP_SETUID, ID_CALLS, UserChange};
use super::dispositions::{MASK_BYTES, SignalMask};
use super::raw::{address, call, open};

/// The kernel writes a child's pid here before the child runs, so other threads can see the pid during the start.
#[derive(Default)]
pub(crate) struct ChildPid(pub(super) AtomicI32);

impl ChildPid {
    pub fn pid(&self) -> Option<Pid> {
        Some(self.0.load(Ordering::Acquire)).filter(|pid| *pid > 0).map(Pid::from_raw)
    }
}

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

pub(super) type SpawnFailure = (SpawnStep, Errno);

/// Digits that a pid can have, and a closing NUL.
const PID_ROOM: usize = 11;

/// The arguments or the environment of `execve`.
pub(super) struct StringList {
    /// The strings, one after the other. The child writes its pid into some.
    bytes: Box<[Cell<u8>]>,
    /// The address of each string, and then a zero.
    addresses: Vec<usize>,
    /// How many strings at the end of `bytes` have `PID_ROOM` for a pid.
    with_pid: usize,
}

impl StringList {
    /// Each string is given in parts. Each of `pid_variables` becomes a further string, `NAME=PID`.
    pub fn new<'a>(strings: &mut dyn Iterator<Item = [&'a [u8]; 3]>, pid_variables: &[&'a str]) -> Self {
        let with_pid = pid_variables.iter().map(|name| [name.as_bytes(), b"=", &[0; PID_ROOM - 1]]);
        let (mut bytes, mut addresses) = (Vec::new(), Vec::new());
        for parts in strings.chain(with_pid) {
            addresses.push(bytes.len());
            parts.iter().for_each(|part| bytes.extend_from_slice(part));
            bytes.push(0);
        }
        let bytes: Box<[Cell<u8>]> = bytes.into_iter().map(Cell::new).collect();
        addresses.iter_mut().for_each(|offset| *offset += address(bytes.as_ptr()));
        addresses.push(0);
        Self { bytes, addresses, with_pid: pid_variables.len() }
    }

    fn write_pid(&self, pid: usize) {
        let digits = pid.checked_ilog10().unwrap_or(0) as usize + 1;
        let starts = self.addresses.iter().rev().skip(1).map(|start| start - address(self.bytes.as_ptr()));
        for end in [self.bytes.len()].into_iter().chain(starts).take(self.with_pid) {
            // An earlier child with this plan may have left a longer pid.
            let (room, mut rest) = (self.bytes.iter().skip(end - PID_ROOM).take(PID_ROOM), pid);
            room.clone().for_each(|byte| byte.set(0));
            for digit in room.take(digits).rev() {
                digit.set(b'0' + (rest % 10) as u8);
                rest /= 10;
            }
        }
    }
}

/// All that the child reads.
pub(super) struct ExecPlan {
    /// The paths to try, in order.
    pub programs: Vec<CString>,
    pub argv: StringList,
    pub envp: StringList,
    /// The sources of the child's descriptors 0 to 3. Each is 4 or above; `None` leaves a standard stream as it is.
    pub descriptors: [Option<RawFd>; 4],
    /// Set if the child shares our descriptor table. The child then copies only the descriptors below this number.
    pub unshare_from: Option<c_uint>,
    /// Further descriptors that the program gets.
    pub kept: &'static [RawFd],
    /// Makes the child give up the controlling terminal, since a process in a background group is suspended when it
    /// touches that. `setsid` would detach it too, but the leader of a session may not call `setpgid`.
    pub leave_terminal: bool,
    pub take_terminal: bool,
    /// Limits that the supervisor chooses, not the job's configuration. The start goes on if they are refused.
    pub optional_rlimits: [Option<Rlimit>; 2],
    pub attributes: Attributes,
    pub user: UserChange,
    pub workdir: Option<CString>,
    pub signals_to_reset: SignalMask,
    pub failure: Cell<Option<SpawnFailure>>,
    /// A pipe for a parent that is not suspended. If the child shares our descriptor table, it writes one byte once it
    /// has its own. It writes its `SpawnFailure` if it fails, and a successful exec closes the pipe.
    pub report: Option<RawFd>,
}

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

/// The entry point for `clone`. `plan` points to an `ExecPlan`.
pub(super) extern "C" fn run(plan: *mut c_void) -> c_int {
    // SAFETY: the parent keeps the plan alive, and does not touch it, until the child has executed or ended.
    let plan = unsafe { &*plan.cast::<ExecPlan>() };
    let failure = plan.prepare().err().unwrap_or_else(|| plan.exec());
    plan.failure.set(Some(failure));
    plan.report(&failure);
    127
}

fn at(step: SpawnStep) -> impl Fn(Errno) -> SpawnFailure {
    move |errno| (step, errno)
}

/// Returns whether the descriptor was our controlling terminal.
fn give_up_terminal(descriptor: usize) -> bool {
    // SAFETY: this request takes no argument. For any process but a session's leader it changes only the caller.
    unsafe { call(libc::SYS_ioctl, &[descriptor, libc::TIOCNOTTY as usize]) }.is_ok()
}

impl ExecPlan {
    fn report<T>(&self, news: &T) {
        if let Some(pipe) = self.report {
            // SAFETY: the kernel reads a live value of that size.
            let _ = unsafe { call(libc::SYS_write, &[pipe as usize, address(news), size_of::<T>()]) };
        }
    }

    fn prepare(&self) -> Result<(), SpawnFailure> {
        // The standard streams are tried before /dev/tty, which an image need not have.
        let has_terminal = self.leave_terminal && !(0..=2).any(give_up_terminal);
        self.arrange_descriptors()?;
        // SAFETY: plain system calls on values, and on pointers to values that outlive them.
        unsafe {
            let _ = call(libc::SYS_setpgid, &[0, 0]);
            let pid = call(libc::SYS_getpid, &[]).unwrap_or(0);
            if has_terminal {
                let _ = open(c"/dev/tty", libc::O_RDONLY | libc::O_NONBLOCK).map(give_up_terminal);
            }
            if self.take_terminal {
                // SIGTTOU is still blocked, so a background group may do this.
                let group = pid as libc::pid_t;
                let _ = call(libc::SYS_ioctl, &[0, libc::TIOCSPGRP as usize, address(&group)]);
            }
            for limit in self.optional_rlimits.iter().flatten() {
                let _ = limit.set();
            }
            self.attributes.apply().map_err(|(refused, errno)| (SpawnStep::Attribute(refused), errno))?;
            self.change_user()?;
            if let Some(folder) = &self.workdir {
                call(libc::SYS_chdir, &[address(folder.as_ptr())]).map_err(at(SpawnStep::Workdir))?;
            }
            self.envp.write_pid(pid);
        }
        self.reset_signals();
        Ok(())
    }

    fn change_user(&self) -> Result<(), SpawnFailure> {
        let [setgroups, setresgid, setresuid] = ID_CALLS;
        // SAFETY: plain system calls on values, and on a list that `self` keeps alive.
        unsafe {
            if let Some(groups) = &self.user.groups {
                call(setgroups, &[groups.len(), address(groups.as_ptr())]).map_err(at(SpawnStep::User("setgroups")))?;
            }
            if let Some(gid) = self.user.gid {
                call(setresgid, &[gid as usize; 3]).map_err(at(SpawnStep::User("setresgid")))?;
            }
            if let Some(uid) = self.user.uid {
                call(setresuid, &[uid as usize; 3]).map_err(at(SpawnStep::User("setresuid")))?;
                // On a change of uid the kernel drops these capabilities only if the old uid was root. Under a
                // supervisor that is not root the job would keep them, and could use them to become root.
                for capability in [CAP_SETUID, CAP_SETGID] {
                    let lower =
                        [libc::PR_CAP_AMBIENT as usize, libc::PR_CAP_AMBIENT_LOWER as usize, capability as usize];
                    let _ = call(libc::SYS_prctl, &lower);
                }
            }
        }
        Ok(())
    }

    fn arrange_descriptors(&self) -> Result<(), SpawnFailure> {
        const LAST: usize = c_uint::MAX as usize;
        // SAFETY: once it is unshared, the descriptor table is the child's alone, and nothing changes it before that.
        unsafe {
            if let Some(first) = self.unshare_from {
                call(libc::SYS_close_range, &[first as usize, LAST, libc::CLOSE_RANGE_UNSHARE as usize])
                    .map_err(at(SpawnStep::UnshareDescriptors))?;
                self.report(&0u8);
            }
            for (target, source) in self.descriptors.into_iter().enumerate() {
                if let Some(source) = source {
                    call(libc::SYS_dup3, &[source as usize, target]).map_err(at(SpawnStep::Descriptors))?;
                }
            }
            for &kept in self.kept {
                let _ = call(libc::SYS_fcntl, &[kept as usize, libc::F_SETFD as usize, 0]);
            }
            // Where `close_range` is refused, close-on-exec does the closing instead.
            let mut first_unwanted = if self.descriptors[3].is_some() { 4 } else { 3 };
            let spared = || self.kept.iter().copied().chain(self.report).map(|descriptor| descriptor as usize);
            while let Some(next) = spared().filter(|descriptor| *descriptor >= first_unwanted).min() {
                if next > first_unwanted {
                    let _ = call(libc::SYS_close_range, &[first_unwanted, next - 1]);
                }
                first_unwanted = next + 1;
            }
            let _ = call(libc::SYS_close_range, &[first_unwanted, LAST]);
        }
        Ok(())
    }

    /// Gives signals their default action, and then unblocks them all.
    fn reset_signals(&self) {
        // Zeros are the default action and the empty mask, in every layout that the kernel uses.
        let zeros = [0u64; 4];
        // SAFETY: the kernel only reads `zeros`.
        unsafe {
            for signal in (1..=64).filter(|signal| self.signals_to_reset.contains(*signal)) {
                let _ = call(libc::SYS_rt_sigaction, &[signal as usize, address(&zeros), 0, MASK_BYTES]);
            }
            let _ = call(libc::SYS_rt_sigprocmask, &[libc::SIG_SETMASK as usize, address(&zeros), 0, MASK_BYTES]);
        }
    }

    /// Returns only on failure. As in a shell, the next path is tried if a path is missing or forbidden.
    fn exec(&self) -> SpawnFailure {
        let [argv, envp] = [&self.argv, &self.envp].map(|list| address(list.addresses.as_ptr()));
        let mut closest = (SpawnStep::Exec(0), Errno::ENOENT);
        for (index, program) in self.programs.iter().enumerate() {
            // SAFETY: both arrays end in a null pointer, and their strings outlive the call.
            match unsafe { call(libc::SYS_execve, &[address(program.as_ptr()), argv, envp]) } {
                Ok(_) | Err(Errno::ENOENT | Errno::ENOTDIR) => {}
                Err(Errno::EACCES) => closest = (SpawnStep::Exec(index), Errno::EACCES),
                Err(errno) => return (SpawnStep::Exec(index), errno),
            }
        }
        closest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shorter_pid_replaces_a_longer_one_in_each_variable() {
        let list = StringList::new(&mut [[&b"A"[..], b"=", b"b"]].into_iter(), &["ONE", "TWO"]);
        list.write_pid(4_194_303);
        list.write_pid(300);
        let text: String = list.bytes.iter().map(|byte| char::from(byte.get())).collect();
        assert_eq!(Vec::from_iter(text.split('\0').filter(|part| !part.is_empty())), ["A=b", "ONE=300", "TWO=300"]);
    }
}
