//! The HTTP connections on both sides of the proxy: a client's, and those to an instance.

pub(super) mod client;
pub(super) mod pool;
pub(super) mod request_body;

/// The most bytes in the head of a request or an answer, and the most that is buffered of a body.
pub(super) const HEAD_BYTES: usize = 64 * 1024;
