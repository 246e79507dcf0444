//! Checks the keys of a job that shape its process, and gathers them in `process::Settings`:
//! environment, user, folder and limits.

use std::path::PathBuf;

use super::written::{RawDir, RawEnvFile, RawJob, RawRlimit};
use crate::config::blocks::values::{TextOr, parse_mode};
use crate::config::document::Place;
use crate::system::process::{self, Attributes, EnvFile, JobFolder, RESOURCES, Rlimit};
use crate::system::text::suggestion;

pub(super) fn lower(keys: &RawJob, job: Place<'_>) -> process::Settings {
    for name in keys.env.keys().filter(|name| !process::is_variable_name(name)) {
        job.key("env").entry(name).error(format!("{name:?} cannot name a variable"));
    }
    for name in keys.env.keys().filter(|name| *name == "PILOTLIGHT_INSTANCE" || name.starts_with("PILOTLIGHT_EVENT")) {
        job.key("env").entry(name).warn(|| format!("the supervisor sets {name} itself"));
    }
    for name in keys.env_from_file.keys().filter(|name| !process::is_variable_name(name)) {
        job.key("envFromFile").entry(name).error(format!("{name:?} cannot name a variable"));
    }
    for (name, _) in keys.env.iter().filter(|(_, value)| value.contains("$PATH") || value.contains("${PATH}")) {
        job.key("env").entry(name).warn(|| "`$PATH` is not expanded here; write `{{ .PATH }}`".to_owned());
    }
    for (key, user) in [("user", &keys.user), ("userIfRoot", &keys.user_if_root)] {
        if user.as_ref().is_some_and(|user| user.split(':').any(str::is_empty) || user.matches(':').count() > 1) {
            job.key(key).error("expected a name, a uid or `user:group`");
        }
    }
    if keys.user.is_some() && keys.user_if_root.is_some() {
        job.key("userIfRoot").error("give `user` or `userIfRoot`, not both");
    }
    if keys.nice.is_some_and(|nice| !(-20..=19).contains(&nice)) {
        job.key("nice").error("expected a number from -20 to 19");
    }
    if keys.oom_score_adj.is_some_and(|score| !(-1000..=1000).contains(&score)) {
        job.key("oomScoreAdj").error("expected a number from -1000 to 1000");
    }
    let env_file = |file: &_| match file {
        TextOr::Text(path) => EnvFile { path: path.into(), is_required: true },
        TextOr::Full(RawEnvFile { path, required }) => {
            EnvFile { path: path.clone(), is_required: required.unwrap_or(true) }
        }
    };
    let folder = |(dir, place): (&_, Place<'_>)| {
        let (path, mode) = match dir {
            TextOr::Text(path) => (PathBuf::from(path), None),
            TextOr::Full(RawDir { path, mode }) => (path.clone(), mode.as_ref()),
        };
        let mode = mode.and_then(|typed| place.key("mode").check(parse_mode(typed, 0o7777)));
        place.check(if path.as_os_str().is_empty() { Err("the path is empty") } else { Ok(JobFolder { path, mode }) })
    };
    let rlimit = |(name, value): (&String, _)| job.key("rlimits").entry(name).check(parse_rlimit(name, value));
    process::Settings {
        env: keys.env.clone().into_iter().collect(),
        env_files: keys.env_file.iter().map(env_file).collect(),
        env_from_files: keys
            .env_from_file
            .clone()
            .into_iter()
            .filter(|(_, path)| !path.as_os_str().is_empty())
            .collect(),
        folders: keys.dirs.iter().zip(job.key("dirs").items()).filter_map(folder).collect(),
        user: keys.user.as_ref().or(keys.user_if_root.as_ref().filter(|_| nix::unistd::geteuid().is_root())).cloned(),
        env_defaults: keys
            .env_defaults
            .clone()
            .into_iter()
            .filter(|(name, _)| process::is_variable_name(name))
            .collect(),
        keeps_user_variables: keys.user_env == Some(false),
        keeps_stdin_open: keys.stdin_open,
        keep_groups: keys.keep_groups,
        workdir: keys.workdir.clone().filter(|folder| !folder.as_os_str().is_empty()),
        profile: keys.profile,
        attributes: Attributes {
            rlimits: keys.rlimits.iter().filter_map(rlimit).collect(),
            umask: keys.umask.as_ref().and_then(|typed| job.key("umask").check(parse_mode(typed, 0o777))),
            nice: keys.nice,
            oom_score_adj: keys.oom_score_adj,
        },
    }
}

fn parse_rlimit(typed: &str, value: &TextOr<RawRlimit>) -> Result<Rlimit, String> {
    let lower = typed.to_ascii_lowercase();
    let name = lower.trim_start_matches("rlimit_");
    let Some(&(name, resource)) = RESOURCES.iter().find(|(known, _)| *known == name) else {
        return Err(format!("`{typed}` is not a resource{}", suggestion(name, RESOURCES.map(|(name, _)| name))));
    };
    let (soft, hard) = match value {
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
