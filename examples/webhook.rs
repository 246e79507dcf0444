//! An actor that posts events to an address, in order, up to the last ones of a shutdown.
//!
//! ```json5
//! {extensions: {webhook: {url: "http://localhost:9000/hook", events: ["exitFailed", "stopped"]}}}
//! ```
//!
//! Each request's body is a JSON list of `{time, source, event, detail}`. For `https`, give the client
//! a connector from hyper-rustls.

use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};

use http::{Request, Uri};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use pilotlight::actix::prelude::*;
use pilotlight::{Event, Extension, Host, Pilotlight};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

/// Events that may wait while the receiver is slow. Further ones are lost.
const BACKLOG: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(5);
/// The pause before each attempt at one request.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(200), Duration::from_secs(1)];

/// Posts events to an address.
#[derive(Clone, serde::Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct WebhookConfig {
    /// Where to post.
    url: String,
    /// The events to post, such as "exitFailed". The default is all.
    #[serde(default)]
    events: Vec<String>,
}

struct Webhook {
    config: WebhookConfig,
    host: Host,
    /// The way to the courier, and word of its end.
    courier: Option<(mpsc::Sender<Value>, oneshot::Receiver<()>)>,
}

impl Extension for Webhook {
    type Config = WebhookConfig;

    fn validate(config: &WebhookConfig) -> Result<(), String> {
        match config.url.parse::<Uri>() {
            Ok(url) if url.scheme_str() == Some("http") => Ok(()),
            _ => Err("`url` must be an address such as http://localhost:9000/hook".into()),
        }
    }

    fn new(config: &WebhookConfig, host: Host) -> Self {
        host.subscribe_all();
        Self { config: config.clone(), host, courier: None }
    }

    fn finish(&mut self) -> ResponseFuture<()> {
        // With the sender dropped, the courier ends once it has emptied the queue.
        let ended = self.courier.take().map(|(_, ended)| ended);
        Box::pin(async {
            if let Some(ended) = ended {
                let _ = ended.await;
            }
        })
    }
}

impl Actor for Webhook {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let ((sender, queue), (end, ended)) = (mpsc::channel(BACKLOG), oneshot::channel());
        self.courier = Some((sender, ended));
        let courier = deliver(queue, self.config.url.clone(), self.host.clone());
        ctx.spawn(fut::wrap_future(courier).map(|(), _, _| _ = end.send(())));
    }
}

impl Handler<Event> for Webhook {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        let (name, wanted) = (event.kind().name(), &self.config.events);
        let Some((sender, _)) = &self.courier else { return };
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            let time = event.time().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
            let entry = json!({"time": time, "source": event.source(), "event": name, "detail": event.detail()});
            if sender.try_send(entry).is_err() {
                self.host.set_status("the receiver is too slow, and events are being lost");
            }
        }
    }
}

/// Posts all that is waiting as one request, again and again.
async fn deliver(mut queue: mpsc::Receiver<Value>, url: String, host: Host) {
    let (client, mut batch, mut delivered) = (Client::builder(TokioExecutor::new()).build_http(), Vec::new(), 0);
    while queue.recv_many(&mut batch, BACKLOG).await > 0 {
        match post(&client, &url, &batch).await {
            Ok(()) => {
                delivered += batch.len();
                host.set_metric("delivered", delivered as f64);
                host.set_status("the last request was accepted");
            }
            Err(cause) => {
                tracing::warn!("{}: {} events were not delivered: {cause}", host.name(), batch.len());
                host.set_status(format!("the last request failed: {cause}"));
            }
        }
        batch.clear();
    }
}

async fn post(client: &Client<HttpConnector, String>, url: &str, batch: &[Value]) -> Result<(), String> {
    let mut cause = String::new();
    for pause in PAUSES {
        tokio::time::sleep(pause).await;
        let request = Request::post(url).header("Content-Type", "application/json").body(json!(batch).to_string());
        let answer = client.request(request.map_err(|error| error.to_string())?);
        cause = match tokio::time::timeout(PATIENCE, answer).await {
            Ok(Ok(response)) if response.status().is_success() => return Ok(()),
            Ok(Ok(response)) => response.status().to_string(),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer came in time".to_owned(),
        };
    }
    Err(cause)
}

fn main() -> ExitCode {
    Pilotlight::new().actor::<Webhook>("webhook").main()
}
