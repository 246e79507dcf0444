//! The HTTP/1 client of the checks and the command line, on hyper. It has one endpoint: TCP, TLS or a Unix socket.
//!
//! It follows no redirect, which could carry a token to another host, and has no time limit of its own:
//! callers put a deadline on the whole exchange.

use std::cell::RefCell;
use std::error::Error;
use std::io;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, header, request};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::lenient::LenientStream;
use super::{Endpoint, TlsSettings, connect, connect_tls, connect_unix};
use crate::system::task::detach;

/// How long after its latest answer a connection may be reused. Servers close idle connections some time after that.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(30);
pub(crate) const USER_AGENT: &str = concat!("pilotlight/", env!("CARGO_PKG_VERSION"));
pub(crate) const NO_ANSWER: &str = "the connection was closed without an answer";
const ANSWER_FIELDS: usize = 1000;

/// Any connection. Boxing it keeps the HTTP libraries from being compiled once for each kind.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(crate) struct HttpClient {
    endpoint: Endpoint,
    tls: TlsSettings,
    spellings: Vec<String>,
    /// The kept connections, each with the time of its latest answer, whose body may still be arriving.
    connections: RefCell<Vec<(SendRequest<String>, Instant)>>,
}

impl HttpClient {
    pub fn new(endpoint: Endpoint, tls: TlsSettings) -> Self {
        Self { endpoint, tls, spellings: Vec::new(), connections: RefCell::default() }
    }

    /// Makes a connection's first request spell these header names exactly as given. Others are sent in title case.
    pub fn with_spellings(self, spellings: Vec<String>) -> Self {
        Self { spellings, ..self }
    }

    /// `target` includes the query, and is escaped already.
    pub fn request(&self, method: Method, target: &str) -> request::Builder {
        let request = Request::builder().method(method).uri(target);
        request.header(header::HOST, self.endpoint.host_field()).header(header::USER_AGENT, USER_AGENT)
    }

    pub async fn send_json(
        &self,
        request: request::Builder,
        body: &serde_json::Value,
    ) -> Result<Response<Incoming>, String> {
        self.send(request.header(header::CONTENT_TYPE, "application/json"), body.to_string()).await
    }

    /// Returns once the answer's head has come. An idempotent request that fails on a reused connection is sent once
    /// more, on a new connection.
    pub async fn send(&self, request: request::Builder, body: String) -> Result<Response<Incoming>, String> {
        let request = complete(request, body)?;
        if let Some(kept) = self.take_kept() {
            match self.send_on(kept, request.clone()).await {
                Err(_) if request.method().is_idempotent() => {}
                answer => return answer,
            }
        }
        let stream = open(&self.endpoint, &self.tls, Some(b"http/1.1")).await.map_err(|error| error.to_string())?;
        self.send_on(self.handshake(stream).await?, request).await
    }

    /// Sends the request on a connection that the caller has made.
    pub async fn send_over(
        &self,
        stream: impl Duplex + 'static,
        request: request::Builder,
        body: String,
    ) -> Result<Response<Incoming>, String> {
        self.send_on(self.handshake(Box::new(stream)).await?, complete(request, body)?).await
    }

    async fn handshake(&self, stream: Box<dyn Duplex>) -> Result<SendRequest<String>, String> {
        let mut builder = Builder::new();
        builder.title_case_headers(true).max_headers(ANSWER_FIELDS);
        builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        let stream = TokioIo::new(LenientStream::new(stream, self.spellings.clone()));
        let (sender, connection) = builder.handshake(stream).await.map_err(|error| describe_error(&error))?;
        // The task ends when the sender and the answer have been dropped.
        detach(async { _ = connection.with_upgrades().await });
        Ok(sender)
    }

    fn take_kept(&self) -> Option<SendRequest<String>> {
        let mut connections = self.connections.borrow_mut();
        connections.retain(|(sender, since)| !sender.is_closed() && since.elapsed() < KEEP_ALIVE);
        let free = connections.iter().rposition(|(sender, _)| sender.is_ready())?;
        Some(connections.remove(free).0)
    }

    async fn send_on(
        &self,
        mut sender: SendRequest<String>,
        request: Request<String>,
    ) -> Result<Response<Incoming>, String> {
        let answer = sender.send_request(request).await.map_err(|error| match error.is_incomplete_message() {
            true => NO_ANSWER.to_owned(),
            false => describe_error(&error),
        })?;
        self.connections.borrow_mut().push((sender, Instant::now()));
        Ok(answer)
    }
}

fn complete(request: request::Builder, body: String) -> Result<Request<String>, String> {
    let mut request = request.body(body).map_err(|error| format!("the request is not valid: {error}"))?;
    if !request.method().is_safe() && request.body().is_empty() {
        request.headers_mut().insert(header::CONTENT_LENGTH, HeaderValue::from(0));
    }
    Ok(request)
}

/// `protocol` is what TLS offers by ALPN.
pub(crate) async fn open(
    endpoint: &Endpoint,
    settings: &TlsSettings,
    protocol: Option<&[u8]>,
) -> io::Result<Box<dyn Duplex>> {
    Ok(match endpoint {
        Endpoint::Unix(path) => Box::new(connect_unix(path).await?),
        Endpoint::Tcp { host, port, tls: false } => Box::new(connect(host, *port).await?),
        Endpoint::Tcp { host, port, tls: true } => {
            Box::new(Box::pin(connect_tls(connect(host, *port).await?, host, settings, protocol)).await?)
        }
        Endpoint::Unusable(why) => return Err(io::Error::other(why.clone())),
    })
}

/// The value of `Authorization` for `user:password`.
pub(crate) fn basic_auth(credentials: &[u8]) -> String {
    let colon = if credentials.contains(&b':') { &b""[..] } else { b":" };
    format!("Basic {}", BASE64_STANDARD.encode([credentials, colon].concat()))
}

/// The innermost cause, without hyper's wrapping.
pub(crate) fn describe_error(error: &hyper::Error) -> String {
    error.source().map_or_else(|| error.to_string(), ToString::to_string)
}

pub(crate) async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, String> {
    let frame = body.frame().await.transpose().map_err(|error| describe_error(&error))?;
    Ok(frame.and_then(|frame| frame.into_data().ok()))
}

/// Reads a body until it ends or passes `limit`. What was read comes back in either case, with
/// whether it is whole.
pub(crate) async fn read_up_to(body: &mut Incoming, limit: usize) -> (Vec<u8>, Result<bool, String>) {
    let mut bytes = Vec::new();
    while bytes.len() <= limit {
        match next_chunk(body).await {
            Ok(Some(chunk)) => bytes.extend_from_slice(&chunk),
            end => return (bytes, end.map(|_| true)),
        }
    }
    bytes.truncate(limit);
    (bytes, Ok(false))
}
