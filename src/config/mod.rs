//! From a file's bytes to a validated [`Config`].
//!
//! [`Loader`] reads the `sources`, has `document` parse them and `dialects` translate what is not in our own format.
//! `root` then decodes the `blocks` and checks their `relations`.

pub(crate) mod blocks;
mod conventions;
pub(crate) mod dialects;
pub(crate) mod document;
mod loader;
mod plugins;
mod relations;
mod root;
pub(crate) mod schema;
pub(crate) mod sources;

#[cfg(test)]
pub(crate) mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use conventions::{Conventions, ProcessSetup, SignalAction};
pub use document::ConfigError;
pub(crate) use document::{Diagnostic, Lookups, Severity, render_with, stray_bytes};
pub(crate) use loader::{BareCommand, Loader, Registered, decode_block};
pub(crate) use plugins::{Plugin, PluginKind, PluginType, Plugins};
pub(crate) use relations::graph::{JobGraph, NodeId, Relation};
pub(crate) use sources::authors::Authors;
pub(crate) use sources::origin::Origin;

use crate::logs;

/// The name of the job that runs the command given after `--`.
pub(crate) const APP: &str = "app";

/// A configuration that has passed validation.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub pid_file: Option<PathBuf>,
    /// The supervisor keeps running when no job is left to run.
    pub stays_up: bool,
    pub conventions: Conventions,
    pub jobs: Vec<Arc<blocks::job::JobSpec>>,
    /// Checks from the top level of the file.
    pub checks: Vec<Arc<blocks::check::CheckSpec>>,
    /// Checks from `--config-dir`.
    pub folder_checks: Vec<Arc<blocks::check::CheckSpec>>,
    /// The `service` blocks from `--config-dir`. They are also in `jobs`.
    pub folder_services: Vec<blocks::job::JobSpec>,
    pub watches: Vec<blocks::watch::WatchSpec>,
    pub catalog: CatalogSpec,
    pub logging: logs::LogSettings,
    pub control: ControlSpec,
    pub telemetry: Option<blocks::telemetry::TelemetrySpec>,
    /// The time from the stop signal to SIGKILL, for jobs that set none of their own.
    pub stop_timeout: Duration,
    pub state_dir: PathBuf,
    pub extensions: Vec<Plugin>,
    pub warnings: Vec<Diagnostic>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum CatalogSpec {
    Embedded,
    Consul(crate::catalog::ConsulSpec),
    Custom(Plugin),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ControlSpec {
    pub socket: Option<PathBuf>,
    pub enable_script_checks: bool,
    /// If set, the socket file's permissions alone decide who may use the socket.
    pub access: Option<SocketAccess>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SocketAccess {
    pub mode: u32,
    pub owner: Option<String>,
}
