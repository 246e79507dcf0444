//! What a probe aims at. Addresses may hold `$PORT`, so they stay text.

use http::Method;
use http::header::{HeaderName, HeaderValue};

use crate::net::TlsSettings;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HttpSpec {
    pub url: String,
    pub method: Method,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// The names of `headers`, spelt as in the configuration.
    pub spellings: Vec<String>,
    pub body: String,
    pub follows_redirects: bool,
    pub tls: ProbeTls,
}

/// How a probe judges a server's certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ProbeTls {
    skip_verify: bool,
    server_name: Option<Box<str>>,
}

impl ProbeTls {
    pub fn new(skip_verify: bool, server_name: &str) -> Self {
        Self { skip_verify, server_name: Some(server_name).filter(|name| !name.is_empty()).map(Into::into) }
    }

    pub fn settings(&self) -> TlsSettings {
        let server_name = self.server_name.as_deref().map(str::to_owned);
        TlsSettings { skip_verify: self.skip_verify, server_name, ..TlsSettings::default() }
    }
}

/// `host:port`, or for a TCP check also `unix://PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SocketSpec {
    pub address: String,
    pub tls: Option<ProbeTls>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GrpcSpec {
    pub socket: SocketSpec,
    pub service: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DockerSpec {
    pub container: String,
    pub command: Vec<String>,
}

/// What becomes of the output of a `health` command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HealthOutput {
    Logged,
    /// Logged only if it fails.
    Quiet,
    Raw,
}

/// Replaces `$PORT` and `${PORT}`, and leaves names such as `$PORTAL` alone.
pub(crate) fn substitute_port(text: &str, port: u16) -> String {
    let port = port.to_string();
    let text = text.replace("${PORT}", &port);
    let mut parts = text.split("$PORT");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |done, part| {
        let longer_name = part.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
        done + if longer_name { "$PORT" } else { &port } + part
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_name_port_is_replaced() {
        assert_eq!(substitute_port(":$PORT/${PORT}x $PORTAL", 80), ":80/80x $PORTAL");
    }
}
