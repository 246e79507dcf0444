//! The checks that follow another's health: a job's through the bus, a node's through Consul.

use std::time::{Duration, Instant};

use actix::{ActorFutureExt, AsyncContext, Context, Handler, fut};

use super::HealthCheck;
use super::reported::SILENCE;
use crate::actors::bus::Notice;
use crate::actors::job::Standing;
use crate::actors::pacing::QueryPacer;
use crate::config::check::CheckKind;
use crate::health::{Outcome, Status};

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
        let (spec, consul) = (self.spec(), self.state.links.site().consul);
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
            let (after, outcome) = answer.unwrap_or_else(|cause| (0, Outcome::critical(cause)));
            check.conclude(outcome);
            check.follow_remote(pacer, after, pause, ctx);
        })));
    }
}

/// News of the job that a local alias follows.
impl Handler<Notice> for HealthCheck {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        if let Notice::Standing(_, Standing { running, .. }) = notice {
            // A job that does not run has no failures of its own to count.
            let counts_time = !running && self.spec().restarts_job() && self.state.subject.is_some();
            (self.state.ready, self.state.expires) = (running, counts_time.then(|| Instant::now() + SILENCE));
            self.advance(ctx);
        }
        let outcome = match notice {
            Notice::Standing(job, Standing { running: false, .. }) => absent(&job),
            Notice::Standing(job, Standing { checked: false, .. }) => Outcome::passing(format!("`{job}` is running")),
            Notice::Standing(job, Standing { health: Some(status), .. }) => {
                Outcome::new(status, format!("`{job}` is {status}"))
            }
            Notice::Standing(_, Standing { health: None, .. }) if self.state.outcome.is_none() => return,
            Notice::Standing(job, Standing { health: None, .. }) => unproven(&job),
            // Each of its failures is one of ours, toward the limit.
            Notice::Event(_) => match self
                .state
                .outcome
                .clone()
                .filter(|outcome| outcome.status != Status::Passing && self.spec().restarts_job())
            {
                Some(outcome) => outcome,
                None => return,
            },
            Notice::End(..) | Notice::Removed => return,
        };
        self.conclude(outcome);
    }
}
