//! All that stands in for supervisord: its file, its two commands and its event listeners.
//!
//! The builder registers what is exported here. No other module knows of it.

mod command;
mod file;
mod format;
mod getopt;
mod listeners;
mod supervisorctl;

pub(crate) use format::SupervisordFormat;
pub(crate) use listeners::{EVENT_LISTENERS, EventListeners};

use crate::cli::NamedCommand;

pub(crate) const COMMANDS: &[(&str, NamedCommand)] =
    &[("supervisord", command::main), ("supervisorctl", supervisorctl::main)];

/// The version of supervisord that is imitated and reported, since scripts check it.
const VERSION: &str = "4.2.5";
