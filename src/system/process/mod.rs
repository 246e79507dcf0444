//! Processes: starting, signalling and reaping them.
#![allow(unsafe_code)]

mod child;
mod credentials;
pub(crate) mod daemon;
pub(crate) mod descendants;
pub(crate) mod dotenv;
mod environment;
mod exit;
mod explain;
pub(crate) mod family;
pub(crate) mod fatal;
pub(crate) mod listeners;
pub(crate) mod mark;
mod of_others;
pub(crate) mod oom;
pub(crate) mod own;
pub(crate) mod pid_file;
mod preparation;
mod signal;
mod spawn;
pub(crate) mod startup;
pub(crate) mod streams;
pub(crate) mod terminal;
pub(crate) mod usage;

use std::path::{Path, PathBuf};

use nix::sys::resource::Resource;

pub(crate) use environment::{Environment, is_variable_name, job_variable};
pub(crate) use exit::{Exit, Reaped, reap};
pub(crate) use explain::{CRLF_SHEBANG, has_crlf_shebang};
pub(crate) use preparation::make_folders;
pub(crate) use signal::{Extent, Reach, Refused, Signal};
pub(crate) use spawn::{ChildPid, Launch, PROFILE_EXEC, Spawner};

use super::accounts::JobUser;

/// How a job's processes are set up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    pub env: Vec<(String, String)>,
    pub env_defaults: Vec<(String, String)>,
    pub keeps_user_variables: bool,
    pub keeps_stdin_open: bool,
    pub env_files: Vec<EnvFile>,
    pub env_from_files: Vec<(String, PathBuf)>,
    pub folders: Vec<JobFolder>,
    pub user: Option<String>,
    pub keep_groups: bool,
    pub workdir: Option<PathBuf>,
    pub umask: Option<u32>,
    pub rlimits: Vec<Rlimit>,
    pub profile: bool,
    pub nice: Option<i8>,
    pub oom_score_adj: Option<i16>,
}

impl Settings {
    pub fn job_user(&self) -> Option<JobUser> {
        Some(JobUser { name: self.user.clone()?, keeps_groups: self.keep_groups })
    }

    pub fn within_workdir(&self, path: &Path) -> PathBuf {
        self.workdir.as_deref().unwrap_or(Path::new("")).join(path)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EnvFile {
    pub path: PathBuf,
    pub is_required: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct JobFolder {
    pub path: PathBuf,
    pub mode: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rlimit {
    pub name: &'static str,
    pub resource: Resource,
    pub soft: u64,
    pub hard: u64,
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
