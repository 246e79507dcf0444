//! The root of the tree. It feeds the `Supervision` state machine, and starts and ends the actors that it calls for.

mod boot;
mod effects;
mod env_files;
mod faults;
mod install;
mod ports;
mod prepare;
mod reading;
mod reload;
mod signalled;
mod variables;

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, Addr, AsyncContext, Context, Handler, MessageResult};
use tokio::sync::oneshot;

pub(crate) use boot::Boot;
pub(crate) use install::CatalogMaker;
pub(crate) use prepare::Prepared;

use super::alarm::{Alarm, Timed};
use super::control::Control;
use super::directory::Directory;
use super::discovery::Discovery;
use super::extension::RunningExtension;
use super::job::JobAddress;
use super::services::{Inspect, Inspection, Services, SetMaintenance};
use super::signals::SignalRouter;
use super::telemetry::Telemetry;
use super::tree::{Child, Kept, Mailbox};
use super::watch::Watch;
use crate::config::blocks::watch::WatchSpec;
use crate::config::{Loader, Plugin};
use crate::rules::job::JobKey;
use crate::rules::supervision::{Supervision, SupervisionEffect, SupervisionInput};
use crate::system::process::{Environment, own};
use crate::system::task::Task;
use faults::Faults;
use reload::Reloads;

/// How long after startup free memory is returned to the system, so that the first jobs and a short command are not
/// delayed by it.
const SETTLED: Duration = Duration::from_millis(200);

pub(crate) struct Supervisor {
    core: Kept<Core>,
    alarm: Alarm,
}

struct Core {
    rules: Supervision,
    /// The effects that `rules` has returned and that have not been carried out yet.
    effects: VecDeque<SupervisionEffect>,
    services: Rc<Services>,
    control: Addr<Control>,
    signals: Addr<SignalRouter>,
    telemetry: Addr<Telemetry>,
    /// The mailbox is kept so that a reload can start a new `Discovery` at the same address if this one is given up.
    discovery: (Mailbox<Discovery>, Child),
    jobs: HashMap<JobKey, (JobAddress, Child)>,
    watches: Vec<(WatchSpec, Addr<Watch>, Child)>,
    extensions: Vec<(Plugin, RunningExtension)>,
    /// The tasks that run `Extension::finish`, and the final flush of the log.
    finishing: Vec<Task>,
    loader: Loader,
    /// The environment for the processes that start next, and for rendering the configuration's template.
    environment: Environment,
    embedded: bool,
    prepared: Prepared,
    directory: Arc<Directory>,
    reloads: Reloads,
    /// Set while the check folders are being read: whether to read them once more.
    rereading_folders: Option<bool>,
    faults: Faults,
    exited: Option<oneshot::Sender<u8>>,
}

impl Actor for Supervisor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        if !self.core.rules.is_started() {
            ctx.run_later(SETTLED, |_, _| own::release_free_memory());
            return self.advance(SupervisionInput::Start, ctx);
        }
        // The actor has been rebuilt. The message that it was handling is lost, so look at everything that could be
        // due.
        self.core.reloads.forget_reading();
        self.core.rereading_folders = None;
        self.read_if_asked(ctx);
        self.advance(SupervisionInput::Poll, ctx);
    }
}

impl Supervisor {
    fn advance(&mut self, input: SupervisionInput, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        let mut next = Some(input);
        while let Some(input) = next {
            let effects = core.rules.step(input, Instant::now());
            core.effects.extend(effects);
            while let Some(effect) = core.effects.pop_front() {
                core.carry_out(effect);
            }
            next = core.begin_next_reload();
        }
        core.effects.shrink_to_fit();
        self.set_alarm(self.core.rules.deadline(), ctx);
    }

    /// Returns whether the maintenance mode changed.
    fn set_maintenance(&mut self, on: bool, ctx: &mut Context<Self>) -> bool {
        let before = self.core.rules.in_maintenance();
        self.advance(SupervisionInput::Maintenance(on), ctx);
        self.core.rules.in_maintenance() != before
    }
}

impl Timed for Supervisor {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        self.advance(SupervisionInput::Poll, ctx);
    }
}

impl Handler<SupervisionInput> for Supervisor {
    type Result = ();

    fn handle(&mut self, input: SupervisionInput, ctx: &mut Context<Self>) {
        self.advance(input, ctx);
    }
}

impl Handler<Inspect> for Supervisor {
    type Result = MessageResult<Inspect>;

    fn handle(&mut self, _: Inspect, _: &mut Context<Self>) -> Self::Result {
        MessageResult(Inspection {
            directory: self.core.directory.clone(),
            maintenance: self.core.rules.in_maintenance(),
            faults: self.core.faults.views(),
        })
    }
}

impl Handler<SetMaintenance> for Supervisor {
    type Result = bool;

    fn handle(&mut self, SetMaintenance(on): SetMaintenance, ctx: &mut Context<Self>) -> bool {
        self.set_maintenance(on, ctx)
    }
}
