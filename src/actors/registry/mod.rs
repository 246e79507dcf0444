//! Knows every check by its id, and owns the checks that belong to no job.

mod registrations;
mod reports;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Addr, Context, Handler, Message, MessageResult, Recipient};

pub(super) use registrations::{Deregister, Register};
pub(super) use reports::ReportTtl;

use super::alarm::{Alarm, Timed};
use super::check::HealthCheck;
use super::directory::Directory;
use super::discovery;
use super::links::Links;
use super::messages::{CheckCommand, CheckHandle, CheckNews, Placement, Subject, Verdict};
use super::reaper::RunId;
use super::tree::{Child, Importance, Kept};
use crate::catalog::ServiceCheck;
use crate::config::blocks::check::CheckSpec;
use crate::config::{Authors, Loader, Plugins};
use crate::rules::broker::BusMessage;
use crate::rules::job::{Input, JobKey, JobMessage, steady_check};
use crate::vocabulary::tokens::serial;

use crate::vocabulary::event::Name;
use crate::vocabulary::health::{GIVEN_UP, Outcome, Status};

use crate::system::state::{Store, StoredStatus};
use crate::system::text::suggestion;
use crate::vocabulary::limits;

type Definitions = BTreeMap<Name, Arc<CheckSpec>>;

pub(crate) struct CheckRegistry {
    state: Kept<RegistryState>,
    alarm: Alarm,
}

pub(crate) struct RegistryState {
    links: Rc<Links>,
    /// This actor's own address, to which the `hosted` checks send their verdicts.
    verdicts: Recipient<Verdict>,
    plugins: Plugins,
    authors: Authors,
    store: Store,
    directory: Option<Arc<Directory>>,
    /// From the file and from `--config-dir`.
    configured: Definitions,
    registered: Definitions,
    /// The checks that belong to no job, and run here.
    hosted: BTreeMap<Name, Hosted>,
    /// For each job, the checks that were last sent to it in `Input::Attach`.
    attached: HashMap<JobKey, Vec<Arc<CheckSpec>>>,
    enrolled: BTreeMap<String, Vec<Enrolled>>,
    enrolled_after_pruning: usize,
    statuses: HashMap<String, StoredStatus>,
    /// The latest expiry among the statuses that existed at the last `Configure`. Pruning goes on until then, since
    /// that configuration may have removed the check of any of them.
    prune_until: Option<jiff::Timestamp>,
    maintenance: bool,
}

struct Enrolled {
    placement: Placement,
    handle: CheckHandle,
    /// For a TTL check: its instance's latest run.
    run: Option<RunId>,
}

struct Hosted {
    spec: Arc<CheckSpec>,
    address: Addr<HealthCheck>,
    run: RunId,
    outcome: Option<Outcome>,
    is_orphaned: bool,
    _child: Child,
}

/// Why a request was not carried out.
#[derive(Debug)]
pub(crate) enum CheckRefusal {
    Invalid(String),
    Forbidden(String),
    Unknown(String),
}

impl CheckRegistry {
    pub(super) fn new(state: Kept<RegistryState>) -> Self {
        Self { state, alarm: Alarm::default() }
    }
}

impl Actor for CheckRegistry {
    type Context = Context<Self>;
}

impl Timed for CheckRegistry {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        let next = self.state.prune_statuses();
        self.set_alarm(next, ctx);
    }
}

impl RegistryState {
    pub fn new(links: &Rc<Links>, verdicts: Recipient<Verdict>, loader: &Loader, store: Store) -> Self {
        Self {
            links: links.clone(),
            verdicts,
            prune_until: None,
            plugins: loader.plugins.clone(),
            authors: loader.authors.clone(),
            statuses: store.load::<StoredStatus>().into_iter().map(|(status, _)| (status.id.clone(), status)).collect(),
            store,
            directory: None,
            configured: Definitions::new(),
            registered: Definitions::new(),
            hosted: BTreeMap::new(),
            attached: HashMap::new(),
            enrolled: BTreeMap::new(),
            enrolled_after_pruning: 0,
            maintenance: false,
        }
    }

    fn definitions(&self) -> impl Iterator<Item = &Arc<CheckSpec>> {
        self.configured
            .values()
            .filter(|check| !self.registered.contains_key(&check.id))
            .chain(self.registered.values())
    }

    /// Gives each job the checks that name it, and runs the others here.
    fn distribute(&mut self, eager: bool) {
        let Some(directory) = self.directory.clone() else { return };
        let mut by_job = HashMap::<&Name, Vec<Arc<CheckSpec>>>::new();
        let mut standalone = Definitions::new();
        for check in self.definitions() {
            match check.service().and_then(|service| directory.named(service).next()) {
                Some(job) => by_job.entry(&job.spec.name).or_default().push(check.clone()),
                None => _ = standalone.insert(check.id.clone(), check.clone()),
            }
        }
        let mut earlier = std::mem::take(&mut self.attached);
        for job in &directory.jobs {
            let checks = by_job.get(&job.spec.name).cloned().unwrap_or_default();
            if earlier.remove(&job.key).unwrap_or_default() != checks {
                job.address.do_send(JobMessage::from(Input::Attach(checks.clone())));
            }
            self.attached.extend((!checks.is_empty()).then_some((job.key, checks)));
        }

        let orphaned: HashSet<&Name> =
            standalone.values().filter(|check| self.is_orphaned(check)).map(|check| &check.id).collect();
        let outdated = self.hosted.extract_if(.., |id, hosted| {
            standalone.get(id) != Some(&hosted.spec) || orphaned.contains(id) != hosted.is_orphaned
        });
        self.links
            .bus
            .do_send(BusMessage::Forget(outdated.filter_map(|(_, hosted)| hosted.spec.source()).collect(), None));
        for (id, spec) in standalone {
            if !self.hosted.contains_key(&id) {
                let hosted = self.host(spec, eager);
                self.hosted.insert(id, hosted);
            }
        }
        self.links
            .discovery
            .do_send(discovery::DiscoveryRequest::Share(self.hosted.values().filter_map(Hosted::shared).collect()));
    }

    /// Whether the check runs a command for a job that does not exist and may have had a `user`. Such a check is not
    /// run, because here it would run as the supervisor's user.
    fn is_orphaned(&self, check: &CheckSpec) -> bool {
        check.service().is_some()
            && check.runs_commands()
            && (self.registered.contains_key(&check.id) || self.authors.has_job_users())
    }

    fn host(&self, spec: Arc<CheckSpec>, eager: bool) -> Hosted {
        let (registry, run, id) = (self.verdicts.clone(), RunId::new(), spec.id.clone());
        let placement = Placement {
            key: serial(),
            spec: spec.clone(),
            job: None,
            instance: None,
            restores: true,
            owner: registry.clone(),
        };
        let lost =
            move || registry.do_send(Verdict { run, check: id, outcome: Outcome::critical(GIVEN_UP), counts: false });
        let (address, child) = HealthCheck::start(placement, Importance::Optional(Box::new(lost)), &self.links);
        let hosted = Hosted { is_orphaned: self.is_orphaned(&spec), spec, address, run, outcome: None, _child: child };
        if !self.maintenance {
            hosted.begin(eager);
        }
        hosted
    }

    fn enrol(&mut self, placement: Placement, handle: CheckHandle) {
        self.restore_status(&placement, &handle);
        if self.enrolled.len() > 2 * self.enrolled_after_pruning {
            self.enrolled.retain(|_, same_id| same_id.iter().any(|check| check.handle.commands.connected()));
            self.enrolled_after_pruning = self.enrolled.len();
        }
        let same_id = self.enrolled.entry(placement.id()).or_default();
        same_id.retain(|check| check.handle.commands.connected());
        same_id.push(Enrolled { placement, handle, run: None });
    }

    fn living(&self, id: &str) -> impl Iterator<Item = &Enrolled> {
        self.enrolled.get(id).into_iter().flatten().filter(|check| check.handle.commands.connected())
    }

    fn unknown(&self, id: &str) -> CheckRefusal {
        CheckRefusal::Unknown(format!(
            "Unknown check ID {id:?}{}",
            suggestion(id, self.enrolled.keys().map(String::as_str).filter(|known| *known != id))
        ))
    }
}

impl Hosted {
    /// The check as it is sent to `Discovery`, if it names no service and so counts toward every service.
    fn shared(&self) -> Option<ServiceCheck> {
        self.spec.service().is_none().then(|| steady_check(self.spec.id.to_string(), &self.spec, self.outcome.as_ref()))
    }

    fn begin(&self, eager: bool) {
        if let Some(job) = self.spec.service().filter(|_| self.is_orphaned) {
            let outcome = Outcome::critical(format!("it is not run, since there is no job `{job}` to run it as"));
            tracing::warn!("{}", outcome.summary(&self.spec.id));
            return self.address.do_send(CheckCommand::Report { outcome, lasts: limits::DURATION, counts: false });
        }
        self.address.do_send(CheckCommand::Begin(Subject {
            pid: None,
            run: self.run,

            since: eager.then(Instant::now),
            job: None,
            port: None,
            index: 0,
        }));
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum RegistryRequest {
    /// The jobs, and every check that the file and the folders define outside them.
    Configure(Arc<Directory>, Vec<Arc<CheckSpec>>),
    Maintenance(bool),
}

impl Handler<RegistryRequest> for CheckRegistry {
    type Result = ();

    fn handle(&mut self, request: RegistryRequest, ctx: &mut Context<Self>) {
        let state = &mut *self.state;
        match request {
            RegistryRequest::Configure(directory, checks) => {
                if state.directory.is_none() {
                    state.restore_registrations(&directory);
                }
                state.directory = Some(directory);
                state.configured = checks.into_iter().map(|check| (check.id.clone(), check)).collect();
                state.distribute(true);
                state.prune_until = state.statuses.values().map(|status| status.expires).max();
                self.ring(ctx);
            }
            RegistryRequest::Maintenance(on) if on == state.maintenance => {}
            RegistryRequest::Maintenance(on) => {
                state.maintenance = on;
                for hosted in state.hosted.values() {
                    if on { hosted.address.do_send(CheckCommand::Pause) } else { hosted.begin(true) }
                }
            }
        }
    }
}

impl Handler<Verdict> for CheckRegistry {
    type Result = ();

    fn handle(&mut self, Verdict { run, check, outcome, .. }: Verdict, _: &mut Context<Self>) {
        let Some(hosted) = self
            .state
            .hosted
            .get_mut(&check)
            .filter(|hosted| hosted.run == run && hosted.outcome.as_ref() != Some(&outcome))
        else {
            return;
        };
        if outcome.status != Status::Passing
            && hosted.outcome.as_ref().is_none_or(|earlier| earlier.status != outcome.status)
        {
            tracing::warn!("{}", outcome.summary(&check));
        }
        hosted.outcome = Some(outcome);
        if let Some(check) = hosted.shared() {
            self.state.links.discovery.do_send(discovery::DiscoveryRequest::Reshare(Box::new(check)));
        }
    }
}

impl Handler<CheckNews> for CheckRegistry {
    type Result = ();

    fn handle(&mut self, news: CheckNews, _: &mut Context<Self>) {
        match news {
            CheckNews::Created(placement, handle) => self.state.enrol(placement, handle),
            CheckNews::RunBegun { id, check, run } => self.state.begin_run(&id, check, run),
            CheckNews::RunEnded { id, check } => self.state.end_run(&id, check),
        }
    }
}

/// Asks for every check, with the handle of its actor. An actor that has been given up is listed but does not answer.
#[derive(Message)]
#[rtype(result = "Vec<(Placement, CheckHandle)>")]
pub(super) struct ListChecks;

impl Handler<ListChecks> for CheckRegistry {
    type Result = MessageResult<ListChecks>;

    fn handle(&mut self, _: ListChecks, _: &mut Context<Self>) -> Self::Result {
        let living = self.state.enrolled.values().flatten().filter(|check| check.handle.commands.connected());
        MessageResult(living.map(|check| (check.placement.clone(), check.handle.clone())).collect())
    }
}
