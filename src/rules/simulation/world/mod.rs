//! The real rules of the jobs, the bus and the supervisor, with a queue in place of the actors' mailboxes.

mod jobs;

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::faults::PlantedFault;
use super::invariants::Invariant::{MessagesComeToRest, ShutdownEnds};
use super::invariants::Judge;
use super::observations::{Observations, SharedObservations};
use super::processes::{Manners, ModelProcesses};
use crate::api::Progress;
use crate::config::Config;
use crate::config::blocks::trigger::Trigger;
use crate::rules::broker::{Broker, BusMessage, Notice, Published, Subscriber};
use crate::rules::job::{Goal, Input, InstanceCheck, InstanceId, JobKey, JobMessage, Lifecycle, Member, NewJob, News};
use crate::rules::supervision::{Scope, Supervision, SupervisionEffect, SupervisionInput};
use crate::system::process::{Exit, Extent};
use crate::vocabulary::event::{Event, EventKind};
use crate::vocabulary::health::{Outcome, Status};

/// Handling a message takes this long, so that a cause always comes before its effect.
const STEP: Duration = Duration::from_nanos(1);

pub(super) enum Envelope {
    Supervisor(SupervisionInput),
    Bus(BusMessage),
    /// A message for the job at this position in `World::jobs`.
    Job(usize, JobMessage),
}

impl Envelope {
    fn shares_mailbox_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Job(one, _), Self::Job(other, _)) => one == other,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

#[derive(Clone, Default)]
struct Queue(Arc<Mutex<VecDeque<Envelope>>>);

impl Queue {
    fn push(&self, envelope: Envelope) {
        self.0.lock().unwrap().push_back(envelope);
    }

    /// Takes the oldest message of a random mailbox, or without `rng` the oldest message of all.
    fn pop(&self, rng: Option<&mut Rng>) -> Option<Envelope> {
        let mut queue = self.0.lock().unwrap();
        let chosen = queue.get(rng.filter(|_| queue.len() > 1).map_or(0, |rng| rng.usize(..queue.len())))?;
        let first = queue.iter().position(|envelope| envelope.shares_mailbox_with(chosen))?;
        queue.remove(first)
    }
}

struct JobInbox(Queue, usize, Arc<AtomicBool>);

impl Subscriber for JobInbox {
    fn deliver(&self, notice: &Notice) {
        self.0.push(Envelope::Job(self.1, JobMessage::Notice(notice.clone())));
    }

    fn is_gone(&self) -> bool {
        self.2.load(Ordering::Relaxed)
    }
}

pub(super) struct ModelJob {
    key: JobKey,
    pub member: Member,
    pub processes: ModelProcesses,
    pub seen: Observations,
    /// The goals of the commands that wait for their answers, as the job's actor keeps them.
    pub commands: Vec<Goal>,
    pub answers: Vec<Progress>,
    /// Set once a reload has removed or replaced the job.
    is_gone: Arc<AtomicBool>,
}

impl ModelJob {
    pub fn lifecycle(&self) -> &Lifecycle {
        self.member.lifecycle()
    }

    pub fn is_gone(&self) -> bool {
        self.is_gone.load(Ordering::Relaxed)
    }
}

pub(super) struct World {
    pub supervision: Supervision,
    pub broker: Broker,
    /// Every job that has ever existed, in the order of creation.
    pub jobs: Vec<ModelJob>,
    pub start: Instant,
    pub now: Instant,
    /// Whether a shutdown or a reload has sent any job `Input::Hurry` or `Input::Kill`.
    pub was_hurried: bool,
    /// Whether anyone has asked for a shutdown.
    pub was_asked: bool,
    pub exit_code: Option<u8>,
    /// Whether the shutdown has given up waiting for its jobs.
    has_left_processes: bool,
    /// Whether each process behaves as `Manners::of` its definition says. This implies `boots_well`.
    pub all_is_well: bool,
    /// Whether each process listens and passes its checks as soon as it runs.
    pub boots_well: bool,
    /// Chooses which actor has the next turn.
    pub scheduler: Option<Rng>,
    pub seen: SharedObservations,
    pub judge: Judge,
    pub fault: Option<PlantedFault>,
    queue: Queue,
    /// The reloads still to begin. Like the supervisor's actor, the world begins one only when the last is done.
    reloads: VecDeque<(Arc<Config>, Scope, crate::vocabulary::tokens::Busy)>,
    seed: u64,
}

impl World {
    /// The jobs do not begin until the first `pass`, so that a test can set their processes' `Manners` first.
    pub fn new(config: Arc<Config>, seed: u64) -> Self {
        let (queue, start) = (Queue::default(), Instant::now());
        let own = queue.clone();
        let mut world = Self {
            supervision: Supervision::new(config, false, Arc::new(move |input| own.push(Envelope::Supervisor(input)))),
            broker: Broker::default(),
            jobs: Vec::new(),
            start,
            now: start,
            was_hurried: false,
            was_asked: false,
            exit_code: None,
            has_left_processes: false,
            all_is_well: false,
            boots_well: false,
            scheduler: None,
            seen: SharedObservations::default(),
            judge: Judge::default(),
            fault: None,
            queue,
            reloads: VecDeque::new(),
            seed,
        };
        world.step_supervisor(SupervisionInput::Start);
        world
    }

    pub fn plant(&mut self, fault: Option<PlantedFault>) {
        (self.fault, self.judge.broken) = (fault, fault.map(|_| Default::default()));
    }

    pub fn millis(&self) -> u128 {
        (self.now - self.start).as_millis()
    }

    /// The jobs of the configuration in force, with their positions.
    pub fn in_force(&self) -> impl Iterator<Item = (usize, &ModelJob)> {
        self.jobs.iter().enumerate().filter(|(_, job)| !job.is_gone())
    }

    pub fn named(&self, name: &str) -> Option<&ModelJob> {
        self.in_force().map(|(_, job)| job).find(|job| &*job.lifecycle().spec().name == name)
    }

    /// Queues an input. It is applied by the next `pass`.
    pub fn post(&self, job: usize, input: Input) {
        let busy = matches!(input, Input::Command(_)).then(|| self.supervision.work().busy());
        self.queue.push(Envelope::Job(job, JobMessage::Input(input, busy)));
    }

    pub fn give(&mut self, job: usize, input: Input) {
        self.post(job, input);
        self.pass(Duration::ZERO);
    }

    pub fn tell_supervisor(&mut self, input: SupervisionInput) {
        self.was_asked |= matches!(input, SupervisionInput::ShutDown(_));
        self.queue.push(Envelope::Supervisor(input));
    }

    pub fn publish(&self, source: &str, kind: EventKind) {
        let published = Published::new(Event::new(source, kind, ""), self.now, self.supervision.work().busy());
        self.queue.push(Envelope::Bus(BusMessage::Publish(published)));
    }

    /// Tells each job on a cron schedule that its time has come.
    pub fn ring_cron(&self) {
        for (position, _) in
            self.in_force().filter(|(_, job)| matches!(job.lifecycle().spec().trigger, Trigger::Cron(_)))
        {
            self.post(position, Input::CronDue);
        }
    }

    pub fn reload(&mut self, config: Arc<Config>, scope: Scope) {
        if !self.supervision.is_shutting_down() && self.fault != Some(PlantedFault::DropsReloads) {
            self.reloads.push_back((config, scope, self.supervision.work().busy()));
            self.tell_supervisor(SupervisionInput::Poll);
        }
    }

    pub fn exit(&mut self, job: usize, instance: InstanceId, exit: Exit, group_remains: bool) {
        let waits_for_group = self.jobs[job].lifecycle().spec().stop.extent != Extent::Leader;
        self.jobs[job].processes.exit(instance, exit, group_remains && waits_for_group);
        self.post_news(job);
    }

    /// Gives the result to each of the instance's checks.
    pub fn check(&self, job: usize, instance: InstanceId, status: Status) {
        for number in 0..self.checks_of(job, instance).len() {
            self.check_one(job, instance, number, status);
        }
    }

    /// Gives the result to the check with this number, counted round the instance's checks.
    pub fn check_one(&self, job: usize, instance: InstanceId, number: usize, status: Status) {
        let checks = self.checks_of(job, instance);
        if let Some(check) = number.checked_rem(checks.len()).map(|number| checks[number].spec.id.clone()) {
            self.post(job, Input::Checked { instance, check, outcome: Outcome::new(status, ""), counts: true });
        }
    }

    fn checks_of(&self, job: usize, id: InstanceId) -> &[InstanceCheck] {
        let instance = self.jobs[job].lifecycle().instances().iter().find(|instance| instance.id == id);
        instance.map_or(&[], |instance| &instance.checks)
    }

    /// Lets the instance listen and pass its checks.
    pub fn make_ready(&self, job: usize, instance: InstanceId) {
        if self.jobs[job].lifecycle().spec().deploy.is_some() && self.jobs[job].processes.living.contains_key(&instance)
        {
            self.post(job, Input::Process(instance, News::Listening));
        }
        self.check(job, instance, Status::Passing);
    }

    fn post_news(&mut self, job: usize) {
        for (id, news) in std::mem::take(&mut self.jobs[job].processes.news) {
            let is_start = matches!(news, News::Spawned { .. });
            self.post(job, Input::Process(id, news));
            if is_start && (self.all_is_well || self.boots_well) {
                self.make_ready(job, id);
            }
        }
    }

    /// Advances the clock by `time`, handling every message and deadline. Returns early if the supervisor exits.
    pub fn pass(&mut self, time: Duration) {
        // `slack` is needed because each message adds a `STEP`, so deadlines fall just after the tests' round times.
        let (end, slack) = (self.now + time, Duration::from_micros(100));
        loop {
            self.settle();
            if self.exit_code.is_some() {
                return;
            }
            let of_jobs = self.in_force().flat_map(|(_, job)| {
                let sleeps =
                    self.fault == Some(PlantedFault::SleepsThroughRolloutDeadlines) && job.lifecycle().is_rolling();
                [job.lifecycle().deadline().filter(|_| !sleeps), job.processes.deadline()]
            });
            let next = of_jobs.chain([self.supervision.deadline()]).flatten().min();
            let Some(next) = next.filter(|next| *next <= end + slack) else { break };
            self.now = self.now.max(next);
            for job in self.in_force().map(|(position, _)| position).collect::<Vec<_>>() {
                self.jobs[job].processes.tick(next);
                self.post_news(job);
                for timer in self.jobs[job].lifecycle().due_timers(next) {
                    self.post(job, Input::Timer(timer));
                }
            }
            if self.supervision.deadline() == Some(next) {
                self.tell_supervisor(SupervisionInput::Poll);
            }
        }
        self.now = self.now.max(end);
    }

    /// Asks for a shutdown, and runs until the exit. Returns whether the window ran out.
    pub fn shut_down(&mut self) -> bool {
        self.was_hurried &= self.supervision.is_shutting_down();
        self.tell_supervisor(SupervisionInput::ShutDown(None));
        self.pass(Duration::from_secs(3600));
        self.judge.require(ShutdownEnds, self.exit_code.is_some() && !self.has_left_processes, String::new);
        self.was_hurried
    }

    fn settle(&mut self) {
        let has_come_to_rest = self.deliver(20_000);
        self.judge.require(MessagesComeToRest, has_come_to_rest, String::new);
        if has_come_to_rest { self.observe_rest() } else { self.exit_code = Some(1) }
    }

    /// Handles at most this many messages. Returns whether none is left.
    pub fn deliver(&mut self, count: usize) -> bool {
        for _ in 0..count {
            let Some(envelope) = self.queue.pop(self.scheduler.as_mut()).filter(|_| self.exit_code.is_none()) else {
                return true;
            };
            self.now += STEP;
            match envelope {
                Envelope::Supervisor(input) => self.step_supervisor(input),
                Envelope::Bus(message) => self.broker.step(message),
                Envelope::Job(job, message) if !self.jobs[job].is_gone() => self.step_job(job, message),
                Envelope::Job(..) => {}
            }
        }
        false
    }

    fn step_supervisor(&mut self, input: SupervisionInput) {
        for effect in self.supervision.step(input, self.now) {
            let position = |key| self.jobs.iter().position(|job| job.key == key).unwrap();
            match effect {
                SupervisionEffect::Job(key, JobMessage::Input(Input::Begin { .. }, busy))
                    if self.fault == Some(PlantedFault::LosesTheHold) =>
                {
                    self.queue
                        .push(Envelope::Job(position(key), JobMessage::Input(Input::Begin { is_held: false }, busy)));
                }
                SupervisionEffect::Job(key, message) => {
                    self.queue.push(Envelope::Job(position(key), message));
                }
                SupervisionEffect::Bus(message) => self.queue.push(Envelope::Bus(message)),
                SupervisionEffect::Install(jobs, scope) => self.install(jobs, scope),
                SupervisionEffect::Deploy(key, _, deploy, busy) => {
                    let deploy = JobMessage::Input(Input::Command(deploy), Some(busy));
                    self.queue.push(Envelope::Job(position(key), deploy));
                }
                SupervisionEffect::ShutdownBegun(_) => {
                    self.observe_shutdown(!self.reloads.is_empty());
                    self.reloads.clear();
                }
                SupervisionEffect::LeaveProcesses => self.has_left_processes = true,
                SupervisionEffect::Flush => self.tell_supervisor(SupervisionInput::Flushed),
                SupervisionEffect::Exit(code) => {
                    self.exit_code = Some(code);
                    self.observe_exit(if self.fault == Some(PlantedFault::InventsAnExitCode) { 42 } else { code });
                }
                // The actors that these effects concern are not modelled. Dropping the tokens ends their work.
                SupervisionEffect::Redefined
                | SupervisionEffect::Maintenance(_)
                | SupervisionEffect::RetireExtensions(_)
                | SupervisionEffect::DropExtensions
                | SupervisionEffect::Reloaded(_)
                | SupervisionEffect::FinishExtensions(..)
                | SupervisionEffect::Sweep(..)
                | SupervisionEffect::FinishAnswers(_) => {}
            }
        }
        if let Some((config, scope, _busy)) = self.reloads.pop_front_if(|_| self.supervision.is_steady()) {
            self.step_supervisor(SupervisionInput::Reload(config, scope));
        }
    }

    fn install(&mut self, new_jobs: Vec<NewJob>, scope: Scope) {
        let in_force: Vec<JobKey> = self.supervision.jobs().map(|(key, _)| key).collect();
        let mut replaced = BTreeMap::new();
        for (position, job) in self.in_force().filter(|(_, job)| !in_force.contains(&job.key)) {
            self.observe_end(job);
            job.is_gone.store(true, Ordering::Relaxed);
            replaced.insert(job.lifecycle().spec().name.clone(), position);
        }
        replaced.values().for_each(|position| self.note_conditions(*position));
        for job in new_jobs {
            let (position, key, spec, is_gone) =
                (self.jobs.len(), job.key, job.spec.clone(), Arc::<AtomicBool>::default());
            let (own, inbox) = (self.queue.clone(), JobInbox(self.queue.clone(), position, is_gone.clone()));
            let post = Arc::new(move |message| own.push(Envelope::Job(position, message)));
            let (member, messages) =
                Member::new(job, self.supervision.work(), post, || Arc::new(inbox), self.seed, self.now);
            for message in messages {
                self.queue.push(Envelope::Bus(message));
            }
            let earlier = replaced.get(&spec.name).map(|position| &self.jobs[*position]);
            if let (Some(PlantedFault::RepeatsEvents), Some(cause)) =
                (self.fault, earlier.and_then(|job| job.lifecycle().cause()))
            {
                self.post(position, Input::Event(cause.clone()));
            }
            let manners = earlier.map_or(Manners::PROMPT, |job| job.processes.manners);
            let earlier = earlier.map(|job| (&job.seen, &**job.lifecycle().spec()));
            let seen = Observations::of_new_job(&spec, earlier, scope == Scope::Changes);
            let processes = ModelProcesses { manners, living: BTreeMap::new(), news: Vec::new() };
            self.jobs.push(ModelJob {
                key,
                member,
                processes,
                seen,
                commands: Vec::new(),
                answers: Vec::new(),
                is_gone,
            });
        }
    }
}

impl Drop for World {
    /// Breaks a reference cycle: the queue holds tokens, and their callbacks hold the queue.
    fn drop(&mut self) {
        self.jobs.clear();
        self.reloads.clear();
        self.broker = Broker::default();
        while self.queue.pop(None).is_some() {}
    }
}
