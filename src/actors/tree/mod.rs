//! Supervision of actors: one that panics or stops is rebuilt, with back-off and within a budget.
//!
//! `actix::Supervisor` does not survive a panic. Here the mailbox and the kept state belong to the
//! parent's side, so an actor's address, its waiting messages and its subscriptions all outlive it.

mod kept;

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{self, Poll, Waker};
use std::time::{Duration, Instant};

use actix::dev::EnvelopeProxy;
use actix::dev::channel::{AddressReceiver, channel};
use actix::{Actor, ActorFuture, Addr, AsyncContext, Context, Message, Recipient};
use futures_util::{FutureExt, StreamExt};

pub(crate) use kept::Kept;

use crate::system::task::Task;
use kept::Keeper;

/// Rebuilds allowed in `BUDGET_PERIOD`.
const BUDGET: usize = 5;
const BUDGET_PERIOD: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// Messages that an actor handles before the others get a turn.
const TURN: usize = 256;

/// What happens once an actor has used up its `BUDGET` of rebuilds.
pub(crate) enum Importance {
    /// The supervisor shuts down. The actor is still rebuilt, so that this can be orderly.
    Vital,
    /// The actor is given up, and the closure is called.
    Optional(Box<dyn FnOnce()>),
}

impl Importance {
    pub fn optional() -> Self {
        Self::Optional(Box::new(|| {}))
    }
}

/// An actor has panicked or stopped.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Fault {
    pub actor: String,
    pub cause: String,
    pub budget_spent: bool,
    pub vital: bool,
}

/// An actor's mailbox. It is made before the actor, so that actors can be built with one another's addresses.
pub(crate) struct Mailbox<A: Actor>(Rc<RefCell<AddressReceiver<A>>>);

pub(crate) fn mailbox<A: Actor>() -> (Addr<A>, Mailbox<A>) {
    let (sender, receiver) = channel(0);
    (Addr::new(sender), Mailbox(Rc::new(RefCell::new(receiver))))
}

impl<A: Actor<Context = Context<A>>> Mailbox<A> {
    /// A future that ends once the actor has handled every message that waits.
    pub fn drain(&self) -> Drain<A> {
        Drain(self.0.clone())
    }
}

impl<A: Actor> Clone for Mailbox<A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// A parent's handle on an actor. Dropping it ends the actor.
pub(crate) struct Child(#[expect(dead_code, reason = "it is kept for its drop")] Task);

pub(crate) struct Tree {
    faults: Rc<Recipient<Fault>>,
    nodes: RefCell<Vec<Weak<ActorEntry>>>,
}

struct ActorEntry {
    /// Such as `reaper` or `job:web`.
    name: String,
    doomed: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

impl Tree {
    pub fn new(faults: Recipient<Fault>) -> Self {
        Self { faults: faults.into(), nodes: RefCell::default() }
    }

    /// Runs the actor that `build` makes around `state`, and makes it again after each fault.
    pub fn supervise<A, S>(
        &self,
        name: String,
        importance: Importance,
        mailbox: Mailbox<A>,
        state: S,
        mut build: impl FnMut(Kept<S>, &mut Context<A>) -> A + 'static,
    ) -> Child
    where
        A: Actor<Context = Context<A>>,
        S: 'static,
    {
        let node = Rc::new(ActorEntry { name, doomed: Cell::new(false), waker: Cell::new(None) });
        let mut nodes = self.nodes.borrow_mut();
        if nodes.len() == nodes.capacity() {
            nodes.retain(|node| node.strong_count() > 0);
            let living = nodes.len();
            nodes.reserve(living);
        }
        nodes.push(Rc::downgrade(&node));

        let (faults, keeper) = (self.faults.clone(), Keeper::new(state));
        Child(Task::spawn(async move {
            let mut history = VecDeque::new();
            while let Some(state) = keeper.lend() {
                let pump = MailboxPump { messages: mailbox.drain(), node: node.clone() };
                let cause = incarnate(pump, |ctx| build(state, ctx)).await;
                history.retain(|at: &Instant| at.elapsed() < BUDGET_PERIOD);
                history.push_back(Instant::now());
                let (budget_spent, vital) = (history.len() > BUDGET, matches!(importance, Importance::Vital));
                faults.do_send(Fault { actor: node.name.clone(), cause, budget_spent, vital });
                if budget_spent && !vital {
                    break;
                }
                Box::pin(tokio::time::sleep(FIRST_PAUSE * (1 << (history.len() - 1).min(BUDGET)))).await;
            }
            if let Importance::Optional(when_given_up) = importance {
                when_given_up();
            }
            drop((keeper, build, node));
            // Keep the mailbox connected until the `Child` is dropped, so that the actor stays listed. Discard each
            // message, so that whoever asks gets an error at once.
            while poll_fn(|task| mailbox.0.borrow_mut().poll_next_unpin(task)).await.is_some() {}
        }))
    }

    /// Makes each actor of this name, or of this kind, panic. Returns how many there are.
    pub fn doom(&self, name: &str) -> usize {
        let nodes = self.nodes.borrow();
        let named = nodes
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|node| node.name == name || node.name.split(':').next() == Some(name));
        let doom = |node: &Rc<ActorEntry>| {
            node.doomed.set(true);
            if let Some(waker) = node.waker.take() {
                waker.wake();
            }
        };
        named.inspect(doom).count()
    }
}

/// Runs one incarnation, and tells how it ended.
async fn incarnate<A: Actor<Context = Context<A>>>(
    pump: MailboxPump<A>,
    build: impl FnOnce(&mut Context<A>) -> A,
) -> String {
    let built = catch_unwind(AssertUnwindSafe(|| {
        let mut ctx = Context::new();
        ctx.spawn(pump);
        let actor = build(&mut ctx);
        Box::new(ctx.into_future(actor))
    }));
    let mut running = match built {
        Ok(running) => running,
        Err(panic) => return describe(&*panic),
    };
    let ending = AssertUnwindSafe(&mut running).catch_unwind().await;
    // Dropping it calls the actor's `stopped`, which may panic in turn.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(running)));
    ending.map_or_else(|panic| describe(&*panic), |()| "it stopped unexpectedly".to_owned())
}

fn describe(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    format!("it panicked: {}", text.unwrap_or("no message"))
}

/// Feeds one incarnation of an actor from the `Mailbox`, which outlives it.
struct MailboxPump<A: Actor> {
    messages: Drain<A>,
    node: Rc<ActorEntry>,
}

impl<A: Actor<Context = Context<A>>> ActorFuture<A> for MailboxPump<A> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, actor: &mut A, ctx: &mut Context<A>, task: &mut task::Context<'_>) -> Poll<()> {
        assert!(!self.node.doomed.take(), "a test injected this fault");
        self.node.waker.set(self.node.waker.take().or_else(|| Some(task.waker().clone())));
        let _ = Pin::new(&mut self.messages).poll(actor, ctx, task);
        Poll::Pending
    }
}

/// A future that lets the actor handle its messages. It is ready whenever the mailbox is empty, and the next message
/// wakes its task.
pub(crate) struct Drain<A: Actor>(Rc<RefCell<AddressReceiver<A>>>);

impl<A: Actor<Context = Context<A>>> ActorFuture<A> for Drain<A> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, actor: &mut A, ctx: &mut Context<A>, task: &mut task::Context<'_>) -> Poll<()> {
        for _ in 0..TURN {
            let Poll::Ready(Some(mut envelope)) = self.0.borrow_mut().poll_next_unpin(task) else {
                return Poll::Ready(());
            };
            envelope.handle(actor, ctx);
            if ctx.waiting() || !actix::ActorContext::state(ctx).alive() {
                break;
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    }
}
