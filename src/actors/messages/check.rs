//! What passes between a check, its owner and the registry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Message, Recipient};

use crate::actors::reaper::RunId;
use crate::api::CheckView;
use crate::config::blocks::check::{CheckKind, CheckSpec};
use crate::config::blocks::job::JobSpec;
use crate::probe::notify::Notification;
use crate::vocabulary::event::Name;
use crate::vocabulary::health::Outcome;

/// A check's status.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Verdict {
    pub run: RunId,
    pub check: Name,
    pub outcome: Outcome,
    /// Whether a failure counts toward `check_restart`. One that is only repeated or assumed does not.
    pub counts: bool,
}

/// Which check this is, and whose.
#[derive(Clone)]
pub(crate) struct Placement {
    /// Tells it from other checks with its id, such as those of a rollout's other set.
    pub key: u64,
    pub spec: Arc<CheckSpec>,
    pub job: Option<Name>,
    /// Set for replicas after the first.
    pub instance: Option<u32>,
    /// Whether a stored TTL status applies. It does not to a rollout's new instance.
    pub restores: bool,
    pub owner: Recipient<Verdict>,
}

impl Placement {
    /// The id by which operators know it.
    pub fn id(&self) -> String {
        self.instance.map_or_else(|| self.spec.id.to_string(), |index| format!("{}.{index}", self.spec.id))
    }

    pub fn view(&self, Outcome { status, output }: Outcome) -> CheckView {
        CheckView {
            id: self.id(),
            name: self.spec.name.clone(),
            kind: self.spec.kind.name().to_owned(),
            job: self.job.as_ref().or(self.spec.service()).map(ToString::to_string),
            status,
            output,
            notes: self.spec.notes.clone(),
            active: false,
            interval: if let CheckKind::Polled { interval, .. } = self.spec.kind { Some(interval) } else { None },
            latency_seconds: None,
        }
    }
}

/// The process being checked. For a check of the whole container, only `run` means something.
#[derive(Clone)]
pub(crate) struct Subject {
    pub run: RunId,
    pub pid: Option<i32>,
    pub since: Option<Instant>,
    pub job: Option<Arc<JobSpec>>,
    pub port: Option<u16>,
    pub index: u32,
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum CheckCommand {
    /// A process has started, or maintenance is over.
    Begin(Subject),
    Pause,
    /// The process has ended, and with it all that was known of it. If that is for a shutdown or a
    /// reload, a stored TTL status stays.
    End {
        closing: bool,
    },
    /// A TTL check's status, and how long it lasts. One from the state folder counts toward no limit.
    Report {
        outcome: Outcome,
        lasts: Duration,
        counts: bool,
    },
    Notified(Notification),
}

#[derive(Message)]
#[rtype(result = "CheckView")]
pub(crate) struct DescribeCheck;

/// The way to a check's actor.
#[derive(Clone)]
pub(crate) struct CheckHandle {
    pub commands: Recipient<CheckCommand>,
    pub describe: Recipient<DescribeCheck>,
}

/// What the registry must know. `check` is the key of a placement.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum CheckNews {
    Created(Placement, CheckHandle),
    /// The process that a TTL check is about is going to start. This comes before any report from it.
    RunBegun {
        id: String,
        check: u64,
        run: RunId,
    },
    RunEnded {
        id: String,
        check: u64,
    },
}
