//! Which fields of a message pass the proxy, and which it adds.

use std::net::IpAddr;

use http::request;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::{Method, StatusCode, Version};
use tokio::net::TcpStream;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
/// Fields that servers trust when they come from loopback, as all the proxy's requests do. They are removed from the
/// requests of untrusted clients.
const CLAIMS: [&str; 10] = [
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-forwarded-protocol",
    "x-forwarded-scheme",
    "x-forwarded-server",
    "x-forwarded-ssl",
    "x-real-ip",
];

/// Why a request is not passed on.
pub(super) type Rejection = (StatusCode, &'static str);

/// The two ends of a client's connection.
pub(super) struct ConnectionEnds {
    pub client: IpAddr,
    client_text: HeaderValue,
    /// The client's socket. Its local address is used as `Host` if an HTTP/1.0 request has none.
    descriptor: std::os::fd::RawFd,
}

impl ConnectionEnds {
    pub fn new(client: IpAddr, socket: &TcpStream) -> Self {
        let client = client.to_canonical();
        Self { client, client_text: value(client.to_string()), descriptor: std::os::fd::AsRawFd::as_raw_fd(socket) }
    }

    fn own_address(&self) -> HeaderValue {
        let address = nix::sys::socket::getsockname::<nix::sys::socket::SockaddrStorage>(self.descriptor);
        value(address.map(|address| address.to_string()).unwrap_or_default())
    }
}

fn value(text: impl Into<bytes::Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// The members of a field that is a list, over all its lines.
fn members(fields: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = fields.get_all(name).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

pub(super) fn has_member(fields: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    members(fields, name).any(|member| member.eq_ignore_ascii_case(wanted.as_bytes()))
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "upgrade"
    )
}

/// Whether the field is one of `CLAIMS`. `_` counts as `-`, since some servers read it so.
fn is_claim(name: &HeaderName) -> bool {
    let spelt = || name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    CLAIMS.iter().any(|claim| claim.len() == name.as_str().len() && claim.bytes().eq(spelt()))
}

/// Removes the hop-by-hop fields, those that `Connection` names, and those that `unwanted` picks.
fn strip(fields: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let mut names: Vec<HeaderName> =
        fields.keys().filter(|name| is_hop_by_hop(name) || unwanted(name)).cloned().collect();
    if names.is_empty() {
        return;
    }
    // These three stay even if `Connection` names them, since the receiver would misread the message without them.
    let is_vital = |name: &HeaderName| [header::CONTENT_LENGTH, header::TRANSFER_ENCODING, header::HOST].contains(name);
    let named = members(fields, header::CONNECTION).filter(|member| !member.eq_ignore_ascii_case(b"keep-alive"));
    names.extend(named.filter_map(|member| HeaderName::from_bytes(member).ok()).filter(|name| !is_vital(name)));
    for name in names {
        fields.remove(name);
    }
}

fn keep_upgrade(fields: &mut HeaderMap, protocols: Vec<HeaderValue>) {
    for protocol in protocols {
        fields.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        fields.append(header::UPGRADE, protocol);
    }
}

/// `names_length` tells whether the head had a `Content-Length` on the wire, before hyper parsed it.
pub(super) fn check_request(head: &request::Parts, names_length: impl FnOnce() -> bool) -> Result<(), Rejection> {
    let hosts = head.headers.get_all(header::HOST);
    let is_sound = |host: &HeaderValue| !host.as_bytes().iter().any(|byte| b" \t/\\?#@".contains(byte));
    if !hosts.iter().all(is_sound) || !matches!((hosts.iter().count(), head.version), (1, _) | (0, Version::HTTP_10)) {
        return Err((StatusCode::BAD_REQUEST, "the request needs exactly one valid Host field"));
    }
    if head.method == Method::CONNECT {
        return Err((StatusCode::NOT_IMPLEMENTED, "CONNECT is not passed on"));
    }
    let codings = || members(&head.headers, header::TRANSFER_ENCODING);
    match codings().count() {
        0 => Ok(()),
        _ if names_length() => {
            Err((StatusCode::BAD_REQUEST, "the request has both Content-Length and Transfer-Encoding"))
        }
        1 => Ok(()),
        _ if codings().filter(|coding| coding.eq_ignore_ascii_case(b"chunked")).count() > 1 => {
            Err((StatusCode::BAD_REQUEST, "the request is chunked more than once"))
        }
        _ => Err((StatusCode::NOT_IMPLEMENTED, "of the transfer codings, only chunked is passed on")),
    }
}

/// Makes the head fit for the instance. Returns whether it asks to switch protocols.
pub(super) fn prepare_request(head: &mut request::Parts, origin: &ConnectionEnds, is_trusted: bool) -> bool {
    let (fields, is_old) = (&mut head.headers, std::mem::take(&mut head.version) == Version::HTTP_10);
    let mut protocols: Vec<HeaderValue> = fields.get_all(header::UPGRADE).iter().cloned().collect();
    // Java and curl offer h2c unasked. Such a tunnel would tie all their requests to one instance, unchecked.
    let is_h2c = || has_member(fields, header::UPGRADE, "h2c");
    protocols.retain(|_| !is_old && has_member(fields, header::CONNECTION, "upgrade") && !is_h2c());
    let takes_trailers = has_member(fields, header::TE, "trailers");
    strip(fields, |name| (!is_trusted && is_claim(name)) || (is_old && name == header::EXPECT));
    let upgrades = !protocols.is_empty();
    keep_upgrade(fields, protocols);
    if takes_trailers {
        fields.insert(header::TE, HeaderValue::from_static("trailers"));
        fields.append(header::CONNECTION, HeaderValue::from_static("TE"));
    }

    let host = fields.entry(header::HOST).or_insert_with(|| origin.own_address()).clone();
    fields.entry(FORWARDED_HOST).or_insert(host);
    fields.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("http"));
    let mut chain: Vec<&[u8]> = fields.get_all(FORWARDED_FOR).iter().map(HeaderValue::as_bytes).collect();
    let chain = if chain.is_empty() {
        origin.client_text.clone()
    } else {
        chain.push(origin.client_text.as_bytes());
        value(chain.join(&b", "[..]))
    };
    fields.insert(FORWARDED_FOR, chain);
    upgrades
}

/// Makes the fields of an answer fit for the client, whose connection gets a framing of its own.
pub(super) fn prepare_answer(fields: &mut HeaderMap, switches_protocols: bool) {
    let protocols = fields.get_all(header::UPGRADE).iter().filter(|_| switches_protocols).cloned().collect();
    strip(fields, |_| false);
    keep_upgrade(fields, protocols);
    if fields.contains_key(header::TRANSFER_ENCODING) {
        fields.remove(header::CONTENT_LENGTH);
        if members(fields, header::TRANSFER_ENCODING).all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
            fields.remove(header::TRANSFER_ENCODING);
        }
    }
}

/// An informational answer as it goes on the wire.
pub(super) fn interim_answer(status: StatusCode, fields: &HeaderMap) -> Vec<u8> {
    let mut fields = fields.clone();
    strip(&mut fields, |name| [header::CONTENT_LENGTH, header::TRANSFER_ENCODING].contains(name));
    let reason = status.canonical_reason().unwrap_or_default();
    let mut answer = format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).into_bytes();
    for (name, value) in &fields {
        answer.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    answer.extend(b"\r\n");
    answer
}
