//! Which signals a child must give their default action.
//!
//! An ignored signal would stay so in the child's program, and a handler could run in our memory before the exec. Only
//! the handler that `fatal::ignore_all_but` installs does no harm there. Resetting all 64 signals would take longer
//! than all else that a child does.

use std::ffi::c_int;
use std::sync::atomic::{AtomicU64, Ordering};

use super::raw::{address, call};

/// The size of the kernel's own set of signals.
pub(super) const MASK_BYTES: usize = 8;

/// A set of signals, with signal 1 as the lowest bit.
#[derive(Clone, Copy)]
pub(crate) struct SignalMask(u64);

static TO_RESET: AtomicU64 = AtomicU64::new(u64::MAX);

fn bit(signal: c_int) -> u64 {
    1u64.checked_shl((signal - 1).cast_unsigned()).unwrap_or(0)
}

impl SignalMask {
    /// The signals that are ignored or have a handler.
    pub fn in_use() -> Self {
        let is_in_use = |signal: &c_int| {
            let mut action = [0usize; 8];
            // SAFETY: the buffer is larger than the kernel's `sigaction`, which begins with the handler. The raw call
            // reaches the signals that libc hides.
            let asked = unsafe {
                call(
                    libc::SYS_rt_sigaction,
                    &[*signal as usize, 0, address((&raw mut action).cast_const()), MASK_BYTES],
                )
            };
            asked.is_err() || action[0] != libc::SIG_DFL
        };
        Self((1..=64).filter(is_in_use).map(bit).sum())
    }

    pub(super) fn contains(self, signal: c_int) -> bool {
        self.0 & bit(signal) != 0
    }
}

/// From now on children reset only these signals, and those that the reaper and libc take later. Call it only if all
/// other code in the process calls `note_handler`.
pub(crate) fn reset_only(in_use: SignalMask) {
    let later: u64 = (32..libc::SIGRTMIN()).chain([libc::SIGCHLD]).map(bit).sum();
    TO_RESET.store(in_use.0 | later, Ordering::Relaxed);
}

/// Call it before a handler is installed.
pub(crate) fn note_handler(signal: c_int) {
    TO_RESET.fetch_or(bit(signal), Ordering::Relaxed);
}

pub(super) fn to_reset() -> SignalMask {
    SignalMask(TO_RESET.load(Ordering::Relaxed))
}
