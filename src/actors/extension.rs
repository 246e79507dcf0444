//! Actors from other crates, and what they may ask of the supervisor.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, Recipient, ResponseFuture, fut};
use futures_util::future::LocalBoxFuture;
use tokio::sync::watch;

use super::attachments::{Attacher, Attachment};
use super::commands::{self, CommandError, JobCommand};
use super::messages::ExtensionNews;
use super::services::Services;
use super::tree::{Child, Importance, mailbox};
use crate::rules::broker::{BusMessage, Channel, Notice, Replay, Subscriber, Subscription};
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::tokens::serial;

impl Message for Event {
    type Result = ();
}

/// An actor that lives in the supervisor's tree while its block is under `extensions` in the file.
///
/// It shares one thread with all supervision, so it must not block. If it panics or stops, it is
/// made again with [`new`](Self::new), and the events that came meanwhile are still delivered.
///
/// ```
/// use pilotlight::actix::prelude::*;
/// use pilotlight::{Event, EventKind, Extension, Host};
///
/// /// Emits `tooMany` once a job has failed often enough.
/// struct Tally {
///     left: u32,
///     host: Host,
/// }
///
/// #[derive(serde::Deserialize, schemars::JsonSchema)]
/// struct Config {
///     job: String,
///     failures: u32,
/// }
///
/// impl Extension for Tally {
///     type Config = Config;
///     const EVENTS: &[&str] = &["tooMany"];
///
///     fn new(config: &Config, host: Host) -> Self {
///         host.subscribe(&config.job, EventKind::ExitFailed);
///         Self { left: config.failures, host }
///     }
/// }
///
/// impl Actor for Tally {
///     type Context = Context<Self>;
/// }
///
/// impl Handler<Event> for Tally {
///     type Result = ();
///
///     fn handle(&mut self, event: Event, _: &mut Context<Self>) {
///         self.left = self.left.saturating_sub(1);
///         if self.left == 0 {
///             self.host.emit("tooMany", event.detail());
///         }
///     }
/// }
///
/// let mut harness = pilotlight::testing::Harness::<Tally>::start("{job: 'web', failures: 1}")?;
/// harness.send(Event::new("web", EventKind::ExitFailed, "exit code 3"));
/// assert_eq!(harness.next_event().unwrap().detail(), "exit code 3");
/// # Ok::<(), pilotlight::ConfigError>(())
/// ```
pub trait Extension: Actor<Context = Context<Self>> + Handler<Event> {
    /// Its block in the file, decoded as leniently as the built-in ones.
    type Config: Send + Sync + 'static;

    /// The events that it may emit. Jobs name them in `when`, with the extension as the source.
    const EVENTS: &'static [&'static str] = &[];

    /// Rejects a block that decodes but is still invalid. The error is shown at the block's place in the file.
    fn validate(config: &Self::Config) -> Result<(), String> {
        let _ = config;
        Ok(())
    }

    /// Makes the actor: before any job starts, after a fault, and when a reload changes its block.
    fn new(config: &Self::Config, host: Host) -> Self;

    /// Does the extension's last work: at shutdown once every job has stopped, and before a reload replaces or removes
    /// it. The actor has handled every earlier event by then. The future may run for at least `stopTimeout`.
    fn finish(&mut self) -> ResponseFuture<()> {
        Box::pin(async {})
    }
}

/// An extension's handle to the supervisor. It is cheap to clone, and no method blocks.
///
/// Subscriptions survive a panic of the actor. An event that matches several of them is delivered once.
#[derive(Clone)]
pub struct Host {
    name: Name,
    port: Rc<dyn Port>,
}

/// What an extension can know of a job's definition.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobInfo {
    /// Its `minUptime`, which is zero if it has none.
    pub min_uptime: std::time::Duration,
}

/// The implementation behind a `Host`: `Wired` in a supervisor, or `RecordingHost` in the test harness.
pub(crate) trait Port {
    /// `None` is every event of every source.
    fn subscribe(&self, topic: Option<(Name, Channel)>);
    fn emit(&self, event: Event);
    fn command(&self, job: &str, command: JobCommand) -> LocalBoxFuture<'static, Result<(), CommandError>>;
    fn report(&self, news: ExtensionNews);
    fn job(&self, name: &str) -> Option<JobInfo>;
    fn attach(&self, job: &str, attacher: Rc<Attacher>);
}

impl Host {
    pub(crate) fn new(name: Name, port: Rc<dyn Port>) -> Self {
        Self { name, port }
    }

    /// The name under which the extension is registered, which is the source of its events.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Delivers one kind of event from one source: a job, `global`, `watch.NAME` or any other.
    pub fn subscribe(&self, source: &str, kind: EventKind) {
        self.port.subscribe(Some((source.into(), Channel::Event(EventKind::named(kind.name())))));
    }

    /// Delivers every event of one source.
    pub fn subscribe_source(&self, source: &str) {
        self.port.subscribe(Some((source.into(), Channel::AllEvents)));
    }

    /// Delivers every event of every source, its own included.
    pub fn subscribe_all(&self) {
        self.port.subscribe(None);
    }

    /// Emits one of [`Extension::EVENTS`]. Jobs get `detail` as `PILOTLIGHT_EVENT_DETAIL`.
    pub fn emit(&self, event: &'static str, detail: impl Into<Box<str>>) {
        self.port.emit(Event::new(self.name.clone(), EventKind::named(event), detail));
    }

    /// Gives a command to a job. It is carried out whether or not the result is awaited.
    pub fn command(&self, job: &str, command: JobCommand) -> impl Future<Output = Result<(), CommandError>> + use<> {
        self.port.command(job, command)
    }

    /// The job of this name, as the configuration in force defines it.
    pub fn job(&self, name: &str) -> Option<JobInfo> {
        self.port.job(name)
    }

    /// Takes over the stdin and stdout of the job's processes, and calls `each` whenever one is started. Call this when
    /// the actor has started. If an earlier actor had attached the job, the job is restarted, because that actor took
    /// its pipes with it.
    pub fn attach(&self, job: &str, each: impl Fn(Attachment) + 'static) {
        self.port.attach(job, Rc::new(each));
    }

    /// Sets the line that `pilotlight status` shows for the extension.
    pub fn set_status(&self, text: impl Into<String>) {
        self.port.report(ExtensionNews::Status(self.name.clone(), text.into()));
    }

    /// Sets `pilotlight_extension_value{extension, name}` in `/metrics`.
    pub fn set_metric(&self, name: &'static str, value: f64) {
        self.port.report(ExtensionNews::Metric(self.name.clone(), name, value));
    }
}

struct Wired {
    services: Rc<Services>,
    id: u64,
    inbox: Arc<ExtensionInbox>,
    attachers: RefCell<HashMap<Name, Rc<Attacher>>>,
}

/// Delivers an event once, however many of the extension's subscriptions it fits.
struct ExtensionInbox {
    actor: Recipient<Event>,
    latest: Mutex<Weak<Event>>,
}

impl Subscriber for ExtensionInbox {
    fn deliver(&self, notice: &Notice) {
        let Notice::Event(published) = notice else { return };
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if !std::mem::replace(&mut *latest, Arc::downgrade(&published.event)).ptr_eq(&latest) {
            self.actor.do_send(Event::clone(&published.event));
        }
    }

    fn is_gone(&self) -> bool {
        !self.actor.connected()
    }
}

impl Port for Wired {
    fn subscribe(&self, topic: Option<(Name, Channel)>) {
        let channels = topic.map(|(source, channel)| (source, channel, Replay::Nothing)).into_iter().collect();
        let subscription = Subscription { id: self.id, subscriber: self.inbox.clone(), channels, busy: None };
        self.services.bus.do_send(BusMessage::Subscribe(subscription));
    }

    fn emit(&self, event: Event) {
        self.services.publish(event);
    }

    fn command(&self, job: &str, command: JobCommand) -> LocalBoxFuture<'static, Result<(), CommandError>> {
        Box::pin(commands::run(self.services.clone(), job, command))
    }

    fn report(&self, news: ExtensionNews) {
        self.services.extension_news.do_send(news);
    }

    fn job(&self, name: &str) -> Option<JobInfo> {
        let config = self.services.config.borrow();
        config.jobs.iter().find(|job| *job.name == *name).map(|job| JobInfo { min_uptime: job.min_uptime() })
    }

    fn attach(&self, job: &str, attacher: Rc<Attacher>) {
        if self.services.attachments.add(job, &attacher) {
            drop(self.command(job, JobCommand::Restart));
        }
        self.attachers.borrow_mut().insert(job.into(), attacher);
    }
}

/// What a validated block of an extension becomes: a way to start its actor.
pub(crate) struct Starter(Box<StartExtension>);

type StartExtension = dyn Fn(&'static str, &Rc<Services>) -> RunningExtension + Send + Sync;

pub(super) struct RunningExtension {
    name: &'static str,
    telemetry: Recipient<ExtensionNews>,
    asked_to_finish: watch::Sender<bool>,
    finished: watch::Receiver<bool>,
    _child: Child,
}

impl Starter {
    pub fn new<E: Extension>(config: E::Config) -> Result<Self, String> {
        E::validate(&config)?;
        let config = Arc::new(config);
        Ok(Self(Box::new(move |name, services| start::<E>(name, config.clone(), services))))
    }

    pub(super) fn start(&self, name: &'static str, services: &Rc<Services>) -> RunningExtension {
        (self.0)(name, services)
    }
}

fn start<E: Extension>(name: &'static str, config: Arc<E::Config>, services: &Rc<Services>) -> RunningExtension {
    let (address, mailbox): (Addr<E>, _) = mailbox();
    let inbox = Arc::new(ExtensionInbox { actor: address.recipient(), latest: Mutex::default() });
    let host = Host::new(
        name.into(),
        Rc::new(Wired { services: services.clone(), id: serial(), inbox, attachers: RefCell::default() }),
    );
    let ((asked_to_finish, asked), (done, finished)) = (watch::channel(false), watch::channel(false));
    let unread = mailbox.clone();
    let build = move |_, ctx: &mut Context<E>| {
        let (mut asked, done, last_events) = (asked.clone(), done.clone(), unread.drain());
        let finishing = fut::wrap_future(async move { _ = asked.wait_for(|asked| *asked).await })
            .then(|(), _, _| last_events)
            .then(|(), extension: &mut E, _| fut::wrap_future(extension.finish()))
            .map(move |(), _, _| _ = done.send(true));
        ctx.spawn(finishing);
        E::new(&config, host.clone())
    };
    RunningExtension {
        name,
        telemetry: services.extension_news.clone(),
        asked_to_finish,
        finished,
        _child: services.tree.supervise(format!("extension:{name}"), Importance::optional(), mailbox, (), build),
    }
}

impl RunningExtension {
    /// Lets the actor do its last work, and ends it. Dropping the future ends it at once.
    pub async fn finish(mut self) {
        let _ = self.asked_to_finish.send(true);
        let _ = self.finished.wait_for(|finished| *finished).await;
    }
}

impl Drop for RunningExtension {
    fn drop(&mut self) {
        self.telemetry.do_send(ExtensionNews::Gone(self.name.into()));
    }
}
