//! Makes the tree match a configuration, once the jobs that must go have stopped.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::difference::Scope;
use super::{Core, Directory, JobEntry, JobHandle, Prepared, wiring};
use crate::actors::bus::{Forget, Remove};
use crate::actors::extension::Starter;
use crate::actors::job::{Input, Job};
use crate::actors::links::Site;
use crate::actors::reaper::{self, Setting};
use crate::actors::telemetry::{self, ExtensionNews};
use crate::actors::watch::Watch;
use crate::actors::{board, discovery};
use crate::catalog::{Catalog, Consul, Embedded};
use crate::config::watch::WatchSpec;
use crate::config::{CatalogSpec, Dialect};
use crate::event::{Event, EventKind, GLOBAL, Name};
use crate::task::detach;

/// What a validated block of a catalog extension becomes.
pub(crate) struct CatalogMaker(pub Box<dyn Fn() -> Rc<dyn Catalog> + Send + Sync>);

pub(super) fn site(prepared: &Prepared) -> Site {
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
    Site { catalog, consul, addresses: prepared.addresses.clone() }
}

impl Core {
    /// `stopped` are the keys of the jobs that have been closed for this.
    pub(super) fn install(&mut self, prepared: Prepared, stopped: &HashSet<u64>, scope: Scope) {
        let (links, config) = (self.links.clone(), prepared.config.clone());
        let new_catalog = config.catalog != self.prepared.config.catalog;
        if new_catalog {
            links.site.replace(site(&prepared));
            links.discovery.do_send(discovery::Request::SwitchCatalog);
        }
        links.site.borrow_mut().addresses = prepared.addresses.clone();
        self.prepared = prepared;

        let anew = scope == Scope::Everything && config.dialect != Dialect::Two;
        self.install_extensions();
        // Tasks first run in the order of their creation, so the new extensions subscribe before this.
        let (announcer, busy) = (links.clone(), links.activity.busy());
        detach(async move {
            if scope == Scope::Everything {
                announcer.publish(Event::new(GLOBAL, EventKind::Startup, ""));
            }
            drop(busy);
        });
        self.install_watches(new_catalog || anew);
        let (handles, fresh) = self.install_jobs(stopped, scope);
        let watches =
            self.watches.iter().map(|(spec, address, _)| (spec.query.service.clone(), address.clone())).collect();
        let before = std::mem::replace(&mut self.directory, Arc::new(Directory::new(config.clone(), handles, watches)));
        let removed = before.jobs.iter().map(|job| &job.spec.name).filter(|name| !self.directory.has_job(name));
        links.bus.do_send(Remove(removed.cloned().collect()));
        links.logger.keep_tails_of(|job| self.directory.has_job(job));

        self.configure_checks(config.folder_checks.clone());
        self.configure_reaper();
        links.telemetry.do_send(telemetry::Request::Configure(config.telemetry.clone()));
        self.provide_for_jobs();
        // With no job at all, checks, watches or extensions are what we were started for.
        let has_other_work = !(config.checks.is_empty()
            && config.watches.is_empty()
            && config.extensions.is_empty()
            && self.loader.check_folders.is_empty());
        self.own_reason_to_stay =
            (config.telemetry.is_some() || (config.jobs.is_empty() && has_other_work)).then(|| links.activity.busy());

        fresh.into_iter().for_each(|(job, begin)| job.do_send(begin));
    }

    /// Gives every job in the order of the file, and the new ones with what begins each.
    fn install_jobs(
        &mut self,
        stopped: &HashSet<u64>,
        scope: Scope,
    ) -> (Vec<JobHandle>, Vec<(actix::Addr<Job>, Input)>) {
        let (before, config) = (self.directory.clone(), self.prepared.config.clone());
        let gone = before.jobs.iter().filter(|job| stopped.contains(&job.key));
        self.links.bus.do_send(Forget(gone.map(|job| job.spec.name.clone()).collect()));
        let replaced: HashMap<u64, JobEntry> = self.jobs.extract_if(|key, _| stopped.contains(key)).collect();

        let (mut handles, mut fresh) = (Vec::with_capacity(config.jobs.len()), Vec::new());
        for (spec, wiring) in config.jobs.iter().zip(wiring::wirings(&config.jobs, config.stop_timeout)) {
            if let Some(kept) = before.find(&spec.name, spec.ordinal).filter(|job| !stopped.contains(&job.key)) {
                kept.address.do_send(Input::Rewire(wiring));
                handles.push(kept.clone());
                continue;
            }
            let (key, address, child) = Job::start(spec.clone(), wiring, &self.links);
            if self.maintenance {
                address.do_send(Input::Maintenance(true));
            }
            self.jobs.insert(key, JobEntry { ending: None, held: false, _child: child });
            let predecessor = before.find(&spec.name, spec.ordinal).and_then(|job| replaced.get(&job.key));
            let stays_stopped = scope == Scope::Changes && predecessor.is_some_and(|entry| entry.held);
            fresh.push((address.clone(), if stays_stopped { Input::BeginStopped } else { Input::Begin }));
            handles.push(JobHandle { key, spec: spec.clone(), address });
        }
        (handles, fresh)
    }

    fn install_watches(&mut self, anew: bool) {
        let wanted = &self.prepared.config.watches;
        let mut missing: HashSet<&WatchSpec> = wanted.iter().collect();
        let gone = self.watches.extract_if(.., |(spec, ..)| anew || !missing.remove(spec));
        self.links.bus.do_send(Forget(gone.map(|(spec, ..)| spec.source()).collect()));
        for spec in wanted.iter().filter(|spec| missing.remove(spec)) {
            let (address, child) = Watch::start(spec.clone(), &self.links);
            self.watches.push((spec.clone(), address, child));
        }
    }

    fn install_extensions(&mut self) {
        for plugin in &self.prepared.config.extensions {
            if let Some(starter) = plugin
                .built::<Starter>()
                .filter(|_| !self.extensions.iter().any(|(running, _)| running.name == plugin.name))
            {
                self.links.telemetry.do_send(ExtensionNews::Gone(plugin.name.into()));
                self.faults
                    .iter_mut()
                    .filter(|fault| fault.actor.strip_prefix("extension:") == Some(plugin.name))
                    .for_each(|fault| fault.failed = false);
                self.extensions.push((plugin.clone(), starter.start(plugin.name, &self.links)));
            }
        }
    }

    pub(super) fn configure_checks(&self, from_folders: Vec<Arc<crate::config::check::CheckSpec>>) {
        let checks = self.prepared.config.checks.iter().cloned().chain(from_folders).collect();
        self.links.board.do_send(board::Request::Configure(self.directory.clone(), checks));
    }

    pub(super) fn configure_reaper(&self) {
        let config = &self.prepared.config;
        let mut environment = self.environment.clone();
        let services = config.jobs.iter().filter_map(|job| Some((job.name.clone(), job.service.as_ref()?)));
        let addresses: HashMap<Name, _> = services
            .filter_map(|(job, service)| Some((job, (service.name.clone(), self.links.address(&service.interfaces)?))))
            .collect();
        environment.extend(
            self.prepared
                .telemetry_address()
                .map(|(address, _)| ("CONTAINERPILOT_CONTAINERPILOT_IP", address.to_string())),
        );
        self.links.reaper.do_send(reaper::Request::Configure(Arc::new(Setting {
            environment,
            addresses,
            job_count: config.jobs.len(),
        })));
    }
}
