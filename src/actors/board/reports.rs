//! Reports to TTL checks, which last through a reload and a restart of the supervisor.

use std::ops::Bound;
use std::time::Duration;

use actix::{Addr, Context, Handler, Message, ResponseFuture};
use jiff::Timestamp;

use super::{Board, BoardState, Enrolled, Refusal};
use crate::actors::check::{Control, HealthCheck, Placement};
use crate::actors::reaper::RunId;
use crate::config::check::CheckKind;
use crate::health::Outcome;
use crate::state::StoredStatus;
use crate::task::detach;

/// Sets the status of the TTL check with this id. The answer comes once it is stored.
#[derive(Message)]
#[rtype(result = "Result<(), Refusal>")]
pub(crate) struct Report {
    pub id: String,
    pub outcome: Outcome,
    /// The run that the reporter belongs to.
    pub run: Option<RunId>,
}

impl Handler<Report> for Board {
    type Result = ResponseFuture<Result<(), Refusal>>;

    fn handle(&mut self, Report { id, outcome, run }: Report, _: &mut Context<Self>) -> Self::Result {
        let saving = self.0.report(&id, outcome, run).map(|status| self.0.store.save(&status));
        Box::pin(async {
            saving?.await;
            Ok(())
        })
    }
}

/// News of the process that a TTL check is about. `check` is the key of its placement.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum Tenure {
    /// It comes before the process is asked for, and so before any report from it.
    Begun {
        id: String,
        check: u64,
        run: RunId,
    },
    Ended {
        id: String,
        check: u64,
    },
}

impl Handler<Tenure> for Board {
    type Result = ();

    fn handle(&mut self, tenure: Tenure, _: &mut Context<Self>) {
        let state = &mut *self.0;
        match tenure {
            Tenure::Begun { id, check, run } => {
                let same_id = state.enrolled.get_mut(&id).into_iter().flatten();
                same_id.filter(|other| other.placement.key == check).for_each(|check| check.run = Some(run));
            }
            // In a rollout the status may be that of the other set.
            Tenure::Ended { id, check } => {
                if state.living(&id).all(|other| other.placement.key == check) && state.statuses.remove(&id).is_some() {
                    detach(state.store.remove::<StoredStatus>(&id));
                }
            }
        }
    }
}

impl BoardState {
    /// A check inside a job has a generated id, so its name will do where no other has that name.
    fn resolve(&self, typed: &str) -> Result<String, Refusal> {
        if self.living(typed).next().is_some() {
            return Ok(typed.to_owned());
        }
        let is_named = |check: &Enrolled| check.placement.spec.name == typed && check.placement.instance.is_none();
        let mut named = self.enrolled.keys().filter(|id| self.living(id).any(is_named));
        match (named.next(), named.next()) {
            (None, _) => Err(self.unknown(typed)),
            (Some(id), None) => Ok(id.clone()),
            (Some(one), Some(other)) => Err(Refusal::Invalid(format!(
                "several checks are named {typed:?}; give an id, such as `{one}` or `{other}`"
            ))),
        }
    }

    /// The instances of a job run the same command, and each speaks only for itself.
    fn own_check(&self, id: &str, run: RunId) -> Option<&Enrolled> {
        let of_replicas = self
            .enrolled
            .range::<str, _>((Bound::Included(id), Bound::Unbounded))
            .take_while(|(other, _)| other.starts_with(id));
        let mut checks = of_replicas.flat_map(|(_, same_id)| same_id).filter(|check| check.address.connected());
        checks.find(|check| check.run == Some(run) && (&*check.placement.spec.id == id || check.placement.id() == id))
    }

    fn report(&mut self, typed: &str, outcome: Outcome, run: Option<RunId>) -> Result<StoredStatus, Refusal> {
        let id = self.resolve(typed)?;
        let own = run.and_then(|run| self.own_check(&id, run));
        let id = own.map_or(id, |own| own.placement.id());
        let mut longest = None;
        for check in self.living(&id).filter(|check| own.is_none_or(|own| own.placement.key == check.placement.key)) {
            if let CheckKind::Ttl(ttl) = check.placement.spec.kind {
                check.address.do_send(Control::Report { outcome: outcome.clone(), lasts: ttl, counts: true });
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
            let outcome = Outcome::new(stored.status, &stored.output);
            address.do_send(Control::Report { outcome, lasts: left.min(*ttl), counts: false });
        }
    }
}
