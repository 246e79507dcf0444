//! Holds the wanted service registrations, and calls the catalog until it matches them.

use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, Message, fut};

use super::alarm::{Alarm, Timed};
use super::network::SharedNetwork;
use super::tree::Kept;
use crate::catalog::{Catalog, CatalogError, LastingFault, Service, ServiceCheck};
use crate::rules::reconciler::{CatalogCall, Reconciler};
use crate::vocabulary::tokens::{Hold, serial};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that stopping waits for a deregistration.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(1);
/// Jobs that stop together withdraw their services within this time of one another. The Consul agent is often one of
/// those jobs, so a job waits this long before it stops, to let the others request their withdrawals.
const TOGETHER: Duration = Duration::from_millis(10);

pub(crate) struct Discovery {
    state: Kept<DiscoveryState>,
    alarm: Alarm,
}

pub(crate) struct DiscoveryState {
    network: SharedNetwork,
    catalog: Rc<dyn Catalog>,
    reconciler: Reconciler,
    /// Changes when the catalog is replaced, so that late answers from the old catalog are ignored.
    epoch: u64,
    /// When the first `AwaitWithdrawals` came, and the holds of all that wait. They are dropped at `release_at`.
    waiting: Option<(Instant, Vec<Hold>)>,
    last_withdrawal: Option<Instant>,
    fault: LastingFault,
}

impl DiscoveryState {
    pub(super) fn new(network: SharedNetwork) -> Self {
        let (catalog, reconciler) = (network.borrow().catalog.clone(), Reconciler::new(fastrand::u64(..)));
        Self {
            network,
            catalog,
            reconciler,
            epoch: 0,
            waiting: None,
            last_withdrawal: None,
            fault: LastingFault::default(),
        }
    }

    /// When to drop the holds in `waiting`: once no deregistration is under way, or the wait has timed out.
    fn release_at(&self) -> Option<Instant> {
        let (since, _) = self.waiting.as_ref()?;
        Some(match self.last_withdrawal {
            Some(last) if self.reconciler.is_leaving() => (last + WITHDRAWAL_TIMEOUT).max(*since + TOGETHER),
            _ if self.reconciler.is_empty() => *since,
            _ => *since + TOGETHER,
        })
    }
}

/// The key under which `LastingFault` tracks a call. Each check has its own key, since otherwise a successful report
/// would clear the fault of another check that keeps failing.
fn subject(call: &CatalogCall) -> String {
    match call {
        CatalogCall::Register(service) | CatalogCall::Deregister(service) => format!("service {}", service.id),
        CatalogCall::Report(service, position) => format!("check {}", service.checks[*position].id),
    }
}

async fn perform(catalog: Rc<dyn Catalog>, call: &CatalogCall) -> Result<(), CatalogError> {
    let answer = match call {
        CatalogCall::Register(service) => catalog.register(service),
        CatalogCall::Report(service, position) => catalog.report(service, &service.checks[*position]),
        CatalogCall::Deregister(service) => catalog.deregister(service),
    };
    let silent = |_| CatalogError::Failed(format!("the catalog gave no answer in {} s", CALL_TIMEOUT.as_secs()));
    tokio::time::timeout(CALL_TIMEOUT, answer).await.map_err(silent)?
}

impl Discovery {
    pub fn new(state: Kept<DiscoveryState>) -> Self {
        Self { state, alarm: Alarm::default() }
    }

    fn advance(&mut self, now: Instant, ctx: &mut Context<Self>) {
        while let Some(call) = self.state.reconciler.next_call(now) {
            let (catalog, epoch) = (self.state.catalog.clone(), self.state.epoch);
            let making = async move { (perform(catalog, &call).await, call) };
            ctx.spawn(fut::wrap_future(making).map(move |(result, call), discovery: &mut Self, ctx| {
                if discovery.state.epoch == epoch {
                    discovery.state.fault.note(&subject(&call), result.as_ref().copied());
                    discovery.state.reconciler.finished(&call.service().id, &result, Instant::now());
                    discovery.advance(Instant::now(), ctx);
                }
            }));
        }
        if self.state.release_at().is_some_and(|at| at <= now) {
            self.state.waiting = None;
        }
        self.set_alarm(self.state.reconciler.deadline().into_iter().chain(self.state.release_at()).min(), ctx);
    }
}

impl Actor for Discovery {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.state.reconciler.start_over();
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
pub(super) enum DiscoveryRequest {
    Advertise(Box<Service>),
    Withdraw(String),
    /// The checks of the whole container, which count toward every service. They are sorted by id.
    Share(Vec<ServiceCheck>),
    /// A new result for one of the checks given in `Share`.
    Reshare(Box<ServiceCheck>),
    AwaitWithdrawals(Hold),
    /// A reload has replaced the catalog in `SharedNetwork`.
    SwitchCatalog,
}

impl Handler<DiscoveryRequest> for Discovery {
    type Result = ();

    fn handle(&mut self, request: DiscoveryRequest, ctx: &mut Context<Self>) {
        // Read the clock only once, so that a delay inside this handler cannot use up the `TOGETHER` window.
        let (state, now) = (&mut *self.state, Instant::now());
        match request {
            DiscoveryRequest::Advertise(service) => state.reconciler.advertise(*service),
            DiscoveryRequest::Withdraw(id) => {
                state.reconciler.withdraw(id);
                state.last_withdrawal = Some(now);
            }
            DiscoveryRequest::Share(checks) => state.reconciler.share(checks),
            DiscoveryRequest::Reshare(check) => state.reconciler.reshare(*check),
            DiscoveryRequest::AwaitWithdrawals(hold) => {
                state.waiting.get_or_insert_with(|| (now, Vec::new())).1.push(hold)
            }
            DiscoveryRequest::SwitchCatalog => {
                let (old, held) = (
                    std::mem::replace(&mut state.catalog, state.network.borrow().catalog.clone()),
                    state.reconciler.start_over(),
                );
                state.epoch = serial();
                // Both catalogs may be the same Consul agent, so deregister from the old before registering with the
                // new.
                let leave = async move {
                    for service in held {
                        let _ = perform(old.clone(), &CatalogCall::Deregister(service)).await;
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
