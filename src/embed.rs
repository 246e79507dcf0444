//! A supervisor inside another program.

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::actors::commands;
use crate::actors::services::Services;
use crate::config::Loader;
use crate::rules::broker::{BusMessage, Notice, Subscriber, Subscription};
use crate::rules::supervision::{INTERNAL_ERROR, SupervisionInput};
use crate::run::{StartError, Tenancy, run};
use crate::{CommandError, Event, JobCommand};

/// How many events may wait for `next_event`. Further ones are dropped.
const BACKLOG: usize = 65_536;

/// Set while a supervisor runs. Two in one process would reap each other's children.
static IN_USE: AtomicBool = AtomicBool::new(false);

type Closure = Box<dyn FnOnce(&Rc<Services>) + Send>;

/// A supervisor that runs inside this program. Dropping it stops it, and waits for that.
///
/// # What it takes over
///
/// While it runs, it **reaps every child of the process**, so waiting for a child of your own, as
/// `std::process::Command::status` does, can fail. Run such commands as jobs.
///
/// From its start on, the process catches SIGCHLD, ignores SIGPIPE, SIGXFSZ, SIGTTIN and SIGTTOU,
/// is a subreaper, and has its descriptor limit raised to the hard limit. All other signals stay
/// yours. It has a control socket only if `control.socket` is set, and leaves alone any process
/// that has left its job's group.
#[derive(Debug)]
pub struct Running {
    calls: UnboundedSender<Closure>,
    events: mpsc::Receiver<Event>,
    waiting: Arc<AtomicUsize>,
    thread: Option<JoinHandle<u8>>,
}

struct EventQueue {
    events: mpsc::Sender<Event>,
    waiting: Arc<AtomicUsize>,
}

impl Subscriber for EventQueue {
    fn deliver(&self, notice: &Notice) {
        if let (Notice::Event(published), ..BACKLOG) = (notice, self.waiting.load(Ordering::Relaxed)) {
            self.waiting.fetch_add(1, Ordering::Relaxed);
            let _ = self.events.send(Event::clone(&published.event));
        }
    }

    fn is_gone(&self) -> bool {
        false
    }
}

impl Running {
    pub(crate) fn start(loader: Loader) -> Result<Self, StartError> {
        if IN_USE.swap(true, Ordering::AcqRel) {
            return Err(StartError::AlreadyRunning);
        }
        let ((calls, mut asked), (sender, events), (report, started)) =
            (unbounded_channel::<Closure>(), mpsc::channel(), mpsc::channel());
        let waiting = Arc::<AtomicUsize>::default();
        let subscriber = Arc::new(EventQueue { events: sender, waiting: waiting.clone() });
        let supervise = move || {
            let result = run(loader, Tenancy::Embedded, |services| {
                services.bus.do_send(BusMessage::Subscribe(Subscription {
                    id: 0,
                    subscriber,
                    channels: Vec::new(),
                    busy: None,
                }));
                let _ = report.send(Ok(()));
                actix_rt::spawn(async move {
                    while let Some(call) = asked.recv().await {
                        call(&services);
                    }
                });
            });
            IN_USE.store(false, Ordering::Release);
            result.map_err(|error| report.send(Err(error))).unwrap_or(1)
        };
        let thread = std::thread::Builder::new()
            .name("pilotlight".into())
            .spawn(supervise)
            .inspect_err(|_| IN_USE.store(false, Ordering::Release));
        let thread = thread.map_err(|error| StartError::Machine(format!("cannot start a thread: {error}")))?;
        let running = Self { calls, events, waiting, thread: Some(thread) };
        started
            .recv()
            .unwrap_or_else(|_| Err(StartError::Machine("the supervisor's thread has panicked".to_owned())))
            .map(|()| running)
    }

    /// Runs `work` on the supervisor's thread, and waits for what it sends back.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Rc<Services>, mpsc::Sender<T>) + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = mpsc::channel();
        self.calls.send(Box::new(move |services| work(services, answer))).ok()?;
        // A call sent just as the supervisor exits stays in the channel, neither run nor dropped, so `recv` would block
        // forever.
        if self.calls.is_closed() { answered.try_recv().ok() } else { answered.recv().ok() }
    }

    /// The next event of any source, from `startup` on. `None` after `timeout`, or once the
    /// supervisor has exited. While 65,536 events wait here, further ones are not kept.
    pub fn next_event(&self, timeout: Duration) -> Option<Event> {
        self.events.recv_timeout(timeout).ok().inspect(|_| _ = self.waiting.fetch_sub(1, Ordering::Relaxed))
    }

    /// Gives a command to a job, and waits until it is done.
    pub fn command(&self, job: &str, command: JobCommand) -> Result<(), CommandError> {
        let job = job.to_owned();
        let result = self.ask(move |services, answer| {
            let done = commands::run(services.clone(), &job, command);
            actix_rt::spawn(async move { answer.send(done.await) });
        });
        result.unwrap_or_else(|| Err(CommandError("the supervisor has exited".to_owned())))
    }

    /// Shuts down as SIGTERM would, and gives the exit code.
    pub fn stop(self) -> u8 {
        self.ask_to_stop();
        self.wait()
    }

    /// Waits until the supervisor exits by itself, and gives the exit code.
    pub fn wait(mut self) -> u8 {
        self.thread.take().and_then(|thread| thread.join().ok()).unwrap_or(INTERNAL_ERROR)
    }

    fn ask_to_stop(&self) {
        let _ = self.calls.send(Box::new(|services| services.supervisor.do_send(SupervisionInput::ShutDown(None))));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.ask_to_stop();
        self.thread.take().map(JoinHandle::join);
    }
}
