//! Faults that can be planted between the rules and all else, to show that the observer would notice their like.

use std::time::Duration;

use crate::api::{Health, JobState, JobView};
use crate::rules::broker::{BusMessage, Notice};
use crate::rules::job::{Effect, Input, Instruction, JobAction, JobMessage, News, RerunNews, RolloutFailure, Timer};
use crate::system::process::Exit;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::status::JobStatus;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PlantedFault {
    // The job acts as if it had been given something else.
    IgnoresStatuses,
    IgnoresEvents,
    IgnoresStop,
    IgnoresMaintenance,
    NeverHearsOfARerunsEnd,
    IgnoresItsDependants,
    IgnoresClosing,
    TakesEveryDependencyForMet,
    TakesEveryVerdictForAPass,
    TakesEveryExitForASuccess,
    TakesEveryRerunForASuccess,
    ForgetsTheRestOfTheGroup,
    /// Its clock is a minute ahead whenever it handles a timer.
    RushesItsTimers,
    // The job's output is changed.
    SpawnsTwice,
    NeverSaysStopped,
    NeverPublishesItsStatus,
    ReportsFailureAsSuccess,
    CallsAGoodRolloutFailed,
    EndsEachRolloutAtItsFirstSpawn,
    SaysDeployedAtEachSignal,
    // What `status` shows is changed.
    ShowsNoReason,
    ShowsEveryInstanceHealthy,
    ShowsWaitingAsFailed,
    // These are planted by `World`.
    LosesTheHold,
    RepeatsEvents,
    RestartsAtEveryExit,
    ShutsDownUnasked,
    InventsAnExitCode,
    EchoesForEver,
    SleepsThroughRolloutDeadlines,
    DropsReloads,
}

impl PlantedFault {
    /// The message that the rules get in place of this one, and how far ahead their clock is.
    pub fn distort(self, mut message: JobMessage) -> (JobMessage, Duration) {
        let (mut is_lost, mut skew) = (false, Duration::ZERO);
        match (self, &mut message) {
            (Self::IgnoresStatuses, JobMessage::Notice(Notice::Status(..)))
            | (Self::IgnoresEvents, JobMessage::Notice(Notice::Event(_)))
            | (Self::IgnoresStop, JobMessage::Input(Input::Command(Instruction::Stop), _))
            | (Self::IgnoresMaintenance, JobMessage::Input(Input::Maintenance(_), _))
            | (Self::IgnoresClosing, JobMessage::Close(_) | JobMessage::Input(Input::Hurry | Input::Kill, _)) => {
                is_lost = true
            }
            (Self::NeverHearsOfARerunsEnd, JobMessage::Input(Input::Rerun(_, news), _)) => *news = RerunNews::Runs,
            (Self::IgnoresItsDependants, JobMessage::Close(close)) => close.closing.after_dependents = false,
            (Self::TakesEveryDependencyForMet, JobMessage::Notice(Notice::Status(_, status, _))) => {
                *status = JobStatus { started: true, attempted: true, succeeded: true, running: false, ..*status };
            }
            (Self::TakesEveryVerdictForAPass, JobMessage::Input(Input::Checked { outcome, .. }, _)) => {
                *outcome = Outcome::new(Status::Passing, "");
            }
            (Self::TakesEveryExitForASuccess, JobMessage::Input(Input::Process(_, News::Exited { exit, .. }), _)) => {
                *exit = Exit::Code(0);
            }
            (Self::TakesEveryRerunForASuccess, JobMessage::Input(Input::Rerun(_, news), _)) => {
                *news = RerunNews::Ended(Ok(()))
            }
            (
                Self::ForgetsTheRestOfTheGroup,
                JobMessage::Input(Input::Process(_, News::Exited { group_remains, .. }), _),
            ) => {
                *group_remains = false;
            }
            (Self::RushesItsTimers, JobMessage::Input(Input::Timer(timer), _)) if *timer != Timer::IntervalDue => {
                skew = Duration::from_secs(60);
            }
            _ => {}
        }
        (if is_lost { Input::Settle.into() } else { message }, skew)
    }

    pub fn tamper(self, actions: &mut Vec<JobAction>) {
        let mut added = Vec::new();
        actions.retain_mut(|action| {
            match (self, action) {
                (Self::NeverSaysStopped, JobAction::Perform(Effect::Emit(EventKind::Stopped, _)))
                | (Self::NeverPublishesItsStatus, JobAction::Bus(BusMessage::Status(..))) => return false,
                (Self::SpawnsTwice, JobAction::Perform(spawn @ Effect::Spawn(_))) => added.push(spawn.clone()),
                (Self::ReportsFailureAsSuccess, JobAction::Bus(BusMessage::Status(_, _, status, _))) => {
                    status.succeeded |= status.holds(EventKind::Failed);
                    status.ends = status.ends.with(EventKind::ExitSuccess, status.succeeded);
                }
                (Self::CallsAGoodRolloutFailed, JobAction::Perform(Effect::RolloutEnded(result))) => {
                    *result = Err(RolloutFailure {
                        status: crate::api::Conclusion::Error,
                        reason: String::new(),
                        culprit: None,
                    });
                }
                (Self::EndsEachRolloutAtItsFirstSpawn, JobAction::Perform(Effect::Spawn(_))) => {
                    added.push(Effect::RolloutEnded(Ok(String::new())));
                }
                (
                    Self::SaysDeployedAtEachSignal,
                    JobAction::Perform(Effect::Signal(..) | Effect::Emit(EventKind::ExitFailed, _)),
                ) => {
                    added.push(Effect::Emit(EventKind::Deployed, String::new()));
                }
                _ => {}
            }
            true
        });
        actions.extend(added.into_iter().map(JobAction::Perform));
    }

    pub fn falsify(self, view: &mut JobView) {
        match self {
            Self::ShowsNoReason => view.reason.clear(),
            Self::ShowsEveryInstanceHealthy => {
                view.instances.iter_mut().for_each(|instance| instance.health = Health::Healthy)
            }
            Self::ShowsWaitingAsFailed if view.state == JobState::Waiting => view.state = JobState::Failed,
            _ => {}
        }
    }
}
