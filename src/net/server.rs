//! Serves HTTP/1 on connections that the caller accepts.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use http::{Method, StatusCode, header};
use http_body_util::{Either, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{Duplex, next_chunk, read_up_to};
use crate::system::process::own::descriptor_limit;
use crate::system::task::detach;
use crate::vocabulary::limits;

/// How long a client may take over a request's head, over its body, and between two requests.
const PATIENCE: Duration = Duration::from_secs(5);

const HEAD_BYTES: usize = 128 * 1024;

type ResponseBody = Either<String, StreamBody<LocalBoxStream<'static, Result<Frame<Bytes>, Infallible>>>>;

pub(crate) type Response = http::Response<ResponseBody>;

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

pub(crate) fn respond(status: StatusCode, content_type: &'static str, body: impl Into<String>) -> Response {
    with_body(status, content_type, Either::Left(body.into()))
}

fn with_body(status: StatusCode, content_type: &'static str, body: ResponseBody) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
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
    let frames = lines.map(|lines| Ok(Frame::data(Bytes::from(lines))));
    with_body(StatusCode::OK, "application/x-ndjson", Either::Right(StreamBody::new(frames.boxed_local())))
}

/// The open connections of one class of caller. Dropping it closes them.
#[derive(Default)]
pub(crate) struct Connections(VecDeque<JoinHandle<()>>);

impl Connections {
    /// At the limit the oldest connection is closed, so that silent clients lock nobody out.
    ///
    /// The future is done once that connection's descriptor is closed. Accepting before then would let a burst of
    /// clients take any number of descriptors.
    pub fn serve<Answer: Future<Output = Response> + 'static>(
        &mut self,
        connection: impl Duplex + 'static,
        handler: impl Fn(Request) -> Answer + 'static,
    ) -> LocalBoxFuture<'static, ()> {
        let handler = move |request| handler(request).boxed_local();
        self.0.retain(|task| !task.is_finished());
        // The control socket has four of these sets, and together they must leave descriptors for starting jobs.
        let is_full = self.0.len() >= limits::CONNECTIONS.min((descriptor_limit() / 24).max(4) as usize);
        let oldest = self.0.pop_front_if(|_| is_full).inspect(JoinHandle::abort);
        self.0.push_back(detach(converse(Box::new(connection), Rc::new(handler))));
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

async fn converse(connection: Box<dyn Duplex>, handler: Rc<dyn Fn(Request) -> LocalBoxFuture<'static, Response>>) {
    let answer = move |request| {
        let handler = handler.clone();
        async move {
            Ok::<_, Infallible>(match timeout(PATIENCE, receive(request)).await {
                Ok(Ok(request)) => handler(request).await,
                Ok(Err((status, why))) => text(status, why),
                Err(_) => text(StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive"),
            })
        }
    };
    let mut builder = Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).half_close(true).max_buf_size(HEAD_BYTES);
    let _ = builder.serve_connection(TokioIo::new(connection), service_fn(answer)).await;
}

async fn receive(request: http::Request<Incoming>) -> Result<Request, (StatusCode, String)> {
    let (head, mut incoming) = request.into_parts();
    let (body, is_whole) = read_up_to(&mut incoming, limits::REQUEST_BYTES).await;
    if !is_whole.map_err(|error| (StatusCode::BAD_REQUEST, format!("cannot read the body: {error}")))? {
        // The rest of the body is read and discarded, since many clients read no answer until they have sent it all.
        let _ = timeout(PATIENCE / 2, async { while let Ok(Some(_)) = next_chunk(&mut incoming).await {} }).await;
        let why = format!("the body is larger than the limit of {} MiB", limits::REQUEST_BYTES >> 20);
        return Err((StatusCode::PAYLOAD_TOO_LARGE, why));
    }
    let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
    Ok(Request { method: head.method, path: head.uri.path().to_owned(), query, body })
}
