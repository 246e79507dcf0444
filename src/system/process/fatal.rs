//! Keeps a signal from ending the supervisor and leaving its jobs behind.
//!
//! PID 1 needs none of this: the kernel drops the signals that it does not catch, and its exit kills all processes.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use nix::unistd::Pid;

use super::dispositions::{MASK_BYTES, SignalMask};
use super::{Signal, descendants, own};

/// The signals that can mean that the supervisor itself has crashed.
const FAULTS: [c_int; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGTRAP, libc::SIGSYS];
/// By default these do nothing, or suspend us.
const HARMLESS: [c_int; 5] = [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH, libc::SIGTSTP];
/// The kernel's highest `pid_max`.
const MOST_PIDS: i32 = 1 << 22;

/// Makes a crash of the supervisor kill the jobs. Call it before any other handler is installed, so that such a handler
/// runs after `handle`.
pub(crate) fn catch_faults() {
    if !own::is_init() {
        for signal in FAULTS {
            install(signal);
        }
    }
}

/// Makes the signals that are not in use do nothing, as is the case for PID 1. A child need not reset these, since for
/// them `handle` only returns, and the exec removes it.
pub(crate) fn ignore_all_but(in_use: SignalMask) {
    if own::is_init() {
        return;
    }
    let is_fatal = |signal: &c_int| !in_use.contains(*signal) && !HARMLESS.contains(signal);
    Signal::all().map(Signal::number).filter(is_fatal).for_each(install);
    // libc reserves the numbers from 32 up to SIGRTMIN, and installs a handler for each only when it first needs it.
    for signal in (32..libc::SIGRTMIN()).filter(is_fatal) {
        let ignore = [libc::SIG_IGN, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: the buffer is larger than the kernel's `sigaction`, which begins with the handler.
        unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, ignore.as_ptr(), null_mut::<c_void>(), MASK_BYTES) };
    }
}

/// Installs `handle`. SIG_IGN is not used because programs that an extension starts by itself would inherit it.
fn install(signal: c_int) {
    // SAFETY: zeros are a valid `sigaction`, and `handle` makes only calls that are safe in a handler.
    unsafe {
        let mut action = MaybeUninit::<libc::sigaction>::zeroed().assume_init();
        action.sa_sigaction = handle as extern "C" fn(_, _, _) as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
        libc::sigaction(signal, &raw const action, null_mut());
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: with SA_SIGINFO the kernel passes a valid `info`, whose `si_pid` is set if `si_code` is not positive.
    let is_from_outside = unsafe { (*info).si_code <= 0 && (*info).si_pid() != libc::getpid() };
    if is_from_outside || !FAULTS.contains(&signal) {
        return;
    }
    // After a crash our own records cannot be trusted, so the kernel is asked of every pid whether it is our child.
    // Each job's main process leads a process group.
    for child in (2..MOST_PIDS).map(Pid::from_raw).filter(|pid| descendants::is_child(*pid)) {
        let _ = descendants::send_to_group(child, Signal::SIGKILL);
    }
    // SAFETY: both calls take plain values. The signal is delivered again once this handler returns.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
