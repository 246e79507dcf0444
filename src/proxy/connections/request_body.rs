//! The body of a request. It is passed on piece by piece, as fast as the instance takes it.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::client::ClientWatch;

pub(in crate::proxy) type NextFrame = Poll<Option<hyper::Result<Frame<Bytes>>>>;

#[derive(Default)]
pub(in crate::proxy) struct RequestBody {
    /// `None` if the request has no body.
    source: Option<(Incoming, Rc<ClientWatch>)>,
    /// Under `Expect: 100-continue`, delays the first read until the instance has sent `100 Continue` or time is up,
    /// because reading the body makes hyper send `100 Continue` to the client.
    gate: Option<LocalBoxFuture<'static, ()>>,
}

impl RequestBody {
    pub fn new(body: Incoming, watch: &Rc<ClientWatch>, gate: Option<LocalBoxFuture<'static, ()>>) -> Self {
        Self { source: (!body.is_end_stream()).then(|| (body, watch.clone())), gate }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> NextFrame {
        if let Some(gate) = &mut self.gate {
            ready!(gate.as_mut().poll(cx));
            self.gate = None;
        }
        let Some((body, watch)) = &mut self.source else { return Poll::Ready(None) };
        let frame = Pin::new(&mut *body).poll_frame(cx);
        watch.note_body_stall(frame.is_pending());
        if is_last(&frame, body) {
            watch.note_end_of_body();
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.source.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.source.as_ref().map_or(SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some((_, watch)) = &self.source {
            watch.note_body_stall(false);
        }
    }
}

pub(in crate::proxy) fn is_last(frame: &NextFrame, body: &Incoming) -> bool {
    match frame {
        Poll::Ready(None) => true,
        Poll::Ready(Some(Ok(frame))) => frame.is_trailers() || body.is_end_stream(),
        Poll::Ready(Some(Err(_))) | Poll::Pending => false,
    }
}
