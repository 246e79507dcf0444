//! The control socket, and ContainerPilot's flags that talk to it.

mod callers;
mod reload;
mod routes;
mod socket;

/// A job that keeps the supervisor alive.
const IDLE: &str = "{name: 'idle', exec: 'sleep 600'}";
