//! Reports to TTL checks, which last through a reload and a restart of the supervisor.

use std::ops::Bound;
use std::time::{Duration, Instant};

use actix::{Context, Handler, Message, ResponseFuture};
use jiff::Timestamp;

use super::{CheckRefusal, CheckRegistry, Enrolled, RegistryState};
use crate::actors::messages::{CheckCommand, CheckHandle, Placement};
use crate::actors::reaper::RunId;
use crate::config::blocks::check::CheckKind;
use crate::system::state::StoredStatus;
use crate::system::task::detach;
use crate::vocabulary::health::Outcome;
use crate::vocabulary::limits;

/// The least time between two looks for expired statuses.
const PRUNE_GAP: Duration = Duration::from_secs(1);

/// Sets the status of the TTL check with this id. The answer comes once it is stored.
#[derive(Message)]
#[rtype(result = "Result<(), CheckRefusal>")]
pub(crate) struct ReportTtl {
    pub id: String,
    pub outcome: Outcome,
    /// The run that the reporter belongs to.
    pub run: Option<RunId>,
}

impl Handler<ReportTtl> for CheckRegistry {
    type Result = ResponseFuture<Result<(), CheckRefusal>>;

    fn handle(&mut self, ReportTtl { id, outcome, run }: ReportTtl, _: &mut Context<Self>) -> Self::Result {
        let saving = self.state.report(&id, outcome, run).map(|status| self.state.store.save(&status));
        Box::pin(async {
            saving?.await;
            Ok(())
        })
    }
}

impl RegistryState {
    pub(super) fn begin_run(&mut self, id: &str, key: u64, run: RunId) {
        if let Some(check) = self.enrolled.get_mut(id).into_iter().flatten().find(|check| check.placement.key == key) {
            check.run = Some(run);
        }
    }

    pub(super) fn end_run(&mut self, id: &str, key: u64) {
        // In a rollout the old and new instances share the id, so keep the status while another check has it.
        if self.living(id).all(|other| other.placement.key == key) && self.statuses.remove(id).is_some() {
            detach(self.store.remove::<StoredStatus>(id));
        }
    }

    /// Removes the statuses that have expired, and says when to do so again.
    pub(super) fn prune_statuses(&mut self) -> Option<Instant> {
        let now = Timestamp::now();
        for (id, _) in self.statuses.extract_if(|_, status| status.expires <= now) {
            detach(self.store.remove::<StoredStatus>(&id));
        }
        let next =
            self.statuses.values().map(|status| status.expires).min().filter(|next| Some(*next) <= self.prune_until)?;
        Some(Instant::now() + next.duration_since(now).unsigned_abs().clamp(PRUNE_GAP, limits::DURATION))
    }

    /// Finds the id of the check that `typed` means. A check inside a job has a generated id, so its name is accepted
    /// too, unless another check has the same name.
    fn resolve(&self, typed: &str) -> Result<String, CheckRefusal> {
        if self.living(typed).next().is_some() {
            return Ok(typed.to_owned());
        }
        let is_named = |check: &Enrolled| check.placement.spec.name == typed && check.placement.instance.is_none();
        let mut named = self.enrolled.keys().filter(|id| self.living(id).any(is_named));
        match (named.next(), named.next()) {
            (None, _) => Err(self.unknown(typed)),
            (Some(id), None) => Ok(id.clone()),
            (Some(one), Some(other)) => Err(CheckRefusal::Invalid(format!(
                "several checks are named {typed:?}; give an id, such as `{one}` or `{other}`"
            ))),
        }
    }

    /// Finds the check with this id that belongs to `run`. All instances of a job report under the same id, and each
    /// report must reach only the reporter's own check.
    fn own_check(&self, id: &str, run: RunId) -> Option<&Enrolled> {
        let of_replicas = self
            .enrolled
            .range::<str, _>((Bound::Included(id), Bound::Unbounded))
            .take_while(|(other, _)| other.starts_with(id));
        let mut checks = of_replicas.flat_map(|(_, same_id)| same_id).filter(|check| check.handle.commands.connected());
        checks.find(|check| check.run == Some(run) && (&*check.placement.spec.id == id || check.placement.id() == id))
    }

    fn report(&mut self, typed: &str, outcome: Outcome, run: Option<RunId>) -> Result<StoredStatus, CheckRefusal> {
        let id = self.resolve(typed)?;
        let own = run.and_then(|run| self.own_check(&id, run));
        let id = own.map_or(id, |own| own.placement.id());
        let mut longest = None;
        for check in self.living(&id).filter(|check| own.is_none_or(|own| own.placement.key == check.placement.key)) {
            if let CheckKind::Ttl(ttl) = check.placement.spec.kind {
                check.handle.commands.do_send(CheckCommand::Report {
                    outcome: outcome.clone(),
                    lasts: ttl,
                    counts: true,
                });
                longest = longest.max(Some(ttl));
            }
        }

        let ttl =
            longest.ok_or_else(|| CheckRefusal::Invalid(format!("CheckID {id:?} does not have associated TTL")))?;
        let expires = Timestamp::now().saturating_add(ttl).unwrap_or(Timestamp::MAX);
        let status = StoredStatus { id: id.clone(), status: outcome.status, output: outcome.output, expires };
        self.statuses.insert(id, status.clone());
        Ok(status)
    }

    pub(super) fn restore_status(&self, placement: &Placement, check: &CheckHandle) {
        if let (CheckKind::Ttl(ttl), Some(stored), true) =
            (&placement.spec.kind, self.statuses.get(&placement.id()), placement.restores)
            && let Ok(left) = Duration::try_from(stored.expires.duration_since(Timestamp::now()))
        {
            let outcome = Outcome::new(stored.status, &stored.output);
            check.commands.do_send(CheckCommand::Report { outcome, lasts: left.min(*ttl), counts: false });
        }
    }
}
