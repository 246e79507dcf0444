//! The socket on which one process speaks systemd's sd_notify protocol to us.

use std::io::{self, IoSliceMut};
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;

use nix::sys::socket::{MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};
use tokio::io::Interest;
use tokio::net::UnixDatagram;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notification {
    Ready,
    Watchdog,
    /// The process declares itself unfit, for this reason.
    Unfit(&'static str),
    Status(String),
}

/// An abstract socket needs no writable folder, but has no permissions, so senders are checked.
pub(crate) struct NotifySocket {
    socket: UnixDatagram,
    name: String,
    job_uid: Option<u32>,
}

impl NotifySocket {
    pub fn bind(job_uid: Option<u32>) -> io::Result<Self> {
        // Containers may share a network namespace, and so these names.
        let name = format!("pilotlight/notify/{:016x}", fastrand::u64(..));
        let socket = std::os::unix::net::UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::PassCred, &true)?;
        Ok(Self { socket: UnixDatagram::from_std(socket)?, name, job_uid })
    }

    /// The value of `NOTIFY_SOCKET`.
    pub fn address(&self) -> String {
        format!("@{}", self.name)
    }

    /// What the next datagram says; nothing if it comes from a stranger.
    pub async fn receive(&self) -> io::Result<Vec<Notification>> {
        tokio::task::coop::consume_budget().await;
        self.socket.async_io(Interest::READABLE, || self.read()).await
    }

    fn read(&self) -> io::Result<Vec<Notification>> {
        let mut datagram = [0; 4096];
        let mut buffers = [IoSliceMut::new(&mut datagram)];
        // With room for the credentials alone, the kernel closes any descriptor that is passed,
        // which is just what the sender of BARRIER=1 waits for.
        let mut control = nix::cmsg_space!(UnixCredentials);
        let message = recvmsg::<()>(self.socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::MSG_DONTWAIT)?;
        let trusted = |uid| uid == 0 || uid == nix::unistd::geteuid().as_raw() || Some(uid) == self.job_uid;
        let length = message.bytes;
        let length = if sender_uid(&control).is_some_and(trusted) { length } else { 0 };
        Ok(parse(&String::from_utf8_lossy(&datagram[..length])))
    }
}

/// With `PassCred`, each datagram's control data begins with credentials. They are read here because
/// nix gives none of it once the kernel has left descriptors out.
fn sender_uid(control: &[u8]) -> Option<u32> {
    let field = |offset: usize| control.get(offset..)?.first_chunk().copied();
    let is_credentials = field(offset_of!(libc::cmsghdr, cmsg_type))? == libc::SCM_CREDENTIALS.to_ne_bytes();
    let uid = field(size_of::<libc::cmsghdr>() + offset_of!(libc::ucred, uid))?;
    is_credentials.then_some(u32::from_ne_bytes(uid))
}

fn parse(datagram: &str) -> Vec<Notification> {
    let understand = |line: &str| match line.split_once('=')? {
        ("READY", "1") => Some(Notification::Ready),
        ("WATCHDOG", "1") => Some(Notification::Watchdog),
        ("WATCHDOG", "trigger") => Some(Notification::Unfit("the process triggered its watchdog")),
        ("STOPPING", "1") => Some(Notification::Unfit("the process says that it is stopping")),
        ("STATUS", text) => Some(Notification::Status(text.to_owned())),
        _ => None,
    };
    let mut notifications: Vec<Notification> = datagram.lines().filter_map(understand).collect();
    // The text belongs to the state that comes with it.
    notifications.sort_by_key(|notification| !matches!(notification, Notification::Status(_)));
    notifications
}
