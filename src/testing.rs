//! Tools for testing extensions without a supervisor, and for injecting faults into a running one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use actix::{ActorFutureExt, Addr, AsyncContext, Context, fut};
use actix_rt::SystemRunner;
use futures_util::future::LocalBoxFuture;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use crate::actors::extension::Port;
use crate::actors::messages::ExtensionNews;
use crate::rules::broker::Channel;
use crate::vocabulary::event::Name;
use crate::{CommandError, ConfigError, Event, Extension, Host, JobCommand, Outcome, Probe, ProbeContext, Running};

/// How long the harness waits for anything.
const PATIENCE: Duration = Duration::from_secs(10);

/// Makes one attempt of a check, with a timeout of ten seconds.
pub fn probe(check: &impl Probe) -> Outcome {
    let context = ProbeContext {
        job: None,
        pid: None,
        port: None,
        timeout: PATIENCE,
        output_limit: crate::vocabulary::limits::CHECK_OUTPUT,
        runner: None,
        last_exec: Default::default(),
    };
    actix_rt::System::new().block_on(crate::probe::attempt(check, &context))
}

/// Makes actors of a running supervisor panic, and returns how many.
///
/// `actor` is `supervisor`, `signals`, `reaper`, `bus`, `discovery`, `board`, `control` or
/// `telemetry`; or `job`, `check`, `watch` or `extension` for all of that kind; or one of those with
/// a name, such as `job:web`.
pub fn inject_panic(supervisor: &Running, actor: &str) -> usize {
    let actor = actor.to_owned();
    supervisor.ask(move |services, answer| _ = answer.send(services.tree.doom(&actor))).unwrap_or(0)
}

/// Runs one extension actor against a host that only records. [`Extension`] has an example.
///
/// The actor runs only while a method of the harness does.
pub struct Harness<E: Extension> {
    address: Addr<E>,
    record: Rc<RecordingHost>,
    events: mpsc::UnboundedReceiver<Event>,
    commands: mpsc::UnboundedReceiver<(String, JobCommand)>,
    finish: oneshot::Sender<oneshot::Sender<()>>,
    system: SystemRunner,
}

struct RecordingHost {
    subscriptions: RefCell<Vec<Option<(Name, Channel)>>>,
    events: mpsc::UnboundedSender<Event>,
    commands: mpsc::UnboundedSender<(String, JobCommand)>,
    status: RefCell<String>,
    metrics: RefCell<HashMap<&'static str, f64>>,
}

impl Port for RecordingHost {
    fn subscribe(&self, topic: Option<(Name, Channel)>) {
        self.subscriptions.borrow_mut().push(topic);
    }

    fn emit(&self, event: Event) {
        let _ = self.events.send(event);
    }

    fn command(&self, job: &str, command: JobCommand) -> LocalBoxFuture<'static, Result<(), CommandError>> {
        let _ = self.commands.send((job.to_owned(), command));
        Box::pin(async { Ok(()) })
    }

    // A harness has no jobs.
    fn job(&self, _: &str) -> Option<crate::JobInfo> {
        None
    }

    fn attach(&self, _: &str, _: Rc<crate::actors::attachments::Attacher>) {}

    fn report(&self, news: ExtensionNews) {
        match news {
            ExtensionNews::Status(_, text) => _ = self.status.replace(text),
            ExtensionNews::Metric(_, name, value) => _ = self.metrics.borrow_mut().insert(name, value),
            ExtensionNews::Gone(_) => {}
        }
    }
}

impl<E: Extension> std::fmt::Debug for Harness<E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Harness").finish_non_exhaustive()
    }
}

impl<E: Extension<Config: DeserializeOwned>> Harness<E> {
    /// Decodes and validates `block`, which is JSON5, and starts the actor under the name `test`.
    pub fn start(block: &str) -> Result<Self, ConfigError> {
        let config = crate::config::decode_block(block, E::validate)?;
        let ((event_sender, events), (command_sender, commands)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let record = Rc::new(RecordingHost {
            subscriptions: RefCell::default(),
            events: event_sender,
            commands: command_sender,
            status: RefCell::default(),
            metrics: RefCell::default(),
        });
        let (finish, asked) = oneshot::channel::<oneshot::Sender<()>>();
        let system = actix_rt::System::new();
        let address = system.block_on(async {
            let address = E::create(|ctx: &mut Context<E>| {
                ctx.spawn(fut::wrap_future(asked).map(|done, extension: &mut E, _| {
                    if let Ok(done) = done {
                        let last_work = extension.finish();
                        actix_rt::spawn(async move {
                            last_work.await;
                            done.send(())
                        });
                    }
                }));
                E::new(&config, Host::new("test".into(), record.clone()))
            });
            tokio::task::yield_now().await;
            address
        });
        Ok(Self { address, record, events, commands, finish, system })
    }

    /// Lets the actor handle the event if it has subscribed to it, and returns whether it had.
    ///
    /// # Panics
    ///
    /// If the actor panics or has stopped.
    #[track_caller]
    pub fn send(&mut self, event: Event) -> bool {
        let fits = |(source, channel): &(Name, Channel)| {
            *source == event.source && [Channel::AllEvents, Channel::Event(event.kind)].contains(channel)
        };
        let subscribed = self.record.subscriptions.borrow().iter().any(|topic| topic.as_ref().is_none_or(fits));
        if subscribed {
            assert!(self.system.block_on(self.address.send(event)).is_ok(), "the actor has panicked or stopped");
        }
        subscribed
    }

    /// The next event that the actor emits, or `None` after ten seconds.
    pub fn next_event(&mut self) -> Option<Event> {
        self.system.block_on(async { tokio::time::timeout(PATIENCE, self.events.recv()).await.ok()? })
    }

    /// The next command that the actor gives, with the job's name, or `None` after ten seconds.
    pub fn next_command(&mut self) -> Option<(String, JobCommand)> {
        self.system.block_on(async { tokio::time::timeout(PATIENCE, self.commands.recv()).await.ok()? })
    }

    /// The status line that the actor has set last.
    pub fn status(&self) -> String {
        self.record.status.borrow().clone()
    }

    /// The value that the actor has set last for this metric.
    pub fn metric(&self, name: &str) -> Option<f64> {
        self.record.metrics.borrow().get(name).copied()
    }

    /// Calls [`Extension::finish`], and returns whether that was done within ten seconds.
    pub fn finish(self) -> bool {
        let (done, finished) = oneshot::channel();
        let _ = self.finish.send(done);
        self.system.block_on(async { matches!(tokio::time::timeout(PATIENCE, finished).await, Ok(Ok(()))) })
    }
}
