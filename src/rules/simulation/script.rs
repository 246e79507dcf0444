//! The words in which timelines are written. Times are in milliseconds.

use std::sync::Arc;
use std::time::Duration;

use super::world::{ModelJob, World};
use crate::api::{Conclusion, JobState, Progress};
use crate::config::Config;
use crate::config::tests::load;
use crate::rules::job::{Input, Instruction};
use crate::system::process::Exit;

pub(super) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A configuration from the keys of each job, adding an `exec` to each.
pub(super) fn file(jobs: &[&str]) -> Arc<Config> {
    let jobs: Vec<String> = jobs.iter().map(|keys| format!("{{exec: 'x', {keys}}}")).collect();
    Arc::new(load(&format!("{{jobs: [{}]}}", jobs.join(","))))
}

pub(super) fn world(jobs: &[&str]) -> World {
    World::new(file(jobs), 7)
}

/// A world that has begun, stays up, and whose processes listen and pass their checks as soon as they run.
pub(super) fn serving(jobs: &[&str]) -> World {
    let mut world = World::new(Arc::new(Config { stays_up: true, ..Config::clone(&file(jobs)) }), 7);
    world.boots_well = true;
    world.pass(ms(0));
    world
}

impl World {
    pub fn position(&self, name: &str) -> usize {
        self.in_force().find(|(_, job)| &*job.lifecycle().spec().name == name).unwrap().0
    }

    pub fn job(&mut self, name: &str) -> &mut ModelJob {
        let position = self.position(name);
        &mut self.jobs[position]
    }

    pub fn command(&mut self, name: &str, command: Instruction) {
        self.give(self.position(name), Input::Command(command));
    }

    /// Deploys the job as the configuration in force has it.
    pub fn deploy(&mut self, name: &str) {
        self.command(name, Instruction::Deploy(Arc::new(self.supervision.config().clone())));
    }

    /// Ends each of the job's processes with this code.
    pub fn end(&mut self, name: &str, code: u8) {
        let job = self.position(name);
        for instance in Vec::from_iter(self.jobs[job].processes.living.keys().copied()) {
            self.exit(job, instance, Exit::Code(code), false);
        }
        self.pass(ms(0));
    }

    pub fn state(&self, name: &str) -> JobState {
        self.named(name).unwrap().view(self).state
    }

    pub fn reason(&self, name: &str) -> String {
        self.named(name).unwrap().view(self).reason
    }

    pub fn spawns(&self, name: &str) -> &[u128] {
        &self.named(name).unwrap().seen.spawns
    }

    /// Asserts that every command on the job has been answered, the last one in this way and with these words.
    #[track_caller]
    pub fn assert_answer(&self, name: &str, conclusion: Conclusion, words: &str) {
        let job = self.named(name).unwrap();
        let last = job.answers.last().filter(|_| job.commands.is_empty());
        let fits = matches!(last, Some(Progress::Result { status, message, .. }) if *status == conclusion && message.contains(words));
        assert!(fits, "the answer is {last:?}, and the reason {:?}", self.reason(name));
    }
}
