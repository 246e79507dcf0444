//! Who is at the other end of a connection to the control socket.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, LazyLock, OnceLock};
use std::task::{Context, Poll, ready};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixCredentials, getsockopt, socket, sockopt};
use nix::unistd::Pid;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::UnixStream;

use crate::net::sender::next_sender;

/// The caller's credentials. They are set before the first request is read, to `None` if the kernel does not report
/// them.
pub(super) type Peer = Arc<OnceLock<Option<UnixCredentials>>>;

/// Whether `SO_PEERCRED` is useless on this kernel, as on gVisor: it returns our own credentials even for an
/// unconnected socket.
pub(super) fn is_never_told() -> bool {
    static ANSWER: LazyLock<bool> = LazyLock::new(|| {
        socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)
            .and_then(|unconnected| getsockopt(&unconnected, sockopt::PeerCredentials))
            .is_ok_and(|peer| peer.pid() == Pid::this().as_raw())
    });
    *ANSWER
}

/// A connection that, if `SO_PEERCRED` does not identify the peer, takes the credentials that come with the first bytes
/// received.
pub(super) struct IdentifiedStream {
    stream: UnixStream,
    pub peer: Peer,
}

impl IdentifiedStream {
    pub fn new(stream: UnixStream) -> Self {
        // gVisor gives our own credentials here, which would make every caller an operator.
        let told = getsockopt(&stream, sockopt::PeerCredentials).ok().filter(|peer| peer.pid() != Pid::this().as_raw());
        Self { stream, peer: Arc::new(told.map_or_else(OnceLock::new, |peer| Some(peer).into())) }
    }
}

impl AsyncRead for IdentifiedStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.peer.get().is_none() {
            ready!(self.stream.poll_read_ready(cx))?;
            match self.stream.try_io(Interest::READABLE, || Ok(next_sender(&self.stream)?)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sender => _ = self.peer.set(sender.unwrap_or_default()),
            }
        }
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for IdentifiedStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
