//! The idle connections to one instance.
//!
//! A server may close an idle connection just as a request is written to it, as a worker does at its limit of requests.
//! Then nobody knows whether the request was read, so only a request that is safe to repeat uses an idle connection.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::request_body::RequestBody;

/// How long an idle connection is kept. It is short, since some servers tie up a whole worker for each connection.
const KEPT: Duration = Duration::from_secs(1);
const ANSWER_FIELDS: usize = 256;

/// A connection that has switched protocols, with what has been read from it already.
pub(in crate::proxy) type Upgraded = oneshot::Receiver<(TcpStream, Bytes)>;

/// One connection to the instance.
pub(in crate::proxy) struct Link {
    pub sender: SendRequest<RequestBody>,
    pub is_reused: bool,
    /// Whether the connection may go back to the pool. False once the instance is expected to close it.
    pub is_kept: bool,
}

#[derive(Default)]
pub(in crate::proxy) struct Pool {
    /// Each connection with the time at which it became idle, the longest idle first.
    idle: RefCell<VecDeque<(Link, Instant)>>,
    is_swept: Cell<bool>,
}

/// With `may_upgrade`, the returned `Upgraded` receives the socket once HTTP has ended on it.
pub(in crate::proxy) async fn open(server: TcpStream, may_upgrade: bool) -> io::Result<(Link, Option<Upgraded>)> {
    let mut builder = Builder::new();
    builder.title_case_headers(true).max_headers(ANSWER_FIELDS).max_buf_size(super::HEAD_BYTES);
    builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
    let (sender, mut connection) = builder.handshake(TokioIo::new(server)).await.map_err(io::Error::other)?;
    let (hand_over, upgraded) = may_upgrade.then(oneshot::channel).unzip();
    spawn_local(async move {
        let _ = std::future::poll_fn(|cx| connection.poll_without_shutdown(cx)).await;
        if let Some(hand_over) = hand_over {
            let parts = connection.into_parts();
            let _ = hand_over.send((parts.io.into_inner(), parts.read_buf));
        }
    });
    Ok((Link { sender, is_reused: false, is_kept: true }, upgraded))
}

impl Pool {
    pub(in crate::proxy) fn put(self: &Rc<Self>, link: Link) {
        if link.is_kept && !link.sender.is_closed() {
            self.idle.borrow_mut().push_back((link, Instant::now()));
            if !self.is_swept.replace(true) {
                spawn_local(sweep(Rc::downgrade(self)));
            }
        }
    }

    /// Takes the most recently used connection that is ready for a request.
    pub(in crate::proxy) fn take(&self) -> Option<Link> {
        let mut idle = self.idle.borrow_mut();
        let position = idle.iter().rposition(|(link, _)| link.sender.is_ready())?;
        idle.remove(position).map(|(link, _)| Link { is_reused: true, ..link })
    }
}

/// Closes the connections that have been idle for `KEPT`. It ends when the pool is empty, so an idle proxy never wakes.
async fn sweep(pool: Weak<Pool>) {
    loop {
        sleep(KEPT / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = pool.idle.borrow_mut();
        while idle.pop_front_if(|(_, since)| since.elapsed() >= KEPT).is_some() {}
        if idle.is_empty() {
            return pool.is_swept.set(false);
        }
    }
}
