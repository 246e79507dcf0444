//! When an operator's command is done, and how far each instance has come.

use std::time::Instant;

use super::instance::{ProcessStage, StopProgress};
use super::{InstanceState, Instruction, JobInstance, Lifecycle, Phase, Reason, Role};
use crate::api::{Conclusion, Progress, Stage};

/// How often each instance may restart while a command waits for it to start. A restart with no delay leaves no moment
/// at which nothing is starting, so the command would otherwise wait for as long as the instance keeps ending.
const PATIENCE: u64 = 3;

/// What a command waits for.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    aim: Aim,
    /// The restarts of the job's instances when the command was given.
    restarts: u64,
}

impl Goal {
    /// Whether the end of a rollout answers the command.
    pub fn follows_rollout(self) -> bool {
        self.aim == Aim::Replaced
    }

    /// Whether `Effect::RestartGivenUp` answers the command.
    pub fn follows_restart(self) -> bool {
        self.aim == Aim::Restarted
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Started,
    /// Like `Started`, but dependencies that are being run again come first, and then running processes must stop.
    Restarted,
    Stopped,
    /// Nothing, since `restart` leaves a waiting job as it is.
    WaitsOn,
    /// The end of the rollout, or without a rollout, until no instance is still starting or retiring.
    Replaced,
    /// The end of the rollout that the command has cancelled.
    Cancelled,
}

impl Lifecycle {
    /// The goal depends on the current phase, so call this before the command is applied.
    pub fn goal_of(&self, command: &Instruction) -> Goal {
        let aim = match command {
            Instruction::Stop => Aim::Stopped,
            Instruction::Start => Aim::Started,
            Instruction::Cancel => Aim::Cancelled,
            Instruction::Restart if self.phase == Phase::Waiting => Aim::WaitsOn,
            Instruction::Restart if self.phase != Phase::Active || self.spec.deploy.is_none() => Aim::Restarted,
            Instruction::Restart | Instruction::Scale(_) | Instruction::Deploy(..) | Instruction::Rollback => {
                Aim::Replaced
            }
        };
        Goal { aim, restarts: self.restarts() }
    }

    fn restarts(&self) -> u64 {
        self.instances.iter().map(|instance| instance.restarts).sum()
    }

    /// What the command waits for, where the state of the instances does not show that.
    pub fn wait_of(&self, goal: Goal) -> Option<String> {
        match goal.aim {
            Aim::Replaced => self.rollout_wait(),
            Aim::Restarted => self.restart_wait(),
            Aim::Started | Aim::Stopped | Aim::WaitsOn | Aim::Cancelled => None,
        }
    }

    /// The command's result, or `None` while the goal has not been reached.
    pub fn result_of(&self, Goal { aim, restarts }: Goal, now: Instant) -> Option<Progress> {
        let phase = self.phase;
        let instances = || self.instances().iter();
        let booting = |instance: &JobInstance| {
            instance.is_starting()
                || matches!(instance.state, InstanceState::Queued)
                || (instance.is_running() && instance.spec.deploy.is_some() && !instance.is_ready())
        };
        let is_overruled = self.is_closing() || self.is_held();
        let done = |message: String| Some(Progress::result(Conclusion::Ok, message));
        let survivors = |subject: &str| -> String {
            let all = instances().filter_map(|instance| instance.last_exit.as_ref()?.survivors.as_ref());
            let joints = std::iter::once("but").chain(std::iter::repeat("and"));
            all.zip(joints).map(|(left, joint)| format!(", {joint} {subject} {left}")).collect()
        };
        if let Some(refused) = instances().find_map(JobInstance::refused) {
            return Some(Progress::result(Conclusion::Error, refused.to_string()));
        }
        match aim {
            Aim::Restarted if self.is_restart_pending() => None,
            Aim::WaitsOn => Some(self.result_of_waiting(now)),
            Aim::Started | Aim::Restarted if phase == Phase::Waiting && self.run.is_none() && !is_overruled => {
                Some(self.result_of_waiting(now))
            }
            Aim::Cancelled if self.is_rolling() => None,
            Aim::Cancelled => done("the rollout is given up".to_owned()),
            Aim::Stopped if matches!(phase, Phase::Stopping(..)) => None,
            Aim::Stopped => done(format!("stopped{}", survivors("it"))),
            Aim::Started | Aim::Restarted | Aim::Replaced if matches!(phase, Phase::Stopping(_, Reason::Restart)) => {
                None
            }
            Aim::Started | Aim::Restarted | Aim::Replaced if instances().any(booting) => {
                let keeps_ending =
                    !self.is_rolling() && self.restarts() > restarts + PATIENCE * u64::from(self.spec.replicas);
                let last = self.last_exit().filter(|_| keeps_ending)?;
                Some(Progress::result(Conclusion::Error, format!("it keeps ending as it starts: {}", last.description)))
            }
            Aim::Replaced if self.is_rolling() || instances().any(|instance| instance.role == Role::Retiring) => None,
            Aim::Replaced if phase != Phase::Active => {
                done("it is not running, and will start as it is now defined".to_owned())
            }
            Aim::Replaced if instances().any(JobInstance::is_running) => done(format!(
                "{} of {} instances run",
                instances().filter(|instance| instance.is_running()).count(),
                self.spec().replicas
            )),
            Aim::Started | Aim::Restarted | Aim::Replaced => {
                match (instances().find(|instance| instance.is_running()), self.last_exit()) {
                    (Some(running), _) => {
                        let pid = running.pid().map(|pid| format!(" as pid {pid}")).unwrap_or_default();
                        let left = if aim == Aim::Restarted { survivors("its last run") } else { String::new() };
                        done(format!("running{pid}{left}"))
                    }
                    (None, Some(last)) if !is_overruled => {
                        Some(Progress::result(Conclusion::Error, last.exit.to_string()))
                    }
                    (None, _) => Some(Progress::result(Conclusion::Aborted, "the job is being stopped")),
                }
            }
        }
    }

    fn result_of_waiting(&self, now: Instant) -> Progress {
        match self.gate.obstacle(&self.spec).filter(|_| self.blocked.is_some()) {
            Some(obstacle) => {
                Progress::result(Conclusion::Error, format!("it {obstacle}; `start` runs it all the same"))
            }
            None => {
                let wait = self.gate.describe_wait(&self.spec, now);
                Progress::result(Conclusion::Ok, format!("{wait}; `start` runs it now"))
            }
        }
    }
}

impl JobInstance {
    pub fn stage(&self) -> Stage {
        match &self.state {
            InstanceState::Idle => Stage::Stopped,
            InstanceState::Queued => Stage::Starting,
            InstanceState::BackingOff { .. } => Stage::Retrying,
            InstanceState::Clearing { .. } => Stage::Stopping,
            InstanceState::Live(process) => match process.stage {
                ProcessStage::Running if process.is_ready || self.spec.deploy.is_none() => Stage::Ready,
                ProcessStage::Starting | ProcessStage::CalledOff { .. } | ProcessStage::Running => Stage::Starting,
                ProcessStage::Stopping(_, StopProgress::Leaving { .. } | StopProgress::Draining { .. }) => {
                    Stage::Draining
                }
                ProcessStage::Stopping(_, StopProgress::Signalled(_)) => Stage::Stopping,
            },
        }
    }
}
