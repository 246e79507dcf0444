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

/// Runs a task to its end. The box keeps the runtime's code from being compiled again for each task.
pub(crate) fn detach(work: impl Future<Output = ()> + 'static) -> tokio::task::JoinHandle<()> {
    actix_rt::spawn(futures_util::FutureExt::boxed_local(work))
}
