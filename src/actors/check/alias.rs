//! Alias checks, which mirror the health of a local job (through the bus) or of a Consul node (through Consul).

use std::time::{Duration, Instant};

use actix::{ActorFutureExt, AsyncContext, Context, Handler, fut};

use super::{HealthCheck, SILENCE};
use crate::config::blocks::check::CheckKind;
use crate::rules::broker::Notice;
use crate::rules::pacing::QueryPacer;
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::status::JobStatus;

/// How long a remote alias tolerates failed queries. Consul holds a query this long while it has no leader, so its own
/// alias checks survive an outage of the same length.
const OUTAGE: Duration = Duration::from_secs(7);

pub(super) fn absent(job: &str) -> Outcome {
    Outcome::critical(format!("no job `{job}` is running"))
}

pub(super) fn unproven(job: &str) -> Outcome {
    Outcome::critical(format!("`{job}` is not healthy yet"))
}

impl HealthCheck {
    pub(super) fn follow_remote(
        &mut self,
        mut pacer: QueryPacer,
        after: u64,
        pause: Duration,
        ctx: &mut Context<Self>,
    ) {
        let (spec, consul) = (self.spec(), self.state.links.network().consul);
        let query = async move {
            tokio::time::sleep(pause).await;
            match (&spec.kind, consul) {
                (CheckKind::RemoteAlias { node, service }, Some(consul)) => consul
                    .node_health(node, service.as_deref(), spec.token.as_ref(), after)
                    .await
                    .map_err(|error| error.to_string()),
                _ => Err("`alias_node` needs Consul".to_owned()),
            }
        };
        self.attempt = Some(ctx.spawn(fut::wrap_future(query).map(move |answer, check: &mut Self, ctx| {
            if check.attempt != Some(ctx.handle()) {
                return;
            }
            let pause = pacer.pause(answer.is_ok(), Instant::now());
            let after = answer.as_ref().map_or(0, |(after, _)| *after);
            match answer {
                Ok((_, outcome)) => {
                    check.state.tolerated_until = None;
                    check.conclude(outcome);
                }
                Err(cause) => check.note_outage(cause),
            }
            check.follow_remote(pacer, after, pause, ctx);
        })));
    }

    /// Handles a failed query. The check keeps its status for `OUTAGE`, and then fails once per `OUTAGE`, however often
    /// the query is retried.
    fn note_outage(&mut self, cause: String) {
        let now = Instant::now();
        if *self.state.tolerated_until.get_or_insert(now + OUTAGE) <= now {
            self.state.tolerated_until = Some(now + OUTAGE);
            self.conclude(Outcome::critical(cause));
        } else if self.state.outcome.is_none() {
            self.announce(Outcome::critical(cause), false);
        }
    }
}

/// News of the job that a local alias follows.
impl Handler<Notice> for HealthCheck {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        if let Notice::Status(_, JobStatus { running, checked, health, .. }, _) = notice {
            // A change to any other field of `JobStatus` must not produce a new verdict.
            if self.state.followed.replace((running, checked, health)) == Some((running, checked, health)) {
                return;
            }
            // A job that is not running emits no `unhealthy` events, so the alias fails once per `SILENCE` instead.
            let counts_time = !running && self.spec().restarts_job() && self.state.subject.is_some();
            (self.state.ready, self.state.expires) = (running, counts_time.then(|| Instant::now() + SILENCE));
            self.advance(ctx);
        }
        let outcome = match notice {
            Notice::Status(job, JobStatus { running: false, .. }, _) => absent(&job),
            Notice::Status(job, JobStatus { checked: false, .. }, _) => Outcome::passing(format!("`{job}` is running")),
            Notice::Status(job, JobStatus { health: Some(status), .. }, _) => {
                Outcome::new(status, format!("`{job}` is {status}"))
            }
            Notice::Status(_, JobStatus { health: None, .. }, _) if self.state.outcome.is_none() => return,
            Notice::Status(job, JobStatus { health: None, .. }, _) => unproven(&job),
            // Each `unhealthy` event of the followed job counts as a failure of the alias toward `check_restart`.
            Notice::Event(_) => match self
                .state
                .outcome
                .clone()
                .filter(|outcome| outcome.status != Status::Passing && self.spec().restarts_job())
            {
                Some(outcome) => outcome,
                None => return,
            },
            Notice::Removed => return,
        };
        self.conclude(outcome);
    }
}
