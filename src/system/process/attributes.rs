//! What a new process sets on itself before it changes its user: resource limits, umask, nice value and OOM score.
//!
//! They are set between `clone` and `execve`, so this code must not allocate, take a lock or panic.

use std::io::{Cursor, Write};

use nix::sys::resource::Resource;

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
    /// Sets the attributes on the calling process. After an error, `errno` has the cause.
    pub(super) fn apply(&self) -> Result<(), RefusedAttribute> {
        let Self { rlimits, umask, nice, oom_score_adj } = self;
        if let Some(refused) = rlimits.iter().find(|limit| !limit.set()) {
            return Err(RefusedAttribute::Rlimit(refused.name));
        }
        if let Some(mask) = *umask {
            // SAFETY: `umask` takes a plain value.
            unsafe { libc::umask(mask) };
        }
        // SAFETY: `setpriority` takes plain values.
        if nice.is_some_and(|nice| unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice.into()) } < 0) {
            return Err(RefusedAttribute::Nice);
        }
        if oom_score_adj.is_some_and(|score| !set_oom_score(score)) {
            return Err(RefusedAttribute::OomScore);
        }
        Ok(())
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

/// The kernel sets this score on all processes that share memory, but not when the caller is a vfork child. So the
/// supervisor's own score stays as it is.
fn set_oom_score(score: i16) -> bool {
    let mut digits = Cursor::new([0; 8]);
    let _ = write!(digits, "{score}");
    // SAFETY: the path ends in a NUL, and the kernel reads only the part of `digits` that has been written.
    unsafe {
        let file = libc::open(c"/proc/self/oom_score_adj".as_ptr(), libc::O_WRONLY | libc::O_CLOEXEC);
        file >= 0 && libc::write(file, digits.get_ref().as_ptr().cast(), digits.position() as usize) >= 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rlimit {
    pub name: &'static str,
    pub resource: Resource,
    pub soft: u64,
    pub hard: u64,
}

impl Rlimit {
    /// Sets the limit on the calling process, and returns whether the kernel allowed that.
    pub(super) fn set(&self) -> bool {
        let value = libc::rlimit64 { rlim_cur: self.soft, rlim_max: self.hard };
        // SAFETY: the kernel only reads `value`.
        unsafe { libc::setrlimit64(self.resource as _, &raw const value) == 0 }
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
