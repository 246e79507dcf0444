//! The root of the tree: it holds the configuration in force, and decides on reloads and on the exit.

mod boot;
mod difference;
mod directory;
mod endings;
mod install;
mod ports;
mod prepare;
mod reading;
mod reload;
mod rollouts;
mod shutdown;
mod signalled;
mod variables;
pub(crate) mod wiring;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, MessageResult};
use tokio::sync::oneshot;

pub(crate) use boot::Boot;
pub(crate) use directory::{Directory, JobHandle};
pub(super) use endings::JobEnded;
pub(crate) use install::CatalogMaker;
pub(crate) use prepare::Prepared;
pub(crate) use reload::{Refusal, Reload, ReloadKind};
pub(super) use rollouts::Rollout;
pub(crate) use signalled::Signalled;
pub(super) use variables::SetVariables;

use super::alarm::{Alarm, Timed};
use super::control::Control;
use super::job::{Ending, How, Input};
use super::signals::SignalRouter;
use super::tokens::Busy;
use super::tree::{Child, Fault, Kept};
use super::watch::Watch;
use super::{Links, board, extension, telemetry};
use crate::api::FaultView;
use crate::config::job::Essential;
use crate::config::watch::WatchSpec;
use crate::config::{Loader, Plugin};
use crate::event::{Event, EventKind, GLOBAL};
use crate::limits;
use crate::process::{Environment, own};
use difference::Scope;
use reload::{Reloading, Reloads};
use shutdown::{Shutdown, Why};

/// The exit code after a vital actor has spent its budget: `EX_SOFTWARE`.
pub(crate) const INTERNAL_ERROR: u8 = 70;

/// Memory is given back only after this long, so that the first jobs and a short command do not wait for it.
const SETTLED: Duration = Duration::from_millis(200);

pub(crate) struct Supervisor {
    core: Kept<Core>,
    alarm: Alarm,
}

struct Core {
    links: Rc<Links>,
    control: Addr<Control>,
    signals: Addr<SignalRouter>,
    loader: Loader,
    /// For the next processes and renderings.
    environment: Environment,
    embedded: bool,
    prepared: Prepared,
    directory: Arc<Directory>,
    jobs: HashMap<u64, JobEntry>,
    watches: Vec<(WatchSpec, Addr<Watch>, Child)>,
    extensions: Vec<(Plugin, extension::Running)>,
    mode: Mode,
    reloads: Reloads,
    /// Set while the check folders are being read: whether to read them once more.
    rereading_folders: Option<bool>,
    incoming: Vec<rollouts::Incoming>,
    maintenance: bool,
    own_reason_to_stay: Option<Busy>,
    faults: Vec<FaultView>,
    /// Set by the first thing that decides it.
    exit_code: Option<u8>,
    exited: Option<oneshot::Sender<u8>>,
    installed: bool,
}

struct JobEntry {
    ending: Option<Ending>,
    /// A reload found it stopped by hand.
    held: bool,
    _child: Child,
}

enum Mode {
    Running,
    Reloading(Box<Reloading>),
    ShuttingDown(Shutdown),
}

impl Actor for Supervisor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        if !std::mem::replace(&mut core.installed, true) {
            core.install(core.prepared.clone(), &HashSet::new(), Scope::Everything);
            ctx.run_later(SETTLED, |_, _| own::release_free_memory());
            return;
        }
        // The message that was being handled is lost, so all that could be due is looked at.
        core.reloads.forget_reading();
        core.rereading_folders = None;
        self.read_if_asked(ctx);
        self.begin_next_reload(ctx);
        self.on_quiet(ctx);
        self.rearm(ctx);
    }
}

impl Supervisor {
    fn deadline(&self) -> Option<Instant> {
        match &self.core.mode {
            Mode::Running => None,
            Mode::Reloading(reloading) => reloading.deadline,
            Mode::ShuttingDown(shutdown) => shutdown.alarm(),
        }
    }

    fn rearm(&mut self, ctx: &mut Context<Self>) {
        self.set_alarm(self.deadline(), ctx);
    }

    fn on_quiet(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        match &core.mode {
            Mode::Running if core.links.activity.is_quiet() => {
                let ending = |job: &JobHandle| core.jobs.get(&job.key).and_then(|entry| entry.ending);
                let let_down = |job: &JobHandle| match ending(job) {
                    Some(ending) => ending.how == How::Stranded && ending.failed,
                    None => {
                        job.spec.essential == Essential::Always
                            && !job.spec.trigger.topic().is_some_and(|topic| topic.kind.is_farewell())
                    }
                };
                core.exit_code = core.directory.jobs.iter().any(let_down).then_some(1);
                self.shut_down(Why::NothingLeft, ctx);
            }
            Mode::Reloading(reloading) if reloading.activity.is_quiet() => self.finish_reload(ctx),
            Mode::ShuttingDown(_) => self.advance_shutdown(ctx),
            Mode::Running | Mode::Reloading(_) => {}
        }
    }
}

impl Timed for Supervisor {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        if self.deadline().is_some_and(|deadline| deadline <= Instant::now()) {
            self.reload_overdue();
            self.shutdown_overdue(ctx);
        }
        self.rearm(ctx);
    }
}

impl Core {
    fn set_maintenance(&mut self, on: bool) -> bool {
        if self.is_shutting_down() || std::mem::replace(&mut self.maintenance, on) == on {
            return false;
        }
        tracing::info!("maintenance is {}", if on { "on" } else { "off" });
        self.directory.jobs.iter().for_each(|job| job.address.do_send(Input::Maintenance(on)));
        self.links.board.do_send(board::Request::Maintenance(on));
        self.links.telemetry.do_send(telemetry::Request::List(!on));
        self.links.publish(Event::new(
            GLOBAL,
            if on { EventKind::EnterMaintenance } else { EventKind::ExitMaintenance },
            "",
        ));
        true
    }
}

#[derive(Clone, Copy, Message)]
#[rtype(result = "()")]
pub(crate) enum Order {
    /// An activity has run out of work.
    Quiet,
    ShutDown,
    /// The log is flushed.
    Exit,
}

impl Handler<Order> for Supervisor {
    type Result = ();

    fn handle(&mut self, order: Order, ctx: &mut Context<Self>) {
        match order {
            Order::Quiet => self.on_quiet(ctx),
            Order::ShutDown => self.shut_down(Why::Asked(None), ctx),
            Order::Exit => self.core.exit(),
        }
    }
}

/// The job with this key was stopped by hand when it was closed.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct JobWasHeld(pub u64);

impl Handler<JobWasHeld> for Supervisor {
    type Result = ();

    fn handle(&mut self, JobWasHeld(key): JobWasHeld, _: &mut Context<Self>) {
        self.core.jobs.entry(key).and_modify(|entry| entry.held = true);
    }
}

/// A job has given up on one of its processes, as this line says.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct JobAbandoned(pub String);

impl Handler<JobAbandoned> for Supervisor {
    type Result = ();

    fn handle(&mut self, JobAbandoned(failure): JobAbandoned, _: &mut Context<Self>) {
        if let Mode::Reloading(reloading) = &mut self.core.mode {
            reloading.note_failure(failure);
        }
    }
}

impl Handler<Fault> for Supervisor {
    type Result = ();

    fn handle(&mut self, Fault { actor, cause, budget_spent, vital }: Fault, ctx: &mut Context<Self>) {
        let sequel = match (budget_spent, vital) {
            (false, _) => "it is being rebuilt",
            (true, false) => "it has failed too often, and is given up",
            (true, true) => "it has failed too often, so the supervisor shuts down",
        };
        tracing::error!("the actor `{actor}` has a fault ({cause}); {sequel}");
        let faults = &mut self.core.faults;
        let count = faults.extract_if(.., |fault| fault.actor == actor).next().map_or(1, |earlier| earlier.count + 1);
        faults.drain(..(faults.len() + 1).saturating_sub(limits::INSTANCES));
        faults.push(FaultView { actor, count, failed: budget_spent && !vital, cause });
        if budget_spent && vital {
            self.core.exit_code = Some(INTERNAL_ERROR);
            self.shut_down(Why::Broken, ctx);
        }
    }
}

#[derive(Message)]
#[rtype(result = "Inspection")]
pub(super) struct Inspect;

pub(super) struct Inspection {
    pub directory: Arc<Directory>,
    pub maintenance: bool,
    pub faults: Vec<FaultView>,
}

impl Handler<Inspect> for Supervisor {
    type Result = MessageResult<Inspect>;

    fn handle(&mut self, _: Inspect, _: &mut Context<Self>) -> Self::Result {
        MessageResult(Inspection {
            directory: self.core.directory.clone(),
            maintenance: self.core.maintenance,
            faults: self.core.faults.clone(),
        })
    }
}

/// Answers whether that was a change.
#[derive(Message)]
#[rtype(result = "bool")]
pub(super) struct SetMaintenance(pub bool);

impl Handler<SetMaintenance> for Supervisor {
    type Result = bool;

    fn handle(&mut self, SetMaintenance(on): SetMaintenance, _: &mut Context<Self>) -> bool {
        self.core.set_maintenance(on)
    }
}
