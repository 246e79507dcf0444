//! An awc client whose connections we make ourselves: over TCP, TLS or a Unix socket.
//!
//! It follows no redirect, which could carry a token to another host, and has no time limit of its
//! own, because awc's does not cover the body: callers put a deadline on the whole exchange.

use std::fmt::Debug;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use actix_rt::net::{ActixStream, Ready};
use actix_tls::connect::{ConnectError, ConnectInfo, Connection};
use awc::error::{PayloadError, SendRequestError};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::{Method, Uri};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;

use super::interim::InterimFilter;
use super::{Endpoint, TlsSettings, connect, connect_tls, join_host_port};
use crate::limits;

/// A client for one endpoint.
#[derive(Clone)]
pub(crate) struct HttpClient {
    client: awc::Client,
    authority: Rc<str>,
}

impl HttpClient {
    pub fn new(endpoint: Endpoint, tls: TlsSettings) -> Self {
        let authority = match &endpoint {
            Endpoint::Tcp { host, port: 80, tls: false } | Endpoint::Tcp { host, port: 443, tls: true }
                if !host.contains(':') =>
            {
                host.clone()
            }
            Endpoint::Tcp { host, port, .. } => join_host_port(host, *port),
            Endpoint::Unix(_) => "localhost".to_owned(),
        };
        let target = Rc::new((endpoint, tls));
        let dial = actix_service::fn_service(move |request: ConnectInfo<Uri>| {
            let target = target.clone();
            async move {
                let stream = open(&target.0, &target.1).await.map_err(ConnectError::Io)?;
                Ok(Connection::new(request.request().clone(), Wire(stream, InterimFilter::default())))
            }
        });
        // Consul closes idle connections, and a request on a closed one would be lost.
        let connector = awc::Connector::new()
            .connector(dial)
            .timeout(limits::DURATION)
            .limit(0)
            .conn_keep_alive(Duration::from_secs(30));
        let builder =
            awc::Client::builder().connector(connector).disable_timeout().disable_redirects().no_default_headers();
        let client =
            builder.add_default_header(("User-Agent", concat!("pilotlight/", env!("CARGO_PKG_VERSION")))).finish();
        Self { client, authority: authority.into() }
    }

    /// `path` includes the query, and is escaped already.
    pub fn request(&self, method: Method, path: &str) -> awc::ClientRequest {
        // To awc every connection is plain, since `open` has done the TLS.
        self.client
            .request(method, format!("http://{}{path}", self.authority))
            .insert_header(("Host", &*self.authority))
    }
}

async fn open(endpoint: &Endpoint, settings: &TlsSettings) -> io::Result<Pin<Box<dyn Duplex>>> {
    Ok(match endpoint {
        Endpoint::Unix(path) => {
            crate::safe_path::check_socket(path)?;
            Box::pin(UnixStream::connect(path).await?)
        }
        Endpoint::Tcp { host, port, tls: false } => Box::pin(connect(host, *port).await?),
        Endpoint::Tcp { host, port, tls: true } => {
            Box::pin(connect_tls(connect(host, *port).await?, host, settings, b"http/1.1").await?)
        }
    })
}

/// The cause, without awc's wrapping.
pub(crate) fn describe_send_error(error: &SendRequestError) -> String {
    match error {
        SendRequestError::Connect(awc::error::ConnectError::Io(cause)) | SendRequestError::Send(cause) => {
            cause.to_string()
        }
        SendRequestError::Connect(awc::error::ConnectError::Disconnected) => {
            "the connection was closed without an answer".to_owned()
        }
        other => other.to_string(),
    }
}

/// Reads a body until it ends or passes `limit`. What was read comes back in either case, with
/// whether it is whole.
pub(crate) async fn read_up_to(
    body: &mut (impl Stream<Item = Result<Bytes, PayloadError>> + Unpin),
    limit: usize,
) -> (Vec<u8>, Result<bool, PayloadError>) {
    let mut bytes = Vec::new();
    while bytes.len() <= limit {
        match body.next().await {
            Some(Ok(chunk)) => bytes.extend_from_slice(&chunk),
            Some(Err(error)) => return (bytes, Err(error)),
            None => return (bytes, Ok(true)),
        }
    }
    bytes.truncate(limit);
    (bytes, Ok(false))
}

/// Any connection. Boxing it keeps the HTTP libraries from being compiled once for each kind.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Debug {}

impl<T: AsyncRead + AsyncWrite + Debug> Duplex for T {}

/// Any connection, in the form that awc's connector must return.
#[derive(Debug)]
struct Wire(Pin<Box<dyn Duplex>>, InterimFilter);

impl AsyncRead for Wire {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // Many servers close without TLS's farewell; HTTP's own framing reveals a cut.
        let Self(stream, filter) = &mut *self;
        filter.poll_read(stream.as_mut(), cx, buffer).map(|result| match result {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            other => other,
        })
    }
}

impl AsyncWrite for Wire {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.as_mut().poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_shutdown(cx)
    }
}

// Only awc's own TLS layers ask for readiness, and they are never used.
impl ActixStream for Wire {
    fn poll_read_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::READABLE))
    }

    fn poll_write_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::WRITABLE))
    }
}
