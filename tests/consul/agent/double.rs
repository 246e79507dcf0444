//! The test double's server: a thread for each connection, over TCP, TLS and a Unix socket.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{Acceptor, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use super::model::Model;
use super::wire::{Request, reply};
use super::{MASTER, Site};
use crate::support::{Sandbox, eventually_some};

/// How often a request that is held looks for a change.
const POLL: Duration = Duration::from_millis(10);

/// Sees each request first. If it gives `Some`, it has answered, and the connection is closed.
type Script = dyn Fn(&Request, &mut dyn Write) -> Option<io::Result<()>> + Send + Sync;

struct State {
    model: Model,
    requests: Vec<Request>,
    script: Option<Arc<Script>>,
    silent: bool,
    stopped: bool,
    listeners: Vec<OwnedFd>,
    connections: HashMap<RawFd, OwnedFd>,
    most_connections: usize,
    offered_protocols: Vec<Vec<String>>,
}

#[derive(Clone)]
struct Shared(Arc<Mutex<State>>);

pub struct Double(Shared);

impl Double {
    pub fn start(site: &Site) -> Self {
        let shared = Shared(Arc::new(Mutex::new(State {
            model: Model::new(site.acl),
            requests: Vec::new(),
            script: None,
            silent: false,
            stopped: false,
            listeners: Vec::new(),
            connections: HashMap::new(),
            most_connections: 0,
            offered_protocols: Vec::new(),
        })));
        let tcp = |port| TcpListener::bind(("127.0.0.1", port)).unwrap();
        shared.listen(tcp(site.http), |listener| Ok(listener.accept()?.0), None);
        shared.listen(tcp(site.https), |listener| Ok(listener.accept()?.0), Some(tls(&site.folder)));
        let unix = UnixListener::bind(site.folder.path("agent.sock")).unwrap();
        shared.listen(unix, |listener| Ok(listener.accept()?.0), None);
        Self(shared)
    }

    pub fn set_silent(&self, silent: bool) {
        self.0.lock().silent = silent;
    }

    /// The test's own requests are neither scripted nor recorded.
    pub fn script(&self, script: impl Fn(&Request, &mut dyn Write) -> Option<io::Result<()>> + Send + Sync + 'static) {
        self.0.lock().script = Some(Arc::new(script));
    }

    /// Answers all requests whose path has this part in one way, and the others as usual.
    pub fn answer(&self, part: &'static str, status: u16, headers: &[&str], body: &str) {
        let answer = reply(status, &[headers, &["Connection: close"]].concat(), body);
        self.script(move |request, out| request.path.contains(part).then(|| out.write_all(&answer)));
    }

    pub fn behave(&self) {
        self.0.lock().script = None;
    }

    /// The requests so far whose path has this part.
    pub fn requests(&self, part: &str) -> Vec<Request> {
        self.0.lock().requests.iter().filter(|request| request.path.contains(part)).cloned().collect()
    }

    #[track_caller]
    pub fn await_requests(&self, part: &str, count: usize) -> Vec<Request> {
        eventually_some(&format!("{count} requests for {part} have come"), || {
            Some(self.requests(part)).filter(|requests| requests.len() >= count)
        })
    }

    pub fn most_connections(&self) -> usize {
        self.0.lock().most_connections
    }

    /// For each TLS connection so far, what the client has offered by ALPN.
    pub fn offered_protocols(&self) -> Vec<Vec<String>> {
        self.0.lock().offered_protocols.clone()
    }
}

impl Drop for Double {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.stopped = true;
        for socket in state.listeners.iter().chain(state.connections.values()) {
            let _ = shutdown(socket.as_raw_fd(), Shutdown::Both);
        }
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn listen<L, C>(&self, listener: L, accept: fn(&L) -> io::Result<C>, tls: Option<Arc<ServerConfig>>)
    where
        L: AsFd + Send + 'static,
        C: AsFd + Read + Write + Send + 'static,
    {
        self.lock().listeners.push(listener.as_fd().try_clone_to_owned().unwrap());
        let shared = self.clone();
        thread::spawn(move || {
            while let Ok(connection) = accept(&listener) {
                let (shared, tls) = (shared.clone(), tls.clone());
                thread::spawn(move || shared.serve(connection, tls));
            }
        });
    }

    fn serve(&self, mut connection: impl AsFd + Read + Write, tls: Option<Arc<ServerConfig>>) {
        let handle = connection.as_fd().try_clone_to_owned().unwrap();
        let (key, mut state) = (handle.as_raw_fd(), self.lock());
        state.connections.insert(key, handle);
        state.most_connections = state.most_connections.max(state.connections.len());
        drop(state);
        match tls {
            Some(tls) => self
                .read_hello(&mut connection, tls)
                .and_then(|session| self.converse(StreamOwned::new(session, &mut connection))),
            None => self.converse(&mut connection),
        };
        // Closing with bytes unread would reset the connection, and could hide our last words.
        let _ = shutdown(key, Shutdown::Write);
        let _ = io::copy(&mut connection, &mut io::sink());
        self.lock().connections.remove(&key);
    }

    fn read_hello(&self, connection: &mut (impl Read + Write), tls: Arc<ServerConfig>) -> Option<ServerConnection> {
        let mut acceptor = Acceptor::default();
        let hello = loop {
            acceptor.read_tls(connection).ok().filter(|count| *count > 0)?;
            if let Some(hello) = acceptor.accept().map_err(|(_, mut alert)| alert.write_all(connection)).ok()? {
                break hello;
            }
        };
        let offer = hello.client_hello().alpn().into_iter().flatten().map(|name| String::from_utf8_lossy(name).into());
        self.lock().offered_protocols.push(offer.collect());
        hello.into_connection(tls).ok()
    }

    fn converse(&self, mut connection: impl Read + Write) -> Option<()> {
        loop {
            let Some(request) = Request::read(&mut connection) else {
                return connection.write_all(&reply(400, &[], "")).ok();
            };
            if request.keep_alive || request.token.as_deref() != Some(MASTER) {
                self.lock().requests.push(request.clone());
                let script = self.lock().script.clone();
                if script.and_then(|script| script(&request, &mut connection)).is_some() {
                    return None;
                }
            }
            connection.write_all(&self.answer(&request)?).ok().filter(|()| request.keep_alive)?;
        }
    }

    /// Holds a blocking query until the index passes it, and any request while silent.
    fn answer(&self, request: &Request) -> Option<Vec<u8>> {
        loop {
            let mut state = Some(self.lock()).filter(|state| !state.stopped)?;
            state.model.expire();
            if !state.silent && request.index().is_none_or(|index| index < state.model.index) {
                return Some(match state.model.answer(request) {
                    Ok(body) => reply(200, &[&format!("X-Consul-Index: {}", state.model.index)], &body.to_string()),
                    Err((status, text)) => reply(status, &[], &text),
                });
            }
            drop(state);
            thread::sleep(POLL);
        }
    }
}

fn tls(folder: &Sandbox) -> Arc<ServerConfig> {
    let certificate = |name| CertificateDer::from_pem_file(folder.path(name)).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate("ca/ca.pem")).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let key = PrivateKeyDer::from_pem_file(folder.path("agent.key")).unwrap();
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    builder.with_client_cert_verifier(clients).with_single_cert(vec![certificate("agent.pem")], key).unwrap().into()
}
