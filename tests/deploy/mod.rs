//! Replicas, the ways in which traffic reaches them, and rollouts.

mod failures;
mod http;
mod overlaps;
mod preparation;
mod proxy;
mod releases;
mod replicas;
mod rollouts;
mod server;
mod servers;
mod site;
mod traffic;
