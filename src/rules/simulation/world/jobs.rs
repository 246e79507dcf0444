//! What a job's actor does around its rules: it carries out their effects, and answers commands.

use std::time::Duration;

use super::{Envelope, ModelJob, World};
use crate::api::{Conclusion, Progress};
use crate::rules::job::{Effect, Goal, Input, Instruction, JobAction, JobMessage, News, RolloutFailure};
use crate::rules::simulation::faults::PlantedFault;
use crate::rules::simulation::processes::Manners;
use crate::rules::supervision::SupervisionInput;

impl World {
    pub(super) fn step_job(&mut self, job: usize, message: JobMessage) {
        let before = self.observe_message(job, &message);
        if let JobMessage::Input(Input::Command(command), _) = &message {
            let goal = self.jobs[job].lifecycle().goal_of(command);
            self.jobs[job].commands.push(goal);
        }
        let actions = match self.fault {
            Some(fault) => self.step_with_fault(job, message, fault),
            None => self.jobs[job].member.step(message, self.now),
        };
        self.observe_step(job, before, &actions);
        for action in actions {
            match action {
                JobAction::Bus(message) => self.queue.push(Envelope::Bus(message)),
                JobAction::Rerun(rerun) => self.tell_supervisor(SupervisionInput::Rerun(rerun)),
                JobAction::Report(key, summary, busy) => {
                    self.tell_supervisor(SupervisionInput::Report(key, summary, busy))
                }
                JobAction::Perform(effect) => self.perform(job, effect),
            }
        }
        for goal in std::mem::take(&mut self.jobs[job].commands) {
            match self.jobs[job].lifecycle().result_of(goal, self.now) {
                Some(answer) => self.answer(job, goal, answer),
                None => self.jobs[job].commands.push(goal),
            }
        }
        self.post_news(job);
    }

    fn step_with_fault(&mut self, job: usize, message: JobMessage, fault: PlantedFault) -> Vec<JobAction> {
        let is_exit = matches!(message, JobMessage::Input(Input::Process(_, News::Exited { .. }), _));
        match fault {
            PlantedFault::EchoesForEver => self.post(job, Input::Settle),
            PlantedFault::ShutsDownUnasked if is_exit => {
                self.queue.push(Envelope::Supervisor(SupervisionInput::ShutDown(None)))
            }
            _ => {}
        }
        let (message, skew) = fault.distort(message);
        let member = &mut self.jobs[job].member;
        let mut actions = member.step(message, self.now + skew);
        if fault == PlantedFault::RestartsAtEveryExit && is_exit && self.now - self.start < Duration::from_secs(9) {
            actions.extend(member.step(Input::Command(Instruction::Start).into(), self.now));
        }
        fault.tamper(&mut actions);
        actions
    }

    fn end_commands(&mut self, job: usize, are_answered: fn(Goal) -> bool, result: Result<String, RolloutFailure>) {
        let (status, text) =
            result.map_or_else(|failure| (failure.status, failure.reason), |text| (Conclusion::Ok, text));
        for goal in self.jobs[job].commands.extract_if(.., |goal| are_answered(*goal)).collect::<Vec<_>>() {
            self.answer(job, goal, Progress::result(status, text.clone()));
        }
    }

    fn answer(&mut self, job: usize, goal: Goal, answer: Progress) {
        if goal.follows_rollout() {
            self.observe_answer(job, &answer);
        }
        self.jobs[job].answers.push(answer);
    }

    fn perform(&mut self, job: usize, effect: Effect) {
        let is_even = self.millis().is_multiple_of(2);
        let ModelJob { member, processes, commands, answers, .. } = &mut self.jobs[job];
        if let (Effect::Spawn(id), true) = (&effect, self.all_is_well) {
            let instance = member.lifecycle().instances().iter().find(|instance| instance.id == *id).unwrap();
            processes.manners = Manners::of(&instance.spec);
        }
        match effect {
            Effect::Spawn(id) => processes.spawn(id, self.now),
            Effect::CallOff(id) => processes.call_off(id, is_even),
            Effect::Signal(id, signal, _) => processes.signal(id, signal, self.now),
            Effect::AwaitWithdrawal(id) => processes.news.push((id, News::Withdrawn)),
            Effect::Refused(why) => {
                commands.pop();
                answers.push(Progress::result(Conclusion::Refused, why));
            }
            Effect::RolloutEnded(result) => self.end_commands(job, Goal::follows_rollout, result),
            Effect::RestartGivenUp(failure) => self.end_commands(job, Goal::follows_restart, Err(failure)),
            _ => {}
        }
    }
}
