//! `Services` extends `Links` for the control socket, the telemetry port, extensions and an embedding program. This
//! file also has the requests that the `Supervisor` actor answers.

use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use actix::{Addr, Message, Recipient};
use tokio::sync::oneshot;

use super::directory::Directory;
use super::links::Links;
use super::messages::{CountRequest, ExtensionNews, ListExtensions};
use super::registry::CheckRegistry;
use crate::api::{Difference, FaultView};
use crate::config::Config;
use crate::rules::supervision::ReloadRefusal;
use crate::vocabulary::tokens::Busy;

pub(crate) struct Services {
    pub(super) links: Rc<Links>,
    pub(super) registry: Addr<CheckRegistry>,
    pub(super) inspect: Recipient<Inspect>,
    pub(super) reload: Recipient<Reload>,
    pub(super) set_maintenance: Recipient<SetMaintenance>,
    pub(super) set_variables: Recipient<SetVariables>,
    pub(super) extension_news: Recipient<ExtensionNews>,
    pub(super) list_extensions: Recipient<ListExtensions>,
    pub(super) count_request: Recipient<CountRequest>,
}

impl std::ops::Deref for Services {
    type Target = Links;

    fn deref(&self) -> &Links {
        &self.links
    }
}

#[derive(Message)]
#[rtype(result = "Inspection")]
pub(super) struct Inspect;

pub(super) struct Inspection {
    pub directory: Arc<Directory>,
    pub maintenance: bool,
    pub faults: Vec<FaultView>,
}

/// Turns maintenance on or off. The answer is whether the mode changed.
#[derive(Message)]
#[rtype(result = "bool")]
pub(super) struct SetMaintenance(pub bool);

/// Sets variables, or unsets those whose value is empty: all of them or none.
#[derive(Message)]
#[rtype(result = "Result<(), String>")]
pub(super) struct SetVariables(pub Vec<(String, String)>);

pub(super) type ReloadAnswer<T> = oneshot::Sender<Result<T, ReloadRefusal>>;

/// Reads the configuration again.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum Reload {
    /// Restarts every job. The answer is sent before the restart, since the caller may be one of the jobs.
    Restart(ReloadAnswer<()>),
    /// Applies only what has changed, and answers once that is done.
    Apply { dry_run: bool, part: Option<Part>, answer: ReloadAnswer<Difference> },
    /// Only reads the file, as for a rollout. The `Busy` token keeps the supervisor from exiting before the rollout
    /// begins.
    Read(ReloadAnswer<(Arc<Config>, Busy)>),
}

/// The jobs that a partial reload is about. All else stays as it is.
pub(super) struct Part {
    /// These jobs take their definitions from the file.
    pub only: HashSet<String>,
    /// These jobs are removed, even if the file has them.
    pub dropped: HashSet<String>,
}

impl Reload {
    pub fn refuse(self, refusal: ReloadRefusal) {
        match self {
            Self::Restart(answer) => _ = answer.send(Err(refusal)),
            Self::Apply { answer, .. } => _ = answer.send(Err(refusal)),
            Self::Read(answer) => _ = answer.send(Err(refusal)),
        }
    }

    pub fn changes_anything(&self) -> bool {
        matches!(self, Self::Restart(_) | Self::Apply { dry_run: false, .. })
    }
}
