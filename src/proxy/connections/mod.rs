//! The HTTP connections on both sides of the proxy: a client's, and those to an instance.

pub(super) mod client;
pub(super) mod pool;
