//! System calls on the supervisor's own process and descriptors.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};

use super::Rlimit;

pub(crate) fn is_init() -> bool {
    std::process::id() == 1
}

pub(crate) fn hostname() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// Makes orphans our children, and keeps the signals that a failed write raises from ending us.
pub(crate) fn become_supervisor() {
    if !is_init() {
        let _ = nix::sys::prctl::set_child_subreaper(true);
    }
    for ignored in [Signal::SIGPIPE, Signal::SIGXFSZ, Signal::SIGTTOU, Signal::SIGTTIN] {
        // SAFETY: ignoring a signal installs no handler.
        let _ = unsafe { signal(ignored, SigHandler::SigIgn) };
    }
}

/// Raises the soft limit on open files to the hard limit, and returns the limit that we were started with.
pub(crate) fn raise_descriptor_limit() -> Rlimit {
    static ORIGINAL: OnceLock<Rlimit> = OnceLock::new();
    *ORIGINAL.get_or_init(|| {
        let resource = Resource::RLIMIT_NOFILE;
        let (soft, hard) = getrlimit(resource).unwrap_or((1024, 1024));
        let _ = setrlimit(resource, hard, hard);
        Rlimit { name: "nofile", resource, soft, hard }
    })
}

pub(crate) fn descriptor_limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft)
}

/// Grows the descriptor table now. Once there are threads, each doubling waits out an RCU grace
/// period of several milliseconds.
pub(crate) fn reserve_descriptors(count: u64) {
    let highest = count.min(descriptor_limit().saturating_sub(1)).try_into().unwrap_or(0);
    if let Ok(copy) = nix::fcntl::fcntl(std::io::stderr().as_fd(), nix::fcntl::FcntlArg::F_DUPFD_CLOEXEC(highest)) {
        // SAFETY: the copy is ours and nothing else knows its number.
        unsafe { libc::close(copy) };
    }
}

/// The descriptors above 2 that we were started with, in order. The first call must come before any thread exists.
pub(crate) fn inherited_descriptors() -> &'static [RawFd] {
    static INHERITED: OnceLock<Vec<RawFd>> = OnceLock::new();
    INHERITED.get_or_init(unmarked_descriptors)
}

/// The open descriptors above 2 that lack close-on-exec. Every descriptor that we open ourselves has that flag.
fn unmarked_descriptors() -> Vec<RawFd> {
    let mut open: Vec<RawFd> = match std::fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (0..descriptor_limit().min(4096) as RawFd).collect(),
    };
    // SAFETY: F_GETFD only reads a flag, and is harmless on a number that is not open.
    open.retain(|descriptor| *descriptor > 2 && unsafe { libc::fcntl(*descriptor, libc::F_GETFD) } == 0);
    open.sort_unstable();
    open
}

pub(super) fn close_descriptors_on_exec() {
    for descriptor in unmarked_descriptors() {
        // SAFETY: setting this flag closes nothing.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// Writes all the bytes, however long that takes.
pub(crate) fn write_all(descriptor: BorrowedFd<'_>, mut bytes: &[u8]) -> Result<(), Errno> {
    write_from(descriptor, &mut bytes)
}

/// As `write_all`. After an error, `bytes` is what has not been written.
pub(crate) fn write_from(descriptor: BorrowedFd<'_>, bytes: &mut &[u8]) -> Result<(), Errno> {
    while !bytes.is_empty() {
        match nix::unistd::write(descriptor, bytes) {
            Ok(0) => return Err(Errno::EIO),
            Ok(written) => *bytes = &bytes[written..],
            // A job that shares the stream may have made it non-blocking.
            Err(Errno::EAGAIN) => _ = poll(&mut [PollFd::new(descriptor, PollFlags::POLLOUT)], PollTimeout::NONE),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno),
        }
    }
    Ok(())
}

/// Prepares the C library for a small, long-lived process. Call it before any thread exists.
pub(crate) fn tune_c_library() {
    // SAFETY: `mallopt` only changes a setting of the allocator.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Limits a static binary's host look-ups to /etc/hosts and DNS, which are built in. Any other service in the image's
/// nsswitch.conf is a module built for another C library, and loading it crashes us. Call it before each look-up.
pub(crate) fn avoid_name_service_modules() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, services: *const libc::c_char) -> libc::c_int;
        }
        static ONCE: std::sync::Once = std::sync::Once::new();
        // SAFETY: both strings are valid, and no look-up of ours has begun.
        ONCE.call_once(|| unsafe {
            // Only the final crate is compiled with `crt-static`, so `cfg` cannot tell here whether the binary is
            // static. AT_BASE is 0 if no dynamic loader is mapped.
            if libc::getauxval(libc::AT_BASE) == 0 {
                __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr());
            }
        });
    }
}

/// Returns freed memory, such as a parsed configuration's, to the system.
pub(crate) fn release_free_memory() {
    // SAFETY: `malloc_trim` touches only memory that is already free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The bytes in a TCP socket's send queue that the peer has not acknowledged.
pub(crate) fn unsent_bytes(socket: BorrowedFd<'_>) -> usize {
    let mut count: libc::c_int = 0;
    // SAFETY: this request writes one integer to a valid pointer.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    count.try_into().unwrap_or(0)
}
