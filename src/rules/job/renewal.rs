//! The wait of a restart or a rollout for the dependencies that are being run again.

use std::task::Poll;
use std::time::{Duration, Instant};

use super::dependencies::Renewal;
use super::{Culprit, RolloutFailure};
use crate::api::Conclusion;
use crate::config::blocks::trigger::{Condition, Dependency};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::Name;

/// The command that waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Renewer {
    /// A restart outside a rollout. Its limit has no key, so it spares a task whose process is running, such as a long
    /// migration. Only that task's own `timeout` limits it.
    Restart,
    Rollout,
    /// A rollout that also needs each `exitSuccess` dependency not to have failed, however long ago.
    Deploy,
}

pub(super) struct RenewalWait {
    renewer: Renewer,
    since: Instant,
    limit: Duration,
    /// The dependencies that were being run again at the last call of `follow`.
    awaited: Vec<(Name, Renewal)>,
}

impl RenewalWait {
    pub fn new(renewer: Renewer, limit: Duration, now: Instant) -> Self {
        Self { renewer, since: now, limit, awaited: Vec::new() }
    }

    fn is_limited(&self, renewal: Renewal) -> bool {
        renewal == Renewal::Ahead || (renewal == Renewal::Running && self.renewer != Renewer::Restart)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.awaited.iter().any(|(_, renewal)| self.is_limited(*renewal)).then(|| self.since + self.limit)
    }

    /// The names of the awaited jobs, if there are any.
    pub fn describe(&self) -> Option<String> {
        let names: Vec<&str> = self.awaited.iter().map(|(name, _)| &**name).collect();
        (!names.is_empty()).then(|| format!("`{}`", names.join("`, `")))
    }

    /// Call this after each step, with all the job's dependencies.
    pub fn follow(
        &mut self,
        renewals: &mut dyn Iterator<Item = (&Dependency, Renewal)>,
        now: Instant,
    ) -> Poll<Result<(), RolloutFailure>> {
        let (earlier, mut late) = (std::mem::take(&mut self.awaited), None);
        for (needed, renewal) in renewals {
            let is_needed = || {
                earlier.iter().any(|(name, _)| *name == needed.source)
                    || (self.renewer == Renewer::Deploy && needed.condition == Condition::ExitSuccess)
            };
            match renewal {
                Renewal::Failed if is_needed() => {
                    let what = format!("ended without `{}`", needed.condition.name());
                    return Poll::Ready(Err(failure(needed, Conclusion::Error, &what)));
                }
                Renewal::Failed | Renewal::None => {}
                Renewal::Ahead | Renewal::Running => {
                    late = late.or((self.is_limited(renewal) && self.since + self.limit <= now).then_some(needed));
                    self.awaited.push((needed.source.clone(), renewal));
                }
            }
        }
        match late {
            Some(needed) => Poll::Ready(Err(self.failure_of_late(needed))),
            None if self.awaited.is_empty() => Poll::Ready(Ok(())),
            None => Poll::Pending,
        }
    }

    fn failure_of_late(&self, needed: &Dependency) -> RolloutFailure {
        let lack = match needed.condition {
            Condition::Started | Condition::Attempted => "did not start",
            Condition::Healthy => "was not healthy",
            Condition::ExitSuccess => "did not succeed",
        };
        failure(needed, Conclusion::TimedOut, &format!("{lack} within {}", show_duration(self.limit)))
    }
}

fn failure(Dependency { source, .. }: &Dependency, status: Conclusion, what: &str) -> RolloutFailure {
    let reason = format!("it depends on `{source}`, which {what}");
    RolloutFailure { status, reason, culprit: Some(Culprit::Job(source.clone())) }
}
