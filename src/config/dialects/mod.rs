//! Other programs' file formats and quirks. Each is translated to our own format, so no later step sees a dialect.

pub(crate) mod check_files;
pub(super) mod containerpilot;
pub(crate) mod format;
pub(super) mod procfile;
