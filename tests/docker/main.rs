//! The static binary under the real Docker engine, in images that need no registry.
//!
//! The binary is `$PILOTLIGHT_STATIC`, or else the one that `cargo static` leaves.

#[path = "../support/mod.rs"]
mod support;

mod engine;
mod image;
mod network;
#[path = "../entrypoint/pty.rs"]
mod pty;
mod running;
