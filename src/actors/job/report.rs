//! Tells operators the progress of their commands.

use std::time::Duration;

use tokio::sync::mpsc;

use super::{JobState, Slot};
use crate::api::{Conclusion, Progress, Release, Stage};
use crate::logs::Selection;
use crate::rules::job::{Goal, Instruction, Role, RolloutFailure};
use crate::task::detach;

/// The longest that the log's thread gets to read a failed instance's last words.
const LAST_WORDS: Duration = Duration::from_secs(2);
const LAST_LINES: usize = 20;

/// A command that waits for its result.
pub(super) struct PendingCommand {
    goal: Goal,
    progress: mpsc::UnboundedSender<Progress>,
}

impl JobState {
    pub(super) fn add_pending(&mut self, command: &Instruction, progress: mpsc::UnboundedSender<Progress>) {
        let goal = self.lifecycle().goal_of(command);
        if self.pending.is_empty() {
            for (instance, slot) in self.member.lifecycle().instances().iter().zip(&mut self.slots) {
                (slot.release, slot.stage) = (Release::Old, Some(instance.stage()));
            }
        }
        self.pending.retain(|command| !command.progress.is_closed());
        self.pending.push(PendingCommand { goal, progress });
    }

    pub(super) fn refuse_latest(&mut self, why: String) {
        if let Some(command) = self.pending.pop() {
            let _ = command.progress.send(Progress::result(Conclusion::Refused, why));
        }
    }

    pub(super) fn end_rollout(&mut self, result: Result<(), RolloutFailure>) {
        let (logger, spec) = (self.links.logger.clone(), self.member.lifecycle().spec().clone());
        let waiting: Vec<PendingCommand> =
            self.pending.extract_if(.., |command| command.goal == Goal::Replaced).collect();
        detach(async move {
            let result = match result {
                Ok(()) => Progress::result(Conclusion::Ok, format!("{} of {0} new instances serve", spec.replicas)),
                Err(RolloutFailure { status, reason, pid }) => {
                    let mut last = 0;
                    if pid.is_some() {
                        let _ = tokio::time::timeout(LAST_WORDS, logger.catch_up()).await;
                        last = LAST_LINES;
                    }
                    let (lines, _) = logger.tail(&Selection { names: vec![spec.name.clone()], pid, after: None, last });
                    Progress::Result {
                        status,
                        message: reason,
                        logs: lines.into_iter().map(|line| line.text).collect(),
                    }
                }
            };
            for command in waiting.iter() {
                let _ = command.progress.send(result.clone());
            }
        });
    }

    pub(super) fn report_gone(&self, slot: &Slot) {
        tell(&self.pending, slot, Stage::Stopped);
    }

    /// Tells the waiting commands of each instance that has moved on, and ends those that are done.
    pub(super) fn report_progress(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        // In the step of a switch, the new set is ready before the old one drains.
        let (old, new): (Vec<_>, Vec<_>) = self
            .member
            .lifecycle()
            .instances()
            .iter()
            .zip(&mut self.slots)
            .partition(|(instance, _)| instance.role == Role::Retiring);
        for (instance, slot) in new.into_iter().chain(old) {
            let stage = instance.stage();
            if slot.stage.replace(stage) != Some(stage) {
                if instance.role == Role::Retiring {
                    slot.release = Release::Old;
                }
                if !(self.member.lifecycle().is_booting() && instance.role == Role::Current) {
                    tell(&self.pending, slot, stage);
                }
            }
        }
        for command in std::mem::take(&mut self.pending) {
            match self.lifecycle().result_of(command.goal) {
                Some(result) => _ = command.progress.send(result),
                None => self.pending.push(command),
            }
        }
    }
}

fn tell(pending: &[PendingCommand], slot: &Slot, stage: Stage) {
    for command in pending.iter().filter(|command| command.goal == Goal::Replaced) {
        let _ = command.progress.send(Progress::Instance {
            release: slot.release,
            index: slot.index,
            port: slot.port,
            stage,
        });
    }
}
