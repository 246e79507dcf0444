//! The operator's commands.

#[path = "../support/mod.rs"]
mod support;

mod console;
mod files;
mod layout;
mod observing;
mod reload;
mod socket;
mod status;
mod steering;
mod usage;
