//! A set of environment variables, which need not be UTF-8.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Environment(BTreeMap<OsString, OsString>);

impl Environment {
    /// Our own variables, and `CONTAINERPILOT_PID`.
    pub fn inherited() -> Self {
        let mut environment = Self(std::env::vars_os().collect());
        environment.set("CONTAINERPILOT_PID", std::process::id().to_string());
        environment
    }

    pub fn get(&self, name: &str) -> Option<&OsStr> {
        self.0.get(OsStr::new(name)).map(OsString::as_os_str)
    }

    pub fn set(&mut self, name: impl Into<OsString>, value: impl Into<OsString>) {
        self.0.insert(name.into(), value.into());
    }

    pub fn remove(&mut self, name: &str) {
        self.0.remove(OsStr::new(name));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&OsStr, &OsStr)> {
        self.0.iter().map(|(name, value)| (name.as_os_str(), value.as_os_str()))
    }
}

impl<N: Into<OsString>, V: Into<OsString>> Extend<(N, V)> for Environment {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, variables: I) {
        for (name, value) in variables {
            self.set(name, value);
        }
    }
}

pub(crate) fn is_variable_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(['=', '\0'])
}

/// `CONTAINERPILOT_{JOB}_{suffix}`: upper case, with one `_` for each run of other characters.
pub(crate) fn job_variable(job: &str, suffix: &str) -> String {
    let mut middle = String::with_capacity(job.len());
    for character in job.chars() {
        if character.is_ascii_alphanumeric() {
            middle.push(character.to_ascii_uppercase());
        } else if !middle.ends_with('_') {
            middle.push('_');
        }
    }
    format!("CONTAINERPILOT_{middle}_{suffix}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_run_of_other_characters_becomes_one_underscore() {
        assert_eq!(super::job_variable("my--web.é2", "PID"), "CONTAINERPILOT_MY_WEB_2_PID");
    }
}
