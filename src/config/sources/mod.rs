//! The files that a configuration is read from.

pub(super) mod authors;
pub(crate) mod include;
pub(super) mod origin;
