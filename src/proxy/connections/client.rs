//! The client's socket as hyper sees it, wrapped to record what hyper hides: stalls, and the raw request head.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

/// How long a connection may be idle between requests. It is longer than the idle timeouts of common clients and load
/// balancers, so that they close first and never send a request just as the proxy closes.
const KEEP_ALIVE: Duration = Duration::from_secs(300);
/// How long a client that has closed its sending side may go without a byte of its answer. Only a write reveals whether
/// such a client has gone altogether.
const HALF_CLOSED: Duration = Duration::from_secs(5);
/// Replaces `HALF_CLOSED` while the request's body is awaited, since any rest of it must already be inside the proxy.
const HALF_CLOSED_IN_BODY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum ClientPhase {
    /// A request's head is awaited since this time.
    Head(Instant),
    /// From a complete head to the end of its answer.
    Exchange,
    Resting(Instant),
}

pub(in crate::proxy) struct ClientWatch {
    timeout: Duration,
    phase: Cell<ClientPhase>,
    /// What has been read since the last exchange.
    head: RefCell<Vec<u8>>,
    /// `deaf_since` is when writes to the client began to block. `mute_since` is when the client stopped sending a
    /// request body that the proxy is waiting for.
    deaf_since: Cell<Option<Instant>>,
    mute_since: Cell<Option<Instant>>,
    /// Set once the client closes its sending side in an exchange: the time of that close, or of the last write since.
    half_closed: Cell<Option<Instant>>,
    has_unread_body: Cell<bool>,
    is_answer_cut: Cell<bool>,
    /// Informational answers, which hyper cannot send.
    interim: RefCell<Vec<u8>>,
    /// Wakes the connection's task, which must check `deadline` again when the body, read by another task, stalls.
    task: RefCell<Waker>,
}

impl ClientWatch {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            phase: ClientPhase::Head(Instant::now()).into(),
            head: RefCell::default(),
            deaf_since: Cell::default(),
            mute_since: Cell::default(),
            half_closed: Cell::default(),
            has_unread_body: Cell::default(),
            is_answer_cut: Cell::default(),
            interim: RefCell::default(),
            task: Waker::noop().clone().into(),
        }
    }

    /// When the client will have taken too long.
    pub fn deadline(&self) -> Option<Instant> {
        let of_phase = match self.phase.get() {
            ClientPhase::Head(since) => Some(since + self.timeout),
            ClientPhase::Resting(since) => Some(since + KEEP_ALIVE.max(self.timeout)),
            ClientPhase::Exchange => self.half_closed.get().map(|since| match self.mute_since.get() {
                Some(mute) => since.max(mute) + HALF_CLOSED_IN_BODY,
                None => since + HALF_CLOSED,
            }),
        };
        match self.deaf_since.get() {
            Some(since) => Some(since + self.timeout),
            None => of_phase.into_iter().chain(self.mute_since.get().map(|since| since + self.timeout)).min(),
        }
    }

    pub fn is_between_requests(&self) -> bool {
        self.phase.get() != ClientPhase::Exchange
    }

    /// Whether the client has sent only a part of a request's head.
    pub fn is_in_head(&self) -> bool {
        matches!(self.phase.get(), ClientPhase::Head(_)) && !self.head.borrow().is_empty()
    }

    pub fn has_unread_body(&self) -> bool {
        self.has_unread_body.get()
    }

    pub fn is_answer_cut(&self) -> bool {
        self.is_answer_cut.get()
    }

    /// Whether the head that was just read has a `Content-Length`, which hyper drops beside `Transfer-Encoding`. The
    /// head of a pipelined request is not recorded here; hyper then goes by the chunks, and closes the connection.
    pub fn head_names_length(&self) -> bool {
        let (head, mut fields) = (self.head.borrow(), [httparse::EMPTY_HEADER; 100]);
        let mut request = httparse::Request::new(&mut fields);
        request.parse(&head).is_ok_and(|status| status.is_complete())
            && request.headers.iter().any(|field| field.name.eq_ignore_ascii_case("content-length"))
    }

    /// Call this as soon as hyper has parsed a head. It reads again before it polls the answer, and would drop the
    /// request of a client that has already closed its sending side.
    pub fn note_head(&self) {
        self.phase.set(ClientPhase::Exchange);
    }

    pub fn begin_exchange(&self, has_body: bool) {
        self.has_unread_body.set(has_body);
        let mut head = self.head.borrow_mut();
        head.clear();
        head.shrink_to(1024);
    }

    pub fn end_exchange(&self, is_whole: bool) {
        self.phase.set(ClientPhase::Resting(Instant::now()));
        self.is_answer_cut.set(!is_whole);
        if self.half_closed.take().is_some() {
            self.task.borrow().wake_by_ref();
        }
    }

    /// Records whether the proxy is waiting for more of the request's body from the client.
    pub fn note_body_stall(&self, is_stalled: bool) {
        if !is_stalled {
            self.mute_since.set(None);
        } else if self.mute_since.get().is_none() {
            self.mute_since.set(Some(Instant::now()));
            self.task.borrow().wake_by_ref();
        }
    }

    pub fn note_end_of_body(&self) {
        self.has_unread_body.set(false);
    }

    /// Queues an informational answer. It is written when hyper next flushes, and so between two messages.
    pub fn send_interim(&self, answer: &[u8]) {
        let mut interim = self.interim.borrow_mut();
        if interim.len() < super::HEAD_BYTES {
            interim.extend_from_slice(answer);
        }
    }

    /// Ready once all queued informational answers are written. `poll_flush` wakes the task whenever it makes progress.
    pub fn poll_interim_written(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.interim.borrow().is_empty() {
            return Poll::Ready(());
        }
        self.task.borrow_mut().clone_from(cx.waker());
        Poll::Pending
    }

    fn note_write(&self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.deaf_since.set(result.is_pending().then(|| self.deaf_since.get().unwrap_or_else(Instant::now)));
        self.half_closed.set(self.half_closed.get().map(|_| Instant::now()));
        result
    }
}

pub(in crate::proxy) struct ClientSocket {
    stream: TcpStream,
    watch: Rc<ClientWatch>,
}

impl ClientSocket {
    pub fn new(stream: TcpStream, watch: Rc<ClientWatch>) -> Self {
        Self { stream, watch }
    }

    pub fn into_stream(self) -> TcpStream {
        self.stream
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (Self { stream, watch }, before) = (self.get_mut(), buffer.filled().len());
        watch.task.borrow_mut().clone_from(cx.waker());
        ready!(Pin::new(stream).poll_read(cx, buffer))?;
        match (&buffer.filled()[before..], watch.phase.get()) {
            // A half-closed client may still be reading, so hyper sees the EOF only after the answer.
            ([], ClientPhase::Exchange) => {
                watch.half_closed.set(Some(watch.half_closed.get().unwrap_or_else(Instant::now)));
                return Poll::Pending;
            }
            ([], _) | (_, ClientPhase::Exchange) => {}
            (_, ClientPhase::Resting(_)) if watch.has_unread_body() => {}
            (bytes, phase) => {
                if matches!(phase, ClientPhase::Resting(_)) {
                    watch.phase.set(ClientPhase::Head(Instant::now()));
                }
                let mut head = watch.head.borrow_mut();
                let room = super::HEAD_BYTES - head.len();
                head.extend_from_slice(&bytes[..bytes.len().min(room)]);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.watch.note_write(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.watch.note_write(result)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, watch } = self.get_mut();
        let mut interim = watch.interim.borrow_mut();
        while !interim.is_empty() {
            let written = ready!(watch.note_write(Pin::new(&mut *stream).poll_write(cx, &interim)))?;
            interim.drain(..written);
            watch.task.borrow().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
