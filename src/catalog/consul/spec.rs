//! What the Consul client is told: how to reach the agent, and which keys to follow.

use std::path::PathBuf;

use crate::net::{Endpoint, TlsSettings};
use crate::vocabulary::secret::Secret;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ConsulSpec {
    pub endpoint: Endpoint,
    /// What stands before `/v1` in each path.
    pub prefix: String,
    /// `ns` and `partition`, as far as they are set.
    pub scope: Vec<(&'static str, String)>,
    /// `user:password`, for a proxy in front of the agent.
    pub credentials: Option<Secret>,
    pub token: Option<Token>,
    pub tls: TlsSettings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Given(Secret),
    /// Read at each request, so that a job may write or rotate it.
    File(PathBuf),
}

/// One key of Consul's KV store, or all keys with a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyQuery {
    pub path: String,
    pub is_prefix: bool,
    pub datacenter: Option<String>,
}
