//! When the supervisor exits, and with what code.

use std::cmp::Reverse;
use std::time::Instant;

use super::roster::{JobRecord, Roster};
use crate::config::blocks::job::Essential;
use crate::rules::job::JobKey;
use crate::system::process::Signal;
use crate::vocabulary::status::{Ending, Grade, Outlook};

/// The exit code after a vital actor has failed too often to be rebuilt: `EX_SOFTWARE`.
pub(crate) const INTERNAL_ERROR: u8 = 70;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ExitCause {
    /// A signal or the embedding program asked for the exit. The signal, if any, is passed on to a wrapped command.
    Asked(Option<Signal>),
    /// No job runs, and nothing can start one.
    NothingLeft {
        /// A job is blocked by a job that failed, or an essential job is still waiting to run.
        is_failure: bool,
    },
    /// An essential job ended at this time.
    Essential(JobKey, Instant),
    Broken,
}

/// The job's ending, if the job is essential and that ending bears on the supervisor's exit.
fn essential_ending(job: &JobRecord) -> Option<Ending> {
    let ending = job.summary.outlook.ending().filter(|ending| !ending.was_for_deploy)?;
    match job.spec().essential {
        Essential::No => None,
        Essential::OnFailure => Some(ending).filter(|_| !ending.was_closed && ending.grade != Grade::Success),
        Essential::Always if ending.code.is_some() => Some(ending),
        // The job never ran, which is a failure unless a shutdown came first.
        Essential::Always => (!ending.was_closed).then_some(Ending { grade: Grade::Failure, ..ending }),
    }
}

/// The cause to shut down with, if the job's latest summary means that the supervisor must exit.
pub(super) fn when_job_ends(job: &JobRecord) -> Option<ExitCause> {
    essential_ending(job).map(|ending| ExitCause::Essential(job.key, ending.at))
}

pub(super) fn when_nothing_is_left(roster: &Roster) -> ExitCause {
    let is_let_down = |job: &JobRecord| match job.summary.outlook {
        Outlook::Blocked(ending) => ending.grade == Grade::Failure,
        Outlook::MayRun => job.spec().essential == Essential::Always && !job.spec().is_hook(),
        Outlook::Held | Outlook::Ended(_) => false,
    };
    ExitCause::NothingLeft { is_failure: roster.iter().any(is_let_down) }
}

pub(super) fn explain(cause: ExitCause, roster: &Roster) -> String {
    match cause {
        ExitCause::Asked(Some(signal)) => format!("received {signal}"),
        ExitCause::Asked(None) => "asked to stop".to_owned(),
        ExitCause::NothingLeft { .. } => "no job is running, and nothing can start one".to_owned(),
        ExitCause::Broken => "an internal error keeps recurring".to_owned(),
        ExitCause::Essential(key, _) => {
            let job = roster.iter().find(|job| job.key == key);
            let end = job.and_then(|job| job.summary.outlook.ending()?.code);
            let end = end.map_or("can never start".to_owned(), |code| format!("has ended with code {code}"));
            format!("the essential job `{}` {end}", job.map_or("", |job| &job.spec().name))
        }
    }
}

/// How strong a job's claim is to set the supervisor's exit code, from the weakest to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Success,
    /// The job died of its stop signal. This ranks below the success that caused the shutdown, so the code stays 0.
    Interrupted,
    SuccessThatEndedTheRun,
    Failure,
    FailureThatEndedTheRun,
    /// An essential `onFailure` hook has failed. Its code overrides that of the job that triggered it.
    HookFailure,
}

/// The supervisor's exit code, once every job has stopped. Among equal claims, the job that ended first wins.
pub(super) fn code(cause: ExitCause, roster: &Roster) -> u8 {
    let claim = |job: &JobRecord| {
        let (ending, spec) = (essential_ending(job)?, job.spec());
        let ended_the_run = matches!(cause, ExitCause::Essential(key, _) if key == job.key);
        let claim = match (ending.grade, ended_the_run) {
            _ if spec.essential == Essential::OnFailure && spec.is_hook() => Claim::HookFailure,
            (Grade::Failure | Grade::Interrupted, true) => Claim::FailureThatEndedTheRun,
            (Grade::Failure, false) => Claim::Failure,
            (Grade::Success, true) => Claim::SuccessThatEndedTheRun,
            (Grade::Interrupted, false) => Claim::Interrupted,
            (Grade::Success, false) => Claim::Success,
        };
        Some((claim, Reverse(Some(ending.at)), ending.code.unwrap_or(1)))
    };
    let own = match cause {
        ExitCause::Broken => return INTERNAL_ERROR,
        ExitCause::NothingLeft { is_failure: true } => Some((Claim::FailureThatEndedTheRun, Reverse(None), 1)),
        ExitCause::NothingLeft { is_failure: false } | ExitCause::Asked(_) | ExitCause::Essential(..) => None,
    };
    roster.iter().filter_map(claim).chain(own).max().map_or(0, |(.., code)| code)
}
