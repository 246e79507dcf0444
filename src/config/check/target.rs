//! What network and Docker checks aim at. Addresses may hold `$PORT`, so they stay text.

use std::collections::BTreeMap;

use http::header::{HeaderName, HeaderValue};
use http::{Method, Uri};

use crate::config::document::Place;
use crate::config::values::substitute_port;
use crate::net::split_host_port;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HttpSpec {
    pub url: String,
    pub method: Method,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: String,
    pub verify: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TcpSpec {
    pub address: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GrpcSpec {
    pub address: String,
    pub service: String,
    pub tls: bool,
    pub verify: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DockerSpec {
    pub container: String,
    pub command: Vec<String>,
}

/// The keys beside `http` in a block.
pub(super) struct HttpKeys {
    pub method: String,
    pub header: BTreeMap<String, Vec<String>>,
    pub body: String,
    pub tls_skip_verify: bool,
}

impl HttpSpec {
    pub(super) fn new(url: String, keys: HttpKeys, block: Place<'_>) -> Option<Self> {
        let is_sound = |uri: Uri| {
            // A port that is no number, or out of range, would otherwise be read as none.
            let has_host = |host: &str| {
                !host.is_empty()
                    && (uri.port().is_some() || uri.authority().is_some_and(|all| all.as_str().ends_with(host)))
            };
            matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some_and(has_host)
        };
        if !substitute_port(&url, 1).parse().is_ok_and(is_sound) {
            block
                .key("http")
                .error(format!("expected an address such as \"http://localhost:8080/health\", found {url:?}"));
        }
        let mut headers = Vec::new();
        for (name, values) in &keys.header {
            for value in values {
                let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
                headers.extend(block.key("header").entry(name).check(header.ok_or("this is not a valid HTTP header")));
            }
        }
        let method = match keys.method.as_str() {
            "" => Ok(Method::GET),
            typed => typed.to_ascii_uppercase().parse().map_err(|_| format!("{typed:?} is not an HTTP method")),
        };
        Some(Self {
            url,
            method: block.key("method").check(method)?,
            headers,
            body: keys.body,
            verify: !keys.tls_skip_verify,
        })
    }
}

impl TcpSpec {
    pub(super) fn new(address: String, block: Place<'_>) -> Option<Self> {
        block.key("tcp").check(split_host_port(&substitute_port(&address, 1)))?;
        Some(Self { address })
    }
}

impl GrpcSpec {
    pub(super) fn new(target: &str, tls: bool, tls_skip_verify: bool, block: Place<'_>) -> Option<Self> {
        let (address, service) = target.split_once('/').unwrap_or((target, ""));
        block.key("grpc").check(split_host_port(&substitute_port(address, 1)))?;
        Some(Self { address: address.to_owned(), service: service.to_owned(), tls, verify: !tls_skip_verify })
    }
}
