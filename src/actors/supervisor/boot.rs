//! Builds the tree's permanent actors around a first configuration.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use actix::Addr;
use tokio::sync::{Semaphore, oneshot};

use super::{Core, Prepared, Supervisor, install, ports, signalled};
use crate::actors::alarm::Alarm;
use crate::actors::bus::Bus;
use crate::actors::control::{Control, ControlState};
use crate::actors::directory::Directory;
use crate::actors::links::Links;
use crate::actors::reaper::{Processes, Reaper, Spawners};
use crate::actors::registry::{CheckRegistry, RegistryState};
use crate::actors::services::Services;
use crate::actors::signals::{Caught, SignalRouter};
use crate::actors::telemetry::{Telemetry, TelemetryRequest, TelemetryState};
use crate::actors::tree::{Child, Importance, Tree, mailbox};
use crate::config::Loader;
use crate::logs::Logger;
use crate::rules::broker::Broker;
use crate::rules::supervision::{Supervision, SupervisionInput};
use crate::system::process::dispositions::{self, SignalMask};
use crate::system::process::{Environment, fatal, own};
use crate::system::state::Store;

/// Descriptors that the proxies leave for checks, clients and rollouts.
const SPARE_DESCRIPTORS: u64 = 1024;

pub(crate) struct Boot {
    pub loader: Loader,
    pub environment: Environment,
    pub prepared: Prepared,
    pub spawners: Spawners,
    pub logger: Logger,
    /// Whether the supervisor runs inside another program, and shares the process with it.
    pub embedded: bool,
}

/// The running tree.
pub(crate) struct Root {
    pub services: Rc<Services>,
    /// The exit code, once all has stopped.
    pub exited: oneshot::Receiver<u8>,
    _children: Vec<Child>,
}

impl Boot {
    /// Builds the tree. No actor runs until the caller yields to the runtime, and after an error none runs at all.
    pub fn start(self) -> Result<Root, String> {
        let Self { loader, environment, prepared, spawners, logger, embedded } = self;
        let config = prepared.config.clone();
        let telemetry_listeners = ports::check_free(&prepared, None)?;
        let socket = ports::control_socket(&config, embedded)?;

        let (supervisor, supervisor_mail) = mailbox::<Supervisor>();
        let ((bus, bus_mail), (reaper, reaper_mail), (discovery, discovery_mail)) = (mailbox(), mailbox(), mailbox());
        let ((registry, registry_mail), (telemetry, telemetry_mail)) =
            (mailbox::<CheckRegistry>(), mailbox::<Telemetry>());
        let ((control, control_mail), (signals, signals_mail)) = (mailbox(), mailbox());
        let own = supervisor.clone();
        let post = Arc::new(move |input| own.do_send::<SupervisionInput>(input));
        let rules = Supervision::new(config.clone(), loader.has_check_files(), post);
        let unclaimed = own::descriptor_limit().saturating_sub(prepared.descriptors);
        let connections = ((unclaimed - SPARE_DESCRIPTORS.min(unclaimed / 4)) / 2).clamp(8, 1 << 24);
        let links = Rc::new(Links {
            tree: Tree::new(supervisor.clone().recipient()),
            activity: rules.work().clone(),
            supervisor: supervisor.clone().recipient(),
            bus,
            reaper,
            discovery,
            check_news: registry.clone().recipient(),
            metrics: telemetry.clone().recipient(),
            logger: logger.clone(),
            hostname: own::hostname(),
            attachments: Default::default(),
            config: config.clone().into(),
            proxy_permits: Arc::new(Semaphore::new(connections as usize)),
            network: Rc::new(RefCell::new(install::network(&prepared))),
        });
        let services = services(&links, &supervisor, &registry, &telemetry);
        telemetry.do_send(TelemetryRequest::Serve(telemetry_listeners));

        // An embedding program keeps its signals for itself.
        let caught = (!embedded).then(|| signalled::caught(&config.conventions, config.jobs.iter().map(|job| &**job)));
        let caught = Caught::new(caught.unwrap_or_default());
        if !embedded {
            let in_use = SignalMask::in_use();
            fatal::ignore_all_but(in_use);
            // An extension's code may ignore or handle any signal at any time.
            if !loader.is_extended {
                dispositions::reset_only(in_use);
            }
        }
        let route = move |caught, _: &mut _| SignalRouter { caught, supervisor: supervisor.clone().recipient() };
        let processes = Processes::new(spawners, logger);
        let checks = RegistryState::new(&links, registry.recipient(), &loader, Store::new(config.state_dir.clone()));
        let metrics = TelemetryState::new(&services, &telemetry);
        let callers = ControlState::new(&services, loader.origin.clone());

        // The actors first run in this order, so the reaper is ready before any process starts.
        let (tree, optional) = (&links.tree, Importance::optional);
        let mut children = vec![
            tree.supervise("signals".into(), Importance::Vital, signals_mail, caught, route),
            tree.supervise("reaper".into(), Importance::Vital, reaper_mail, processes, |state, _| Reaper::new(state)),
            tree.supervise("bus".into(), Importance::Vital, bus_mail, Broker::default(), |state, _| Bus(state)),
            tree.supervise("board".into(), optional(), registry_mail, checks, |state, _| CheckRegistry::new(state)),
            tree.supervise("telemetry".into(), optional(), telemetry_mail, metrics, |state, _| Telemetry(state)),
            tree.supervise("control".into(), optional(), control_mail, callers, |state, _| Control::new(state)),
        ];
        let (exit, exited) = oneshot::channel();
        let mut core = Core {
            rules,
            effects: VecDeque::new(),
            services: services.clone(),
            control,
            signals,
            telemetry,
            discovery: install::start_discovery(discovery_mail, &links),
            jobs: HashMap::new(),
            watches: Vec::new(),
            extensions: Vec::new(),
            finishing: Vec::new(),
            loader,
            environment,
            embedded,
            directory: Arc::new(Directory::new(config, Vec::new(), Vec::new())),
            prepared,
            reloads: Default::default(),
            rereading_folders: None,
            faults: Default::default(),
            exited: Some(exit),
        };
        core.serve_control(socket);
        let build = |core, _: &mut _| Supervisor { core, alarm: Alarm::default() };
        children.push(tree.supervise("supervisor".into(), Importance::Vital, supervisor_mail, core, build));
        Ok(Root { services, exited, _children: children })
    }
}

fn services(
    links: &Rc<Links>,
    supervisor: &Addr<Supervisor>,
    registry: &Addr<CheckRegistry>,
    telemetry: &Addr<Telemetry>,
) -> Rc<Services> {
    Rc::new(Services {
        links: links.clone(),
        registry: registry.clone(),
        inspect: supervisor.clone().recipient(),
        reload: supervisor.clone().recipient(),
        set_maintenance: supervisor.clone().recipient(),
        set_variables: supervisor.clone().recipient(),
        extension_news: telemetry.clone().recipient(),
        list_extensions: telemetry.clone().recipient(),
        count_request: telemetry.clone().recipient(),
    })
}
