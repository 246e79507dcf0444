//! Validates the keys that say what a network check aims at.

use std::collections::BTreeMap;

use http::header::{HeaderName, HeaderValue};
use http::{Method, Uri};

use crate::config::document::Place;
use crate::net::split_host_port;
use crate::probe::{GrpcSpec, HttpSpec, ProbeTls, SocketSpec, substitute_port};

/// The keys beside `http` in a block.
pub(super) struct HttpKeys {
    pub method: String,
    pub header: BTreeMap<String, Vec<String>>,
    pub body: String,
    pub disable_redirects: bool,
    pub tls: ProbeTls,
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
            spellings: keys.header.into_keys().filter(|name| !name.eq_ignore_ascii_case("host")).collect(),
            body: keys.body,
            follows_redirects: !keys.disable_redirects,
            tls: keys.tls,
        })
    }
}

impl SocketSpec {
    pub(super) fn new(address: &str, tls: Option<ProbeTls>, place: Place<'_>) -> Option<Self> {
        place.check(split_host_port(&substitute_port(address, 1)))?;
        Some(Self { address: address.to_owned(), tls })
    }

    pub(super) fn tcp(address: &str, tls: Option<ProbeTls>, place: Place<'_>) -> Option<Self> {
        match address.strip_prefix("unix://") {
            None => Self::new(address, tls, place),
            Some("") => place.check(Err("expected a path after `unix://`")),
            Some(_) if tls.is_some() => place.check(Err("a Unix socket is checked without TLS")),
            Some(_) => Some(Self { address: address.to_owned(), tls }),
        }
    }
}

impl GrpcSpec {
    pub(super) fn new(target: &str, tls: Option<ProbeTls>, block: Place<'_>) -> Option<Self> {
        let (address, service) = target.split_once('/').unwrap_or((target, ""));
        Some(Self { socket: SocketSpec::new(address, tls, block.key("grpc"))?, service: service.to_owned() })
    }
}

/// Warns of each key that a check of this kind does not read.
pub(super) fn warn_of_unread_keys(kind: &str, block: Place<'_>) {
    let tls = &["http", "tcp", "grpc", "h2ping"][..];
    let readers = [
        (&["method", "header", "body", "disable_redirects"][..], &["http"][..]),
        (&["tls_skip_verify", "tls_server_name"], tls),
        (&["tcp_use_tls"], &["tcp"]),
        (&["grpc_use_tls"], &["grpc"]),
        (&["h2ping_use_tls"], &["h2ping"]),
    ];
    let unread = readers.iter().filter(|(_, kinds)| !kinds.contains(&kind)).flat_map(|(keys, _)| *keys);
    for key in unread.filter(|key| block.key(key).exists()) {
        block.key(key).warn(|| format!("`{key}` has no effect on a check of this kind"));
    }
}
