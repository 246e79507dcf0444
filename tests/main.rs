//! Black-box tests of the built binary, and of the library as other crates use it.
//!
//! A subject runs alone by its name, as in `cargo test deploy::`.

mod checks;
mod cli;
mod config;
mod consul;
mod control;
mod deploy;
mod docker;
mod entrypoint;
mod extensions;
mod hostile;
mod input;
mod jobs;
mod layers;
mod logs;
mod manual;
mod privileges;
mod sandboxes;
mod scriptless;
mod soak;
mod supervisord;
mod support;
mod telemetry;
