//! What a new process sets on itself before it changes its user: resource limits, umask, nice value and OOM score.
//!
//! They are set between `clone` and `execve`, so this code is bound by the rules in child.rs.

use std::io::{Cursor, Write};

use nix::errno::Errno;
use nix::sys::resource::Resource;

use super::raw::{address, call, open};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    pub rlimits: Vec<Rlimit>,
    pub umask: Option<u32>,
    pub nice: Option<i8>,
    pub oom_score_adj: Option<i16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RefusedAttribute {
    Rlimit(&'static str),
    Nice,
    OomScore,
}

impl Attributes {
    /// Sets the attributes on the calling process.
    pub(super) fn apply(&self) -> Result<(), (RefusedAttribute, Errno)> {
        let Self { rlimits, umask, nice, oom_score_adj } = self;
        for limit in rlimits {
            limit.set().map_err(|errno| (RefusedAttribute::Rlimit(limit.name), errno))?;
        }
        if let Some(mask) = *umask {
            // SAFETY: `umask` takes a plain value.
            let _ = unsafe { call(libc::SYS_umask, &[mask as usize]) };
        }
        if let Some(nice) = *nice {
            // SAFETY: `setpriority` takes plain values.
            unsafe { call(libc::SYS_setpriority, &[libc::PRIO_PROCESS as usize, 0, nice as usize]) }
                .map_err(|errno| (RefusedAttribute::Nice, errno))?;
        }
        oom_score_adj.map_or(Ok(()), set_oom_score).map_err(|errno| (RefusedAttribute::OomScore, errno))
    }
}

impl RefusedAttribute {
    /// `why` is the kernel's error in words.
    pub fn explain(self, why: &str) -> String {
        match self {
            Self::Rlimit(name) => format!("the limit `{name}` cannot be set: {why}"),
            Self::Nice => format!("`nice` cannot be set: {why}; a value below the supervisor's needs CAP_SYS_NICE"),
            Self::OomScore => {
                format!("`oomScoreAdj` cannot be set: {why}; it needs /proc, and a lower value CAP_SYS_RESOURCE")
            }
        }
    }
}

/// The kernel sets this score on all processes that share memory, but not when the caller is a vfork child. So a
/// start with a score is made on a thread of the pool, and the supervisor's own score stays as it is.
fn set_oom_score(score: i16) -> Result<(), Errno> {
    let mut digits = Cursor::new([0; 8]);
    let _ = write!(digits, "{score}");
    let file = open(c"/proc/self/oom_score_adj", libc::O_WRONLY)?;
    // SAFETY: the kernel reads only the part of `digits` that has been written.
    unsafe { call(libc::SYS_write, &[file, address(digits.get_ref()), digits.position() as usize]) }.map(drop)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rlimit {
    pub name: &'static str,
    pub resource: Resource,
    pub soft: u64,
    pub hard: u64,
}

impl Rlimit {
    /// Sets the limit on the calling process.
    pub(super) fn set(&self) -> Result<(), Errno> {
        let value = libc::rlimit64 { rlim_cur: self.soft, rlim_max: self.hard };
        // SAFETY: the kernel only reads `value`.
        unsafe { call(libc::SYS_prlimit64, &[0, self.resource as usize, address(&value)]) }.map(drop)
    }
}

pub(crate) const RESOURCES: [(&str, Resource); 16] = [
    ("as", Resource::RLIMIT_AS),
    ("core", Resource::RLIMIT_CORE),
    ("cpu", Resource::RLIMIT_CPU),
    ("data", Resource::RLIMIT_DATA),
    ("fsize", Resource::RLIMIT_FSIZE),
    ("locks", Resource::RLIMIT_LOCKS),
    ("memlock", Resource::RLIMIT_MEMLOCK),
    ("msgqueue", Resource::RLIMIT_MSGQUEUE),
    ("nice", Resource::RLIMIT_NICE),
    ("nofile", Resource::RLIMIT_NOFILE),
    ("nproc", Resource::RLIMIT_NPROC),
    ("rss", Resource::RLIMIT_RSS),
    ("rtprio", Resource::RLIMIT_RTPRIO),
    ("rttime", Resource::RLIMIT_RTTIME),
    ("sigpending", Resource::RLIMIT_SIGPENDING),
    ("stack", Resource::RLIMIT_STACK),
];
