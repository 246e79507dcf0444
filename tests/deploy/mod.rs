//! Replicas, the ways in which traffic reaches them, and rollouts.

mod failures;
mod gunicorn;
mod overlaps;
mod proxy;
mod replicas;
mod rollouts;
mod server;
mod site;
mod traffic;
