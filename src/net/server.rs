//! Serves HTTP/1 on connections that the caller accepts.
//!
//! Each connection gets a service of its own, because a standing one wakes up to keep a date cache.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use actix_http::body::{BodyStream, BoxBody};
use actix_http::{ConnectionType, HttpService, KeepAlive, Method, StatusCode, Version, header};
use actix_service::{Service, ServiceFactory};
use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use futures_util::{FutureExt, Stream, StreamExt};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use tokio::task::JoinHandle;

use super::{Duplex, read_up_to};
use crate::limits;
use crate::process::own::descriptor_limit;
use crate::task::detach;

/// How long a client may take over a request's head, over its body, and between two requests.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) type Response = actix_http::Response<BoxBody>;

pub(crate) struct Request {
    pub method: Method,
    /// As sent, with its escapes.
    pub path: String,
    query: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn segments(&self) -> Vec<String> {
        self.path
            .split('/')
            .skip(1)
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy().into_owned())
            .collect()
    }

    pub fn parameter_names(&self) -> impl Iterator<Item = &str> {
        self.query.iter().map(|(name, _)| name.as_str())
    }

    pub fn parameters<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.query.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn parameter<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.parameters(name).last()
    }

    pub fn flag(&self, name: &str) -> bool {
        self.parameter(name).is_some_and(|value| !matches!(value, "false" | "0"))
    }
}

pub(crate) fn respond(
    status: StatusCode,
    content_type: &'static str,
    body: impl actix_http::body::MessageBody + 'static,
) -> Response {
    let mut response = Response::with_body(status, BoxBody::new(body));
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}

pub(crate) fn text(status: StatusCode, message: impl Into<String>) -> Response {
    respond(status, "text/plain; charset=utf-8", message.into() + "\n")
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    respond(status, "application/json", json_line(value))
}

pub(crate) fn json_line(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default() + "\n"
}

/// A response of one JSON value a line, sent as they come.
pub(crate) fn json_lines(lines: impl Stream<Item = String> + 'static) -> Response {
    respond(
        StatusCode::OK,
        "application/x-ndjson",
        BodyStream::new(lines.map(|lines| Ok::<_, Infallible>(Bytes::from(lines)))),
    )
}

/// The open connections of one class of caller. Dropping it closes them.
#[derive(Default)]
pub(crate) struct Connections(VecDeque<JoinHandle<()>>);

impl Connections {
    /// At the limit the oldest connection is closed, so that silent clients lock nobody out.
    ///
    /// The future is done once its descriptor is free. Accepting before that would let a burst of
    /// clients take any number of them.
    pub fn serve<Answer: Future<Output = Response> + 'static>(
        &mut self,
        connection: impl Duplex + 'static,
        handler: impl Fn(Request) -> Answer + 'static,
    ) -> LocalBoxFuture<'static, ()> {
        let handler = move |request| handler(request).boxed_local();
        self.0.retain(|task| !task.is_finished());
        // All four classes together must leave descriptors for starting jobs.
        let is_full = self.0.len() >= limits::CONNECTIONS.min((descriptor_limit() / 24).max(4) as usize);
        let oldest = self.0.pop_front_if(|_| is_full).inspect(JoinHandle::abort);
        self.0.push_back(detach(converse(Box::pin(connection), Rc::new(handler))));
        OptionFuture::from(oldest).map(drop).boxed_local()
    }

    /// Lets the answers under way go out, for at most `patience`.
    pub async fn finish(mut self, patience: Duration) {
        let _ = tokio::time::timeout(patience, futures_util::future::join_all(&mut self.0)).await;
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        for task in self.0.iter() {
            task.abort();
        }
    }
}

async fn converse(connection: Pin<Box<dyn Duplex>>, handler: Rc<dyn Fn(Request) -> LocalBoxFuture<'static, Response>>) {
    let answer = move |mut request: actix_http::Request| {
        let handler = handler.clone();
        async move {
            let body = tokio::time::timeout(PATIENCE, read_up_to(request.payload(), limits::REQUEST_BYTES)).await;
            Ok::<_, Infallible>(match body {
                Ok((body, Ok(true))) => {
                    let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes())
                        .into_owned()
                        .collect();
                    let mut response = handler(Request {
                        method: request.method().clone(),
                        path: request.path().to_owned(),
                        query,
                        body,
                    })
                    .await;
                    // An HTTP/1.0 client knows no chunks, and takes the close for the end.
                    if request.version() < Version::HTTP_11 {
                        response.head_mut().no_chunking(true);
                        response.head_mut().set_connection_type(ConnectionType::Close);
                    }
                    response
                }
                Ok((_, Ok(false))) => text(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    format!("the body is larger than the limit of {} MiB", limits::REQUEST_BYTES >> 20),
                ),
                Ok((_, Err(error))) => text(StatusCode::BAD_REQUEST, format!("cannot read the body: {error}")),
                Err(_) => text(StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive"),
            })
        }
    };
    let factory = HttpService::build()
        .keep_alive(KeepAlive::Timeout(PATIENCE))
        .client_request_timeout(PATIENCE)
        .client_disconnect_timeout(PATIENCE)
        .h1(answer);
    if let Ok(service) = factory.new_service(()).await {
        let _ = service.call((connection, None)).await;
    }
}
