//! System calls on the supervisor's own process and descriptors.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::OnceLock;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};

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

/// PID 1 never sees a signal that it has no handler for, unless that signal is blocked. This keeps
/// a request to stop for when the handlers are in place.
pub(crate) fn defer_stop_signals() {
    if is_init() {
        let _ = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT]).thread_block();
    }
}

pub(crate) fn unblock_signals() {
    let _ = SigSet::empty().thread_set_mask();
}

/// Raises the soft limit to the hard one, and gives the limit that we were started with.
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

/// Marks the descriptors that we inherited; those that we open are marked already.
pub(super) fn close_descriptors_on_exec() {
    let open: Vec<i32> = match std::fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (0..descriptor_limit().min(65_536) as i32).collect(),
    };
    for descriptor in open.into_iter().filter(|descriptor| *descriptor > 2) {
        // SAFETY: setting this flag closes nothing, and is harmless on a number that is not open.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// Prepares the C library for a small, long-lived process. Call it before any thread exists.
pub(crate) fn tune_c_library() {
    // SAFETY: it only changes a setting of the allocator.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, services: *const libc::c_char) -> libc::c_int;
        }
        // SAFETY: both strings are valid. The two services are built in, whereas others that the
        // image's nsswitch.conf names would be loaded from a C library of another version.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}

/// Returns freed memory, such as a parsed configuration's, to the system.
pub(crate) fn release_free_memory() {
    // SAFETY: it touches only memory that is already free.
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
