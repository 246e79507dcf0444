//! The static binary under the real Docker engine, in images that need no registry.
//!
//! The binary is `$PILOTLIGHT_STATIC`, or else the one that `cargo static` leaves.

mod engine;
mod examples;
mod image;
mod network;
mod programs;
mod running;

pub use engine::static_binary;
