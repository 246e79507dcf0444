//! The checks that only test whether a socket answers: TCP, UDP and the HTTP/2 ping.

use std::error::Error;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use futures_util::future::{FutureExt, select_ok};
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::UdpSocket;

use super::{ProbeContext, SocketSpec};
use crate::net::{self, Duplex, Endpoint};
use crate::vocabulary::health::Outcome;

/// `protocol` is what TLS offers by ALPN.
pub(super) async fn connect(spec: &SocketSpec, address: &str, protocol: Option<&[u8]>) -> io::Result<Box<dyn Duplex>> {
    let endpoint = match address.strip_prefix("unix://") {
        Some(path) => Endpoint::Unix(path.into()),
        None => {
            let (host, port) = net::split_host_port(address).map_err(io::Error::other)?;
            Endpoint::Tcp { host, port, tls: spec.tls.is_some() }
        }
    };
    net::open(&endpoint, &spec.tls.as_ref().map(|tls| tls.settings()).unwrap_or_default(), protocol).await
}

fn verdict(subject: String, result: Result<(), impl std::fmt::Display>) -> Outcome {
    match result {
        Ok(()) => Outcome::passing(format!("{subject}: Success")),
        Err(cause) => Outcome::critical(format!("{subject}: {cause}")),
    }
}

pub(crate) async fn tcp(spec: &SocketSpec, context: &ProbeContext) -> Outcome {
    let address = context.expand(&spec.address);
    let mut connection = connect(spec, &address, None).await;
    if let (Ok(connection), Some(_)) = (&mut connection, &spec.tls) {
        // Servers log an error if the connection closes without TLS's `close_notify`.
        let _ = connection.shutdown().await;
    }
    verdict(format!("TCP{} connect {address}", if spec.tls.is_some() { "+TLS" } else { "" }), connection.map(drop))
}

/// As in Consul, silence passes: only a refusal tells that nothing listens.
pub(crate) async fn udp(spec: &SocketSpec, context: &ProbeContext) -> Outcome {
    let (address, until) = (context.expand(&spec.address), tokio::time::Instant::now() + context.patience());
    let knock = async |target: SocketAddr| {
        let any = if target.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
        socket.connect(target).await?;
        socket.send(&[]).await?;
        let _ = tokio::time::timeout_at(until, socket.ready(Interest::READABLE | Interest::ERROR)).await;
        socket.take_error()?.map_or(Ok(()), Err)
    };
    let knock_at_all = async {
        let (host, port) = net::split_host_port(&address).map_err(io::Error::other)?;
        let targets = net::resolve(&host).await?.into_iter().map(|found| SocketAddr::new(found.ip(), port));
        let knocks: Vec<_> = targets.map(|target| knock(target).boxed_local()).collect();
        if knocks.is_empty() { Err(io::Error::other("it has no address")) } else { select_ok(knocks).await.map(drop) }
    };
    verdict(format!("UDP connect {address}"), knock_at_all.await)
}

pub(crate) async fn h2_ping(spec: &SocketSpec, context: &ProbeContext) -> Outcome {
    let address = context.expand(&spec.address);
    let ping = async {
        let (client, mut connection) = h2::client::handshake(connect(spec, &address, Some(b"h2")).await?).await?;
        let mut pings = connection.ping_pong().ok_or("pings are not available")?;
        tokio::select! {
            pong = pings.ping(h2::Ping::opaque()) => pong?,
            ended = &mut connection => return Err(ended.map_or_else(Into::into, |()| "the connection was closed".into())),
        };
        // Once `client` is dropped, one more poll makes the connection send GOAWAY.
        drop(client);
        let _ = connection.now_or_never();
        Ok::<_, Box<dyn Error>>(())
    };
    verdict(format!("HTTP2 ping {address}"), ping.await)
}
