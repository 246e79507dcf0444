//! The HTTP check. Each attempt makes a new connection, which is part of what it checks.

use async_trait::async_trait;
use http::header::{self, HeaderValue};
use http::{Method, Response, StatusCode, Uri};
use hyper::body::Incoming;
use oxiri::{Iri, IriRef};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use tokio::time::{Instant, timeout_at};

use super::{HttpSpec, Probe, ProbeContext};
use crate::net::{Endpoint, HttpClient, basic_auth, next_chunk};
use crate::vocabulary::health::{Outcome, Status};

/// Go's limit, and so Consul's.
const MOST_REQUESTS: usize = 10;
/// The most of a body that is read. A shorter body is read to its end, since servers log an early close as an error.
const LONGEST_BODY: usize = 32 << 20;
/// How long a body may pause before the status alone decides.
const SILENT_BODY: std::time::Duration = std::time::Duration::from_secs(5);
const UNSAFE_IN_LOCATION: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// One request of a probe.
struct Hop {
    uri: Uri,
    method: Method,
    has_body: bool,
    /// Whether the request goes to the host that the check names, and so carries the check's headers.
    is_home: bool,
    /// No redirect has named a scheme yet, so the check's own `Host` still holds.
    is_relative: bool,
}

#[async_trait(?Send)]
impl Probe for HttpSpec {
    async fn probe(&self, context: &ProbeContext) -> Outcome {
        let until = Instant::now() + context.patience();
        let uri = match context.expand(&self.url).parse::<Uri>() {
            Ok(uri) => uri,
            Err(error) => return Outcome::critical(format!("the address is not valid: {error}")),
        };
        // The subject leaves out the URL's password and query, which may hold secrets.
        let subject = format!("HTTP {} {}{}", self.method, endpoint_of(&uri), uri.path());
        let mut response = match self.fetch(uri, until).await {
            Ok(response) => response,
            Err(cause) => return Outcome::critical(format!("{subject}: {cause}")),
        };
        let code = response.status();
        let status = match code {
            _ if code.is_success() => Status::Passing,
            StatusCode::TOO_MANY_REQUESTS => Status::Warning,
            _ => Status::Critical,
        };
        let body = drain(response.body_mut(), context.output_limit, until).await;
        Outcome::new(status, format!("{subject}: {code} Output: {}", String::from_utf8_lossy(&body)))
    }
}

impl HttpSpec {
    async fn fetch(&self, home: Uri, until: Instant) -> Result<Response<Incoming>, String> {
        let mut hop =
            Hop { uri: home.clone(), method: self.method.clone(), has_body: true, is_home: true, is_relative: true };
        for _ in 0..MOST_REQUESTS {
            let mut response = self.send(&hop).await?;
            let code = response.status().as_u16();
            let location = response.headers().get(header::LOCATION).filter(|_| self.follows_redirects);
            let (Some(location), 301..=303 | 307 | 308) = (location, code) else { return Ok(response) };
            let location = percent_encode(location.as_bytes(), UNSAFE_IN_LOCATION).to_string();
            let uri = resolve(&hop.uri, &location).ok_or("it redirects to an address that is not valid")?;
            let is_downgrade = home.scheme_str() == Some("https") && uri.scheme_str() != Some("https");
            let keeps_method = code >= 307 || hop.method == Method::HEAD;
            hop = Hop {
                method: if keeps_method { hop.method } else { Method::GET },
                has_body: hop.has_body && keeps_method,
                is_home: hop.is_home
                    && !is_downgrade
                    && uri.host().zip(home.host()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b)),
                is_relative: hop.is_relative && !IriRef::parse_unchecked(location).is_absolute(),
                uri,
            };
            drain(response.body_mut(), 0, until).await;
        }
        Err(format!("stopped after {MOST_REQUESTS} redirects"))
    }

    async fn send(&self, hop: &Hop) -> Result<Response<Incoming>, String> {
        let client = HttpClient::new(endpoint_of(&hop.uri), self.tls.settings()).with_spellings(self.spellings.clone());
        let target =
            hop.uri.query().map_or_else(|| hop.uri.path().to_owned(), |query| format!("{}?{query}", hop.uri.path()));
        let mut request = client.request(hop.method.clone(), &target);
        request = request.header(header::CONNECTION, "close").header(header::ACCEPT, "text/plain, text/*, */*");
        if let Some((credentials, _)) = hop.uri.authority().and_then(|authority| authority.as_str().rsplit_once('@')) {
            request =
                request.header(header::AUTHORIZATION, basic_auth(&percent_decode_str(credentials).collect::<Vec<_>>()));
        }
        let applies = |(name, _): &&(_, HeaderValue)| if name == header::HOST { hop.is_relative } else { hop.is_home };
        if let Some(fields) = request.headers_mut() {
            for (name, _) in self.headers.iter().filter(applies) {
                fields.remove(name);
            }
            for (name, value) in self.headers.iter().filter(applies) {
                fields.append(name, value.clone());
            }
        }
        client.send(request, if hop.has_body { self.body.clone() } else { String::new() }).await
    }
}

fn endpoint_of(uri: &Uri) -> Endpoint {
    let (tls, host) = (uri.scheme_str() == Some("https"), uri.host().unwrap_or_default().trim_matches(['[', ']']));
    Endpoint::Tcp { host: host.to_owned(), port: uri.port_u16().unwrap_or(if tls { 443 } else { 80 }), tls }
}

/// Reads the body until it ends or time is up, and returns its first `keep` bytes. Errors are ignored, since the status
/// code has already decided the outcome.
async fn drain(body: &mut Incoming, keep: usize, until: Instant) -> Vec<u8> {
    let (mut kept, mut length) = (Vec::new(), 0);
    while length < LONGEST_BODY
        && let Ok(Ok(Some(chunk))) = timeout_at(until.min(Instant::now() + SILENT_BODY), next_chunk(body)).await
    {
        kept.extend_from_slice(&chunk[..chunk.len().min(keep - kept.len())]);
        length += chunk.len();
    }
    kept
}

/// Where a `Location` leads, by RFC 3986.
fn resolve(base: &Uri, location: &str) -> Option<Uri> {
    // As Go does, this takes characters that the RFC wants escaped, such as `|` or `[` in a query.
    let resolved = Iri::parse_unchecked(base.to_string()).resolve_unchecked(&IriRef::parse_unchecked(location));
    resolved.as_str().parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_resolved_as_a_browser_would() {
        let base = "http://u:p@a/b/c/d?q".parse().unwrap();
        for (location, expected) in [
            ("g", "http://u:p@a/b/c/g"),
            ("../g/./h?x=../y#f", "http://u:p@a/b/g/h?x=../y"),
            ("..", "http://u:p@a/b/"),
            ("?y", "http://u:p@a/b/c/d?y"),
            ("/../g", "http://u:p@a/g"),
            ("//g", "http://g/"),
            ("/g|h?x[]={1}", "http://u:p@a/g|h?x[]={1}"),
            ("https://g:1/", "https://g:1/"),
        ] {
            assert_eq!(resolve(&base, location).unwrap().to_string(), expected);
        }
        assert_eq!(resolve(&base, "ftp://g/"), None);
    }
}
