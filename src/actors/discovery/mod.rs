//! Holds the wanted registrations, and makes the calls that bring the catalog to them.

mod ledger;

use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, Message, fut};

use super::Links;
use super::alarm::{Alarm, Timed};
use super::tokens::{Hold, serial};
use super::tree::Kept;
use crate::catalog::{Catalog, CatalogError, LastingFault, Service, ServiceCheck};
use crate::config::check::{CheckKind, CheckSpec};
use crate::health::{Outcome, Status};
use ledger::{Call, Ledger};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that stopping waits for a deregistration.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(1);
/// Jobs that stop together withdraw within this of one another. The agent is often one of them, and
/// must not be let go before the others have asked.
const TOGETHER: Duration = Duration::from_millis(10);

pub(crate) struct Discovery {
    state: Kept<DiscoveryState>,
    alarm: Alarm,
}

pub(crate) struct DiscoveryState {
    links: Rc<Links>,
    catalog: Rc<dyn Catalog>,
    ledger: Ledger,
    /// Tells the answers of one catalog from those of its predecessor.
    epoch: u64,
    /// Let go when no deregistration is under way, with when the first of them came.
    waiting: Option<(Instant, Vec<Hold>)>,
    last_withdrawal: Option<Instant>,
    fault: LastingFault,
}

/// A check whose status goes to the catalog when it changes, and is renewed meanwhile.
pub(super) fn steady_check(id: String, spec: &CheckSpec, outcome: Option<&Outcome>) -> ServiceCheck {
    let interval = if let CheckKind::Polled { interval, .. } = spec.kind { interval } else { Duration::ZERO };
    // The TTL matters only if we die, so it is independent of how rarely the check probes.
    let ttl = Duration::from_secs((3 * interval.as_secs()).clamp(15, 60));
    ServiceCheck {
        name: spec.name.clone(),
        notes: spec.notes.clone(),
        output: outcome.map(|outcome| outcome.output.clone()).unwrap_or_default(),
        deregister_critical_after: spec.deregister_critical_after,
        token: spec.token.clone(),
        ..ServiceCheck::new(id, ttl, outcome.map_or(Status::Critical, Outcome::status))
    }
}

impl DiscoveryState {
    pub fn new(links: &Rc<Links>) -> Self {
        let (links, catalog, ledger) = (links.clone(), links.site().catalog, Ledger::new(fastrand::u64(..)));
        Self { links, catalog, ledger, epoch: 0, waiting: None, last_withdrawal: None, fault: LastingFault::default() }
    }

    /// When the jobs that wait may go on.
    fn release_at(&self) -> Option<Instant> {
        let (since, _) = self.waiting.as_ref()?;
        Some(match self.last_withdrawal {
            Some(last) if self.ledger.is_leaving() => (last + WITHDRAWAL_TIMEOUT).max(*since + TOGETHER),
            _ if self.ledger.is_empty() => *since,
            _ => *since + TOGETHER,
        })
    }
}

/// Each check is a subject of its own, or one that is accepted would end the fault of one that is not.
fn subject(call: &Call) -> String {
    match call {
        Call::Register(service) | Call::Deregister(service) => format!("service {}", service.id),
        Call::Report(service, position) => format!("check {}", service.checks[*position].id),
    }
}

async fn perform(catalog: Rc<dyn Catalog>, call: &Call) -> Result<(), CatalogError> {
    let answer = match call {
        Call::Register(service) => catalog.register(service),
        Call::Report(service, position) => catalog.report(service, &service.checks[*position]),
        Call::Deregister(service) => catalog.deregister(service),
    };
    let silent = |_| CatalogError::Failed(format!("the catalog gave no answer in {} s", CALL_TIMEOUT.as_secs()));
    tokio::time::timeout(CALL_TIMEOUT, answer).await.map_err(silent)?
}

impl Discovery {
    pub fn new(state: Kept<DiscoveryState>) -> Self {
        Self { state, alarm: Alarm::default() }
    }

    fn advance(&mut self, now: Instant, ctx: &mut Context<Self>) {
        while let Some(call) = self.state.ledger.next_call(now) {
            let (catalog, epoch) = (self.state.catalog.clone(), self.state.epoch);
            let making = async move { (perform(catalog, &call).await, call) };
            ctx.spawn(fut::wrap_future(making).map(move |(result, call), discovery: &mut Self, ctx| {
                if discovery.state.epoch == epoch {
                    discovery.state.fault.note(&subject(&call), result.as_ref().copied());
                    discovery.state.ledger.finished(&call.service().id, &result, Instant::now());
                    discovery.advance(Instant::now(), ctx);
                }
            }));
        }
        if self.state.release_at().is_some_and(|at| at <= now) {
            self.state.waiting = None;
        }
        self.set_alarm(self.state.ledger.deadline().into_iter().chain(self.state.release_at()).min(), ctx);
    }
}

impl Actor for Discovery {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.state.ledger.start_over();
        self.advance(Instant::now(), ctx);
    }
}

impl Timed for Discovery {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        self.advance(Instant::now(), ctx);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum Request {
    Advertise(Box<Service>),
    Withdraw(String),
    /// The container's checks, sorted by id.
    Share(Vec<ServiceCheck>),
    /// A new result of one of those.
    Reshare(Box<ServiceCheck>),
    AwaitWithdrawals(Hold),
    /// A reload has put another catalog in the links.
    SwitchCatalog,
}

impl Handler<Request> for Discovery {
    type Result = ();

    fn handle(&mut self, request: Request, ctx: &mut Context<Self>) {
        // One reading, so that a pause in here cannot use up the time of jobs that stop together.
        let (state, now) = (&mut *self.state, Instant::now());
        match request {
            Request::Advertise(service) => state.ledger.advertise(*service),
            Request::Withdraw(id) => {
                state.ledger.withdraw(id);
                state.last_withdrawal = Some(now);
            }
            Request::Share(checks) => state.ledger.share(checks),
            Request::Reshare(check) => state.ledger.reshare(*check),
            Request::AwaitWithdrawals(hold) => state.waiting.get_or_insert_with(|| (now, Vec::new())).1.push(hold),
            Request::SwitchCatalog => {
                let (old, held) =
                    (std::mem::replace(&mut state.catalog, state.links.site().catalog), state.ledger.start_over());
                state.epoch = serial();
                // The two may be one agent, so the old one is left before the new one is told.
                let leave = async move {
                    for service in held {
                        let _ = perform(old.clone(), &Call::Deregister(service)).await;
                    }
                };
                let leave = tokio::time::timeout(WITHDRAWAL_TIMEOUT, leave);
                return ctx.wait(
                    fut::wrap_future(leave).map(|_, discovery: &mut Self, ctx| discovery.advance(Instant::now(), ctx)),
                );
            }
        }
        self.advance(now, ctx);
    }
}
