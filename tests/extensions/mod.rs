//! The library as other crates use it: the examples, the harness, embedding, and faults of actors.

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
