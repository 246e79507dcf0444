//! The blocks of a configuration file.
//!
//! Each has two types: one as written, which serde decodes and the schema describes, and one as the supervisor uses
//! it, where invalid combinations cannot be expressed.

pub(crate) mod check;
pub(crate) mod consul;
pub(crate) mod deploy;
pub(crate) mod interfaces;
pub(crate) mod job;
pub(super) mod logging;
pub(crate) mod restart;
pub(crate) mod telemetry;
pub(crate) mod trigger;
pub(crate) mod values;
pub(crate) mod watch;
