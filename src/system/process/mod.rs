//! Processes: starting, signalling and reaping them.
#![allow(unsafe_code)]

mod attributes;
mod child;
mod credentials;
pub(crate) mod daemon;
pub(crate) mod descendants;
mod direct;
pub(crate) mod dispositions;
pub(crate) mod dotenv;
mod environment;
mod exit;
mod explain;
pub(crate) mod family;
pub(crate) mod fatal;
mod fingerprints;
mod kernel_file;
pub(crate) mod listeners;
pub(crate) mod mark;
mod of_others;
pub(crate) mod oom;
pub(crate) mod own;
pub(crate) mod pid_file;
mod plan;
mod preparation;
mod raw;
mod signal;
mod spawn;
pub(crate) mod startup;
pub(crate) mod streams;
pub(crate) mod terminal;
pub(crate) mod usage;

use std::path::{Path, PathBuf};

pub(crate) use attributes::{Attributes, RESOURCES, Rlimit};
pub(crate) use child::ChildPid;
pub(crate) use direct::DirectSpawner;
pub(crate) use environment::{Environment, is_variable_name, job_variable};
pub(crate) use exit::{Exit, Reaped, reap};
pub(crate) use explain::{CRLF_SHEBANG, has_crlf_shebang};
pub(crate) use fingerprints::Fingerprints;
pub(crate) use plan::{Launch, PROFILE_EXEC};
pub(crate) use preparation::make_folders;
pub(crate) use signal::{Extent, Reach, Refused, Signal};
pub(crate) use spawn::Spawner;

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
    pub profile: bool,
    pub attributes: Attributes,
}

impl Settings {
    pub fn has_env_files(&self) -> bool {
        !(self.env_files.is_empty() && self.env_from_files.is_empty())
    }

    /// Whether a start needs a thread of its own: to look at files that may be on a mount that hangs, or because the
    /// kernel would give the supervisor the OOM score of any child that does not suspend its parent.
    pub fn needs_thread(&self) -> bool {
        self.has_env_files() || !self.folders.is_empty() || self.profile || self.attributes.oom_score_adj.is_some()
    }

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
