//! The proxy's HTTP mode: one client's connection, from its first request to its close.

mod answer_body;
mod exchange;
mod fields;

use std::cell::Cell;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::StatusCode;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

use super::connections::client::{ClientSocket, ClientWatch};
use super::connections::{HEAD_BYTES, pool};
use super::router::Lease;
use super::{Gateway, relay};
use fields::ConnectionEnds;

/// How long the proxy reads and discards what a client still sends before closing. Closing with unread data would send
/// a reset, and the client could lose the answer.
const HEARING_OUT: Duration = Duration::from_secs(2);

/// What the requests of one connection share.
struct Session {
    gateway: Rc<Gateway>,
    watch: Rc<ClientWatch>,
    origin: ConnectionEnds,
    /// Set by an answer that switches protocols.
    tunnel: Cell<Option<(pool::Upgraded, Lease)>>,
}

pub(super) async fn serve(gateway: Rc<Gateway>, client: TcpStream, peer: SocketAddr) {
    let watch = Rc::new(ClientWatch::new(gateway.router.clients().timeout));
    let origin = ConnectionEnds::new(peer.ip(), &client);
    let session = Rc::new(Session { gateway, watch: watch.clone(), origin, tunnel: Cell::new(None) });
    let service = service_fn(|request| {
        watch.note_head();
        exchange::answer(session.clone(), request).boxed_local()
    });
    let mut connection = Builder::new()
        .title_case_headers(true)
        .max_header_size(HEAD_BYTES)
        .max_buf_size(HEAD_BYTES)
        .serve_connection(TokioIo::new(ClientSocket::new(client, watch.clone())), service);

    let mut closing = pin!(session.gateway.router.until_closed().fuse());
    let mut alarm = pin!(sleep_until(Instant::now() + HEARING_OUT));
    let ending = std::future::poll_fn(|cx| {
        // `closing` is polled only between requests, since each poll takes a lock and this runs for every request.
        if watch.is_between_requests() && closing.poll_unpin(cx).is_ready() {
            Pin::new(&mut connection).graceful_shutdown();
        }
        if let Poll::Ready(result) = connection.poll_without_shutdown(cx) {
            return Poll::Ready(Some(result));
        }
        let Some(deadline) = watch.deadline() else { return Poll::Pending };
        // A deadline that has moved later is noticed when the alarm fires, which spares resetting it for each request.
        if deadline < alarm.deadline() || alarm.is_elapsed() {
            alarm.as_mut().reset(deadline);
        }
        alarm.as_mut().poll(cx).map(|()| None)
    })
    .await;

    let refusal = match &ending {
        None if watch.is_in_head() => Some(StatusCode::REQUEST_TIMEOUT),
        Some(Err(error)) if error.is_parse_too_large() => Some(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE),
        Some(Err(error)) if error.is_parse() => Some(StatusCode::BAD_REQUEST),
        None | Some(_) => None,
    };
    if let Some(status) = refusal {
        session.gateway.statistics.count_request(status.as_u16(), Duration::ZERO);
    }
    let may_be_sending = refusal.is_some() || watch.has_unread_body();
    let (mut client, read_ahead) = {
        let parts = connection.into_parts();
        (parts.io.into_inner().into_stream(), parts.read_buf)
    };
    match (session.tunnel.take(), ending) {
        (Some((upgraded, _lease)), Some(Ok(()))) => {
            if let Ok((server, from_server)) = upgraded.await {
                relay::between(client, server, [read_ahead, from_server]).await;
            }
        }
        (_, None) if refusal.is_some() => {
            _ = client.try_write(b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
        }
        (_, Some(_)) if may_be_sending => _ = timeout(HEARING_OUT, Box::pin(hear_out(&mut client))).await,
        // A reset tells the client that the answer was cut short. After a normal close it might look complete.
        (_, None | Some(Err(_))) if watch.is_answer_cut() => relay::reset(&client),
        _ => {}
    }
}

async fn hear_out(client: &mut TcpStream) {
    let _ = client.shutdown().await;
    while client.read(&mut [0; 8192]).await.is_ok_and(|length| length > 0) {}
}
