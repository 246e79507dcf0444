//! Passes over the interim answers, such as 103, that may come before a connection's first final one.
//! awc would take them for that.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

/// A longer head is left for awc to refuse.
const HEAD_BYTES: usize = 64 * 1024;

#[derive(Debug, Default)]
pub(super) struct InterimFilter {
    held: Vec<u8>,
    is_past: bool,
}

impl InterimFilter {
    pub fn poll_read(
        &mut self,
        mut stream: Pin<&mut (impl AsyncRead + ?Sized)>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.is_past {
            // After 101 comes another protocol, and no further answer.
            let is_interim = self.held.get(8..12).map(|code| code.starts_with(b" 1") && code != b" 101");
            match (is_interim, memchr::memmem::find(&self.held, b"\r\n\r\n")) {
                (Some(true), Some(end)) => _ = self.held.drain(..end + 4),
                (Some(false), _) => self.is_past = true,
                (Some(true) | None, _) => {
                    let mut chunk = [0; 1024];
                    let mut chunk = ReadBuf::new(&mut chunk);
                    ready!(stream.as_mut().poll_read(cx, &mut chunk))?;
                    self.held.extend_from_slice(chunk.filled());
                    self.is_past = chunk.filled().is_empty() || self.held.len() > HEAD_BYTES;
                }
            }
        }
        if self.held.is_empty() {
            return stream.poll_read(cx, buffer);
        }
        let count = self.held.len().min(buffer.remaining());
        buffer.put_slice(self.held.drain(..count).as_slice());
        Poll::Ready(Ok(()))
    }
}
