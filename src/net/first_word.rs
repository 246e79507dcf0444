//! A connection that hears nothing until it has spoken.
//!
//! A health endpoint made of `nc` answers as soon as it accepts, which hyper would take for a stray message.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) struct FirstWord<S> {
    stream: S,
    /// Who waits to read, until the first write.
    reader: Option<Waker>,
}

impl<S> FirstWord<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, reader: Some(Waker::noop().clone()) }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for FirstWord<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Some(reader) = &mut self.reader else { return Pin::new(&mut self.stream).poll_read(cx, buffer) };
        reader.clone_from(cx.waker());
        Poll::Pending
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for FirstWord<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
