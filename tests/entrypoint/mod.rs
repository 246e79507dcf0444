//! Pilotlight as an image's only entrypoint: a wrapped command, version 2 files, Procfiles and job settings.

mod corpus;
mod essential;
mod fallback;
mod migrate;
mod name;
mod order;
mod private;
mod procfile;
mod settings;
mod signals;
mod stopping;
mod terminal;
mod user;
mod version2;
mod wrapping;

/// Ends a shell script that must stay up and run its traps promptly.
const IDLE: &str = "while :; do sleep 0.05 & wait $!; done";
