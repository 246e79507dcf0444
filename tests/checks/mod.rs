//! Every kind of check, the agent's routes, the state folder, and restarts by health and by policy.

mod agent;
mod definitions;
mod docker;
mod folders;
mod grpc;
mod network;
mod notify;
mod observe;
mod reported;
mod restarts;
mod script;
pub mod server;
mod state;
mod today;
mod verdicts;
