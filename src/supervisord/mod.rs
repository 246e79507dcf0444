//! supervisord's file, commands and event listeners.

pub(crate) mod command;
pub(crate) mod file;
mod getopt;
pub(crate) mod listeners;
pub(crate) mod supervisorctl;
