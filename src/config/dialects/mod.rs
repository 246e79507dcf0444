//! Other programs' files and habits. Each becomes values of our own format, so no later step knows a dialect.

pub(crate) mod check_files;
pub(super) mod containerpilot;
pub(crate) mod format;
pub(super) mod procfile;
