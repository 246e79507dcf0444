//! Keeps a signal from ending the supervisor and leaving its jobs behind.
//!
//! PID 1 needs none of this: the kernel drops the signals that it does not catch, and ends all else with it.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use nix::unistd::Pid;

use super::{Signal, descendants, own};

/// These may report a fault of our own.
const FAULTS: [c_int; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGTRAP, libc::SIGSYS];
/// By default these do nothing, or suspend us.
const HARMLESS: [c_int; 5] = [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH, libc::SIGTSTP];
/// The kernel's highest `pid_max`.
const MOST_PIDS: i32 = 1 << 22;

/// Makes a crash take the jobs with it. Call it before any other handler is installed, which then runs after ours.
pub(crate) fn catch_faults() {
    if !own::is_init() {
        for signal in FAULTS {
            install(signal);
        }
    }
}

/// Makes every signal that nothing catches yet do nothing, as it does to PID 1.
pub(crate) fn ignore_uncaught() {
    if own::is_init() {
        return;
    }
    for signal in Signal::all().map(Signal::number).filter(|signal| !HARMLESS.contains(signal)) {
        let mut current = MaybeUninit::<libc::sigaction>::zeroed();
        // SAFETY: the call only writes to `current`, for which zeros are a valid value too.
        let current = unsafe {
            libc::sigaction(signal, null_mut(), current.as_mut_ptr());
            current.assume_init()
        };
        if current.sa_sigaction == libc::SIG_DFL {
            install(signal);
        }
    }
    // libc keeps the numbers below SIGRTMIN for itself, and handles each only once it has a use for it.
    for signal in 32..libc::SIGRTMIN() {
        let (mut action, mask_bytes) = ([0usize; 8], 8usize);
        // SAFETY: the buffer is larger than the kernel's `sigaction`, which begins with the handler.
        unsafe {
            libc::syscall(libc::SYS_rt_sigaction, signal, null_mut::<c_void>(), action.as_mut_ptr(), mask_bytes);
            if action[0] == libc::SIG_DFL {
                action[0] = libc::SIG_IGN;
                libc::syscall(libc::SYS_rt_sigaction, signal, action.as_ptr(), null_mut::<c_void>(), mask_bytes);
            }
        }
    }
}

/// A handler, unlike SIG_IGN, does not pass to the programs that an extension may start by itself.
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
    // SAFETY: with SA_SIGINFO the kernel passes a valid `info`, which has a pid where the code is not positive.
    let is_from_outside = unsafe { (*info).si_code <= 0 && (*info).si_pid() != libc::getpid() };
    if is_from_outside || !FAULTS.contains(&signal) {
        return;
    }
    // Our memory cannot be trusted now, so the kernel is asked about every pid. Each job leads a group.
    for child in (2..MOST_PIDS).map(Pid::from_raw).filter(|pid| descendants::is_child(*pid)) {
        let _ = descendants::send_to_group(child, Signal::SIGKILL);
    }
    // SAFETY: both take plain values. The signal is delivered again once this returns.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
