//! Passes TCP connections from a public port to a job's instances.
//!
//! It has a thread of its own, so that a saturated proxy delays no restart.

mod header;
mod relay;

use std::any::Any;
use std::cell::Cell;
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
use tokio::time::{Instant, sleep, timeout, timeout_at};

pub(crate) use header::ProxyProtocol;

/// How long a new connection is held while no instance takes it.
const HOLD: Duration = Duration::from_secs(10);
/// How long one instance has to accept. It allows for one lost SYN.
const CONNECT: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(50);
/// How long connections may still deliver after the proxy has closed.
const LINGER: Duration = Duration::from_secs(5);

/// An instance that takes connections. Each connection holds it, so it is dropped after the last.
pub(crate) struct Backend {
    pub address: SocketAddr,
    pub protocol: Option<ProxyProtocol>,
    pub _on_drop: Box<dyn Any + Send + Sync>,
}

type Backends = Vec<Arc<Backend>>;

/// Dropping it closes the port.
pub(crate) struct Proxy {
    backends: watch::Sender<Backends>,
    listener: std::net::TcpListener,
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
    pub fn start(listener: std::net::TcpListener, permits: Arc<Semaphore>) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // Accepted connections inherit it, which saves a system call for each.
        setsockopt(&listener, sockopt::TcpNoDelay, &true)?;
        let (backends, followed) = watch::channel(Vec::new());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let accepting = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener.try_clone()?)?
        };
        crate::thread::start(
            "proxy",
            Box::new(move || LocalSet::new().block_on(&runtime, serve(accepting, followed, permits))),
        )?;
        Ok(Self { backends, listener })
    }

    pub fn route_to(&self, backends: Backends) {
        self.backends.send_if_modified(|current| {
            let same = current.iter().map(Arc::as_ptr).eq(backends.iter().map(Arc::as_ptr));
            *current = backends;
            !same
        });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.route_to(Vec::new());
        // The port is free at once, although the thread still has its copy of the descriptor.
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
    }
}

struct Router {
    backends: watch::Receiver<Backends>,
    turn: Cell<usize>,
}

async fn serve(listener: TcpListener, mut backends: watch::Receiver<Backends>, permits: Arc<Semaphore>) {
    let router = Rc::new(Router { backends: backends.clone(), turn: Cell::new(0) });
    let mut connections = JoinSet::new();
    let accept = async {
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((client, _)) = listener.accept().await else {
                sleep(RETRY).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            let router = router.clone();
            connections.spawn_local(async move {
                // Boxed, so that an idle connection does not keep the memory that connecting needs.
                if let Some((server, _backend)) = Box::pin(router.connect(&client)).await {
                    relay::between(client, server).await;
                }
                drop(permit);
            });
        }
    };
    tokio::select! {
        () = accept => {}
        () = async { while backends.changed().await.is_ok() {} } => {}
    }
    let _ = timeout(LINGER, async { while connections.join_next().await.is_some() {} }).await;
}

impl Router {
    /// Tries the instances in turn, and waits a while for one where none answers.
    async fn connect(&self, client: &TcpStream) -> Option<(TcpStream, Arc<Backend>)> {
        let first = self.turn.replace(self.turn.get().wrapping_add(1));
        let mut deadline = None;
        for attempt in 0.. {
            let (backend, count) = {
                let backends = self.backends.borrow();
                (
                    first.wrapping_add(attempt).checked_rem(backends.len()).map(|index| backends[index].clone()),
                    backends.len(),
                )
            };
            if let Some(backend) = backend
                && let Ok(Ok(server)) = timeout(CONNECT, open(client, &backend)).await
            {
                return Some((server, backend));
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + HOLD);
            if Instant::now() >= deadline {
                break;
            }
            let mut backends = self.backends.clone();
            if count == 0 {
                timeout_at(deadline, backends.wait_for(|backends| !backends.is_empty())).await.ok()?.ok()?;
            } else if (attempt + 1) % count == 0 {
                sleep(RETRY).await;
            }
        }
        None
    }
}

async fn open(client: &TcpStream, backend: &Backend) -> io::Result<TcpStream> {
    let mut server = TcpStream::connect(backend.address).await?;
    server.set_nodelay(true)?;
    if let Some(protocol) = backend.protocol {
        server.write_all(&protocol.header(client.peer_addr()?, client.local_addr()?)).await?;
    }
    Ok(server)
}
