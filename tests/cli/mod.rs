//! The operator's commands.

mod console;
mod files;
mod layout;
mod neighbours;
mod observing;
mod reload;
mod socket;
mod status;
mod steering;
mod top;
mod usage;
