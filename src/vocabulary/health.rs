//! The result of a check.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limits;

/// The output of a check whose actor has failed too often to be rebuilt again.
pub(crate) const GIVEN_UP: &str = "the check has been given up after internal errors";

/// How well a check's subject is doing, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// It works.
    Passing,
    /// It works, with a complaint.
    Warning,
    /// It does not work.
    Critical,
}

impl Status {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Passing => "passing",
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }

    /// Maps an exit code to a status by the convention of check scripts.
    pub(crate) fn of_exit_code(code: i64) -> Self {
        match code {
            0 => Self::Passing,
            1 => Self::Warning,
            _ => Self::Critical,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// What one attempt of a check found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub(crate) status: Status,
    pub(crate) output: String,
}

impl Outcome {
    /// An outcome that keeps the first 4 KB of `output`.
    pub fn new(status: Status, output: impl Into<String>) -> Self {
        let mut output = output.into();
        output.truncate(output.floor_char_boundary(limits::CHECK_OUTPUT));
        output.shrink_to_fit();
        Self { status, output }
    }

    /// A passing outcome.
    pub fn passing(output: impl Into<String>) -> Self {
        Self::new(Status::Passing, output)
    }

    /// A critical outcome.
    pub fn critical(output: impl Into<String>) -> Self {
        Self::new(Status::Critical, output)
    }

    /// The status.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The text for the operator.
    pub fn output(&self) -> &str {
        &self.output
    }

    /// One line about this result of the check `id`.
    pub(crate) fn summary(&self, id: &str) -> String {
        match self.output.lines().find(|line| !line.trim().is_empty()) {
            Some(line) => format!("check {id} is {}: {}", self.status, &line[..line.floor_char_boundary(200)]),
            None => format!("check {id} is {}", self.status),
        }
    }
}
