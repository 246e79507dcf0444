//! How connections reach the instances of a `deploy` job: the public listener and their own ports.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use actix::Message;
use nix::unistd::Pid;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::{JobAddress, JobState, news_on_drop};
use crate::actors::reaper::{RunId, RunNews};
use crate::config::blocks::deploy::Traffic;
use crate::proxy::{Backend, Proxy, ProxyMode, Routes, Statistics, bind_listener};
use crate::rules::job::{News, Phase};
use crate::system::process::listeners::listening_ports;
use crate::system::task::Task;

/// The ports that instances are given. They lie below Linux's ephemeral range, so that no outgoing connection can take
/// an instance's port before the instance binds it.
const PORTS: Range<u16> = 20_000..32_768;
const FIRST_GAP: Duration = Duration::from_millis(2);
const LONGEST_GAP: Duration = Duration::from_millis(100);
const LOOK_AROUND: Duration = Duration::from_secs(2);

/// An instance's port has accepted a connection at this address.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Listening(pub RunId, pub SocketAddr);

/// The job's `deploy.listen` port: either a proxy, or a listening socket that the instances inherit.
pub(super) enum PublicPort {
    Proxy(Proxy),
    Socket(Arc<OwnedFd>),
}

/// Returns the next free port in `PORTS`, with an abstract Unix socket named after it. That socket keeps other
/// supervisors in our network namespace from choosing the port before the instance has bound it.
pub(super) fn free_port() -> Option<(u16, Option<UnixDatagram>)> {
    static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..PORTS.len()).into());
    let candidates =
        std::iter::repeat_with(|| PORTS.start + (NEXT.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16);
    candidates.take(PORTS.len()).find_map(|port| {
        let name = std::os::unix::net::SocketAddr::from_abstract_name(format!("pilotlight/port/{port}"));
        let claim = match name.and_then(|name| UnixDatagram::bind_addr(&name)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => return None,
            claim => claim.ok(),
        };
        std::net::TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).is_ok().then_some((port, claim))
    })
}

/// While an instance has not opened `port`, periodically tells the job which other ports the instance listens on.
pub(super) fn look_for_other_ports(job: JobAddress, run: RunId, pid: i32, port: u16, boot_timeout: Duration) -> Task {
    Task::spawn(async move {
        loop {
            sleep((boot_timeout / 4).min(LOOK_AROUND)).await;
            let Ok(mut ports) = crate::system::thread::run("ports", move || listening_ports(Pid::from_raw(pid))).await
            else {
                return;
            };
            ports.retain(|other| *other != port);
            job.do_send(RunNews(run, News::ListensOn(ports)));
        }
    })
}

/// Tells the job once the port accepts a connection, on loopback or at the advertised address.
pub(super) fn await_listening(job: JobAddress, run: RunId, port: u16, advertised: Option<IpAddr>) -> Task {
    // The advertised address may belong to another machine, so connect to it only if it is local.
    let advertised = advertised.filter(|ip| std::net::UdpSocket::bind((*ip, 0)).is_ok());
    let hosts: Vec<IpAddr> =
        [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()].into_iter().chain(advertised).collect();
    Task::spawn(async move {
        let mut gap = FIRST_GAP;
        loop {
            sleep(gap).await;
            for address in hosts.iter().map(|host| SocketAddr::new(*host, port)) {
                if let Ok(Ok(_)) = timeout(Duration::from_secs(1), TcpStream::connect(address)).await {
                    return job.do_send(Listening(run, address));
                }
            }
            gap = gap.mul_f32(1.5).min(LONGEST_GAP);
        }
    })
}

impl JobState {
    /// Opens the public port unless it is open already. Returns the listening socket if instances inherit it.
    pub(super) fn open_public_port(&mut self, traffic: Traffic) -> Result<Option<Arc<OwnedFd>>, String> {
        if let (Some(address), None) = (traffic.listen(), &self.public_port) {
            let permits = self.links.proxy_permits.clone();
            let start_proxy = |listener, mode| Proxy::start(listener, mode, permits).map(PublicPort::Proxy);
            let public_port = bind_listener(address).and_then(|listener| match traffic {
                Traffic::Socket(_) => Ok(PublicPort::Socket(Arc::new(listener.into()))),
                Traffic::Http(_) => start_proxy(listener, ProxyMode::Http),
                Traffic::Proxy(_) | Traffic::Catalog => start_proxy(listener, ProxyMode::Tcp),
            });
            self.public_port =
                Some(public_port.map_err(|error| format!("deploy.listen: cannot listen on {address}: {error}"))?);
            self.sync_routes();
        }
        Ok(match &self.public_port {
            Some(PublicPort::Socket(listener)) => Some(listener.clone()),
            Some(PublicPort::Proxy(_)) | None => None,
        })
    }

    /// Points the proxy at the instances that take traffic.
    pub(super) fn sync_routes(&mut self) {
        self.public_port.take_if(|_| matches!(self.member.lifecycle().phase(), Phase::Stopped(_)));
        let Some(PublicPort::Proxy(proxy)) = &self.public_port else { return };
        let (lifecycle, mut backends) = (self.member.lifecycle(), Vec::new());
        for (instance, slot) in lifecycle.instances().iter().zip(&mut self.slots) {
            let Some(extras) = slot.extras.as_deref_mut() else { continue };
            extras.backend = extras.address.filter(|_| instance.is_running()).map(|address| {
                // Reuse the `Backend` of a draining instance that takes traffic again, since connections to it may
                // still be open.
                extras.watched_backend.upgrade().unwrap_or_else(|| {
                    let protocol = instance.spec.deploy.as_ref().and_then(|deploy| deploy.proxy_protocol);
                    Arc::new(Backend::new(address, protocol, news_on_drop(&self.address, slot.run, News::Drained)))
                })
            });
            if let Some(backend) = &extras.backend {
                extras.watched_backend = Arc::downgrade(backend);
                backends.extend(instance.takes_traffic().then(|| backend.clone()));
            }
        }
        let clients = lifecycle.spec().deploy.as_ref().map(|deploy| deploy.clients.clone()).unwrap_or_default();
        proxy.route_to(Routes { backends, awaits_successor: lifecycle.awaits_successor(), clients });
    }

    pub(super) fn proxy_statistics(&self) -> Option<Statistics> {
        if let Some(PublicPort::Proxy(proxy)) = &self.public_port { Some(proxy.statistics()) } else { None }
    }
}
