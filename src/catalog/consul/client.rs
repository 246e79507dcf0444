//! HTTP/1.1 to a Consul agent, through awc.
//!
//! awc gets each connection ready-made from `net::open`, which also does the TLS and offers only `http/1.1`. To awc
//! every address is a plain `http://` one, and on those it never speaks HTTP/2.
//!
//! Requests go to awc's `Connector` directly. Its `Client` would add what is not wanted here: it follows redirects,
//! which could carry a token to another host, and its time limit does not cover the body. Callers put a deadline on
//! the whole exchange.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Instant, SystemTime};
use std::{fmt, io};

use actix_http::body::{self, BoxBody};
use actix_http::error::{ParseError, PayloadError};
use actix_http::header::{HeaderName, HeaderValue, HttpDate};
use actix_http::{Method, Payload, RequestHead, ResponseHead, StatusCode, Uri};
use actix_rt::net::{ActixStream, Ready};
use actix_service::Service;
use actix_tls::connect::{ConnectInfo, Connection};
use awc::error::{ConnectError, SendRequestError};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use percent_encoding::{AsciiSet, utf8_percent_encode};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::framing::simplify_head;
use crate::net::{self, Duplex, Endpoint, KEEP_ALIVE, LenientStream, NO_ANSWER, TlsSettings, USER_AGENT};
use crate::vocabulary::limits;

pub(super) struct AgentClient {
    address: Rc<(Endpoint, TlsSettings)>,
    /// The connections that no request is using, each with the time of its latest answer. The newest is last.
    /// Nothing reads them, so one that the agent has closed is dropped only at the next request.
    idle: RefCell<Vec<(AgentConnection, Instant)>>,
}

pub(super) struct AgentRequest {
    pub method: Method,
    /// The path and the query.
    pub target: String,
    /// Header fields, with their names in lower case.
    pub fields: Vec<(&'static str, String)>,
    pub json: Option<String>,
}

pub(super) struct AgentResponse {
    pub head: ResponseHead,
    pub body: Vec<u8>,
    /// False if the body was cut at the limit.
    pub is_whole: bool,
}

impl AgentClient {
    pub fn new(endpoint: Endpoint, tls: TlsSettings) -> Self {
        Self { address: Rc::new((endpoint, tls)), idle: RefCell::default() }
    }

    /// Sends the request and reads the answer, whose status decides how many bytes of its body are read at most.
    pub async fn exchange(
        &self,
        request: &AgentRequest,
        limit_for: impl Fn(StatusCode) -> usize,
    ) -> Result<AgentResponse, String> {
        let head = self.head_of(request).map_err(|why| format!("the request is not valid: {why}"))?;
        let connection = self.take_idle().unwrap_or_else(|| AgentConnection::new(self.address.clone()));
        let (head, mut payload) = connection.send(head, request).await.map_err(|error| describe(&error))?;

        let (limit, mut body) = (limit_for(head.status), Vec::new());
        // What follows a 101 is another protocol, and not a body.
        while head.status != StatusCode::SWITCHING_PROTOCOLS
            && body.len() <= limit
            && let Some(chunk) = payload.next().await
        {
            body.extend_from_slice(&chunk.map_err(|error| format!("the answer broke off: {}", describe_cut(&error)))?);
        }
        self.idle.borrow_mut().push((connection, Instant::now()));
        let is_whole = body.len() <= limit;
        body.truncate(limit);
        Ok(AgentResponse { head, body, is_whole })
    }

    fn head_of(&self, request: &AgentRequest) -> Result<RequestHead, String> {
        let mut head = RequestHead::default();
        head.method = request.method.clone();
        // awc's `Uri` refuses bytes beyond ASCII, which the path of the agent's address may have.
        let target = utf8_percent_encode(&request.target, &AsciiSet::EMPTY).to_string();
        head.uri = target.parse::<Uri>().map_err(|error| error.to_string())?;
        // Small proxies compare names exactly, and expect them as Consul's own client writes them.
        head.set_camel_case_headers(true);
        let host = self.address.0.host_field();
        // awc would otherwise add a date of its own, and start a timer for it that wakes us during each blocking query.
        let date = HttpDate::from(SystemTime::now()).to_string();
        let usual = [("host", &*host), ("user-agent", USER_AGENT), ("date", &*date)];
        let content_type = request.json.as_ref().map(|_| ("content-type", "application/json"));
        let given = request.fields.iter().map(|(name, value)| (*name, &**value));
        for (name, value) in usual.into_iter().chain(content_type).chain(given) {
            let value = HeaderValue::from_str(value).map_err(|error| error.to_string())?;
            head.headers.insert(HeaderName::from_static(name), value);
        }
        Ok(head)
    }

    fn take_idle(&self) -> Option<AgentConnection> {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|(_, since)| since.elapsed() < KEEP_ALIVE);
        idle.pop().map(|(connection, _)| connection)
    }
}

type SendResult = Result<(ResponseHead, Payload), SendRequestError>;

/// An awc connector that has one socket at a time, and dials again when that is gone.
///
/// With one connector for all requests, `send` could not tell whether a failed request had used an old socket, and its
/// retry could get another socket that is just as stale.
struct AgentConnection {
    /// A closure, because awc does not export the type of its connector.
    send_once: Box<dyn Fn(RequestHead, BoxBody) -> LocalBoxFuture<'static, SendResult>>,
    has_dialled: Rc<Cell<bool>>,
}

impl AgentConnection {
    fn new(address: Rc<(Endpoint, TlsSettings)>) -> Self {
        let has_dialled = Rc::new(Cell::new(false));
        let dialled = has_dialled.clone();
        let dial = actix_service::fn_service(move |request: ConnectInfo<Uri>| {
            let address = address.clone();
            dialled.set(true);
            Box::pin(async move {
                let stream = net::open(&address.0, &address.1, Some(b"http/1.1")).await;
                let stream =
                    LenientStream::rewriting(stream.map_err(actix_tls::connect::ConnectError::Io)?, simplify_head);
                Ok(Connection::new(request.request().clone(), AgentStream(stream)))
            }) as LocalBoxFuture<'static, _>
        });
        let connector = awc::Connector::new().connector(dial).limit(1).conn_keep_alive(KEEP_ALIVE);
        let connector = connector.timeout(limits::DURATION).conn_lifetime(limits::DURATION).finish();
        let send_once = move |head, body| {
            // Only the scheme counts, since `dial` knows the real address.
            let connecting = connector.call(awc::Connect { uri: Uri::from_static("http://agent"), addr: None });
            Box::pin(async move { connecting.await?.send_request(head, body).await }) as LocalBoxFuture<'static, _>
        };
        Self { send_once: Box::new(send_once), has_dialled }
    }

    /// The agent may close an idle socket just as a request is written to it. Such a request is sent once more, on a
    /// new socket. That is safe because every request to the agent is a GET or a PUT.
    async fn send(&self, head: RequestHead, request: &AgentRequest) -> SendResult {
        let body = || match &request.json {
            None if request.method.is_safe() => BoxBody::new(body::None::new()),
            json => BoxBody::new(json.clone().unwrap_or_default()),
        };
        self.has_dialled.set(false);
        match (self.send_once)(head.clone(), body()).await {
            Err(_) if !self.has_dialled.get() => (self.send_once)(head, body()).await,
            result => result,
        }
    }
}

/// The cause, without awc's wrapping.
fn describe(error: &SendRequestError) -> String {
    match error {
        SendRequestError::Connect(ConnectError::Disconnected) => NO_ANSWER.to_owned(),
        SendRequestError::Connect(ConnectError::Io(cause))
        | SendRequestError::Send(cause)
        | SendRequestError::Response(ParseError::Io(cause)) => cause.to_string(),
        other => other.to_string(),
    }
}

fn describe_cut(error: &PayloadError) -> String {
    match error {
        PayloadError::Incomplete(None) => "the connection was closed before its end".to_owned(),
        PayloadError::Incomplete(Some(cause)) | PayloadError::Io(cause) => cause.to_string(),
        other => other.to_string(),
    }
}

/// A socket, with the traits that awc's connector asks for.
struct AgentStream(LenientStream<Box<dyn Duplex>>);

impl fmt::Debug for AgentStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AgentStream")
    }
}

impl AsyncRead for AgentStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for AgentStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

// Only awc's own TLS layers ask for readiness, and none of them is compiled in.
impl ActixStream for AgentStream {
    fn poll_read_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::READABLE))
    }

    fn poll_write_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::WRITABLE))
    }
}
