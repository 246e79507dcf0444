//! Runs work that may block, or take long, away from the actors.
//!
//! A thread for each piece of work leaves no pool behind to wake up or to hold memory, and one that
//! never returns delays neither other work nor our exit.

use std::io;

use tokio::sync::oneshot;

/// Starts the work at once. The error is that no thread could be made, or that the work panicked.
pub(crate) fn run<T, Work>(name: &str, work: Work) -> impl Future<Output = io::Result<T>> + use<T, Work>
where
    T: Send + 'static,
    Work: FnOnce() -> T + Send + 'static,
{
    let (done, result) = oneshot::channel();
    let log = tracing::dispatcher::get_default(Clone::clone);
    let thread = std::thread::Builder::new()
        .name(name.to_owned())
        .spawn(move || _ = done.send(tracing::dispatcher::with_default(&log, work)));
    async move {
        thread?;
        result.await.map_err(|_| io::Error::other("an internal error interrupted it"))
    }
}
