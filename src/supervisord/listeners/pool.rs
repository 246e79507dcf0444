//! A pool's queue of events, and the conversation with each of its listeners.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::PoolSettings;
use crate::Attachment;

/// The longest line that a listener may send.
const LINE_BYTES: u64 = 64;
/// The most events that wait, whatever `bufferSize` says.
const QUEUE: usize = 100_000;
/// The pause after a rejected event, so that a listener which rejects every event does not cause a busy loop.
const AFTER_REJECTION: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct ListenerEvent {
    pub serial: u64,
    pub kind: String,
    pub payload: String,
}

pub(super) struct ListenerPool {
    pub settings: PoolSettings,
    server: String,
    /// The waiting events, already formatted for sending.
    queue: RefCell<VecDeque<String>>,
    serial: Cell<u64>,
    is_overflowing: Cell<bool>,
    added: Notify,
}

impl ListenerPool {
    pub fn new(settings: PoolSettings, server: &str) -> Self {
        let (queue, serial, is_overflowing, added) = Default::default();
        Self { settings, server: server.to_owned(), queue, serial, is_overflowing, added }
    }

    pub fn wants(&self, kind: &str) -> bool {
        let covers = |asked: &String| {
            kind.strip_prefix(asked.as_str()).is_some_and(|rest| rest.is_empty() || rest.starts_with('_'))
        };
        self.settings.events.iter().any(|asked| asked == "EVENT" || covers(asked))
    }

    pub fn add(&self, ListenerEvent { serial, kind, payload }: ListenerEvent) {
        let (mut queue, Self { server, settings: PoolSettings { name, buffer_size, .. }, .. }) =
            (self.queue.borrow_mut(), self);
        let is_full = queue.len() >= (*buffer_size).min(QUEUE) && queue.pop_front().is_some();
        if !self.is_overflowing.replace(is_full) && is_full {
            tracing::error!("the listeners of `{name}` are behind, so their oldest events are dropped");
        }
        let (own_serial, length) = (self.serial.replace(self.serial.get() + 1), payload.chars().count());
        queue.push_back(format!("ver:3.0 server:{server} serial:{serial} pool:{name} poolserial:{own_serial} eventname:{kind} len:{length}\n{payload}"));
        self.added.notify_one();
    }

    async fn next(&self) -> String {
        loop {
            if let Some(event) = self.queue.borrow_mut().pop_front() {
                return event;
            }
            self.added.notified().await;
        }
    }

    /// Serves one listener process until it ends. As in supervisord, it gets no event before `min_uptime` has passed.
    pub async fn serve(self: Rc<Self>, job: String, Attachment { stdin, stdout }: Attachment, min_uptime: Duration) {
        let (Ok(mut input), Ok(output)) = (Sender::from_owned_fd(stdin.into()), Receiver::from_owned_fd(stdout.into()))
        else {
            return;
        };
        let (mut output, running_from) = (BufReader::new(output), Instant::now() + min_uptime);
        let ending = loop {
            if let Err(error) = self.deliver_one(&mut input, &mut output, running_from).await {
                break error;
            }
        };
        if ending.kind() == io::ErrorKind::InvalidData {
            tracing::warn!(%job, "it gets no more events, since {ending}");
        }
        let _ = tokio::io::copy(&mut output, &mut tokio::io::sink()).await;
    }

    async fn deliver_one(
        &self,
        input: &mut Sender,
        output: &mut BufReader<Receiver>,
        running_from: Instant,
    ) -> io::Result<()> {
        let greeting = read_line(output).await?;
        if greeting != "READY\n" {
            return Err(violation(&greeting, "`READY`"));
        }
        let event = tokio::select! {
            event = async { sleep_until(running_from).await; self.next().await } => event,
            line = read_line(output) => return Err(violation(&line?, "nothing")),
        };
        let result = async {
            input.write_all(event.as_bytes()).await?;
            let line = read_line(output).await?;
            let length = line
                .get(7..)
                .and_then(|digits| digits.trim().parse().ok())
                .ok_or_else(|| violation(&line, "`RESULT`"))?;
            let (mut body, mut start) = (output.take(length), Vec::new());
            (&mut body).take(3).read_to_end(&mut start).await?;
            tokio::io::copy(&mut body, &mut tokio::io::sink()).await.map(|_| start == b"OK")
        };
        let result = result.await;
        if !matches!(result, Ok(true)) {
            self.queue.borrow_mut().push_front(event);
            self.added.notify_one();
            tokio::time::sleep(AFTER_REJECTION).await;
        }
        result.map(drop)
    }
}

async fn read_line(output: &mut BufReader<Receiver>) -> io::Result<String> {
    let mut line = Vec::new();
    match output.take(LINE_BYTES).read_until(b'\n', &mut line).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(String::from_utf8_lossy(&line).into_owned()),
    }
}

fn violation(line: &str, expected: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it has printed {line:?} where its protocol has {expected}"))
}
