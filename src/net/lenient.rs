//! Lets our HTTP clients talk to the servers that Go's client, and so Consul's checks, can talk to.
//!
//! `LenientStream` stands between the HTTP library and a new connection, and adjusts the first exchange:
//!
//! - Reading waits until the request has been written. A health endpoint made of `nc` answers as soon as it accepts,
//!   which hyper would take for a stray message.
//! - Header names go out as the user has spelt them, since small servers compare them exactly.
//! - The answer's head is cleared of what Go ignores and hyper refuses.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use http::{HeaderName, HeaderValue};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A longer head is passed on as it is, for the library to refuse.
const HEAD_BYTES: usize = 512 * 1024;
const PROTOCOL: &[u8] = b"HTTP/";

type Rewrite = fn(&[u8]) -> Vec<u8>;

pub(crate) struct LenientStream<S> {
    stream: S,
    /// `Some` until the first write: the waker of the waiting reader, and the header names to respell.
    unsent: Option<(Waker, Vec<String>)>,
    /// What has been read of the answer's head. `None` once the final head has been passed on.
    head: Option<Vec<u8>>,
    /// What the library is to read before anything more comes from the stream.
    pending: Bytes,
    rewrite: Option<Rewrite>,
}

impl<S> LenientStream<S> {
    pub(super) fn new(stream: S, spellings: Vec<String>) -> Self {
        let unsent = Some((Waker::noop().clone(), spellings));
        Self { stream, unsent, head: Some(Vec::new()), pending: Bytes::new(), rewrite: None }
    }

    /// Passes the final head of every answer through `rewrite`, and drops interim heads such as 103. The library must
    /// write each request in full before it reads, since each write makes the stream expect a new head.
    pub fn rewriting(stream: S, rewrite: Rewrite) -> Self {
        Self { rewrite: Some(rewrite), ..Self::new(stream, Vec::new()) }
    }

    /// Moves each complete head that has been read to `pending`. The bytes after the final head are moved there too.
    fn pass_on_heads(&mut self, has_ended: bool) {
        let mut passed = Vec::new();
        while let Some(mut bytes) = self.head.take() {
            // Both libraries skip empty lines before a head, so that head must be found here too.
            let start = bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n'));
            bytes.drain(..start.unwrap_or(0));
            let may_be_head = start.is_none() || PROTOCOL.starts_with(&bytes[..bytes.len().min(PROTOCOL.len())]);
            match head_length(&bytes).filter(|_| may_be_head && start.is_some()) {
                Some(length) => {
                    let (head, is_interim) = mend(&bytes[..length]);
                    match self.rewrite {
                        None => passed.extend(head),
                        Some(_) if is_interim => {}
                        Some(rewrite) => passed.extend(rewrite(&head)),
                    }
                    bytes.drain(..length);
                    if is_interim { self.head = Some(bytes) } else { passed.extend(bytes) }
                }
                None if may_be_head && !has_ended && bytes.len() < HEAD_BYTES => {
                    self.head = Some(bytes);
                    break;
                }
                // awc has no clear error for half a head, as it has for a connection that closes without one.
                None if may_be_head && has_ended && self.rewrite.is_some() => {}
                None => passed.extend(bytes),
            }
        }
        self.pending = passed.into();
    }
}

fn head_length(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes).find_map(|end| match bytes[end + 1..] {
        [b'\n', ..] => Some(end + 2),
        [b'\r', b'\n', ..] => Some(end + 3),
        _ => None,
    })
}

/// Rewrites the head so that hyper accepts it, and returns whether it is an interim (1xx) head that another follows.
fn mend(head: &[u8]) -> (Vec<u8>, bool) {
    let mut lines = head.split(|byte| *byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    let mut words = lines.next().unwrap_or_default().split(|byte| *byte == b' ').filter(|word| !word.is_empty());
    let (version, code) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let [_, _, _, _, _, b'0'..=b'9', b'.', b'0'..=b'9'] = version else { return (head.to_vec(), false) };
    let is_old = version < &b"HTTP/1.1"[..];
    let mut mended = [if is_old { b"HTTP/1.0 " } else { b"HTTP/1.1 " }, code, b" \r\n"].concat();
    let mut is_kept = true;
    for line in lines.filter(|line| !line.is_empty()) {
        is_kept = match memchr::memchr(b':', line).map(|colon| (line[..colon].trim_ascii_end(), &line[colon + 1..])) {
            // A folded line continues the field before it, and is dropped if that field was.
            _ if matches!(line[0], b' ' | b'\t') => is_kept && HeaderValue::from_bytes(line).is_ok(),
            Some((name, _)) if is_old && name.eq_ignore_ascii_case(b"transfer-encoding") => false,
            Some((name, value)) if name.eq_ignore_ascii_case(b"content-length") => !value.trim_ascii().is_empty(),
            Some((name, value)) => HeaderName::from_bytes(name).is_ok() && HeaderValue::from_bytes(value).is_ok(),
            // A line with no colon is kept for hyper to refuse, since Go refuses it too.
            None => true,
        };
        if is_kept {
            mended.extend([line, b"\r\n"].concat());
        }
    }
    mended.extend(b"\r\n");
    (mended, code.starts_with(b"1") && code != b"101")
}

/// The request with its header names spelt as in `spellings`. Its length stays the same.
fn respell(request: &[u8], spellings: &[String]) -> Vec<u8> {
    let mut request = request.to_vec();
    let length = head_length(&request).unwrap_or(request.len());
    for line in request[..length].split_mut(|byte| *byte == b'\n').skip(1) {
        let name_length = memchr::memchr(b':', line).unwrap_or(0);
        let name = &mut line[..name_length];
        if let Some(spelling) = spellings.iter().find(|spelling| spelling.as_bytes().eq_ignore_ascii_case(name)) {
            name.copy_from_slice(spelling.as_bytes());
        }
    }
    request
}

impl<S: AsyncRead + Unpin> AsyncRead for LenientStream<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if let Some((reader, _)) = &mut this.unsent {
            reader.clone_from(cx.waker());
            return Poll::Pending;
        }
        while this.pending.is_empty() {
            let Some(head) = &mut this.head else { return Pin::new(&mut this.stream).poll_read(cx, buffer) };
            let mut bytes = [0; 4096];
            let mut chunk = ReadBuf::new(&mut bytes);
            ready!(Pin::new(&mut this.stream).poll_read(cx, &mut chunk))?;
            head.extend_from_slice(chunk.filled());
            this.pass_on_heads(chunk.filled().is_empty());
        }
        let count = this.pending.len().min(buffer.remaining());
        buffer.put_slice(&this.pending[..count]);
        this.pending.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for LenientStream<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.rewrite.is_some() {
            this.head.get_or_insert_default();
        }
        let Some((reader, spellings)) = &this.unsent else { return Pin::new(&mut this.stream).poll_write(cx, bytes) };
        let written = ready!(Pin::new(&mut this.stream).poll_write(cx, &respell(bytes, spellings)));
        reader.wake_by_ref();
        this.unsent = None;
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
