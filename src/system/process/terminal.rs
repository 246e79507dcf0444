//! The terminal: who owns it, and its size.

use std::sync::LazyLock;

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::signal::{Signal, killpg, raise};
use nix::unistd::{Pid, getpgrp, tcgetpgrp, tcsetpgrp};

fn owner() -> Option<Pid> {
    tcgetpgrp(std::io::stdin()).ok()
}

/// False if the kernel says that we have no controlling terminal.
pub(super) fn may_have_one() -> bool {
    static ANSWER: LazyLock<bool> = LazyLock::new(|| {
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        !matches!(nix::fcntl::open("/dev/tty", flags, nix::sys::stat::Mode::empty()), Err(Errno::ENXIO))
    });
    *ANSWER
}

/// Whether stdin is a terminal and we are in its foreground.
pub(crate) fn is_ours() -> bool {
    owner() == Some(getpgrp())
}

pub(crate) fn give_to(group: Pid) {
    let _ = tcsetpgrp(std::io::stdin(), group);
}

/// Takes the terminal back from a group whose leader has exited.
pub(crate) fn reclaim_from(group: Pid) {
    if owner() == Some(group) {
        give_to(getpgrp());
    }
}

/// Handles a wrapped command that was suspended, by Ctrl-Z or by using the terminal from the background. The supervisor
/// suspends itself too, so that the shell that started it notices, and resumes the command when it is resumed itself.
/// If no shell could resume it, the kernel ignores its SIGTSTP. Returns whether the command was resumed.
pub(crate) fn suspend_with(group: Pid) -> bool {
    let Some(owner) = owner() else { return false };
    reclaim_from(group);
    // After `fg` we already own the terminal, so we only hand it to the command and do not suspend ourselves.
    if owner != getpgrp() {
        let _ = raise(Signal::SIGTSTP);
    }
    if is_ours() {
        give_to(group);
    } else if owner != group {
        // Without the terminal, the command would only be suspended again.
        return false;
    }
    killpg(group, Signal::SIGCONT).is_ok()
}

/// The columns and rows of the terminal on stdout.
pub(crate) fn size() -> Option<(usize, usize)> {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request writes one `winsize` to a valid pointer.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut size) };
    (size.ws_col > 0).then_some((size.ws_col.into(), size.ws_row.into()))
}

/// A new 80 by 24 pseudo-terminal with output processing off. Returns the end to read from, and the end for the job.
pub(crate) fn open_pair() -> std::io::Result<(std::os::fd::OwnedFd, std::os::fd::OwnedFd)> {
    use std::os::fd::AsRawFd;

    use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
    use nix::sys::termios::{OutputFlags, SetArg, tcgetattr, tcsetattr};

    let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
    let master = posix_openpt(flags)?;
    grantpt(&master).and_then(|()| unlockpt(&master))?;
    let slave = nix::fcntl::open(ptsname_r(&master)?.as_str(), flags, nix::sys::stat::Mode::empty())?;
    let mut settings = tcgetattr(&slave)?;
    settings.output_flags.remove(OutputFlags::OPOST);
    tcsetattr(&slave, SetArg::TCSANOW, &settings)?;
    let size = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request reads one `winsize` from a valid pointer.
    unsafe { libc::ioctl(slave.as_raw_fd(), libc::TIOCSWINSZ, &raw const size) };
    Ok((master.into(), slave))
}
