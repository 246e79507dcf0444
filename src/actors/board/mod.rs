//! Knows every check by its id, and owns those that stand outside the jobs.

mod registrations;
mod reports;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Addr, Context, Handler, Message, MessageResult};

pub(super) use registrations::{Deregister, Register};
pub(super) use reports::{Report, Tenure};

use super::Links;
use super::bus::Forget;
use super::check::{Control, HealthCheck, Placement, Subject, Verdict};
use super::discovery::{self, steady_check};
use super::job::Input;
use super::reaper::RunId;
use super::supervisor::Directory;
use super::tokens::serial;
use super::tree::{Child, Kept, Need};
use crate::catalog::ServiceCheck;
use crate::config::check::CheckSpec;
use crate::config::{Authors, Loader, Plugins};

use crate::event::Name;
use crate::health::{GIVEN_UP, Outcome, Status};

use crate::limits;
use crate::state::{Store, StoredStatus};
use crate::text::suggestion;

type Definitions = BTreeMap<Name, Arc<CheckSpec>>;

pub(crate) struct Board(pub Kept<BoardState>);

pub(crate) struct BoardState {
    links: Rc<Links>,
    plugins: Plugins,
    authors: Authors,
    store: Store,
    directory: Option<Arc<Directory>>,
    /// From the file and from `--config-dir`.
    configured: Definitions,
    registered: Definitions,
    /// The checks that belong to no job, and run here.
    hosted: BTreeMap<Name, Hosted>,
    /// What each job was last told belongs to it, by its key.
    attached: HashMap<u64, Vec<Arc<CheckSpec>>>,
    enrolled: BTreeMap<String, Vec<Enrolled>>,
    enrolled_after_pruning: usize,
    statuses: HashMap<String, StoredStatus>,
    maintenance: bool,
}

struct Enrolled {
    placement: Placement,
    address: Addr<HealthCheck>,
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
pub(crate) enum Refusal {
    Invalid(String),
    Forbidden(String),
    Unknown(String),
}

impl Actor for Board {
    type Context = Context<Self>;
}

impl BoardState {
    pub fn new(links: &Rc<Links>, loader: &Loader, store: Store) -> Self {
        Self {
            links: links.clone(),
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
                job.address.do_send(Input::Attach(checks.clone()));
            }
            self.attached.extend((!checks.is_empty()).then_some((job.key, checks)));
        }

        let orphaned: HashSet<&Name> =
            standalone.values().filter(|check| self.is_orphaned(check)).map(|check| &check.id).collect();
        let outdated = self.hosted.extract_if(.., |id, hosted| {
            standalone.get(id) != Some(&hosted.spec) || orphaned.contains(id) != hosted.is_orphaned
        });
        self.links.bus.do_send(Forget(outdated.filter_map(|(_, hosted)| hosted.spec.source()).collect()));
        for (id, spec) in standalone {
            if !self.hosted.contains_key(&id) {
                let hosted = self.host(spec, eager);
                self.hosted.insert(id, hosted);
            }
        }
        self.links
            .discovery
            .do_send(discovery::Request::Share(self.hosted.values().filter_map(Hosted::shared).collect()));
    }

    /// Whether it is a command for a job that does not exist, and which may have had a user. Here it would run
    /// as ours.
    fn is_orphaned(&self, check: &CheckSpec) -> bool {
        check.service().is_some()
            && check.runs_commands()
            && (self.registered.contains_key(&check.id) || self.authors.has_job_users())
    }

    fn host(&self, spec: Arc<CheckSpec>, eager: bool) -> Hosted {
        let (board, run, id) = (self.links.board.clone(), RunId::new(), spec.id.clone());
        let placement = Placement {
            key: serial(),
            spec: spec.clone(),
            job: None,
            instance: None,
            restores: true,
            owner: board.clone().recipient(),
        };
        let lost =
            move || board.do_send(Verdict { run, check: id, outcome: Outcome::critical(GIVEN_UP), counts: false });
        let (address, child) = HealthCheck::start(placement, Need::Optional(Box::new(lost)), &self.links);
        let hosted = Hosted { is_orphaned: self.is_orphaned(&spec), spec, address, run, outcome: None, _child: child };
        if !self.maintenance {
            hosted.begin(eager);
        }
        hosted
    }

    fn living(&self, id: &str) -> impl Iterator<Item = &Enrolled> {
        self.enrolled.get(id).into_iter().flatten().filter(|check| check.address.connected())
    }

    fn unknown(&self, id: &str) -> Refusal {
        Refusal::Unknown(format!(
            "Unknown check ID {id:?}{}",
            suggestion(id, self.enrolled.keys().map(String::as_str).filter(|known| *known != id))
        ))
    }
}

impl Hosted {
    /// What discovery is told of it, if it counts toward every service.
    fn shared(&self) -> Option<ServiceCheck> {
        self.spec.service().is_none().then(|| steady_check(self.spec.id.to_string(), &self.spec, self.outcome.as_ref()))
    }

    fn begin(&self, eager: bool) {
        if let Some(job) = self.spec.service().filter(|_| self.is_orphaned) {
            let outcome = Outcome::critical(format!("it is not run, since there is no job `{job}` to run it as"));
            tracing::warn!("{}", outcome.summary(&self.spec.id));
            return self.address.do_send(Control::Report { outcome, lasts: limits::DURATION, counts: false });
        }
        self.address.do_send(Control::Begin(Subject {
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
pub(super) enum Request {
    /// The jobs, and every check that the file and the folders define outside them.
    Configure(Arc<Directory>, Vec<Arc<CheckSpec>>),
    Maintenance(bool),
}

impl Handler<Request> for Board {
    type Result = ();

    fn handle(&mut self, request: Request, _: &mut Context<Self>) {
        let state = &mut *self.0;
        match request {
            Request::Configure(directory, checks) => {
                if state.directory.is_none() {
                    state.restore_registrations(&directory);
                }
                state.directory = Some(directory);
                state.configured = checks.into_iter().map(|check| (check.id.clone(), check)).collect();
                state.distribute(true);
            }
            Request::Maintenance(on) if on == state.maintenance => {}
            Request::Maintenance(on) => {
                state.maintenance = on;
                state
                    .hosted
                    .values()
                    .for_each(|hosted| if on { hosted.address.do_send(Control::Pause) } else { hosted.begin(true) });
            }
        }
    }
}

impl Handler<Verdict> for Board {
    type Result = ();

    fn handle(&mut self, Verdict { run, check, outcome, .. }: Verdict, _: &mut Context<Self>) {
        let Some(hosted) = self
            .0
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
            self.0.links.discovery.do_send(discovery::Request::Reshare(Box::new(check)));
        }
    }
}

/// A check's actor has been created.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Enrol(pub Placement, pub Addr<HealthCheck>);

impl Handler<Enrol> for Board {
    type Result = ();

    fn handle(&mut self, Enrol(placement, address): Enrol, _: &mut Context<Self>) {
        let state = &mut *self.0;
        state.restore_status(&placement, &address);
        if state.enrolled.len() > 2 * state.enrolled_after_pruning {
            state.enrolled.retain(|_, same_id| same_id.iter().any(|check| check.address.connected()));
            state.enrolled_after_pruning = state.enrolled.len();
        }
        let same_id = state.enrolled.entry(placement.id()).or_default();
        same_id.retain(|check| check.address.connected());
        same_id.push(Enrolled { placement, address, run: None });
    }
}

/// Every check, and its actor unless that has been given up.
#[derive(Message)]
#[rtype(result = "Vec<(Placement, Addr<HealthCheck>)>")]
pub(super) struct List;

impl Handler<List> for Board {
    type Result = MessageResult<List>;

    fn handle(&mut self, _: List, _: &mut Context<Self>) -> Self::Result {
        let living = self.0.enrolled.values().flatten().filter(|check| check.address.connected());
        MessageResult(living.map(|check| (check.placement.clone(), check.address.clone())).collect())
    }
}
