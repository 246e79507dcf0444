//! The library as other crates use it: the examples, the harness, embedding, and faults of actors.

#[path = "../support/mod.rs"]
mod support;

mod actors;
mod checks;
mod embedded;
mod embedding;
mod etcd;
mod example;
mod harness;
mod panics;
mod tree;
mod watcher;
mod webhook;
