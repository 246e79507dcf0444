//! The body of an answer. It is passed on piece by piece, as fast as the client takes it.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::proxy::connections::client::ClientWatch;
use crate::proxy::connections::pool::Link;
use crate::proxy::connections::request_body::{NextFrame, is_last};
use crate::proxy::router::Lease;

/// Dropping it ends the exchange, by calling `ClientWatch::end_exchange`.
pub(super) struct AnswerBody {
    content: Content,
    watch: Rc<ClientWatch>,
}

enum Content {
    Own(Option<Bytes>),
    /// The instance's body, with its connection and lease, which are held until the whole body has arrived.
    Relayed(Incoming, Option<(Link, Lease)>),
}

impl AnswerBody {
    pub fn own(text: Option<String>, watch: Rc<ClientWatch>) -> Self {
        Self { content: Content::Own(text.map(Bytes::from)), watch }
    }

    pub fn relayed(body: Incoming, link: Link, lease: Lease, watch: Rc<ClientWatch>) -> Self {
        let (is_empty, mut source) = (body.is_end_stream(), Some((link, lease)));
        if is_empty {
            give_back(&mut source);
        }
        Self { content: Content::Relayed(body, source), watch }
    }
}

fn give_back(source: &mut Option<(Link, Lease)>) {
    if let Some((link, lease)) = source.take() {
        lease.upstream.pool.put(link);
    }
}

impl Body for AnswerBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> NextFrame {
        match &mut self.content {
            Content::Own(text) => Poll::Ready(text.take().map(|text| Ok(Frame::data(text)))),
            Content::Relayed(body, source) => {
                let frame = Pin::new(&mut *body).poll_frame(cx);
                if is_last(&frame, body) {
                    give_back(source);
                }
                frame
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Own(text) => text.is_none(),
            Content::Relayed(body, _) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(text) => SizeHint::with_exact(text.as_ref().map_or(0, |text| text.len() as u64)),
            Content::Relayed(body, _) => body.size_hint(),
        }
    }
}

impl Drop for AnswerBody {
    fn drop(&mut self) {
        self.watch.end_exchange(!matches!(self.content, Content::Relayed(_, Some(_))));
    }
}
