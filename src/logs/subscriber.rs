//! Turns `tracing` events into lines of the log. A field named `job` says whom a line is about.

use std::fmt::{self, Write};
use std::sync::Arc;

use jiff::Timestamp;
use tracing::field::{Field, Visit};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber, span};

use super::Level;
use super::inbox::{LogMessage, OwnLine};
use super::shared::Shared;

/// The `tracing` target of lines about a job's normal life. They are at DEBUG, but at INFO in the pretty format.
pub(crate) const LIFECYCLE: &str = "pilotlight::lifecycle";

/// The `tracing` target of lines that must stay out of stdout, because a job writes its raw output there.
pub(crate) const ASIDE: &str = "pilotlight::aside";

/// Libraries whose events are about their internals, and may quote request headers.
const MUTED: [&str; 5] = ["actix", "awc", "h2", "hyper", "tokio"];

pub(super) struct ToLog(pub Arc<Shared>);

impl ToLog {
    fn level(&self, metadata: &Metadata<'_>) -> Level {
        match *metadata.level() {
            tracing::Level::ERROR => Level::Error,
            tracing::Level::WARN => Level::Warn,
            tracing::Level::INFO => Level::Info,
            _ if metadata.target() == LIFECYCLE && self.0.is_pretty() => Level::Info,
            _ => Level::Debug,
        }
    }
}

impl Subscriber for ToLog {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if is_muted(metadata) { Interest::never() } else { Interest::sometimes() }
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.shows(self.level(metadata)) && !is_muted(metadata)
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = OwnLine {
            time: Timestamp::now(),
            level: self.level(event.metadata()),
            job: None,
            is_aside: false,
            message: String::new(),
        };
        event.record(&mut line);
        let is_aside = event.metadata().target() == ASIDE;
        self.0.inbox.post(LogMessage::Line(OwnLine { is_aside, ..line }));
    }

    // Spans are never enabled.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

fn is_muted(metadata: &Metadata<'_>) -> bool {
    !metadata.is_event()
        || *metadata.level() == tracing::Level::TRACE
        || MUTED.iter().any(|library| metadata.target().starts_with(library))
}

impl Visit for OwnLine {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message.insert_str(0, &format!("{value:?}")),
            "job" => self.job = Some(format!("{value:?}")),
            name => _ = write!(self.message, " {name}={value:?}"),
        }
    }
}
