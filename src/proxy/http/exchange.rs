//! Forwards one request to an instance, and the answer back to the client.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::task::AtomicWaker;
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{Request, Response, StatusCode, Version};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Session;
use super::answer_body::AnswerBody;
use super::fields::{self, Rejection};
use crate::proxy::connections::pool::{self, Link, Upgraded};
use crate::proxy::connections::request_body::RequestBody;
use crate::proxy::router::{Lease, Upstream, Use};

/// How long the server has to answer `Expect: 100-continue` before the client is told to go on anyway.
const CONTINUE: Duration = Duration::from_millis(500);
/// How many connections one request is tried on.
const ATTEMPTS: usize = 4;

const NO_INSTANCE: Rejection = (StatusCode::SERVICE_UNAVAILABLE, "no instance of the service is ready");
const NO_ANSWER: Rejection = (StatusCode::BAD_GATEWAY, "the service gave no valid answer");

/// The informational answers to one request. hyper reports them from the task of the instance's connection.
#[derive(Default)]
struct Interims {
    unsent: Mutex<Vec<u8>>,
    task: AtomicWaker,
    may_continue: Notify,
}

struct Relayed {
    answer: Response<Incoming>,
    link: Link,
    lease: Lease,
    upgraded: Option<Upgraded>,
}

pub(super) async fn answer(
    session: Rc<Session>,
    request: Request<Incoming>,
) -> Result<Response<AnswerBody>, Infallible> {
    let began = Instant::now();
    let mut answer = forward(&session, request).await.unwrap_or_else(|(status, why)| {
        let mut answer = Response::new(AnswerBody::own(Some(format!("{why}\n")), session.watch.clone()));
        *answer.status_mut() = status;
        answer.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        answer.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        answer
    });
    // The connection is closed after this answer if no permit is left for new clients, or if no instance is left for
    // its next request, as at a shutdown.
    let is_last = session.gateway.permits.available_permits() == 0 || session.gateway.router.is_deserted();
    if is_last && answer.status() != StatusCode::SWITCHING_PROTOCOLS {
        answer.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    session.gateway.statistics.count_request(answer.status().as_u16(), began.elapsed());
    Ok(answer)
}

async fn forward(session: &Session, request: Request<Incoming>) -> Result<Response<AnswerBody>, Rejection> {
    let (Session { gateway, watch, origin, .. }, (mut head, body)) = (session, request.into_parts());
    let checked = fields::check_request(&head, || watch.head_names_length());
    watch.begin_exchange(!body.is_end_stream());
    checked?;
    let takes_interims = head.version == Version::HTTP_11;
    let is_trusted = gateway.router.clients().trusted.iter().any(|network| network.contains(&origin.client));
    let upgrades = fields::prepare_request(&mut head, origin, is_trusted);

    let interims = Arc::new(Interims::default());
    let expects = !body.is_end_stream() && fields::has_member(&head.headers, header::EXPECT, "100-continue");
    let gate = expects.then(|| {
        let interims = interims.clone();
        async move { _ = timeout(CONTINUE, interims.may_continue.notified()).await }.boxed_local()
    });
    let mut request = Request::from_parts(head, RequestBody::new(body, watch, gate));
    if takes_interims {
        let interims = interims.clone();
        hyper::ext::on_informational(&mut request, move |interim| {
            interims.hear(interim.status(), interim.headers(), expects)
        });
    }
    let mut sending = std::pin::pin!(send(session, request, upgrades));
    let relayed = std::future::poll_fn(|cx| {
        let relayed = sending.as_mut().poll(cx);
        interims.task.register(cx.waker());
        watch.send_interim(&std::mem::take(&mut *interims.unsent.lock().unwrap_or_else(PoisonError::into_inner)));
        relayed
    })
    .await;
    std::future::poll_fn(|cx| watch.poll_interim_written(cx)).await;

    let Relayed { answer, mut link, lease, upgraded } = relayed?;
    let ((mut head, body), watch) = (answer.into_parts(), watch.clone());
    let switches = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let is_last = head.version == Version::HTTP_10 || fields::has_member(&head.headers, header::CONNECTION, "close");
    fields::prepare_answer(&mut head.headers, switches);
    head.version = Version::HTTP_11;
    let body = if switches {
        let tunnel = (upgraded.ok_or(NO_ANSWER)?, Lease::new(lease.upstream.clone(), Use::Connection));
        session.tunnel.set(Some(tunnel));
        AnswerBody::own(None, watch)
    } else {
        link.is_kept &= !is_last && !upgrades;
        AnswerBody::relayed(body, link, lease, watch)
    };
    Ok(Response::from_parts(head, body))
}

impl Interims {
    fn hear(&self, status: StatusCode, fields: &hyper::HeaderMap, was_expected: bool) {
        // hyper itself sends `100 Continue` to the client once the request's body is read, so this only opens the gate.
        if status == StatusCode::CONTINUE && was_expected {
            return self.may_continue.notify_one();
        }
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner).extend(fields::interim_answer(status, fields));
        self.task.wake();
    }
}

/// Sends the request to an instance. It is sent again only if none of it was sent, or if it is idempotent and has
/// failed on a reused connection.
async fn send(session: &Session, mut request: Request<RequestBody>, upgrades: bool) -> Result<Relayed, Rejection> {
    let can_repeat = request.method().is_idempotent() && request.body().is_end_stream();
    for attempt in 0..ATTEMPTS {
        let open = async |upstream: Rc<Upstream>| {
            let lease = Lease::new(upstream, Use::Request);
            if let Some(link) = (can_repeat && !upgrades && attempt == 0).then(|| lease.upstream.pool.take()).flatten()
            {
                return Ok((link, None, lease));
            }
            // Boxed, so that a request on a reused connection does not carry the large future that connecting needs.
            let (link, upgraded) =
                Box::pin(async { pool::open(lease.upstream.connect().await?, upgrades).await }).await?;
            Ok((link, upgraded, lease))
        };
        let (mut link, upgraded, lease) = session.gateway.router.reach(open).await.ok_or(NO_INSTANCE)?;
        link.is_kept = can_repeat;
        let copy = link.is_reused.then(|| copy_of(&request));
        let mut failure = match link.sender.try_send_request(request).await {
            Ok(answer) => return Ok(Relayed { answer, link, lease, upgraded }),
            Err(failure) => failure,
        };
        let (unsent, error) = (failure.take_message(), failure.into_error());
        if error.is_user() {
            return Err((StatusCode::BAD_REQUEST, "the request's body is malformed or incomplete"));
        }
        request = unsent.or(copy.filter(|_| !error.is_parse())).ok_or_else(|| {
            lease.upstream.report_failure(&crate::net::describe_error(&error));
            NO_ANSWER
        })?;
    }
    Err(NO_ANSWER)
}

fn copy_of(request: &Request<RequestBody>) -> Request<RequestBody> {
    let mut copy = Request::new(RequestBody::default());
    (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
    (*copy.headers_mut(), *copy.extensions_mut()) = (request.headers().clone(), request.extensions().clone());
    copy
}
