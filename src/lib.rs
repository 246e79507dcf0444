//! A container init and process supervisor, built as a tree of actix actors.
//!
//! The library is for extending and for embedding it. [`Pilotlight`] registers an [`Extension`], a
//! [`Probe`] or a [`Catalog`], and then runs the whole command line or a supervisor inside your
//! program. `docs/extending.md` is the guide.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     pilotlight::Pilotlight::new().main()
//! }
//! ```

mod actors;
mod api;
mod builder;
mod catalog;
mod cli;
mod config;
mod embed;
mod logs;
mod net;
mod probe;
mod proxy;
mod rules;
mod run;
mod supervisord;
mod system;
pub mod testing;
mod vocabulary;

/// The version of actix that extensions must use.
pub use actix;
/// The attribute that implementations of [`Probe`] and [`Catalog`] need, as `#[async_trait(?Send)]`.
pub use async_trait::async_trait;

pub use actors::attachments::Attachment;
pub use actors::commands::{CommandError, JobCommand};
pub use actors::extension::{Extension, Host, JobInfo};
pub use builder::Pilotlight;
pub use catalog::{Catalog, CatalogError, Instance, Query, Service, ServiceCheck, Snapshot, Weights};
pub use config::ConfigError;
pub use embed::Running;
pub use probe::{Probe, ProbeContext};
pub use run::StartError;
pub use vocabulary::event::{Event, EventKind};
pub use vocabulary::health::{Outcome, Status};
