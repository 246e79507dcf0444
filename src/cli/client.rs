//! Finds a running supervisor's control socket, and talks to it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{CliResult, Failure};
use crate::api::{DEFAULT_SOCKET, fallback_socket, fallback_sockets_of_init};
use crate::config::{Loader, Origin};
use crate::net::{Endpoint, HttpClient, TlsSettings, next_chunk};
use crate::process::Environment;

/// How long a request that needs no waiting may take. A reload reads files, and gets the most.
const PATIENCE: Duration = Duration::from_secs(40);

#[derive(Clone)]
pub(super) struct Client {
    socket: PathBuf,
    /// Why the file could not say where the socket is.
    unreadable: Option<String>,
}

pub(super) struct Ask {
    method: Method,
    path: String,
    body: Option<Value>,
    patience: Duration,
    shows_notes: bool,
}

impl Ask {
    pub fn new(method: Method, path: impl Into<String>) -> Self {
        Self { method, path: path.into(), body: None, patience: PATIENCE, shows_notes: false }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn post(path: impl Into<String>) -> Self {
        Self::new(Method::POST, path)
    }

    pub fn with(self, body: Value) -> Self {
        Self { body: Some(body), ..self }
    }

    /// Has what the supervisor remarks on its answer printed on stderr.
    pub fn with_notes(self) -> Self {
        Self { shows_notes: true, ..self }
    }

    /// For an answer whose time the supervisor bounds, or that follows without end.
    pub fn unhurried(self) -> Self {
        Self { patience: crate::limits::DURATION, ..self }
    }
}

impl Client {
    pub fn find(loader: &Loader) -> Self {
        if let Some(socket) = loader
            .socket
            .clone()
            .or_else(|| std::env::var_os("PILOTLIGHT_SOCKET").filter(|path| !path.is_empty()).map(Into::into))
        {
            return Self { socket, unreadable: None };
        }
        let from_file = if matches!(loader.origin, Origin::File(_) | Origin::Inline(_)) {
            loader.control_socket(&Environment::inherited())
        } else {
            Ok(None)
        };
        let usual = || {
            let mut candidates =
                [DEFAULT_SOCKET.into(), fallback_socket()].into_iter().chain(fallback_sockets_of_init());
            let listening = candidates.find(|path: &PathBuf| std::os::unix::net::UnixStream::connect(path).is_ok());
            listening.or_else(socket_of_init).or_else(socket_of_supervisord).unwrap_or_else(|| DEFAULT_SOCKET.into())
        };
        Self {
            socket: from_file.clone().ok().flatten().unwrap_or_else(usual),
            unreadable: from_file.err().map(|error| error.to_string()),
        }
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// Calls `each` for every line of the answer as it comes. An answer that is plain text and no
    /// success becomes the error.
    pub fn lines(&self, ask: Ask, mut each: impl FnMut(&str) -> CliResult) -> CliResult {
        let socket = self.socket.display();
        let exchange = async {
            let client = HttpClient::new(Endpoint::Unix(self.socket.clone()), TlsSettings::default());
            let request = client.request(ask.method, &ask.path).header("Connection", "close");
            let sent = client.send(request, ask.body.map(|body| body.to_string()).unwrap_or_default());
            let mut response = sent.await.map_err(|error| {
                let file = self
                    .unreadable
                    .as_ref()
                    .map(|why| format!("\nand the file cannot say where its socket is:\n{why}"))
                    .unwrap_or_default();
                Failure::Error(format!(
                    "no supervisor answers at {socket}: {error}; name its socket with --socket{file}"
                ))
            })?;
            for job in response
                .headers()
                .get(crate::api::UNKEPT_JOBS)
                .iter()
                .flat_map(|jobs| jobs.as_bytes().split(|byte| *byte == b','))
                .filter(|_| ask.shows_notes)
            {
                let job = percent_encoding::percent_decode(job).decode_utf8_lossy();
                super::complain(format_args!(
                    "note: `{}` has raw output, of which nothing is kept; give it `logging: {{raw: false}}`",
                    crate::logs::printable(&job)
                ));
            }
            let is_json = response.headers().get("content-type").is_some_and(|kind| kind.as_bytes().ends_with(b"json"));
            let (status, mut pending) = (response.status(), Vec::new());
            while let Ok(Some(chunk)) = next_chunk(response.body_mut()).await {
                pending.extend_from_slice(&chunk);
                if let Some(end) = memchr::memrchr(b'\n', &chunk)
                    .filter(|_| is_json)
                    .map(|newline| pending.len() - chunk.len() + newline)
                {
                    String::from_utf8_lossy(&pending[..end])
                        .lines()
                        .filter(|line| !line.is_empty())
                        .try_for_each(&mut each)?;
                    pending.drain(..=end);
                }
            }
            match String::from_utf8_lossy(&pending).trim() {
                _ if status.is_success() || is_json => Ok(()),
                "" => Err(Failure::Error(status.to_string())),
                why => Err(Failure::Error(why.to_owned())),
            }
        };
        let silent =
            |_| Failure::Error(format!("the supervisor at {socket} gave no answer in {} s", ask.patience.as_secs()));
        actix_rt::System::new().block_on(async { tokio::time::timeout(ask.patience, exchange).await.map_err(silent)? })
    }

    pub fn send(&self, ask: Ask) -> CliResult {
        self.lines(ask, |_| Ok(()))
    }

    pub fn json<T: DeserializeOwned>(&self, ask: Ask) -> Result<T, Failure> {
        let mut value = None;
        self.lines(ask, |line| parse(line).map(|parsed| value = Some(parsed)))?;
        value.ok_or_else(|| Failure::Error("the supervisor closed the connection without an answer".to_owned()))
    }
}

pub(super) fn parse<T: DeserializeOwned>(line: &str) -> Result<T, Failure> {
    serde_json::from_str(line).map_err(nonsense)
}

pub(super) fn nonsense(error: serde_json::Error) -> Failure {
    Failure::Error(format!("the supervisor's answer makes no sense to this version: {error}"))
}

/// Where PID 1 listens, if it is this program. `docker exec` passes on neither the entrypoint's flags
/// nor the variables that it sets.
fn socket_of_init() -> Option<PathBuf> {
    let program = std::fs::read_link("/proc/1/exe").ok()?;
    if program != std::env::current_exe().ok()? && !program.ends_with("supervisord") {
        return None;
    }
    let open: HashSet<PathBuf> =
        std::fs::read_dir("/proc/1/fd").ok()?.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok()).collect();
    let table = std::fs::read("/proc/1/net/unix").ok()?;
    String::from_utf8_lossy(&table).lines().find_map(|row| {
        let (columns, path) = row.split_at(row.find(" /")?);
        open.contains(Path::new(&format!("socket:[{}]", columns.split_whitespace().last()?)))
            .then(|| path.trim_start().into())
    })
}

/// The socket of supervisord's default file, if something listens there.
fn socket_of_supervisord() -> Option<PathBuf> {
    let file = super::supervisord::default_file("supervisord".as_ref()).ok()?;
    let socket = Loader::new(Origin::File(file), Default::default()).control_socket(&Environment::inherited()).ok()?;
    socket.filter(|socket| std::os::unix::net::UnixStream::connect(socket).is_ok())
}
