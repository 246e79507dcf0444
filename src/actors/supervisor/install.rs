//! Makes the tree match a configuration, once the jobs that must go have stopped.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::{Core, Prepared, signalled};
use crate::actors::control::ControlRequest;
use crate::actors::directory::{Directory, JobHandle};
use crate::actors::discovery::{Discovery, DiscoveryRequest, DiscoveryState};
use crate::actors::extension::Starter;
use crate::actors::job::Job;
use crate::actors::links::Links;
use crate::actors::messages::ExtensionNews;
use crate::actors::network::Network;
use crate::actors::reaper::{self, SharedEnvironment};
use crate::actors::tree::{Child, Importance, Mailbox};
use crate::actors::watch::Watch;
use crate::actors::{registry, signals, telemetry};
use crate::catalog::{Catalog, Consul, Embedded};
use crate::config::CatalogSpec;
use crate::config::blocks::job::OutputMode;
use crate::config::blocks::watch::WatchSpec;
use crate::rules::broker::BusMessage;
use crate::rules::job::{JobKey, NewJob};
use crate::rules::supervision::Scope;
use crate::system::task::detach;
use crate::vocabulary::event::{Event, EventKind, GLOBAL, Name};

/// What a validated block of a catalog extension becomes.
pub(crate) struct CatalogMaker(pub Box<dyn Fn() -> Rc<dyn Catalog> + Send + Sync>);

pub(super) fn network(prepared: &Prepared) -> Network {
    let consul = if let CatalogSpec::Consul(spec) = &prepared.config.catalog {
        Some(Rc::new(Consul::new(spec.clone())))
    } else {
        None
    };
    let custom =
        if let CatalogSpec::Custom(plugin) = &prepared.config.catalog { plugin.built::<CatalogMaker>() } else { None };
    let catalog = match (&consul, custom) {
        (Some(consul), _) => consul.clone(),
        (None, Some(maker)) => (maker.0)(),
        (None, None) => Rc::new(Embedded::default()),
    };
    Network { catalog, consul, addresses: prepared.addresses.clone() }
}

const DISCOVERY: &str = "discovery";

pub(super) fn start_discovery(mailbox: Mailbox<Discovery>, links: &Links) -> (Mailbox<Discovery>, Child) {
    let state = DiscoveryState::new(links.network.clone());
    let build = |state, _: &mut _| Discovery::new(state);
    (mailbox.clone(), links.tree.supervise(DISCOVERY.into(), Importance::optional(), mailbox, state, build))
}

impl Core {
    pub(super) fn install(&mut self, new_jobs: Vec<NewJob>, scope: Scope) {
        let (links, prepared) = (self.services.links.clone(), self.take_over_settings());
        let config = prepared.config.clone();
        let new_catalog = config.catalog != self.prepared.config.catalog;
        if new_catalog {
            links.network.replace(network(&prepared));
            links.discovery.do_send(DiscoveryRequest::SwitchCatalog);
        }
        links.network.borrow_mut().addresses = prepared.addresses.clone();
        links.config.replace(config.clone());
        self.prepared = prepared;
        // A new `Discovery` can start empty, because every service is advertised again during a reload.
        if self.faults.replace(DISCOVERY) {
            self.discovery = start_discovery(self.discovery.0.clone(), &links);
        }

        self.install_extensions();
        // Tasks first run in the order of their creation, so the new extensions subscribe before this task publishes
        // `startup`.
        let (announcer, busy) = (links.clone(), links.activity.busy());
        detach(async move {
            if scope == Scope::Everything {
                announcer.publish(Event::new(GLOBAL, EventKind::Startup, ""));
            }
            drop(busy);
        });
        self.install_watches(new_catalog || (scope == Scope::Everything && config.conventions.restarts_watches));
        let in_force: HashSet<JobKey> = self.rules.jobs().map(|(key, _)| key).collect();
        self.jobs.retain(|key, _| in_force.contains(key));
        self.jobs.extend(new_jobs.into_iter().map(|job| (job.key, Job::start(job, &links))));
        self.publish_directory();
        links.logger.keep_tails_of(|job| self.directory.has_job(job));

        self.configure_checks(config.folder_checks.clone());
        self.configure_reaper();
        self.telemetry.do_send(telemetry::TelemetryRequest::Configure(config.telemetry.clone()));
    }

    /// Rebuilds the `Directory` from the current jobs, admits their users to the control socket, sets up their log
    /// files, and catches the signals that they need.
    pub(super) fn publish_directory(&mut self) {
        let handle = |(key, spec): (JobKey, &Arc<crate::config::blocks::job::JobSpec>)| {
            Some(JobHandle { key, spec: spec.clone(), address: self.jobs.get(&key)?.0.clone() })
        };
        let watches = self.watches.iter().map(|(spec, address, _)| (spec.name.clone(), address.clone()));
        let (config, jobs) = (self.prepared.config.clone(), self.rules.jobs().filter_map(handle).collect());
        self.directory = Arc::new(Directory::new(config, jobs, watches.collect()));

        let users = self.rules.definitions().filter_map(|job| job.settings.user.clone()).collect();
        self.loader.authors.add_job_users(self.rules.definitions().filter_map(|job| job.settings.job_user()));
        self.control.do_send(ControlRequest::Admit(users));
        self.services.logger.configure_files(self.rules.definitions().filter_map(|job| match &job.output {
            OutputMode::Routed(routing) => Some(&**routing),
            OutputMode::Logged | OutputMode::Raw => None,
        }));
        if !self.embedded {
            let jobs = self.rules.definitions().map(|job| &**job);
            self.signals.do_send(signals::Catch(signalled::caught(&self.directory.config.conventions, jobs)));
        }
    }

    fn install_watches(&mut self, anew: bool) {
        let wanted = &self.prepared.config.watches;
        let mut missing: HashSet<&WatchSpec> = wanted.iter().collect();
        let mut was_given_up = |spec: &WatchSpec| self.faults.replace(&format!("watch:{}", spec.name));
        let gone = self.watches.extract_if(.., |(spec, ..)| was_given_up(spec) || anew || !missing.remove(spec));
        self.services.bus.do_send(BusMessage::Forget(gone.map(|(spec, ..)| spec.source()).collect(), None));
        for spec in wanted.iter().filter(|spec| missing.remove(spec)) {
            let (address, child) = Watch::start(spec.clone(), &self.services.links);
            self.watches.push((spec.clone(), address, child));
        }
    }

    fn install_extensions(&mut self) {
        for plugin in &self.prepared.config.extensions {
            if let Some(starter) = plugin
                .built::<Starter>()
                .filter(|_| !self.extensions.iter().any(|(running, _)| running.name == plugin.name))
            {
                self.telemetry.do_send(ExtensionNews::Gone(plugin.name.into()));
                self.faults.replace(&format!("extension:{}", plugin.name));
                self.extensions.push((plugin.clone(), starter.start(plugin.name, &self.services)));
            }
        }
    }

    pub(super) fn configure_checks(&self, from_folders: Vec<Arc<crate::config::blocks::check::CheckSpec>>) {
        let checks = self.prepared.config.checks.iter().cloned().chain(from_folders).collect();
        self.services.registry.do_send(registry::RegistryRequest::Configure(self.directory.clone(), checks));
    }

    pub(super) fn configure_reaper(&self) {
        let config = &self.prepared.config;
        let mut environment = self.environment.clone();
        let services = config.jobs.iter().filter_map(|job| Some((job.name.clone(), job.service.as_ref()?)));
        let addresses: HashMap<Name, _> = services
            .filter_map(|(job, service)| {
                Some((job, (service.name.clone(), self.services.address(&service.interfaces)?)))
            })
            .collect();
        environment.extend(
            self.prepared
                .telemetry_address()
                .map(|(address, _)| ("CONTAINERPILOT_CONTAINERPILOT_IP", address.to_string())),
        );
        let mut priorities = config.jobs.iter().map(|job| &job.priority);
        self.services.reaper.do_send(reaper::ReaperRequest::Configure(Arc::new(SharedEnvironment {
            environment,
            addresses,
            job_count: config.jobs.len(),
            has_ranks: priorities.next().is_some_and(|first| priorities.any(|other| other != first)),
        })));
    }
}
