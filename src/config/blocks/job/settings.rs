//! The keys of a job that shape its process: environment, user, folder and limits.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::blocks::values::{Scalar, TextOr};
use crate::config::document::Place;
use crate::system::process::{self, EnvFile, JobFolder, RESOURCES, Rlimit};
use crate::system::text::suggestion;

/// A soft and a hard limit, each a number or "unlimited".
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Rlimit")]
pub(super) struct RawRlimit {
    /// The limit in force.
    #[schemars(with = "Scalar")]
    soft: String,
    /// The ceiling to which the job may raise it.
    #[schemars(with = "Scalar")]
    hard: String,
}

/// A dotenv file that may be absent.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "EnvFile")]
pub(super) struct RawEnvFile {
    /// The file.
    path: PathBuf,
    /// false passes over a file that does not exist.
    required: Option<bool>,
}

/// A folder with a mode.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Dir")]
pub(super) struct RawDir {
    /// The folder.
    path: PathBuf,
    /// Octal digits, such as "0700".
    #[schemars(with = "Option<Scalar>")]
    mode: Option<String>,
}

pub(super) struct SettingKeys {
    pub env_from_file: BTreeMap<String, PathBuf>,
    pub env_defaults: BTreeMap<String, String>,
    pub user_env: Option<bool>,
    pub stdin_open: bool,
    pub dirs: Vec<TextOr<RawDir>>,
    pub user_if_root: Option<String>,
    pub env: BTreeMap<String, String>,
    pub env_file: Vec<TextOr<RawEnvFile>>,
    pub user: Option<String>,
    pub keep_groups: bool,
    pub workdir: Option<PathBuf>,
    pub umask: Option<String>,
    pub rlimits: BTreeMap<String, TextOr<RawRlimit>>,
    pub profile: bool,
    pub nice: Option<i8>,
    pub oom_score_adj: Option<i16>,
}

impl SettingKeys {
    pub fn lower(self, job: Place<'_>) -> process::Settings {
        for name in self.env.keys().filter(|name| !process::is_variable_name(name)) {
            job.key("env").entry(name).error(format!("{name:?} cannot name a variable"));
        }
        for name in
            self.env.keys().filter(|name| *name == "PILOTLIGHT_INSTANCE" || name.starts_with("PILOTLIGHT_EVENT"))
        {
            job.key("env").entry(name).warn(|| format!("the supervisor sets {name} itself"));
        }
        for name in self.env_from_file.keys().filter(|name| !process::is_variable_name(name)) {
            job.key("envFromFile").entry(name).error(format!("{name:?} cannot name a variable"));
        }
        for (name, _) in self.env.iter().filter(|(_, value)| value.contains("$PATH") || value.contains("${PATH}")) {
            job.key("env").entry(name).warn(|| "`$PATH` is not expanded here; write `{{ .PATH }}`".to_owned());
        }
        for (key, user) in [("user", &self.user), ("userIfRoot", &self.user_if_root)] {
            if user.as_ref().is_some_and(|user| user.split(':').any(str::is_empty) || user.matches(':').count() > 1) {
                job.key(key).error("expected a name, a uid or `user:group`");
            }
        }
        if self.user.is_some() && self.user_if_root.is_some() {
            job.key("userIfRoot").error("give `user` or `userIfRoot`, not both");
        }
        if self.nice.is_some_and(|nice| !(-20..=19).contains(&nice)) {
            job.key("nice").error("expected a number from -20 to 19");
        }
        if self.oom_score_adj.is_some_and(|score| !(-1000..=1000).contains(&score)) {
            job.key("oomScoreAdj").error("expected a number from -1000 to 1000");
        }
        let env_file = |file| match file {
            TextOr::Text(path) => EnvFile { path: path.into(), is_required: true },
            TextOr::Full(RawEnvFile { path, required }) => EnvFile { path, is_required: required.unwrap_or(true) },
        };
        let folder = |(dir, place): (_, Place<'_>)| {
            let (path, mode) = match dir {
                TextOr::Text(path) => (PathBuf::from(path), None),
                TextOr::Full(RawDir { path, mode }) => (path, mode),
            };
            let mode = mode.and_then(|typed| place.key("mode").check(parse_mode(&typed, 0o7777)));
            place.check(if path.as_os_str().is_empty() {
                Err("the path is empty")
            } else {
                Ok(JobFolder { path, mode })
            })
        };
        let rlimit = |(name, value): (String, _)| job.key("rlimits").entry(&name).check(parse_rlimit(&name, value));
        process::Settings {
            env: self.env.into_iter().collect(),
            env_files: self.env_file.into_iter().map(env_file).collect(),
            env_from_files: self.env_from_file.into_iter().filter(|(_, path)| !path.as_os_str().is_empty()).collect(),
            folders: self.dirs.into_iter().zip(job.key("dirs").items()).filter_map(folder).collect(),
            user: self.user.or(self.user_if_root.filter(|_| nix::unistd::geteuid().is_root())),
            env_defaults: self.env_defaults.into_iter().filter(|(name, _)| process::is_variable_name(name)).collect(),
            keeps_user_variables: self.user_env == Some(false),
            keeps_stdin_open: self.stdin_open,
            keep_groups: self.keep_groups,
            workdir: self.workdir.filter(|folder| !folder.as_os_str().is_empty()),
            umask: self.umask.and_then(|typed| job.key("umask").check(parse_mode(&typed, 0o777))),
            rlimits: self.rlimits.into_iter().filter_map(rlimit).collect(),
            profile: self.profile,
            nice: self.nice,
            oom_score_adj: self.oom_score_adj,
        }
    }
}

pub(crate) fn parse_mode(typed: &str, highest: u32) -> Result<u32, String> {
    let mask = u32::from_str_radix(typed.trim().trim_start_matches("0o"), 8).ok().filter(|mask| *mask <= highest);
    mask.ok_or_else(|| format!("expected octal digits such as \"027\", found {typed:?}"))
}

fn parse_rlimit(typed: &str, value: TextOr<RawRlimit>) -> Result<Rlimit, String> {
    let lower = typed.to_ascii_lowercase();
    let name = lower.trim_start_matches("rlimit_");
    let Some(&(name, resource)) = RESOURCES.iter().find(|(known, _)| *known == name) else {
        return Err(format!("`{typed}` is not a resource{}", suggestion(name, RESOURCES.map(|(name, _)| name))));
    };
    let (soft, hard) = match &value {
        TextOr::Text(text) => text.split_once(':').unwrap_or((text, text)),
        TextOr::Full(pair) => (&*pair.soft, &*pair.hard),
    };
    let amount = |text: &str| match text.trim() {
        "unlimited" | "infinity" | "-1" => Ok(u64::MAX),
        digits => digits.parse().map_err(|_| format!("expected a number or \"unlimited\", found {text:?}")),
    };
    let (soft, hard) = (amount(soft)?, amount(hard)?);
    if soft > hard {
        return Err("the soft limit is above the hard one".to_owned());
    }
    Ok(Rlimit { name, resource, soft, hard })
}
