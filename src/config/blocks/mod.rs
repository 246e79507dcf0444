//! The blocks of a configuration file.
//!
//! Each block has two types. The `Raw…` type is the block as written, which serde decodes and the schema describes. The
//! other is the block as the supervisor uses it, and cannot express invalid combinations.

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
