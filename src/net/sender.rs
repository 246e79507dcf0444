//! Who has written to a Unix stream socket.
//!
//! Linux tells that through `SO_PEERCRED`, but gVisor before 2026 returns the caller's own credentials there. Both
//! kernels attach the sender's credentials to each message, if either end has set `SO_PASSCRED` before it is sent.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};

/// Makes the kernel attach the sender's credentials to each message from now on, in both directions.
pub(crate) fn pass_credentials(socket: &impl AsFd) {
    let _ = setsockopt(socket, sockopt::PassCred, &true);
}

/// The credentials attached to the next unread bytes, which stay unread. `None` if the bytes came without any, or from
/// a process outside our PID namespace.
pub(crate) fn next_sender(socket: &impl AsFd) -> nix::Result<Option<UnixCredentials>> {
    pass_credentials(socket);
    let (mut byte, mut control) = ([0], nix::cmsg_space!(UnixCredentials));
    let mut parts = [IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_PEEK)?;
    Ok(match message.cmsgs().ok().and_then(|mut all| all.next()) {
        Some(ControlMessageOwned::ScmCredentials(sender)) if sender.pid() > 0 => Some(sender),
        _ => None,
    })
}
