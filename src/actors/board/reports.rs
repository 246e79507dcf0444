//! Reports to TTL checks, which last through a reload and a restart of the supervisor.

use std::time::Duration;

use actix::{Addr, Context, Handler, Message, ResponseFuture};
use jiff::Timestamp;

use super::{Board, BoardState, Refusal};
use crate::actors::check::{Control, HealthCheck, Placement};
use crate::config::check::CheckKind;
use crate::health::Outcome;
use crate::state::StoredStatus;

/// Sets the status of the TTL check with this id. The answer comes once it is stored.
#[derive(Message)]
#[rtype(result = "Result<(), Refusal>")]
pub(crate) struct Report(pub String, pub Outcome);

impl Handler<Report> for Board {
    type Result = ResponseFuture<Result<(), Refusal>>;

    fn handle(&mut self, Report(id, outcome): Report, _: &mut Context<Self>) -> Self::Result {
        let saving = self.0.report(&id, outcome).map(|status| self.0.store.save(&status));
        Box::pin(async {
            saving?.await;
            Ok(())
        })
    }
}

impl BoardState {
    /// A check inside a job has a generated id, so its name will do where no other has that name.
    fn resolve(&self, typed: &str) -> Result<String, Refusal> {
        if self.living(typed).next().is_some() {
            return Ok(typed.to_owned());
        }
        let mut named =
            self.enrolled.keys().filter(|id| self.living(id).any(|(placement, _)| placement.spec.name == typed));
        named.next().filter(|_| named.next().is_none()).cloned().ok_or_else(|| self.unknown(typed))
    }

    fn report(&mut self, typed: &str, outcome: Outcome) -> Result<StoredStatus, Refusal> {
        let id = self.resolve(typed)?;
        let mut longest = None;
        for (placement, address) in self.living(&id) {
            if let CheckKind::Ttl(ttl) = placement.spec.kind {
                address.do_send(Control::Report(outcome.clone(), ttl));
                longest = longest.max(Some(ttl));
            }
        }
        let ttl = longest.ok_or_else(|| Refusal::Invalid(format!("CheckID {id:?} does not have associated TTL")))?;
        let expires = Timestamp::now().saturating_add(ttl).unwrap_or(Timestamp::MAX);
        let status = StoredStatus { id: id.clone(), status: outcome.status, output: outcome.output, expires };
        self.statuses.insert(id, status.clone());
        Ok(status)
    }

    pub(super) fn restore_status(&self, placement: &Placement, address: &Addr<HealthCheck>) {
        if let (CheckKind::Ttl(ttl), Some(stored), true) =
            (&placement.spec.kind, self.statuses.get(&placement.id()), placement.restores)
            && let Ok(left) = Duration::try_from(stored.expires.duration_since(Timestamp::now()))
        {
            address.do_send(Control::Report(Outcome::new(stored.status, &stored.output), left.min(*ttl)));
        }
    }
}
