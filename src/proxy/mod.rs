//! Passes TCP connections, or HTTP requests, from a public port to a job's instances.
//!
//! It has a thread of its own, so that a saturated proxy delays no restart.

mod connections;
mod header;
mod http;
mod relay;
mod router;
mod statistics;

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{
    AddressFamily, Backlog, Shutdown, SockFlag, SockType, SockaddrStorage, bind, listen, setsockopt, shutdown, socket,
    sockopt,
};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{sleep, timeout};

pub(crate) use header::ProxyProtocol;
pub(crate) use router::{Backend, ClientPolicy, Routes};
pub(crate) use statistics::{LATENCY_BOUNDS, Statistics};

use router::{Lease, Router, Upstream, Use};
use statistics::SharedStatistics;

const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// How long connections may still deliver after the proxy has closed.
const LINGER: Duration = Duration::from_secs(5);

/// What is routed to one instance: a whole TCP connection, or each HTTP request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ProxyMode {
    Tcp,
    Http,
}

/// Dropping it closes the port.
pub(crate) struct Proxy {
    routes: watch::Sender<Routes>,
    listener: std::net::TcpListener,
    statistics: SharedStatistics,
}

/// What the connections of one proxy share, on its thread.
struct Gateway {
    router: Router,
    statistics: SharedStatistics,
    permits: Arc<Semaphore>,
}

/// A listener with the longest queue that the system allows.
pub(crate) fn bind_listener(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let family = if address.is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
    let listener = socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    setsockopt(&listener, sockopt::ReuseAddr, &true)?;
    bind(listener.as_raw_fd(), &SockaddrStorage::from(address))?;
    listen(&listener, Backlog::MAXALLOWABLE)?;
    Ok(listener.into())
}

impl Proxy {
    /// Each connection takes one of `permits`, which keeps descriptors free for starting jobs.
    pub fn start(listener: std::net::TcpListener, mode: ProxyMode, permits: Arc<Semaphore>) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // Accepted connections inherit TCP_NODELAY, which saves a system call for each.
        setsockopt(&listener, sockopt::TcpNoDelay, &true)?;
        let (routes, followed) = watch::channel(Routes::default());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let accepting = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener.try_clone()?)?
        };
        let proxy = Self { routes, listener, statistics: SharedStatistics::default() };
        let statistics = proxy.statistics.clone();
        let work = move || {
            let gateway = Rc::new(Gateway { router: Router::new(followed), statistics, permits });
            LocalSet::new().block_on(&runtime, serve(accepting, mode, gateway));
        };
        crate::system::thread::start("proxy", Box::new(work))?;
        Ok(proxy)
    }

    pub fn route_to(&self, routes: Routes) {
        self.routes.send_if_modified(|current| std::mem::replace(current, routes) != *current);
    }

    pub fn statistics(&self) -> Statistics {
        self.statistics.lock().clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.routes.send_modify(|routes| routes.backends.clear());
        // The port is free at once, although the thread still has its copy of the descriptor.
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
    }
}

async fn serve(listener: TcpListener, mode: ProxyMode, gateway: Rc<Gateway>) {
    let mut connections = JoinSet::new();
    let accept = async {
        while let Ok(permit) = gateway.permits.clone().acquire_owned().await {
            let Ok((client, peer)) = listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            let (gateway, kept) = (gateway.clone(), (permit, gateway.statistics.count_connection()));
            match mode {
                ProxyMode::Tcp => connections.spawn_local(async move { _ = (pass_on(&gateway, client).await, kept) }),
                ProxyMode::Http => {
                    connections.spawn_local(async move { _ = (http::serve(gateway, client, peer).await, kept) })
                }
            };
        }
    };
    tokio::select! {
        () = accept => {}
        () = gateway.router.follow() => {}
    }
    let _ = timeout(LINGER, async { while connections.join_next().await.is_some() {} }).await;
}

async fn pass_on(gateway: &Gateway, client: TcpStream) {
    let open = async |upstream: Rc<Upstream>| {
        let mut server = upstream.connect().await?;
        if let Some(protocol) = upstream.backend.protocol {
            server.write_all(&protocol.header(client.peer_addr()?, client.local_addr()?)).await?;
        }
        Ok((server, Lease::new(upstream, Use::Connection)))
    };
    // Boxed, so that an idle connection does not keep the memory that connecting needs.
    if let Some((server, _lease)) = Box::pin(gateway.router.reach(open)).await {
        relay::between(client, server, Default::default()).await;
    }
}
