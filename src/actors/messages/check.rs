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

/// A check's result, sent to the check's owner.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Verdict {
    pub run: RunId,
    pub check: Name,
    pub outcome: Outcome,
    /// Whether a failure counts toward `check_restart`. A repeated or assumed status does not count.
    pub counts: bool,
}

/// Identifies a check, and the job and the actor that own it.
#[derive(Clone)]
pub(crate) struct Placement {
    /// Distinguishes checks that share an id, such as those of a rollout's old and new instances.
    pub key: u64,
    pub spec: Arc<CheckSpec>,
    pub job: Option<Name>,
    /// Set for replicas after the first.
    pub instance: Option<u32>,
    /// Whether a stored TTL status is restored into the check. This is false for a rollout's new instance.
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
    /// The process has ended, so the check forgets its results. `closing` is set in a shutdown or a reload, and keeps
    /// the stored TTL status.
    End {
        closing: bool,
    },
    /// A TTL check's status, and how long it lasts. `counts` is false for a status restored from the state folder,
    /// which must not count toward `check_restart`.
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

/// The addresses of a check's actor.
#[derive(Clone)]
pub(crate) struct CheckHandle {
    pub commands: Recipient<CheckCommand>,
    pub describe: Recipient<DescribeCheck>,
}

/// Messages about checks for `CheckRegistry`. The `check` fields hold a `Placement::key`.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum CheckNews {
    Created(Placement, CheckHandle),
    /// The process that a TTL check covers is about to start. This message arrives before any report from that process.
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
