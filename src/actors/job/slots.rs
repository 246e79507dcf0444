//! What each instance has outside the state machine: its run, its port and its check actors.

use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Weak};

use actix::{Addr, Recipient};
use nix::unistd::Pid;

use super::{JobState, traffic};
use crate::actors::check::HealthCheck;
use crate::actors::messages::{CheckCommand, CheckNews, Placement, Subject};
use crate::actors::reaper::RunId;
use crate::actors::tree::{Child, Importance};
use crate::api::{OpenTraffic, Release, Stage};
use crate::config::blocks::check::{CheckKind, CheckSpec};
use crate::config::blocks::deploy::Traffic;
use crate::proxy::Backend;
use crate::rules::job::{Input, InstanceId, JobInstance, JobMessage, Lifecycle, Role};
use crate::system::process::Fingerprints;
use crate::system::task::Task;
use crate::vocabulary::tokens::serial;

pub(super) struct Slot {
    pub id: InstanceId,
    /// The run of the instance's current or latest process.
    pub run: RunId,
    starts: u64,
    pub port: Option<u16>,
    pub checks: Vec<SlotCheck>,
    /// What lasts only as long as one process.
    pub extras: Option<Box<RunExtras>>,
    pub index: u32,
    /// The release and the stage that were last reported to the pending commands.
    pub release: Release,
    pub stage: Option<(Stage, Option<OpenTraffic>)>,
}

pub(super) struct SlotCheck {
    pub spec: Arc<CheckSpec>,
    pub address: Addr<HealthCheck>,
    /// The run that the check was last started for, and whether the check is active rather than paused.
    started: Option<(RunId, bool)>,
    /// For a TTL check: its id and key in `CheckRegistry`, and the last run that was announced to the registry.
    ttl: Option<(String, u64, Option<RunId>)>,
    _child: Child,
}

#[derive(Default)]
pub(super) struct RunExtras {
    pub tasks: Vec<Task>,
    port_claim: Option<UnixDatagram>,
    /// Where the instance was found to listen.
    pub address: Option<SocketAddr>,
    pub backend: Option<Arc<Backend>>,
    /// A weak reference to `backend`, which stays alive for as long as any traffic is open to the instance.
    pub watched_backend: Weak<Backend>,
    pub port_search: Option<Task>,
    /// Passes the process's pid, once it is known, to the task that reads the sd_notify socket.
    pub pid_listener: Option<tokio::sync::oneshot::Sender<Pid>>,
    pub fingerprints: Option<Arc<Fingerprints>>,
    pub sensor: Option<tokio::net::unix::pipe::Receiver>,
}

impl Slot {
    pub fn extras(&mut self) -> &mut RunExtras {
        self.extras.get_or_insert_default()
    }

    /// Whether a `Verdict` about `run` belongs to one of this slot's checks.
    pub fn is_checked_in(&self, run: RunId) -> bool {
        self.run == run || self.checks.iter().any(|check| check.started.is_some_and(|(begun, _)| begun == run))
    }

    pub fn note_listening(&mut self, address: SocketAddr) {
        let extras = self.extras();
        (extras.address, extras.port_claim, extras.port_search) = (Some(address), None, None);
    }

    /// What the proxy has open to the instance.
    pub fn open_traffic(&self) -> Option<OpenTraffic> {
        Some(self.extras.as_ref()?.watched_backend.upgrade()?.open_traffic())
    }
}

impl JobState {
    /// Adds and removes slots to match the lifecycle's instances, and starts, pauses or ends their checks.
    pub(super) fn sync_slots(&mut self) {
        let instances = self.member.lifecycle().instances();
        let mut slots = std::mem::take(&mut self.slots);
        if !slots.iter().map(|slot| slot.id).eq(instances.iter().map(|instance| instance.id)) {
            let is_gone = |slot: &mut Slot| instances.binary_search_by_key(&slot.id, |instance| instance.id).is_err();
            for slot in slots.extract_if(.., is_gone) {
                self.report_gone(&slot);
            }
            let fresh = |instance: &JobInstance| Slot {
                id: instance.id,
                index: instance.index,
                release: Release::New,
                run: RunId::new(),
                starts: 0,
                port: None,
                checks: Vec::new(),
                extras: None,
                stage: None,
            };
            slots.reserve_exact(instances.len() - slots.len());
            slots.extend(instances[slots.len()..].iter().map(fresh));
        }
        // Put the slots back before anything can panic, because a rebuilt actor needs their `RunId`s.
        self.slots = slots;

        for (position, instance) in instances.iter().enumerate() {
            let slot = &mut self.slots[position];
            if std::mem::replace(&mut slot.starts, instance.starts) != instance.starts {
                (slot.run, slot.extras) = (RunId::new(), None);
                slot.port = instance.spec.deploy.as_ref().and_then(|deploy| {
                    let (port, claim) = deploy.port.map(|port| (port, None)).or_else(traffic::free_port)?;
                    slot.extras().port_claim = claim;
                    Some(port)
                });
            } else if instance.is_idle() {
                slot.extras = None;
            }
            if let (Some(pid), Some(extras)) = (instance.pid(), &mut slot.extras)
                && let Some(listener) = extras.pid_listener.take()
            {
                let _ = listener.send(Pid::from_raw(pid));
            }
            if let (Some(deploy), Some(pid), Some(port)) = (&instance.spec.deploy, instance.pid(), slot.port)
                && !matches!(deploy.traffic, Traffic::Socket(_))
                && slot.extras().address.is_none()
            {
                let (job, run) = (self.address.clone(), slot.run);
                let search = || traffic::look_for_other_ports(job, run, pid, port, deploy.boot_timeout);
                slot.extras().port_search.get_or_insert_with(search);
            }
            if !slot
                .checks
                .iter()
                .map(|check| Arc::as_ptr(&check.spec))
                .eq(instance.checks.iter().map(|state| Arc::as_ptr(&state.spec)))
            {
                let mut earlier = std::mem::take(&mut slot.checks);
                let checks = instance.checks.iter().map(|state| {
                    match earlier.iter().position(|check| Arc::ptr_eq(&check.spec, &state.spec)) {
                        Some(kept) => earlier.swap_remove(kept),
                        None => self.new_check(instance, &state.spec),
                    }
                });
                self.slots[position].checks = checks.collect();
            }
            self.slots[position].announce_run(&self.links.check_news);
            self.slots[position].sync_checks(instance, self.member.lifecycle());
        }
    }

    fn new_check(&self, instance: &JobInstance, spec: &Arc<CheckSpec>) -> SlotCheck {
        let (job, lost) = (self.address.clone(), Input::CheckLost { instance: instance.id, check: spec.id.clone() });
        let placement = Placement {
            key: serial(),
            spec: spec.clone(),
            job: Some(instance.spec.name.clone()),
            instance: Some(instance.index).filter(|index| *index > 0),
            restores: instance.role == Role::Current,
            owner: Addr::clone(&self.address).recipient(),
        };
        let ttl = matches!(spec.kind, CheckKind::Ttl(_)).then(|| (placement.id(), placement.key, None));
        let (address, child) = HealthCheck::start(
            placement,
            Importance::Optional(Box::new(move || job.do_send(JobMessage::from(lost)))),
            &self.links,
        );
        SlotCheck { spec: spec.clone(), address, started: None, ttl, _child: child }
    }
}

impl Slot {
    fn announce_run(&mut self, registry: &Recipient<CheckNews>) {
        for (id, key, told) in self.checks.iter_mut().filter_map(|check| check.ttl.as_mut()) {
            if told.replace(self.run) != Some(self.run) {
                registry.do_send(CheckNews::RunBegun { id: id.clone(), check: *key, run: self.run });
            }
        }
    }

    fn sync_checks(&mut self, instance: &JobInstance, lifecycle: &Lifecycle) {
        for check in &mut self.checks {
            // A check that keeps probing between runs keeps the `RunId` that it was started with.
            let lasting = check.started.filter(|_| instance.probes_between_runs(&check.spec)).map(|(run, _)| run);
            let wanted =
                instance.is_probed_by(&check.spec).then(|| (lasting.unwrap_or(self.run), !lifecycle.in_maintenance()));
            let earlier = std::mem::replace(&mut check.started, wanted);
            if earlier == wanted {
                continue;
            }
            if earlier.is_some_and(|(run, _)| wanted.is_none_or(|(next, _)| next != run)) {
                check.address.do_send(CheckCommand::End { closing: lifecycle.is_closing() });
            }
            match wanted {
                Some((run, true)) => {
                    let subject = Subject {
                        run,
                        pid: instance.pid(),
                        since: instance.since,
                        job: Some(instance.spec.clone()),
                        port: self.port,
                        index: instance.index,
                    };
                    check.address.do_send(CheckCommand::Begin(subject));
                }
                Some((_, false)) => check.address.do_send(CheckCommand::Pause),
                None => {}
            }
        }
    }
}
