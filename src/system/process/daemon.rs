//! The steps by which a classic daemon sets up its own process. All must run before the first thread is started.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{
    ForkResult, Gid, dup2_stderr, dup2_stdin, dup2_stdout, fork, geteuid, setgid, setgroups, setsid, setuid,
};

use crate::system::accounts::Identity;

pub(crate) fn require_descriptors(count: u64) -> Result<(), String> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
    if count > hard {
        let explain = |_| format!("{count} open files are asked for, but the hard limit is {hard}");
        setrlimit(Resource::RLIMIT_NOFILE, count, count).map_err(explain)?;
    }
    Ok(())
}

pub(crate) fn become_user(name: &str) -> Result<(), String> {
    let user = Identity::resolve(name)?;
    if user.uid == geteuid().as_raw() {
        return Ok(());
    }
    let groups: Vec<Gid> = user.groups.iter().copied().map(Gid::from_raw).collect();
    let changed = setgroups(&groups).and_then(|()| setgid(user.gid.into())).and_then(|()| setuid(user.uid.into()));
    changed.map_err(|errno| format!("cannot become `{name}`, which needs root: {}", errno.desc()))
}

/// A forked process on its way into the background, with a pipe to its parent, which still waits. PID 1 does not fork
/// and has no pipe, since it stays in the foreground.
pub(crate) struct Detaching(Option<PipeWriter>);

impl Detaching {
    /// Forks, and returns only in the child. The parent exits with 0 when the child calls `finish`, or with the child's
    /// exit code if the child ends before that.
    pub fn begin() -> io::Result<Self> {
        if super::own::is_init() {
            return Ok(Self(None));
        }
        let (mut news, report) = io::pipe()?;
        // SAFETY: there is no other thread yet.
        let ForkResult::Parent { child } = (unsafe { fork() })? else {
            setsid()?;
            return Ok(Self(Some(report)));
        };
        drop(report);
        std::process::exit(match news.read_exact(&mut [0]).map_err(|_| waitpid(child, None)) {
            Ok(()) => 0,
            Err(Ok(WaitStatus::Exited(_, code))) => code,
            Err(_) => 1,
        })
    }

    /// Points the standard streams at /dev/null, and lets the waiting parent exit.
    pub fn finish(self) {
        let Some(mut report) = self.0 else {
            return tracing::info!("staying in the foreground, since the container would end without its PID 1");
        };
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = (dup2_stdin(&null), dup2_stdout(&null), dup2_stderr(&null));
        }
        let _ = report.write(&[0]);
    }
}
