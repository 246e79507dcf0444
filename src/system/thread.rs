//! Runs work that may block, or take long, away from the actors.
//!
//! Each piece of work gets its own thread. So no idle pool wakes up or holds memory, and work that never returns delays
//! neither other work nor our exit.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::{FutureExt, Shared};
use nix::sys::signal::SigSet;
use tokio::sync::oneshot;

use super::clone3;

/// Starts a thread that logs where the caller does. It blocks all signals, since a signal that it took would only have
/// to be passed on to the actors' thread.
pub(crate) fn start(name: &str, work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    let log = tracing::dispatcher::get_default(Clone::clone);
    // A failed `spawn` drops its closure, so the work is kept outside the closure for a second attempt.
    let work = Arc::new(Mutex::new(Some(work)));
    let attempt = || {
        let (work, log) = (work.clone(), log.clone());
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let _ = SigSet::all().thread_block();
            if let Some(work) = work.lock().ok().and_then(|mut work| work.take()) {
                tracing::dispatcher::with_default(&log, work);
            }
        })
    };
    match attempt() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && clone3::hide_if_refused() => attempt(),
        result => result,
    }
    .map(drop)
}

/// Keeps the calling thread from taking the CPU from another each time that it is woken. Its share stays the same.
pub(crate) fn wake_without_preempting() {
    // SAFETY: these calls concern only this thread, and the kernel only reads the priority.
    #[allow(unsafe_code)]
    unsafe {
        // A container's seccomp filter refuses a call, but that of a systemd service may kill the caller.
        let is_safe_to_ask = std::process::id() == 1 || libc::prctl(libc::PR_GET_SECCOMP) == 0;
        if is_safe_to_ask && libc::syscall(libc::SYS_sched_getscheduler, 0) == libc::c_long::from(libc::SCHED_OTHER) {
            libc::syscall(libc::SYS_sched_setscheduler, 0, libc::SCHED_BATCH, &0);
        }
    }
}

/// Waits for the work for at most `patience`, and blocks the caller meanwhile. Where no thread can be made, the
/// caller does the work itself.
pub(crate) fn within<T: Send + 'static>(
    patience: Duration,
    name: &str,
    work: impl Fn() -> T + Clone + Send + 'static,
) -> Option<T> {
    let (outcome, elsewhere) = (Arc::new((Mutex::new(None), Condvar::new())), work.clone());
    let shared = outcome.clone();
    let report = move || {
        let result = elsewhere();
        *shared.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(result);
        shared.1.notify_one();
    };
    if start(name, Box::new(report)).is_err() {
        return Some(work());
    }
    let (result, done) = &*outcome;
    done.wait_timeout_while(result.lock().ok()?, patience, |result| result.is_none()).ok()?.0.take()
}

/// Starts the work at once. The error is that no thread could be made, or that the work panicked.
pub(crate) fn run<T, Work>(name: &str, work: Work) -> impl Future<Output = io::Result<T>> + use<T, Work>
where
    T: Send + 'static,
    Work: FnOnce() -> T + Send + 'static,
{
    let (done, result) = oneshot::channel();
    let thread = start(name, Box::new(move || _ = done.send(work())));
    async move {
        thread?;
        result.await.map_err(|_| interrupted())
    }
}

/// As `run`, but callers with the same key share the work that is under way. Work that hangs thus neither piles up
/// threads nor delays the work of another key.
pub(crate) async fn share<T>(key: String, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T>
where
    T: Clone + Send + Sync + 'static,
{
    let outcome = join(key, Box::new(move || Arc::new(work())))?.await;
    outcome.ok().and_then(|outcome| outcome.downcast_ref().cloned()).ok_or_else(interrupted)
}

type AnyResult = Arc<dyn Any + Send + Sync>;
type UnderWay = Shared<oneshot::Receiver<AnyResult>>;

fn join(key: String, work: Box<dyn FnOnce() -> AnyResult + Send>) -> io::Result<UnderWay> {
    thread_local! {
        static UNDER_WAY: RefCell<HashMap<String, UnderWay>> = RefCell::default();
    }
    UNDER_WAY.with_borrow_mut(|all| {
        all.retain(|_, outcome| outcome.clone().now_or_never().is_none());
        if let Some(outcome) = all.get(&key) {
            return Ok(outcome.clone());
        }
        let (done, outcome) = oneshot::channel();
        start("lookup", Box::new(move || _ = done.send(work())))?;
        Ok(all.entry(key).or_insert(outcome.shared()).clone())
    })
}

fn interrupted() -> io::Error {
    io::Error::other("an internal error interrupted it")
}
