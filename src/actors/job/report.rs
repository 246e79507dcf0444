//! Tells operators the progress of their commands.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::mpsc;

use super::{JobState, Slot};
use crate::api::{Conclusion, OpenTraffic, Progress, Release, Stage};
use crate::logs::Selection;
use crate::rules::job::{Culprit, Goal, Input, Instruction, JobMessage, Role, RolloutFailure};
use crate::system::task::{Task, detach};

/// How long to wait for the log's thread to read the last output of a failed instance.
const LAST_WORDS: Duration = Duration::from_secs(2);
const LAST_LINES: usize = 20;
const REFRESH: Duration = Duration::from_secs(1);

/// A command that waits for its result.
pub(super) struct PendingCommand {
    goal: Goal,
    given: Timestamp,
    progress: mpsc::UnboundedSender<Progress>,
    /// The text of the last `Progress::Waiting` that was sent, which says what the command waits for.
    wait: Option<String>,
    /// Triggers another report after `REFRESH`, because the job is not told when a draining instance's open traffic
    /// changes.
    refresh: Option<Task>,
}

impl JobState {
    pub(super) fn add_pending(&mut self, command: &Instruction, progress: mpsc::UnboundedSender<Progress>) {
        let goal = self.lifecycle().goal_of(command);
        if self.pending.is_empty() {
            for (instance, slot) in self.member.lifecycle().instances().iter().zip(&mut self.slots) {
                (slot.release, slot.stage) = (Release::Old, Some((instance.stage(), None)));
            }
        }
        self.pending.retain(|command| !command.progress.is_closed());
        self.pending.push(PendingCommand { goal, given: Timestamp::now(), progress, wait: None, refresh: None });
    }

    pub(super) fn refuse_latest(&mut self, why: String) {
        if let Some(command) = self.pending.pop() {
            let _ = command.progress.send(Progress::result(Conclusion::Refused, why));
        }
    }

    pub(super) fn end_commands(&mut self, are_answered: fn(Goal) -> bool, result: Result<String, RolloutFailure>) {
        let (logger, spec) = (self.links.logger.clone(), self.member.lifecycle().spec().clone());
        let waiting: Vec<PendingCommand> = self.pending.extract_if(.., |command| are_answered(command.goal)).collect();
        detach(async move {
            let result = match result {
                Ok(summary) => Progress::result(Conclusion::Ok, summary),
                Err(RolloutFailure { status, reason, culprit }) => {
                    let mut last = 0;
                    if culprit.is_some() {
                        let _ = tokio::time::timeout(LAST_WORDS, logger.catch_up()).await;
                        last = LAST_LINES;
                    }
                    let since = waiting
                        .first()
                        .filter(|_| matches!(culprit, Some(Culprit::Rerun(_))))
                        .map(|command| command.given);
                    let (name, pid) = match culprit {
                        Some(Culprit::Job(job) | Culprit::Rerun(job)) => (job, None),
                        Some(Culprit::Process(pid)) => (spec.name.clone(), Some(pid)),
                        None => (spec.name.clone(), None),
                    };
                    let (mut lines, _) = logger.tail(&Selection { names: vec![name], pid, after: None, last });
                    let latest = lines.last().map(|line| line.pid);
                    lines.retain(|line| Some(line.pid) == latest && Some(line.time) >= since);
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
        if slot.stage != Some((Stage::Stopped, None)) {
            tell(&self.pending, slot, (Stage::Stopped, None));
        }
    }

    /// Reports each instance whose stage has changed to the pending commands, and ends the commands that are done.
    pub(super) fn report_progress(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        // When traffic switches in one step, report the new instances as ready before the old ones as draining.
        let (old, new): (Vec<_>, Vec<_>) = self
            .member
            .lifecycle()
            .instances()
            .iter()
            .zip(&mut self.slots)
            .partition(|(instance, _)| instance.role == Role::Retiring);
        for (instance, slot) in new.into_iter().chain(old) {
            let stage = (instance.stage(), slot.open_traffic().filter(|_| instance.stage() == Stage::Draining));
            if slot.stage.replace(stage) != Some(stage) {
                if instance.role == Role::Retiring && !self.member.lifecycle().is_rolling() {
                    slot.release = Release::Old;
                }
                tell(&self.pending, slot, stage);
            }
        }
        let drains = self.slots.iter().any(|slot| slot.stage.is_some_and(|(_, open)| open.is_some()));
        for mut command in std::mem::take(&mut self.pending) {
            let wait = self.lifecycle().wait_of(command.goal);
            if let Some(message) = wait.clone().filter(|_| wait != command.wait) {
                let _ = command.progress.send(Progress::Waiting { message });
            }
            command.wait = wait;
            command.refresh = drains.then(|| {
                let job = self.address.clone();
                Task::spawn(async move {
                    tokio::time::sleep(REFRESH).await;
                    job.do_send(JobMessage::from(Input::Settle));
                })
            });
            match self.lifecycle().result_of(command.goal, Instant::now()) {
                Some(result) => _ = command.progress.send(result),
                None => self.pending.push(command),
            }
        }
    }
}

fn tell(pending: &[PendingCommand], slot: &Slot, (stage, open): (Stage, Option<OpenTraffic>)) {
    for command in pending.iter().filter(|command| command.goal.follows_rollout()) {
        let _ = command.progress.send(Progress::Instance {
            release: slot.release,
            index: slot.index,
            port: slot.port,
            stage,
            open,
        });
    }
}
