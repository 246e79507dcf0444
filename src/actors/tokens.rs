//! Tokens that travel in messages and act when they are dropped.
//!
//! They stand in for acknowledgements: an actor that panics, or a message that is never delivered,
//! still lets go.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use actix::{Addr, Handler, Message};

type Action = Box<dyn Fn() + Send + Sync>;

/// A number that nothing else in this process has.
pub(super) fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

fn sending<A, M>(address: &Addr<A>, message: M) -> Action
where
    A: Handler<M> + actix::Actor<Context = actix::Context<A>>,
    M: Message<Result = ()> + Clone + Send + Sync + 'static,
{
    let address = address.clone();
    Box::new(move || address.do_send(message.clone()))
}

/// Sends its message when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Hold(#[expect(dead_code, reason = "it is kept for its drop")] Arc<OnDrop>);

struct OnDrop(Action);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Hold {
    pub fn new<A, M>(address: &Addr<A>, message: M) -> Self
    where
        A: Handler<M> + actix::Actor<Context = actix::Context<A>>,
        M: Message<Result = ()> + Clone + Send + Sync + 'static,
    {
        Self(Arc::new(OnDrop(sending(address, message))))
    }

    /// A hold that keeps an activity busy.
    pub fn of(busy: Busy) -> Self {
        Self(Arc::new(OnDrop(Box::new(move || _ = &busy))))
    }
}

/// Counts work under way, and sends its message each time that none is left.
#[derive(Clone)]
pub(crate) struct Activity(Arc<(AtomicUsize, Action)>);

/// One piece of work under way: a live job, or an event that has not been handled yet.
pub(crate) struct Busy(Activity);

impl Activity {
    pub fn new<A, M>(address: &Addr<A>, when_quiet: M) -> Self
    where
        A: Handler<M> + actix::Actor<Context = actix::Context<A>>,
        M: Message<Result = ()> + Clone + Send + Sync + 'static,
    {
        Self(Arc::new((AtomicUsize::new(0), sending(address, when_quiet))))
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
