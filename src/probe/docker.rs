//! The Docker check: runs a command in another container through the Engine's exec API.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use http::{Method, Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::{DockerSpec, Probe, ProbeContext};
use crate::net::{Endpoint, HttpClient, TlsSettings, escape, next_chunk, read_up_to};
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::limits;

const DEFAULT_HOST: &str = "unix:///var/run/docker.sock";
const TCP_PORTS: [u16; 2] = [2375, 2376];
/// How much of the exec stream is kept: room for `CHECK_OUTPUT` bytes and for the headers of their frames.
const STREAM_BYTES: usize = 2 * limits::CHECK_OUTPUT;
const POLL: Duration = Duration::from_millis(50);

/// The exec id of a check's last command, until that command is seen to end. The Engine cannot kill an exec, so the
/// command outlives an attempt that times out.
#[derive(Clone, Default)]
pub(crate) struct LastExec(Rc<RefCell<Option<String>>>);

impl LastExec {
    /// Waits for the earlier attempt's command to end, for at most half of `timeout`.
    async fn await_end(&self, engine: &HttpClient, api: &str, timeout: Duration) -> Result<(), String> {
        let Some(id) = self.0.borrow().clone() else { return Ok(()) };
        let began = Instant::now();
        // An error ends the wait: either the Engine has forgotten the command, which is then over, or the next request
        // will report the fault.
        while let Ok(state) = inspect(engine, api, &id).await
            && state["Running"] == true
        {
            if began.elapsed() >= timeout / 2 {
                return Err(format!(
                    "the command of an earlier attempt still runs, as pid {} of the host",
                    state["Pid"]
                ));
            }
            tokio::time::sleep((began.elapsed() / 2).max(POLL)).await;
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Probe for DockerSpec {
    async fn probe(&self, context: &ProbeContext) -> Outcome {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let host = variable("DOCKER_HOST").unwrap_or_else(|| DEFAULT_HOST.to_owned());
        let secure = variable("DOCKER_TLS_VERIFY").is_some();
        let in_home =
            || Some(Path::new(&variable("HOME")?).join(".docker")).filter(|path| path.join("ca.pem").exists());
        let folder = variable("DOCKER_CERT_PATH").map(PathBuf::from).or_else(|| secure.then(in_home)?);
        let tls = folder.map_or_else(TlsSettings::default, |folder| TlsSettings {
            ca_file: Some(folder.join("ca.pem")),
            identity: Some((folder.join("cert.pem"), folder.join("key.pem"))).filter(|(file, _)| file.exists()),
            ..TlsSettings::default()
        });
        let run = async {
            self.exec(
                &HttpClient::new(
                    Endpoint::parse(
                        &host,
                        secure,
                        if host.starts_with("http") { crate::net::HTTP_PORTS } else { TCP_PORTS },
                    )?,
                    tls,
                ),
                context,
            )
            .await
        };
        run.await.unwrap_or_else(|cause| Outcome::critical(format!("Docker at {host}: {cause}")))
    }
}

impl DockerSpec {
    async fn exec(&self, engine: &HttpClient, context: &ProbeContext) -> Result<Outcome, String> {
        let command: Vec<String> = self.command.iter().map(|word| context.expand(word)).collect();
        let api = version_prefix(engine).await?;
        context.last_exec.await_end(engine, &api, context.timeout).await?;
        let create = engine.request(Method::POST, &format!("{api}/containers/{}/exec", escape(&self.container)));
        let body = json!({"AttachStdout": true, "AttachStderr": true, "Cmd": command});
        let created = answer(engine.send_json(create, &body).await?).await?;
        let id = created["Id"].as_str().ok_or("the answer has no exec id")?;
        context.last_exec.0.replace(Some(id.to_owned()));

        let start = engine.request(Method::POST, &format!("{api}/exec/{}/start", escape(id)));
        let start = start.header("Connection", "Upgrade").header("Upgrade", "tcp");
        let head = read_stream(engine.send_json(start, &json!({"Detach": false, "Tty": false})).await?).await?;

        loop {
            let state = inspect(engine, &api, id).await?;
            if let Some(code) = state["ExitCode"].as_i64().filter(|_| state["Running"] != true) {
                context.last_exec.0.take();
                return Ok(Outcome::new(Status::of_exit_code(code), String::from_utf8_lossy(&unframe(&head))));
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

/// Reads the command's output to its end, and returns the beginning. Docker answers 101 to send it, and Podman may
/// answer 200 instead. Read errors are ignored, since some Engines end the stream with a reset.
async fn read_stream(mut response: Response<Incoming>) -> Result<Vec<u8>, String> {
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let mut stream = TokioIo::new(hyper::upgrade::on(response).await.map_err(|error| error.to_string())?);
        let mut head = Vec::new();
        let _ = (&mut stream).take(STREAM_BYTES as u64).read_to_end(&mut head).await;
        let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
        return Ok(head);
    }
    let (head, _) = read_up_to(response.body_mut(), STREAM_BYTES).await;
    if !response.status().is_success() {
        return Err(refusal(response.status(), &head));
    }
    while let Ok(Some(_)) = next_chunk(response.body_mut()).await {}
    Ok(head)
}

/// The path prefix for the Engine's own API version. Paths without one are deprecated, and Engines refuse old versions.
async fn version_prefix(engine: &HttpClient) -> Result<String, String> {
    let response =
        engine.send(engine.request(Method::GET, "/_ping").header("Connection", "close"), String::new()).await?;
    let version = response.headers().get("api-version").and_then(|version| version.to_str().ok());
    Ok(version.map(|version| format!("/v{}", escape(version))).unwrap_or_default())
}

async fn inspect(engine: &HttpClient, api: &str, id: &str) -> Result<Value, String> {
    let request = engine.request(Method::GET, &format!("{api}/exec/{}/json", escape(id)));
    answer(engine.send(request, String::new()).await?).await
}

async fn answer(mut response: Response<Incoming>) -> Result<Value, String> {
    let (body, _) = read_up_to(response.body_mut(), limits::REQUEST_BYTES).await;
    if !response.status().is_success() {
        return Err(refusal(response.status(), &body));
    }
    serde_json::from_slice(&body).map_err(|_| "the answer is not what the Engine would send".to_owned())
}

fn refusal(status: StatusCode, body: &[u8]) -> String {
    let said: Value = serde_json::from_slice(body).unwrap_or_default();
    format!("{status}: {}", said["message"].as_str().unwrap_or(&String::from_utf8_lossy(body)).trim())
}

/// Without a terminal, each piece of output has a header: its stream, three zeros and its length.
fn unframe(mut stream: &[u8]) -> Vec<u8> {
    let mut output = Vec::new();
    while let Some((&[0..=2, 0, 0, 0, a, b, c, d], rest)) = stream.split_first_chunk() {
        let (piece, rest) = rest.split_at(rest.len().min(u32::from_be_bytes([a, b, c, d]) as usize));
        output.extend_from_slice(piece);
        stream = rest;
    }
    output
}
