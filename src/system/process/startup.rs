//! Signals to PID 1 before its handlers are in place.
//!
//! The kernel drops a signal that PID 1 has no handler for, unless that signal is blocked. So signals are blocked at
//! first, and a request to stop stays pending. But reading the configuration can block forever, as on a FIFO, so a
//! SIGALRM timer checks for a pending request meanwhile.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::alarm;

use super::own::is_init;

/// The timer's period. A start that is not stuck is over before the timer first fires.
const SECONDS: u32 = 1;

static IS_TIMED: AtomicBool = AtomicBool::new(false);

pub(crate) fn defer_signals() {
    if is_init() {
        set_alarm_handler(SigHandler::Handler(exit_if_asked));
        IS_TIMED.store(true, Ordering::Relaxed);
        alarm::set(SECONDS);
        let mut blocked = SigSet::all();
        blocked.remove(Signal::SIGALRM);
        let _ = blocked.thread_block();
    }
}

/// Call it before any other signal handler is installed, since it resets the handler of SIGALRM.
pub(crate) fn cancel_timer() {
    if IS_TIMED.swap(false, Ordering::Relaxed) {
        alarm::cancel();
        set_alarm_handler(SigHandler::SigDfl);
    }
}

pub(crate) fn unblock_signals() {
    let _ = SigSet::empty().thread_set_mask();
}

fn set_alarm_handler(handler: SigHandler) {
    // SAFETY: `exit_if_asked` makes only calls that are safe in a handler.
    let _ = unsafe { sigaction(Signal::SIGALRM, &SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty())) };
}

extern "C" fn exit_if_asked(_: c_int) {
    const MESSAGE: &[u8] =
        b"pilotlight: stopped by a signal while still reading the configuration or opening the log\n";
    let mut pending = MaybeUninit::<libc::sigset_t>::zeroed();
    // SAFETY: these calls are safe in a handler, and take live pointers. No job has started, so none is orphaned.
    unsafe {
        libc::sigpending(pending.as_mut_ptr());
        for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGQUIT] {
            if libc::sigismember(pending.as_ptr(), signal) == 1 {
                libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
                libc::_exit(128 + signal);
            }
        }
        libc::alarm(SECONDS);
    }
}
