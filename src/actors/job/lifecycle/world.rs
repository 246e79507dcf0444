//! Real lifecycles on a virtual clock, among models of the bus, the reaper and the supervisor.
//!
//! It checks, at every step, what must hold whatever the configuration and the order of inputs.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::*;
use crate::actors::supervisor::wiring::{Window, wirings};
use crate::config::Config;
use crate::event::{Event, GLOBAL};
use crate::health::{Outcome, Status};
use crate::process::Signal;

pub(super) struct Process {
    /// False once only the rest of its group is left.
    pub leader: bool,
    ends: Option<(Instant, Exit)>,
    /// When its start will be reported, if that is still to come.
    reported: Option<Instant>,
}

pub(super) struct ModelJob {
    pub lifecycle: Lifecycle,
    pub processes: BTreeMap<InstanceId, Process>,
    /// When each process was spawned, and each signal sent, in milliseconds.
    pub spawns: Vec<u128>,
    pub signals: Vec<(u128, i32)>,
    pub events: Vec<(u128, EventKind)>,
    pub ending: Option<Ending>,
    pub rollouts: Vec<Result<(), RolloutFailure>>,
    pub refusals: usize,
    /// How long after a start that is reported.
    pub starts_in: Duration,
    /// How long its processes take to obey the stop signal. `None` ignores it.
    pub obeys_after: Option<Duration>,
    /// How long its processes run, and their code, if they end by themselves.
    pub runs_for: Option<(Duration, u8)>,
    /// The jobs whose runs its `stopping` waits for.
    hooks: Option<BTreeSet<usize>>,
    dependents: Option<BTreeSet<usize>>,
    awaits_shutdown_event: bool,
    is_stopping: bool,
    standing: Standing,
}

pub(super) struct World {
    pub jobs: Vec<ModelJob>,
    pub start: Instant,
    pub now: Instant,
    stop_timeout: Duration,
    /// With the job whose `stopping` it is, if it is one.
    queue: VecDeque<(usize, Input, Option<usize>)>,
}

impl ModelJob {
    fn new(spec: Arc<JobSpec>, wiring: Wiring, seed: u64) -> Self {
        Self {
            lifecycle: Lifecycle::new(spec, wiring, seed),
            processes: BTreeMap::new(),
            spawns: Vec::new(),
            signals: Vec::new(),
            events: Vec::new(),
            ending: None,
            rollouts: Vec::new(),
            refusals: 0,
            starts_in: Duration::ZERO,
            obeys_after: Some(Duration::ZERO),
            runs_for: None,
            hooks: None,
            dependents: None,
            awaits_shutdown_event: false,
            is_stopping: false,
            standing: Standing::default(),
        }
    }

    pub fn times_of(&self, kind: EventKind) -> Vec<u128> {
        self.events.iter().filter(|(_, emitted)| *emitted == kind).map(|(time, _)| *time).collect()
    }
}

impl World {
    /// The jobs begin at the first `pass`, so that their processes can be given manners first.
    pub fn new(config: &Config, seed: u64) -> Self {
        let wired = config.jobs.iter().zip(wirings(&config.jobs, config.stop_timeout));
        let jobs: Vec<_> = wired.map(|(spec, wiring)| ModelJob::new(spec.clone(), wiring, seed)).collect();
        let (start, queue) = (Instant::now(), (0..jobs.len()).map(|job| (job, Input::Begin, None)).collect());
        Self { jobs, start, now: start, stop_timeout: config.stop_timeout, queue }
    }

    pub fn millis(&self) -> u128 {
        (self.now - self.start).as_millis()
    }

    /// Queues an input. It is applied by the next `pass`, after those before it.
    pub fn post(&mut self, job: usize, input: Input) {
        self.queue.push_back((job, input, None));
    }

    pub fn give(&mut self, job: usize, input: Input) {
        self.post(job, input);
        self.pass(Duration::ZERO);
    }

    pub fn publish(&mut self, source: &str, kind: EventKind) {
        self.deliver(Arc::new(Event::new(source, kind, "")), false, None);
    }

    pub fn exit(&mut self, job: usize, instance: InstanceId, exit: Exit, group_remains: bool) {
        self.report_start(job, instance);
        let processes = &mut self.jobs[job].processes;
        match processes.remove(&instance) {
            Some(Process { leader: true, .. }) => {
                processes
                    .extend(group_remains.then_some((instance, Process { leader: false, ends: None, reported: None })));
                self.post(job, Input::Process(instance, News::Exited { exit, group_remains }));
            }
            Some(Process { leader: false, .. }) => {
                self.post(job, Input::Process(instance, News::Cleared { daemon: None }))
            }
            None => {}
        }
    }

    fn report_start(&mut self, job: usize, instance: InstanceId) {
        if self.jobs[job].processes.get_mut(&instance).and_then(|process| process.reported.take()).is_some() {
            self.post(job, Input::Process(instance, News::Spawned { pid: 1 }));
        }
    }

    /// Gives the result to each of the instance's checks.
    pub fn check(&mut self, job: usize, instance: InstanceId, status: Status) {
        let found = self.jobs[job].lifecycle.instances().iter().filter(|candidate| candidate.id == instance);
        let checks: Vec<_> = found.flat_map(|instance| &instance.checks).map(|check| check.spec.id.clone()).collect();
        checks.into_iter().for_each(|check| {
            self.post(job, Input::Checked { instance, check, outcome: Outcome::new(status, ""), counts: true })
        });
    }

    /// Lets time go by, and all happen that it brings.
    pub fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            self.settle();
            let Some(next) = self.next_deadline().filter(|next| *next <= end) else { break };
            self.now = self.now.max(next);
            for job in 0..self.jobs.len() {
                let started = self.jobs[job]
                    .processes
                    .iter()
                    .filter(|(_, process)| process.reported.is_some_and(|at| at <= next));
                started.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| self.report_start(job, id));
                let due = self.jobs[job]
                    .processes
                    .iter()
                    .filter_map(|(id, process)| Some((*id, process.ends.clone().filter(|(at, _)| *at <= next)?.1)));
                due.collect::<Vec<_>>().into_iter().for_each(|(id, exit)| self.exit(job, id, exit, false));
                if self.jobs[job].lifecycle.deadline().is_some_and(|deadline| deadline <= next) {
                    self.post(job, Input::Tick);
                }
            }
        }
        self.now = end;
    }

    fn next_deadline(&self) -> Option<Instant> {
        let ends = self
            .jobs
            .iter()
            .flat_map(|job| job.processes.values())
            .flat_map(|process| [process.ends.as_ref().map(|(at, _)| *at), process.reported])
            .flatten();
        self.jobs.iter().filter_map(|job| job.lifecycle.deadline()).chain(ends).min()
    }

    pub fn is_quiet(&self) -> bool {
        self.queue.is_empty() && !self.jobs.iter().any(|job| job.lifecycle.keeps_alive())
    }

    /// Shuts down as the supervisor does. Returns whether the window ran out.
    pub fn shut_down(&mut self) -> bool {
        let all: Vec<usize> = (0..self.jobs.len()).collect();
        self.close(&all, true)
    }

    /// Stops these jobs as a reload does, and puts fresh ones in their place.
    pub fn reload(&mut self, changed: &[usize]) {
        let specs: Vec<_> = self.jobs.iter().map(|job| job.lifecycle.spec().clone()).collect();
        self.close(changed, false);
        let wirings = wirings(&specs, self.stop_timeout);
        for &job in changed {
            let ModelJob { obeys_after, runs_for, .. } = self.jobs[job];
            self.jobs[job] = ModelJob { obeys_after, runs_for, ..ModelJob::new(specs[job].clone(), wirings[job], 0) };
            self.post(job, Input::Begin);
        }
    }

    fn close(&mut self, closed: &[usize], is_shutdown: bool) -> bool {
        let specs: Vec<_> = closed.iter().map(|job| (*job, self.jobs[*job].lifecycle.spec().clone())).collect();
        let all: Vec<_> = self.jobs.iter().map(|job| job.lifecycle.spec().clone()).collect();
        let window = Window::of(&all, |job| closed.contains(&job), self.stop_timeout, is_shutdown);
        let (deadline, hooks_until) = (self.now + window.whole, self.now + window.jobs);
        for (job, spec) in &specs {
            let needs_it =
                |(_, other): &&(usize, Arc<JobSpec>)| other.depends_on.iter().any(|needed| needed.source == spec.name);
            let dependents: BTreeSet<usize> = specs.iter().filter(needs_it).map(|(other, _)| *other).collect();
            self.post(
                *job,
                Input::Close(Closing {
                    is_shutdown,
                    since: None,
                    after_dependents: !dependents.is_empty(),
                    signal: None,
                    hooks_until,
                }),
            );
            self.jobs[*job].dependents = Some(dependents).filter(|dependents| !dependents.is_empty());
            self.jobs[*job].awaits_shutdown_event =
                is_shutdown && spec.trigger.topic().is_some_and(|topic| topic.kind == EventKind::Shutdown);
        }
        if is_shutdown {
            self.publish(GLOBAL, EventKind::Shutdown);
        }
        let is_done = |world: &Self| closed.iter().all(|job| !world.jobs[*job].lifecycle.keeps_alive());
        self.pass(Duration::ZERO);
        while !is_done(self) && self.now < deadline {
            self.pass(self.next_deadline().map_or(deadline, |next| next.min(deadline)) - self.now);
        }
        let overdue = !is_done(self);
        if overdue {
            closed.iter().for_each(|job| self.post(*job, Input::Hurry));
            self.pass(window.jobs + AFTER_KILL_AT_SHUTDOWN);
        }
        for job in closed.iter().map(|job| &self.jobs[*job]) {
            let name = &job.lifecycle.spec().name;
            assert!(!job.lifecycle.keeps_alive(), "{name} is {:?} after the window", job.lifecycle.phase());
            assert!(job.processes.is_empty(), "{name} has left a process");
            assert!(!job.is_stopping, "{name} said `stopping` and never `stopped`");
            assert_eq!(job.lifecycle.deadline(), None, "{name} has left a timer");
        }
        overdue
    }

    fn settle(&mut self) {
        for _ in 0..100_000 {
            let Some((job, input, stopping)) = self.queue.pop_front().or_else(|| self.next_release()) else { return };
            self.jobs[job].awaits_shutdown_event &=
                !matches!(&input, Input::Event(Cause::Event { event, .. }) if event.kind == EventKind::Shutdown);
            let (served, was_booting) = (self.serves(job), self.jobs[job].lifecycle.is_booting());
            let effects = self.jobs[job].lifecycle.step(input, self.now);
            let switched = effects.iter().any(|effect| matches!(effect, Effect::Emit(EventKind::Deployed, _)));
            assert!(
                !(switched && was_booting && served) || self.serves(job),
                "a switch left no instance with the traffic"
            );
            effects.into_iter().for_each(|effect| self.carry_out(job, effect, stopping));
            self.announce_standing(job);
        }
        panic!("the jobs keep one another busy without any time passing");
    }

    fn serves(&self, job: usize) -> bool {
        self.jobs[job].lifecycle.instances().iter().any(Instance::takes_traffic)
    }

    /// What the dropping of holds would say, once no message is under way.
    fn next_release(&mut self) -> Option<(usize, Input, Option<usize>)> {
        (0..self.jobs.len()).find_map(|job| {
            let is_over = |holders: &Option<BTreeSet<usize>>, holds: fn(&ModelJob) -> bool| {
                holders.as_ref().is_some_and(|holders| !holders.iter().any(|holder| holds(&self.jobs[*holder])))
            };
            let hooks_done = is_over(&self.jobs[job].hooks, |hook| hook.lifecycle.is_working());
            let dependents_gone = is_over(&self.jobs[job].dependents, |other| {
                other.lifecycle.keeps_alive() || other.awaits_shutdown_event || other.lifecycle.awaits_dependents()
            });
            let ModelJob { hooks, dependents, .. } = &mut self.jobs[job];
            let wait = hooks
                .take_if(|_| hooks_done)
                .map(|_| Wait::Hooks)
                .or_else(|| dependents.take_if(|_| dependents_gone).map(|_| Wait::Dependents))?;
            Some((job, Input::Released(wait), None))
        })
    }

    fn listeners(&self, source: &str) -> Vec<usize> {
        (0..self.jobs.len())
            .filter(|job| self.jobs[*job].lifecycle.spec().sources().any(|named| &**named == source))
            .collect()
    }

    fn deliver(&mut self, event: Arc<Event>, from_hook: bool, stopping: Option<usize>) {
        for listener in self.listeners(event.source()) {
            self.queue.push_back((
                listener,
                Input::Event(Cause::Event { event: event.clone(), at: self.now, from_hook }),
                stopping,
            ));
        }
    }

    fn announce_standing(&mut self, job: usize) {
        let (standing, source) = (self.jobs[job].lifecycle.standing(), self.jobs[job].lifecycle.spec().name.clone());
        if std::mem::replace(&mut self.jobs[job].standing, standing) != standing {
            for listener in self.listeners(&source) {
                self.post(
                    listener,
                    Input::SourceHealth { source: source.clone(), healthy: standing.health == Some(Status::Passing) },
                );
            }
        }
    }

    fn carry_out(&mut self, index: usize, effect: Effect, stopping: Option<usize>) {
        let (now, millis, job) = (self.now, self.millis(), &mut self.jobs[index]);
        let name = job.lifecycle.spec().name.clone();
        match effect {
            Effect::Spawn(id) => {
                let ends = job.runs_for.map(|(time, code)| (now + time, Exit::Code(code)));
                let reported = Some(now + job.starts_in).filter(|at| *at > now);
                assert!(
                    job.processes.insert(id, Process { leader: true, ends, reported }).is_none(),
                    "{name} overlaps itself"
                );
                assert!(!job.is_stopping, "{name} starts a process while it stops");
                job.spawns.push(millis);
                // At the front, as the reaper reports a start before it could report the end.
                if reported.is_none() {
                    self.queue.push_front((index, Input::Process(id, News::Spawned { pid: 1 }), None));
                }
            }
            // Half of the starts that are called off are still queued, and the others too far along.
            Effect::CallOff(id)
                if millis % 2 == 0 && job.processes.get(&id).is_some_and(|process| process.reported.is_some()) =>
            {
                job.processes.remove(&id);
                self.post(index, Input::Process(id, News::Exited { exit: Exit::Cancelled, group_remains: false }));
            }
            Effect::CallOff(id) => self.report_start(index, id),
            Effect::Signal(id, signal, _) => {
                job.signals.push((millis, signal.number()));
                let delay = if signal == Signal::SIGKILL { Some(Duration::ZERO) } else { job.obeys_after };
                if let (Some(process), Some(delay)) = (job.processes.get_mut(&id), delay)
                    && process.ends.as_ref().is_none_or(|(at, _)| *at > now + delay)
                {
                    process.ends = Some((now + delay, Exit::Signal(signal.number() as u8)));
                }
            }
            Effect::AwaitWithdrawal(id) => self.post(index, Input::Process(id, News::Withdrawn)),
            Effect::Emit(kind, detail) => {
                job.events.push((millis, kind));
                if matches!(kind, EventKind::Stopping | EventKind::Stopped) {
                    let was_stopping = std::mem::replace(&mut job.is_stopping, kind == EventKind::Stopping);
                    assert_ne!(was_stopping, job.is_stopping, "{name} says `{kind}` out of turn");
                    job.hooks = job.is_stopping.then(BTreeSet::new);
                }
                assert!(
                    kind != EventKind::Stopped || job.processes.is_empty(),
                    "{name} says `stopped` while a process is left"
                );
                let from_hook = job.lifecycle.is_spared();
                self.deliver(
                    Arc::new(Event::new(name, kind, detail)),
                    from_hook,
                    (kind == EventKind::Stopping).then_some(index),
                );
            }
            Effect::TookTrigger => stopping
                .and_then(|source| self.jobs[source].hooks.as_mut())
                .into_iter()
                .for_each(|hooks| _ = hooks.insert(index)),
            Effect::Ended(ending) => {
                job.ending = Some(ending);
                for listener in self.listeners(&name).into_iter().filter(|_| ending.how != How::Closed) {
                    self.post(
                        listener,
                        Input::SourceEnded(SourceEnd {
                            source: name.clone(),
                            at: ending.at,
                            failed: ending.failed,
                            ran: ending.code.is_some(),
                        }),
                    );
                }
            }
            Effect::RolloutEnded(result) => job.rollouts.push(result),
            Effect::Refused(_) => job.refusals += 1,
            Effect::Note(..) | Effect::WasHeld | Effect::Abandoned(_) => {}
        }
    }
}
