//! The idle connections to one instance, and which of them a request may risk.
//!
//! A server may close an idle connection just as a request is written to it. Then nobody knows whether it was
//! read. A request that can be repeated takes that risk. Any other only takes a connection that is much younger
//! than the server has been seen to allow.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};

use super::body::RequestBody;

/// How long a connection is kept. It is short, since some servers give a whole worker to each.
const KEPT: Duration = Duration::from_secs(1);
/// How long a server is trusted to keep one, until it is seen to close sooner. Stock servers allow two seconds
/// or more.
const TRUSTED: Duration = Duration::from_millis(500);
/// A server that has kept one this long does not close after each answer without saying so.
const PROOF: Duration = Duration::from_millis(25);
const ANSWER_FIELDS: usize = 256;

/// A connection that has switched protocols, with what has been read from it already.
pub(super) type Upgraded = oneshot::Receiver<(TcpStream, Bytes)>;

/// One connection to the instance.
pub(super) struct Link {
    pub sender: SendRequest<RequestBody>,
    pub is_reused: bool,
    /// How long it had been idle when it was reused.
    pub was_idle_for: Duration,
    /// False once its close is expected.
    pub is_kept: bool,
    /// Valid while `sender` is not closed.
    descriptor: RawFd,
    /// Its task reads this when the server closes.
    idle_since: Rc<Cell<Option<Instant>>>,
}

impl Link {
    /// Asks the kernel, which may know of a close that the connection's task has not heard of.
    fn is_quiet(&self) -> bool {
        let peeked = || recv(self.descriptor, &mut [0], MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT);
        !self.sender.is_closed() && peeked() == Err(Errno::EAGAIN)
    }

    fn idle_for(&self, now: Instant) -> Duration {
        self.idle_since.get().map_or(Duration::ZERO, |since| now - since)
    }
}

pub(in crate::proxy) struct Pool {
    /// The longest idle first.
    idle: RefCell<VecDeque<Link>>,
    trusted: Cell<Duration>,
    is_proven: Cell<bool>,
    is_swept: Cell<bool>,
}

impl Default for Pool {
    fn default() -> Self {
        Self { idle: RefCell::default(), trusted: TRUSTED.into(), is_proven: false.into(), is_swept: false.into() }
    }
}

impl Pool {
    /// With `may_upgrade`, the connection is handed over once HTTP has ended on it.
    pub(super) async fn open(
        self: &Rc<Self>,
        server: TcpStream,
        may_upgrade: bool,
    ) -> io::Result<(Link, Option<Upgraded>)> {
        let descriptor = server.as_raw_fd();
        let mut builder = Builder::new();
        builder.title_case_headers(true).max_headers(ANSWER_FIELDS).max_buf_size(super::HEAD_BYTES);
        builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        let (sender, mut connection) = builder.handshake(TokioIo::new(server)).await.map_err(io::Error::other)?;
        let link = Link {
            sender,
            is_reused: false,
            was_idle_for: Duration::ZERO,
            is_kept: true,
            descriptor,
            idle_since: Rc::default(),
        };
        let (hand_over, upgraded) = may_upgrade.then(oneshot::channel).unzip();
        let (pool, idle_since) = (Rc::downgrade(self), link.idle_since.clone());
        spawn_local(async move {
            let _ = std::future::poll_fn(|cx| connection.poll_without_shutdown(cx)).await;
            if let Some(hand_over) = hand_over {
                let parts = connection.into_parts();
                let _ = hand_over.send((parts.io.into_inner(), parts.read_buf));
            } else if let (Some(pool), Some(since)) = (pool.upgrade(), idle_since.get()) {
                pool.note_close(since.elapsed());
            }
        });
        Ok((link, upgraded))
    }

    /// The server has closed a connection that it had not said it would.
    pub(super) fn note_close(&self, idle_for: Duration) {
        let safe = if idle_for < 2 * PROOF { Duration::ZERO } else { idle_for / 2 };
        self.trusted.set(self.trusted.get().min(safe));
    }

    pub(super) fn put(self: &Rc<Self>, link: Link) {
        if !link.is_kept {
            return;
        } else if link.sender.is_closed() {
            return self.note_close(Duration::ZERO);
        }
        self.is_proven.set(self.is_proven.get() || link.is_reused);
        link.idle_since.set(Some(Instant::now()));
        self.idle.borrow_mut().push_back(link);
        if !self.is_swept.replace(true) {
            spawn_local(sweep(Rc::downgrade(self)));
        }
    }

    /// The latest connection that is free. One whose request is still being sent is passed over.
    fn take_latest(&self, is_young: impl Fn(&Link) -> bool) -> Option<Link> {
        let mut idle = self.idle.borrow_mut();
        let position = idle.iter().rposition(|link| link.sender.is_ready()).filter(|at| is_young(&idle[*at]))?;
        idle.remove(position)
    }

    pub(super) async fn take(&self, can_repeat: bool) -> Option<Link> {
        let link = if can_repeat {
            self.take_latest(|_| true)?
        } else {
            let link = self.take_latest(|link| link.idle_for(Instant::now()) < self.trusted.get())?;
            if !self.is_proven.get() {
                Box::pin(sleep_until(link.idle_since.get()? + PROOF)).await;
            }
            Some(link).filter(|link| link.is_quiet() && link.idle_for(Instant::now()) < self.trusted.get())?
        };
        let was_idle_for = link.idle_since.take()?.elapsed();
        Some(Link { is_reused: true, was_idle_for, ..link })
    }
}

/// Closes the connections that are no longer kept. It ends when there are none, so an idle proxy never wakes.
async fn sweep(pool: Weak<Pool>) {
    loop {
        sleep(KEPT / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        let (mut idle, now) = (pool.idle.borrow_mut(), Instant::now());
        while let Some(link) = idle.pop_front_if(|link| link.idle_for(now) >= KEPT) {
            link.idle_since.set(None);
        }
        if idle.is_empty() {
            return pool.is_swept.set(false);
        }
    }
}
