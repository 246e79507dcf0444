//! Tokens that travel in messages and act when they are dropped.
//!
//! They replace acknowledgements, because a token is dropped even if its actor panics or its message is lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

type Callback = Box<dyn Fn() + Send + Sync>;

/// A callback that sends a message to the mailbox of the actor that owns the state machine.
pub(crate) type Post<M> = Arc<dyn Fn(M) + Send + Sync>;

/// Returns a number that is unique within this process.
pub(crate) fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Calls back when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Hold(#[expect(dead_code, reason = "it is kept for its drop")] Arc<OnDrop>);

struct OnDrop(Callback);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Hold {
    pub fn new(when_released: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Arc::new(OnDrop(Box::new(when_released))))
    }

    /// Wraps `busy`, so that its activity stays busy until the last clone of the hold is dropped.
    pub fn of(busy: Busy) -> Self {
        Self::new(move || _ = &busy)
    }
}

/// Counts the `Busy` tokens that exist, and calls back each time that the count falls to zero.
#[derive(Clone)]
pub(crate) struct Activity(Arc<(AtomicUsize, Callback)>);

/// One piece of work under way: a live job, or a message that has not been handled yet.
pub(crate) struct Busy(Activity);

impl Activity {
    pub fn new(when_quiet: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Arc::new((AtomicUsize::new(0), Box::new(when_quiet))))
    }

    pub fn busy(&self) -> Busy {
        self.0.0.fetch_add(1, Ordering::Relaxed);
        Busy(self.clone())
    }

    pub fn is_quiet(&self) -> bool {
        self.0.0.load(Ordering::Relaxed) == 0
    }
}

impl Clone for Busy {
    fn clone(&self) -> Self {
        self.0.busy()
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let (count, when_quiet) = &*self.0.0;
        if count.fetch_sub(1, Ordering::Relaxed) == 1 {
            when_quiet();
        }
    }
}
