//! Asking an actor a question, with a deadline.

use std::time::Duration;

use actix::dev::ToEnvelope;
use actix::{Addr, Handler, MailboxError, Message, Recipient};

/// How long `ask` waits. Some answers wait for a write to disk, so this is longer than the timeout of `Store`.
const PATIENCE: Duration = Duration::from_secs(8);

/// An actor did not answer: it is being rebuilt, or is gone.
#[derive(Debug, thiserror::Error)]
#[error("a part of the supervisor does not answer; try again")]
pub(crate) struct NoAnswer;

/// Lets `ask` take either an `Addr` or a `Recipient`.
pub(super) trait Answers<M: Message> {
    fn request(&self, question: M) -> impl Future<Output = Result<M::Result, MailboxError>>;
}

impl<A, M> Answers<M> for Addr<A>
where
    A: Handler<M, Context: ToEnvelope<A, M>>,
    M: Message<Result: Send> + Send + 'static,
{
    fn request(&self, question: M) -> impl Future<Output = Result<M::Result, MailboxError>> {
        self.send(question).timeout(PATIENCE)
    }
}

impl<M: Message<Result: Send> + Send + 'static> Answers<M> for Recipient<M> {
    fn request(&self, question: M) -> impl Future<Output = Result<M::Result, MailboxError>> {
        self.send(question).timeout(PATIENCE)
    }
}

pub(super) async fn ask<M: Message>(actor: &impl Answers<M>, question: M) -> Result<M::Result, NoAnswer> {
    actor.request(question).await.map_err(|_| NoAnswer)
}
