//! Connections: addresses, names, TLS, and HTTP in both directions.

mod client;
mod dial;
mod lenient;
mod p521;
pub(crate) mod sender;
pub(crate) mod server;
mod tls;

use std::fmt;
use std::path::PathBuf;

pub(crate) use client::{
    Duplex, HttpClient, KEEP_ALIVE, NO_ANSWER, USER_AGENT, basic_auth, describe_error, next_chunk, open, read_up_to,
};
use dial::connect;
pub(crate) use dial::{connect_unix, resolve};
pub(crate) use lenient::LenientStream;
pub(crate) use tls::TlsSettings;
use tls::connect_tls;

pub(crate) const HTTP_PORTS: [u16; 2] = [80, 443];

/// Where an HTTP service listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Tcp {
        host: String,
        port: u16,
        tls: bool,
    },
    Unix(PathBuf),
    /// An address that could not be parsed, with the reason. Every request to it fails.
    Unusable(String),
}

impl Endpoint {
    /// Parses `host:port`, or an address with a scheme. `https://` turns TLS on, but `http://` does not turn it off.
    /// `usual_ports` are the default ports without and with TLS.
    pub fn parse(address: &str, tls: bool, usual_ports: [u16; 2]) -> Result<Self, String> {
        let (authority, tls) = match address.trim().split_once("://") {
            Some((_, "")) => return Err("nothing follows `://`".to_owned()),
            Some(("unix", path)) => return Ok(Self::Unix(path.into())),
            Some(("https", rest)) => (rest, true),
            Some(("http" | "tcp", rest)) => (rest, tls),
            Some((scheme, _)) => return Err(format!("expected http://, https:// or unix://, found {scheme}://")),
            None => (address.trim(), tls),
        };
        let authority = authority.trim_end_matches('/');
        let has_port = authority.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let usual_port = usual_ports[usize::from(tls)];
        let (host, port) =
            split_host_port(&if has_port { authority.to_owned() } else { format!("{authority}:{usual_port}") })?;
        Ok(Self::Tcp { host, port, tls })
    }

    /// The value of `Host` in a request to it.
    pub fn host_field(&self) -> String {
        match self {
            Self::Tcp { host, port, tls } if *port == HTTP_PORTS[usize::from(*tls)] && !host.contains(':') => {
                host.clone()
            }
            Self::Tcp { host, port, .. } => join_host_port(host, *port),
            Self::Unix(_) | Self::Unusable(_) => "localhost".to_owned(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port, tls } => {
                write!(f, "http{}://{}", if *tls { "s" } else { "" }, join_host_port(host, *port))
            }
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Unusable(_) => f.write_str("an unusable address"),
        }
    }
}

/// Parses `host:port`, `[v6]:port`, `:port` or a port alone. The default host is localhost.
pub(crate) fn split_host_port(address: &str) -> Result<(String, u16), String> {
    let (host, port) = address.trim().rsplit_once(':').unwrap_or(("", address.trim()));
    let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    match port.parse() {
        Ok(port @ 1..) if !host.contains(|c: char| c.is_whitespace() || "/@".contains(c)) => {
            Ok((if host.is_empty() { "localhost" } else { host }.to_owned(), port))
        }
        _ => Err(format!("expected `host:port`, found {address:?}")),
    }
}

pub(crate) fn join_host_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Escapes text for one segment of a URL's path, or for a value in its query.
pub(crate) fn escape(text: &str) -> impl fmt::Display + '_ {
    const RESERVED: &percent_encoding::AsciiSet =
        &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b':');
    percent_encoding::utf8_percent_encode(text, RESERVED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_is_understood() {
        let cases = [
            ("consul:8500", "http://consul:8500"),
            (":8500", "http://localhost:8500"),
            ("https://c/", "https://c:443"),
            ("[::1]:1", "http://[::1]:1"),
            ("[::1]", "http://[::1]:80"),
            ("unix:///run/c.sock", "unix:///run/c.sock"),
        ];
        for (typed, expected) in cases {
            assert_eq!(Endpoint::parse(typed, false, HTTP_PORTS).unwrap().to_string(), expected);
        }
        assert!(
            Endpoint::parse("ftp://c:1", false, HTTP_PORTS).is_err()
                && Endpoint::parse("c:x", false, HTTP_PORTS).is_err()
        );
    }
}
