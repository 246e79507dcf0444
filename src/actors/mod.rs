//! The tree of actors. docs/architecture.md draws it.
//!
//! Each module imports only from those in the groups before its own. tests/layers.rs holds them to that.

// What every actor is built with.
mod alarm;
mod ask;
mod network;
pub(crate) mod tree;

// The actors that depend on no other actor.
pub(crate) mod attachments;
mod bus;
mod discovery;
mod reaper;
mod signals;

// The messages that actors send up the tree, through a `Recipient`.
pub(crate) mod messages;

mod links;

mod check;
mod watch;

mod job;

mod directory;

mod registry;

pub(crate) mod services;

pub(crate) mod commands;
mod queries;

mod control;
pub(crate) mod extension;
mod telemetry;

pub(crate) mod supervisor;

pub(crate) use reaper::Spawners;
