//! Chooses the instance for a connection or a request, and makes that traffic wait while no instance is available.

use std::cell::{Cell, Ref, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::ProxyProtocol;
use super::connections::pool::Pool;
use crate::api::OpenTraffic;
use crate::vocabulary::tokens::Hold;

/// How long a connection or a request is held while no instance takes it.
const HOLD: Duration = Duration::from_secs(10);
/// How long one instance has to accept. It allows for one lost SYN.
const CONNECT: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(50);

/// An instance that takes traffic. Each open request and connection holds the `Backend`, so it is dropped, and
/// `_drained` released, only after the last has ended.
pub(crate) struct Backend {
    address: SocketAddr,
    pub(super) protocol: Option<ProxyProtocol>,
    /// How many requests and connections are open, indexed by `Use`.
    open: [AtomicUsize; 2],
    _drained: Hold,
}

impl Backend {
    pub fn new(address: SocketAddr, protocol: Option<ProxyProtocol>, drained: Hold) -> Self {
        Self { address, protocol, open: Default::default(), _drained: drained }
    }

    pub fn open_traffic(&self) -> OpenTraffic {
        let [requests, connections] = self.open.each_ref().map(|count| count.load(Ordering::Relaxed));
        OpenTraffic { requests, connections }
    }
}

impl PartialEq for Backend {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Which clients are trusted, and how long a client may take.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClientPolicy {
    /// Whose `X-Forwarded-` fields are passed on.
    pub trusted: Vec<IpNet>,
    pub timeout: Duration,
}

/// What a job tells its proxy.
#[derive(Default, PartialEq)]
pub(crate) struct Routes {
    pub backends: Vec<Arc<Backend>>,
    /// An instance was stopped for its successor, so traffic is held, even past `HOLD`, until the successor is ready.
    pub awaits_successor: bool,
    pub clients: ClientPolicy,
}

/// A backend, with what the proxy's thread keeps for it.
pub(super) struct Upstream {
    pub backend: Arc<Backend>,
    pub pool: Rc<Pool>,
    last_report: Cell<Option<Instant>>,
}

impl Upstream {
    /// Logs why a request got 502, at most once a second.
    pub fn report_failure(&self, cause: &str) {
        if self.last_report.get().is_none_or(|at| at.elapsed() >= Duration::from_secs(1)) {
            self.last_report.set(Some(Instant::now()));
            tracing::warn!("a request got 502, since the instance at {} failed it: {cause}", self.backend.address);
        }
    }

    pub async fn connect(&self) -> io::Result<TcpStream> {
        let server = timeout(CONNECT, TcpStream::connect(self.backend.address)).await??;
        server.set_nodelay(true)?;
        Ok(server)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Use {
    Request,
    Connection,
}

/// Counts one open request or connection to an instance, and keeps the instance from being stopped meanwhile.
pub(super) struct Lease {
    pub upstream: Rc<Upstream>,
    kind: Use,
}

impl Lease {
    pub fn new(upstream: Rc<Upstream>, kind: Use) -> Self {
        upstream.backend.open[kind as usize].fetch_add(1, Ordering::Relaxed);
        Self { upstream, kind }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.upstream.backend.open[self.kind as usize].fetch_sub(1, Ordering::Relaxed);
    }
}

pub(super) struct Router {
    routes: RefCell<watch::Receiver<Routes>>,
    upstreams: RefCell<Vec<Rc<Upstream>>>,
    clients: RefCell<ClientPolicy>,
    turn: Cell<usize>,
    /// Its sender is dropped when the port has closed.
    open: (Cell<Option<watch::Sender<()>>>, watch::Receiver<()>),
}

impl Router {
    pub fn new(mut routes: watch::Receiver<Routes>) -> Self {
        routes.mark_changed();
        let (open, is_open) = watch::channel(());
        let (upstreams, clients, turn) = Default::default();
        Self { routes: routes.into(), upstreams, clients, turn, open: (Some(open).into(), is_open) }
    }

    /// Applies each change of `Routes` at once, so that a backend that the job has removed is released. It ends when
    /// the port has closed.
    pub async fn follow(&self) {
        let mut routes = self.routes.borrow().clone();
        while routes.changed().await.is_ok() {
            self.refresh();
        }
        self.upstreams.take();
        self.open.0.take();
    }

    pub fn until_closed(&self) -> impl Future<Output = ()> + use<> {
        let mut open = self.open.1.clone();
        async move { _ = open.changed().await }
    }

    fn refresh(&self) {
        let mut routes = self.routes.borrow_mut();
        if !routes.has_changed().unwrap_or(false) {
            return;
        }
        let (routes, earlier) = (routes.borrow_and_update(), self.upstreams.take());
        let upstream = |backend: &Arc<Backend>| {
            let kept = earlier.iter().find(|upstream| upstream.backend == *backend).cloned();
            kept.unwrap_or_else(|| {
                Rc::new(Upstream { backend: backend.clone(), pool: Rc::default(), last_report: Cell::default() })
            })
        };
        self.upstreams.replace(routes.backends.iter().map(upstream).collect());
        self.clients.replace(routes.clients.clone());
    }

    /// Whether no instance takes traffic, and none is expected to.
    pub fn is_deserted(&self) -> bool {
        self.refresh();
        self.upstreams.borrow().is_empty() && !self.routes.borrow().borrow().awaits_successor
    }

    pub fn clients(&self) -> Ref<'_, ClientPolicy> {
        self.refresh();
        self.clients.borrow()
    }

    /// Calls `open` on the instances in turn until it succeeds. If it fails for all, this keeps trying for `HOLD`.
    pub async fn reach<T>(&self, open: impl AsyncFn(Rc<Upstream>) -> io::Result<T>) -> Option<T> {
        let first = self.turn.replace(self.turn.get().wrapping_add(1));
        let mut deadline = None;
        for attempt in 0.. {
            self.refresh();
            let count = self.upstreams.borrow().len();
            let chosen = first.wrapping_add(attempt).checked_rem(count).map(|at| self.upstreams.borrow()[at].clone());
            if let Some(upstream) = chosen
                && let Ok(opened) = open(upstream).await
            {
                return Some(opened);
            }
            let (now, mut routes) = (Instant::now(), self.routes.borrow().clone());
            let deadline = deadline.get_or_insert(now + HOLD);
            if routes.borrow().awaits_successor {
                *deadline = now + HOLD;
            } else if now >= *deadline {
                break;
            }
            if count == 0 || (attempt + 1) % count == 0 {
                let until = if count == 0 { *deadline } else { now + RETRY };
                timeout_at(until, routes.changed()).await.unwrap_or(Ok(())).ok()?;
            }
        }
        None
    }
}
