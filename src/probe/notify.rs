//! The socket on which one process speaks systemd's sd_notify protocol to us.

use std::io::{self, IoSliceMut};
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::time::Duration;

use nix::fcntl::AT_FDCWD;
use nix::sys::socket::{MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::Pid;
use tokio::io::Interest;
use tokio::net::UnixDatagram;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notification {
    Ready,
    Watchdog,
    /// The process declares itself unfit, for this reason.
    Unfit(&'static str),
    Status(String),
    /// The process needs this much longer to start, to stop, or to feed the watchdog.
    Extend(Duration),
    /// How long each `WATCHDOG=1` lasts from now on. Zero turns the watchdog off.
    WatchdogPeriod(Duration),
}

/// Where the socket's file may go. Jobs clean /tmp, so that comes last.
const FOLDERS: [&str; 3] = ["/run", "/dev/shm", "/tmp"];
/// How many of a sender's ancestors are searched for the job's main process.
const GENERATIONS: usize = 16;

/// Anyone may write to the socket, since a job may change its own user. So each datagram's sender is checked.
pub(crate) struct NotifySocket {
    socket: UnixDatagram,
    /// The value of `NOTIFY_SOCKET`: a path, or `@` and an abstract name.
    address: String,
    job_uid: Option<u32>,
}

fn bind_in(folder: &str, name: &str) -> io::Result<(net::UnixDatagram, String)> {
    let path = format!("{folder}/{name}");
    let socket = net::UnixDatagram::bind(&path)?;
    fchmodat(AT_FDCWD, path.as_str(), Mode::from_bits_truncate(0o666), FchmodatFlags::FollowSymlink)
        .inspect_err(|_| _ = std::fs::remove_file(&path))?;
    Ok((socket, path))
}

impl NotifySocket {
    /// Binds to a path, since some clients, such as Puma, support nothing else. If no folder is writable, it uses an
    /// abstract name.
    pub fn bind(job_uid: Option<u32>) -> io::Result<Self> {
        // The name is random, since containers may share a folder or a network namespace.
        let name = format!("pilotlight-notify-{:016x}", fastrand::u64(..));
        let (socket, address) = match FOLDERS.iter().find_map(|folder| bind_in(folder, &name).ok()) {
            Some(bound) => bound,
            None => (net::UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?)?, format!("@{name}")),
        };
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::PassCred, &true)?;
        Ok(Self { socket: UnixDatagram::from_std(socket)?, address, job_uid })
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    /// The notifications in the next datagram. The list is empty if the sender is not trusted.
    pub async fn receive(&self, job: Pid) -> io::Result<Vec<Notification>> {
        tokio::task::coop::consume_budget().await;
        self.socket.async_io(Interest::READABLE, || self.read(job)).await
    }

    fn read(&self, job: Pid) -> io::Result<Vec<Notification>> {
        let mut datagram = [0; 4096];
        let mut buffers = [IoSliceMut::new(&mut datagram)];
        // With room for the credentials alone, the kernel closes any descriptor that is passed,
        // which is just what the sender of BARRIER=1 waits for.
        let mut control = nix::cmsg_space!(UnixCredentials);
        let message = recvmsg::<()>(self.socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::MSG_DONTWAIT)?;
        let is_trusted = |(uid, pid)| {
            uid == 0 || uid == nix::unistd::geteuid().as_raw() || Some(uid) == self.job_uid || belongs_to(pid, job)
        };
        let length = message.bytes;
        let length = if sender(&control).is_some_and(is_trusted) { length } else { 0 };
        Ok(parse(&String::from_utf8_lossy(&datagram[..length])))
    }
}

impl Drop for NotifySocket {
    fn drop(&mut self) {
        if !self.address.starts_with('@') {
            let _ = std::fs::remove_file(&self.address);
        }
    }
}

/// Whether the process is in the job's group, or descends from its main process.
fn belongs_to(sender: Pid, job: Pid) -> bool {
    let parent = |pid: &Pid| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok()).map(Pid::from_raw)
    };
    let ancestors = || std::iter::successors(Some(sender), parent).take(GENERATIONS);
    // A sender in another PID namespace has the pid 0.
    sender.as_raw() > 0 && (nix::unistd::getpgid(Some(sender)) == Ok(job) || ancestors().any(|pid| pid == job))
}

/// The sender's uid and pid. With `PassCred`, each datagram's control data begins with them. They are parsed here
/// because nix returns no control messages once the kernel has truncated the data to leave descriptors out.
fn sender(control: &[u8]) -> Option<(u32, Pid)> {
    let field = |offset: usize| control.get(offset..)?.first_chunk().copied();
    let is_credentials = field(offset_of!(libc::cmsghdr, cmsg_type))? == libc::SCM_CREDENTIALS.to_ne_bytes();
    let uid = field(size_of::<libc::cmsghdr>() + offset_of!(libc::ucred, uid))?;
    let pid = field(size_of::<libc::cmsghdr>() + offset_of!(libc::ucred, pid))?;
    is_credentials.then_some((u32::from_ne_bytes(uid), Pid::from_raw(i32::from_ne_bytes(pid))))
}

fn parse(datagram: &str) -> Vec<Notification> {
    let microseconds =
        |text: &str| Some(Duration::from_micros(text.parse().ok()?).min(crate::vocabulary::limits::DURATION));
    let understand = |line: &str| match line.split_once('=')? {
        ("READY", "1") => Some(Notification::Ready),
        ("WATCHDOG", "1") => Some(Notification::Watchdog),
        ("WATCHDOG", "trigger") => Some(Notification::Unfit("the process triggered its watchdog")),
        ("STOPPING", "1") => Some(Notification::Unfit("the process says that it is stopping")),
        ("EXTEND_TIMEOUT_USEC", time) => microseconds(time).map(Notification::Extend),
        ("WATCHDOG_USEC", time) => microseconds(time).map(Notification::WatchdogPeriod),
        ("STATUS", text) => Some(Notification::Status(text.to_owned())),
        _ => None,
    };
    let mut notifications: Vec<Notification> = datagram.lines().filter_map(understand).collect();
    // `Status` and `WatchdogPeriod` come first, since they apply to the change of state in the same datagram. `Extend`
    // comes last, since it extends the deadline that this change sets.
    crate::system::sort::by_key(&mut notifications, |notification| match notification {
        Notification::Status(_) | Notification::WatchdogPeriod(_) => 0,
        Notification::Ready | Notification::Watchdog | Notification::Unfit(_) => 1,
        Notification::Extend(_) => 2,
    });
    notifications
}
