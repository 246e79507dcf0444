//! Builds the tree's permanent actors around a first configuration.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{Semaphore, oneshot};

use super::{Core, Directory, Mode, Order, Prepared, Supervisor, install, ports, signalled};
use crate::actors::board::{Board, BoardState};
use crate::actors::bus::{Bus, BusState};
use crate::actors::control::{Control, ControlState};
use crate::actors::discovery::{Discovery, DiscoveryState};
use crate::actors::reaper::{Processes, Reaper};
use crate::actors::signals::{Caught, SignalRouter};
use crate::actors::telemetry::{self, Telemetry, TelemetryState};
use crate::actors::tokens::Activity;
use crate::actors::tree::{Child, Need, Tree, mailbox};
use crate::actors::{Links, alarm::Alarm};
use crate::config::Loader;
use crate::logs::Logger;
use crate::process::{Environment, Spawner, fatal, own};
use crate::state::Store;

/// Descriptors that the proxies leave for checks, clients and rollouts.
const SPARE_DESCRIPTORS: u64 = 1024;

pub(crate) struct Boot {
    pub loader: Loader,
    pub environment: Environment,
    pub prepared: Prepared,
    pub spawners: Vec<Spawner>,
    pub logger: Logger,
    /// Whether another program's process is ours only in part.
    pub embedded: bool,
}

/// The running tree.
pub(crate) struct Root {
    pub links: Rc<Links>,
    /// The exit code, once all has stopped.
    pub exited: oneshot::Receiver<u8>,
    _children: Vec<Child>,
}

impl Boot {
    /// Nothing runs until the caller yields. An error means that nothing will.
    pub fn start(self) -> Result<Root, String> {
        let Self { loader, environment, prepared, spawners, logger, embedded } = self;
        let config = prepared.config.clone();
        let telemetry_listeners = ports::check_free(&prepared, None)?;
        let socket = ports::control_socket(&config, embedded)?;

        let (supervisor, supervisor_mail) = mailbox();
        let ((bus, bus_mail), (reaper, reaper_mail), (discovery, discovery_mail)) = (mailbox(), mailbox(), mailbox());
        let ((board, board_mail), (telemetry, telemetry_mail)) = (mailbox(), mailbox());
        let ((control, control_mail), (signals, signals_mail)) = (mailbox(), mailbox());
        let unclaimed = own::descriptor_limit().saturating_sub(prepared.descriptors);
        let links = Rc::new(Links {
            tree: Tree::new(supervisor.clone().recipient()),
            activity: Activity::new(&supervisor, Order::Quiet),
            supervisor: supervisor.clone(),
            bus,
            reaper,
            discovery,
            board,
            telemetry,
            logger: logger.clone(),
            hostname: own::hostname(),
            proxy_permits: Arc::new(Semaphore::new(
                ((unclaimed - SPARE_DESCRIPTORS.min(unclaimed / 4)) / 2).clamp(8, 1 << 24) as usize,
            )),
            site: RefCell::new(install::site(&prepared)),
        });
        links.telemetry.do_send(telemetry::Request::Serve(telemetry_listeners));

        let (exit, exited) = oneshot::channel();
        let board = BoardState::new(&links, &loader, Store::new(config.state_dir.clone()));
        // An embedding program keeps its signals for itself.
        let caught = (!embedded).then(|| signalled::caught(config.dialect, config.jobs.iter().map(|job| &**job)));
        let caught = Caught::new(caught.unwrap_or_default());
        if !embedded {
            fatal::ignore_uncaught();
        }
        let mut core = Core {
            links: links.clone(),
            control,
            signals,
            loader,
            environment,
            embedded,
            directory: Arc::new(Directory::new(config, Vec::new(), Vec::new())),
            prepared,
            jobs: HashMap::new(),
            watches: Vec::new(),
            extensions: Vec::new(),
            mode: Mode::Running,
            reloads: Default::default(),
            rereading_folders: None,
            incoming: Vec::new(),
            maintenance: false,
            own_reason_to_stay: None,
            faults: Vec::new(),
            exit_code: None,
            exited: Some(exit),
            installed: false,
        };
        core.serve_control(socket);

        // They first run in this order, so the reaper is there before any process starts.
        let tree = &links.tree;
        let children = vec![
            tree.supervise("signals".into(), Need::Vital, signals_mail, caught, move |caught, _| SignalRouter {
                caught,
                supervisor: supervisor.clone(),
            }),
            tree.supervise("reaper".into(), Need::Vital, reaper_mail, Processes::new(spawners, logger), |state, _| {
                Reaper::new(state)
            }),
            tree.supervise("bus".into(), Need::Vital, bus_mail, BusState::default(), |state, _| Bus(state)),
            tree.supervise(
                "discovery".into(),
                Need::optional(),
                discovery_mail,
                DiscoveryState::new(&links),
                |state, _| Discovery::new(state),
            ),
            tree.supervise("board".into(), Need::optional(), board_mail, board, |state, _| Board(state)),
            tree.supervise(
                "telemetry".into(),
                Need::optional(),
                telemetry_mail,
                TelemetryState::new(&links),
                |state, _| Telemetry(state),
            ),
            tree.supervise("control".into(), Need::optional(), control_mail, ControlState::new(&links), |state, _| {
                Control::new(state)
            }),
            tree.supervise("supervisor".into(), Need::Vital, supervisor_mail, core, |core, _| Supervisor {
                core,
                alarm: Alarm::default(),
            }),
        ];
        Ok(Root { links, exited, _children: children })
    }
}
