//! Moves bytes both ways between two sockets.
//!
//! All connections share one buffer. A connection has memory of its own only while its receiver is slow, and reads
//! nothing more until that data is written, which passes the back-pressure on.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const BUFFER_BYTES: usize = 64 * 1024;

thread_local! {
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; BUFFER_BYTES].into());
}

/// One direction of a connection.
struct Flow {
    unwritten: Bytes,
    state: FlowState,
}

#[derive(Clone, Copy, PartialEq)]
enum FlowState {
    Open,
    /// The sender has finished, and the receiver has been told.
    Ended,
    /// A write to the receiver failed. What the receiver has sent is still delivered in the other direction.
    Refused,
    /// A read from the sender failed, as after a reset.
    Broken,
}

/// `read_ahead` is what has been read from the client and from the server already.
pub(super) async fn between(mut client: TcpStream, mut server: TcpStream, read_ahead: [Bytes; 2]) {
    let [mut up, mut down] = read_ahead.map(|unwritten| Flow { unwritten, state: FlowState::Open });
    std::future::poll_fn(|cx| {
        up.advance(cx, &mut client, &mut server, down.state);
        down.advance(cx, &mut server, &mut client, up.state);
        let states = [up.state, down.state];
        if states.contains(&FlowState::Broken) || !states.contains(&FlowState::Open) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    for (flow, receiver) in [(up, &server), (down, &client)] {
        if flow.state == FlowState::Broken {
            reset(receiver);
        }
    }
}

/// Makes the close a reset, so that a stream that was cut short does not pass for a whole one.
pub(super) fn reset(receiver: &TcpStream) {
    if !has_unsent(receiver) {
        let _ = setsockopt(receiver, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 });
    }
}

/// A reset would discard what the peer has not received yet, such as a server's final error message.
fn has_unsent(stream: &TcpStream) -> bool {
    crate::system::process::own::unsent_bytes(std::os::fd::AsFd::as_fd(stream)) > 0
}

impl Flow {
    fn advance(&mut self, cx: &mut Context<'_>, from: &mut TcpStream, to: &mut TcpStream, other: FlowState) {
        if self.state != FlowState::Open {
            return;
        }
        if let Poll::Ready(end) =
            BUFFER.with_borrow_mut(|buffer| self.copy(cx, Pin::new(from), Pin::new(&mut *to), buffer))
        {
            self.state = end;
            // If the other direction is done too, no shutdown is needed, since closing the socket signals the end.
            if end == FlowState::Ended && other == FlowState::Open {
                let _ = Pin::new(to).poll_shutdown(cx);
            }
        }
    }

    fn copy(
        &mut self,
        cx: &mut Context<'_>,
        mut from: Pin<&mut TcpStream>,
        mut to: Pin<&mut TcpStream>,
        buffer: &mut [u8],
    ) -> Poll<FlowState> {
        loop {
            while !self.unwritten.is_empty() {
                match ready!(to.as_mut().poll_write(cx, &self.unwritten)) {
                    Ok(written) if written < self.unwritten.len() => self.unwritten.advance(written),
                    Ok(_) => self.unwritten = Bytes::new(),
                    Err(_) => return Poll::Ready(FlowState::Refused),
                }
            }
            let mut read = ReadBuf::new(buffer);
            let bytes = match ready!(from.as_mut().poll_read(cx, &mut read)) {
                Ok(()) if read.filled().is_empty() => return Poll::Ready(FlowState::Ended),
                Ok(()) => read.filled(),
                Err(_) => return Poll::Ready(FlowState::Broken),
            };
            match to.try_write(bytes) {
                Ok(written) => self.unwritten = Bytes::copy_from_slice(&bytes[written..]),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.unwritten = Bytes::copy_from_slice(bytes)
                }
                Err(_) => return Poll::Ready(FlowState::Refused),
            }
        }
    }
}
