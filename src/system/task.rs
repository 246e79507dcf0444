//! Background work on the actors' own thread.

/// A background task that ends when this is dropped.
pub(crate) struct Task(tokio::task::JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        Self(detach(work))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Spawns a task that runs to its end even if the handle is dropped. Boxing keeps the runtime's code from being
/// compiled again for each type of future.
pub(crate) fn detach(work: impl Future<Output = ()> + 'static) -> tokio::task::JoinHandle<()> {
    actix_rt::spawn(futures_util::FutureExt::boxed_local(work))
}
