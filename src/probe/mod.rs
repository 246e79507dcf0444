//! One attempt of one kind of check.

mod docker;
mod grpc;
mod http;
pub(crate) mod memory;
pub(crate) mod notify;
pub(crate) mod script;
pub(crate) mod socket;
mod target;

use std::ffi::OsString;
use std::rc::Rc;
use std::time::Duration;

use async_trait::async_trait;

pub(crate) use docker::LastExec;
pub(crate) use script::{Capture, Runner, capture_pipe};
pub(crate) use target::{DockerSpec, GrpcSpec, HealthOutput, HttpSpec, ProbeTls, SocketSpec, substitute_port};

use crate::vocabulary::duration::show_duration;
use crate::vocabulary::health::Outcome;

/// A kind of check. The type is the check's block in the configuration.
///
/// The supervisor does the rest: the interval, the timeout, events, `check_restart` and the catalog.
///
/// ```
/// use pilotlight::{Outcome, Probe, ProbeContext, async_trait};
///
/// /// Passes while a file exists.
/// #[derive(serde::Deserialize, schemars::JsonSchema)]
/// struct FileExists {
///     path: std::path::PathBuf,
/// }
///
/// #[async_trait(?Send)]
/// impl Probe for FileExists {
///     async fn probe(&self, _: &ProbeContext) -> Outcome {
///         if self.path.exists() { Outcome::passing("") } else { Outcome::critical("missing") }
///     }
/// }
///
/// let outcome = pilotlight::testing::probe(&FileExists { path: "/".into() });
/// assert_eq!(outcome.status(), pilotlight::Status::Passing);
/// ```
#[async_trait(?Send)]
pub trait Probe: Send + Sync + 'static {
    /// Makes one attempt. It shares a thread with all supervision, so it must not block, and it is
    /// dropped when the check's timeout runs out.
    async fn probe(&self, context: &ProbeContext) -> Outcome;

    /// Rejects a block that deserializes but is still invalid. The error is shown at the block's place in the file.
    fn validate(&self) -> Result<(), String> {
        Ok(())
    }
}

/// What a probe may know of the instance that it checks.
#[derive(Clone)]
pub struct ProbeContext {
    pub(crate) job: Option<crate::vocabulary::event::Name>,
    pub(crate) pid: Option<i32>,
    pub(crate) port: Option<u16>,
    pub(crate) timeout: Duration,
    pub(crate) output_limit: usize,
    pub(crate) runner: Option<Rc<dyn Runner>>,
    pub(crate) last_exec: LastExec,
}

impl ProbeContext {
    /// Under `deploy`, replaces `$PORT` and `${PORT}` by the instance's port.
    pub fn expand(&self, text: &str) -> String {
        self.port.map_or_else(|| text.to_owned(), |port| substitute_port(text, port))
    }

    /// How long the attempt may take.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// How long a probe may wait for something optional, such as a body, and still return its outcome in time.
    fn patience(&self) -> Duration {
        self.timeout.mul_f32(0.9)
    }
}

/// The words of a command, with `$PORT` replaced where there is a port.
pub(crate) fn expand_command(command: &[OsString], port: Option<u16>) -> Vec<OsString> {
    let expand = |word: &OsString| {
        word.to_str().zip(port).map_or_else(|| word.clone(), |(text, port)| substitute_port(text, port).into())
    };
    command.iter().map(expand).collect()
}

/// Makes one attempt, within the context's timeout.
pub(crate) async fn attempt(probe: &dyn Probe, context: &ProbeContext) -> Outcome {
    let outcome = tokio::time::timeout(context.timeout, probe.probe(context)).await;
    outcome.unwrap_or_else(|_| Outcome::critical(format!("timed out after {}", show_duration(context.timeout))))
}
