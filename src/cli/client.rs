//! Talks to a running supervisor through its control socket.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use http::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::locate::{Addressee, Finder, Naming};
use super::{CliResult, Failure};
use crate::api::DefinitionView;
use crate::config::Loader;
use crate::net::sender::pass_credentials;
use crate::net::{Endpoint, HttpClient, TlsSettings, connect_unix, next_chunk};

/// The timeout of a request that does not wait for a job. It is long enough for a reload, which reads files.
const PATIENCE: Duration = Duration::from_secs(40);

#[derive(Clone)]
pub(crate) struct Client {
    addressee: Arc<Addressee>,
    loader: Arc<Loader>,
    /// The socket's path, cached by the first request. It is cleared when nothing answers there, since another
    /// supervisor may take over the path.
    located: Arc<Mutex<Option<PathBuf>>>,
    /// The error from reading the socket's path out of the configuration file.
    unreadable: Option<String>,
}

pub(crate) struct Ask {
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

    /// Prints a note on stderr for each job that the answer's `UNKEPT_JOBS` header names.
    pub fn with_notes(self) -> Self {
        Self { shows_notes: true, ..self }
    }

    /// Lifts the timeout, for a request that the supervisor times out itself or whose answer is an endless stream.
    pub fn unhurried(self) -> Self {
        Self { patience: crate::vocabulary::limits::DURATION, ..self }
    }
}

impl Client {
    pub fn new(loader: &Loader, naming: Naming) -> Self {
        let (addressee, unreadable) = Addressee::of(loader, naming);
        Self { unreadable, ..Self::of(addressee, loader) }
    }

    pub fn of(addressee: Addressee, loader: &Loader) -> Self {
        Self {
            addressee: Arc::new(addressee),
            loader: Arc::new(loader.clone()),
            located: Arc::default(),
            unreadable: None,
        }
    }

    fn located(&self) -> MutexGuard<'_, Option<PathBuf>> {
        self.located.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn socket(&self) -> Result<PathBuf, String> {
        let mut located = self.located();
        let finder = Finder { loader: &self.loader, patience: PATIENCE };
        let socket = located.take().map_or_else(|| self.addressee.locate(&finder), Ok);
        socket.map(|socket| located.insert(socket).clone()).map_err(|why| self.with_file_error(why))
    }

    fn with_file_error(&self, why: String) -> String {
        match &self.unreadable {
            Some(error) => format!("{why}\nand the file cannot say where its socket is:\n{error}"),
            None => why,
        }
    }

    /// Calls `each` for each line of a JSON answer as it arrives. A failure answered in plain text becomes the error.
    pub fn lines(&self, ask: Ask, mut each: impl FnMut(&str) -> CliResult) -> CliResult {
        let path = self.socket().map_err(Failure::Error)?;
        let socket = path.display();
        let exchange = async {
            let client = HttpClient::new(Endpoint::Unix(path.clone()), TlsSettings::default());
            let request = client.request(ask.method, &ask.path).header("Connection", "close");
            let sent = async {
                let stream = connect_unix(&path).await.map_err(|error| error.to_string())?;
                pass_credentials(&stream);
                client.send_over(stream, request, ask.body.map(|body| body.to_string()).unwrap_or_default()).await
            };
            let mut response = sent.await.map_err(|error| {
                *self.located() = None;
                let why = format!("no supervisor answers at {socket}: {error}; name its socket with --socket");
                Failure::Error(self.with_file_error(why))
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

    /// The jobs as they are in force, or as the file defines them now.
    pub fn definitions(&self, from_file: bool) -> Result<Vec<DefinitionView>, Failure> {
        self.json(Ask::get(format!("/v3/definitions?fromFile={from_file}")))
    }

    /// Each job's number in an order that puts it after its dependencies, and otherwise goes by rising priority.
    pub fn start_order(&self) -> Result<HashMap<String, usize>, Failure> {
        Ok(self.definitions(false)?.into_iter().map(|job| (job.name, job.start_order)).collect())
    }
}

pub(crate) fn parse<T: DeserializeOwned>(line: &str) -> Result<T, Failure> {
    let nonsense = |error| Failure::Error(format!("the supervisor's answer makes no sense to this version: {error}"));
    serde_json::from_str(line).map_err(nonsense)
}
