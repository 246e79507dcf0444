//! The tree of actors. docs/architecture.md draws it.

mod alarm;
mod board;
pub(crate) mod bus;
mod check;
mod control;
mod discovery;
pub(crate) mod extension;
mod job;
mod links;
pub(crate) mod orders;
mod pacing;
mod reaper;
mod signals;
pub(crate) mod supervisor;
mod survey;
pub(crate) mod telemetry;
mod tokens;
pub(crate) mod tree;
mod watch;

pub(crate) use links::Links;
pub(crate) use reaper::LANES;
