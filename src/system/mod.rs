//! The operating system: processes, accounts, files and threads. All `unsafe` code is in `process` and `clone3`.

pub(crate) mod accounts;
#[allow(unsafe_code)]
mod clone3;
pub(crate) mod process;
pub(crate) mod safe_path;
pub(crate) mod sort;
pub(crate) mod state;
pub(crate) mod task;
pub(crate) mod text;
pub(crate) mod thread;
