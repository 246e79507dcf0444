//! Asserts the invariants that hold for any configuration and order of events, from the jobs' observed behaviour.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::world::{ModelJob, World};
use crate::api::{Health, JobState, JobView};
use crate::config::blocks::job::Essential;
use crate::config::blocks::trigger::Trigger;
use crate::rules::broker::{BusMessage, Notice, Subscriber, Subscription};
use crate::rules::health;
use crate::rules::job::{
    Cause, Effect, Input, InstanceId, Instruction, JobAction, JobInstance, JobMessage, News, Phase, Role,
    RolloutFailure,
};
use crate::rules::wait::{WaitResult, Waiter};
use crate::system::process::{Exit, Signal};
use crate::vocabulary::event::{Event, EventKind};
use crate::vocabulary::status::Outlook;
use crate::vocabulary::tokens::serial;

/// What `observe_step` must know of the time before the step.
pub(super) struct BeforeStep {
    /// `Some(true)` if the message is a command to stop, and `Some(false)` if it is a command to start or restart.
    stops: Option<bool>,
    serves_during_boot: bool,
    /// The event that began the latest run.
    cause: Option<Arc<Event>>,
}

impl ModelJob {
    pub fn view(&self, world: &World) -> JobView {
        self.lifecycle().describe(world.now, jiff::Timestamp::UNIX_EPOCH, |_| Some(1))
    }

    fn serves(&self) -> bool {
        self.lifecycle().instances().iter().any(JobInstance::takes_traffic)
    }

    fn cause(&self) -> Option<Arc<Event>> {
        if let Some(Cause::Event { event, .. }) = self.lifecycle().cause() { Some(event.clone()) } else { None }
    }

    fn current(&self) -> impl Iterator<Item = &JobInstance> {
        self.lifecycle().instances().iter().filter(|instance| instance.role == Role::Current)
    }

    fn is_listed(&self) -> bool {
        !self.lifecycle().registrations("host", Ipv4Addr::LOCALHOST.into(), |_| Some(1)).is_empty()
    }

    /// Asserts that a rollout keeps within its surge, and ends with one instance for each index, all of one definition.
    fn observe_rollout(&self, actions: &[JobAction]) {
        let (lifecycle, Some(old)) = (self.lifecycle(), &self.seen.before_rollout) else { return };
        let (spec, instances) = (lifecycle.spec(), lifecycle.instances());
        let specs = || instances.iter().map(|instance| &instance.spec).chain([old]);
        let surge = specs().map(|spec| spec.deploy.as_ref()?.surge).try_fold(0, |most, surge| Some(surge?.max(most)));
        if let (Some(surge), true) = (surge, lifecycle.is_rolling()) {
            let most = specs().map(|spec| spec.replicas).max().unwrap() + surge;
            let alive = instances.iter().filter(|instance| !instance.is_idle()).count();
            assert!(alive <= most as usize, "{} has {alive} processes, and may have {most}", spec.name);
        }
        for action in actions {
            let JobAction::Perform(Effect::RolloutEnded(result)) = action else { continue };
            let is_stuck = |result: &Result<_, RolloutFailure>| {
                result.as_ref().is_err_and(|failure| failure.reason.contains("either"))
            };
            let was_stuck = self.seen.rollouts.iter().any(is_stuck) || is_stuck(&result.clone().map(drop));
            if lifecycle.phase() == Phase::Active && !lifecycle.is_closing() && !was_stuck {
                let mut indexes: Vec<u32> = instances.iter().map(|instance| instance.index).collect();
                indexes.sort_unstable();
                assert!(indexes.into_iter().eq(0..spec.replicas), "{} has lost count of its instances", spec.name);
                assert!(instances.iter().all(|instance| instance.spec == *spec), "{} is left mixed", spec.name);
                // A waiting request from another job's `deploy.before` may have just given this job a new definition.
                let is_redefined = result.is_ok() || lifecycle.runs_for_deploy();
                assert!(is_redefined || spec == old, "{} keeps a definition that has failed", spec.name);
            }
        }
    }

    /// Asserts that the job has left nothing behind. Called when a reload drops the job, and when the supervisor exits.
    pub fn observe_end(&self) {
        let (name, seen) = (&self.lifecycle().spec().name, &self.seen);
        assert!(self.processes.living.is_empty(), "{name} has left a process");
        assert!(!seen.is_stopping, "{name} said `stopping` and never `stopped`");
        assert!(!seen.owes_run, "{name} never ran for its event");
        assert!(!self.is_listed(), "{name} is left in the catalog");
        assert_eq!(self.lifecycle().deadline(), None, "{name} has left a timer");
    }
}

struct WaitProbe(Mutex<(Waiter, Option<WaitResult>, bool)>);

impl Subscriber for WaitProbe {
    fn deliver(&self, notice: &Notice) {
        let (waiter, result, _) = &mut *self.0.lock().unwrap();
        *result = result.take().or_else(|| waiter.hear(notice));
    }

    fn is_gone(&self) -> bool {
        self.0.lock().unwrap().2
    }
}

impl World {
    pub fn observe_message(&mut self, position: usize, message: &JobMessage) -> BeforeStep {
        let job = &mut self.jobs[position];
        let (lifecycle, mut stops) = (job.member.lifecycle(), None);
        match message {
            JobMessage::Input(Input::Command(Instruction::Stop), _) => stops = Some(true),
            JobMessage::Input(Input::Command(Instruction::Start | Instruction::Restart), _) => stops = Some(false),
            JobMessage::Input(Input::Maintenance(_), _) => job.seen.has_had_maintenance = true,
            JobMessage::Rerun(..) => job.seen.may_be_rerun = true,
            JobMessage::Input(Input::Hurry | Input::Kill, _) => {
                (job.seen.is_hurried, job.seen.owes_run, self.was_hurried) = (true, false, true)
            }
            JobMessage::Input(Input::Process(id, News::Exited { exit, .. }), _) if exit.ran() => {
                job.seen.exits.insert(*id, exit.clone());
            }
            JobMessage::Notice(Notice::Event(_)) => {
                // A repeating hook with no other conditions must run for each event, unless it is held, hurried or new.
                let spec = lifecycle.spec();
                let is_plain = spec.depends_on.is_empty() && spec.trigger_timeout.is_none() && spec.restart.is_none();
                let is_excused = job.seen.is_stopped_by_hand || job.seen.is_hurried || lifecycle.phase() == Phase::New;
                job.seen.owes_run |= spec.is_hook() && spec.trigger.repeats() && is_plain && !is_excused;
            }
            _ => {}
        }
        if !lifecycle.is_rolling() {
            job.seen.before_rollout = Some(lifecycle.spec().clone());
        }
        BeforeStep { stops, serves_during_boot: job.serves() && job.lifecycle().is_booting(), cause: job.cause() }
    }

    pub fn observe_step(&mut self, position: usize, before: BeforeStep, actions: &[JobAction]) {
        let job = &mut self.jobs[position];
        let name = job.lifecycle().spec().name.clone();
        let any = |wanted: fn(&Effect) -> bool| {
            actions.iter().any(|action| matches!(action, JobAction::Perform(effect) if wanted(effect)))
        };
        if let Some(stops) = before.stops.filter(|_| !any(|effect| matches!(effect, Effect::Refused(_)))) {
            job.seen.is_stopped_by_hand = stops;
            job.seen.owes_run &= !stops;
        }
        if job.seen.may_be_rerun
            && job.lifecycle().runs_for_deploy()
            && any(|effect| matches!(effect, Effect::Spawn(_)))
        {
            job.seen.is_stopped_by_hand = false;
        }
        job.observe_rollout(actions);
        if before.serves_during_boot && any(|effect| matches!(effect, Effect::Emit(EventKind::Deployed, _))) {
            assert!(job.serves(), "a switch left no instance of {name} with the traffic");
        }
        let Some(event) = job.cause() else { return };
        let is_answered = job.seen.answered.iter().any(|earlier| Arc::ptr_eq(earlier, &event));
        if before.cause.is_none_or(|earlier| !Arc::ptr_eq(&earlier, &event)) {
            use EventKind::{ExitSuccess, Healthy, Started, Stopped};
            let is_dependency = matches!(event.kind, Started | Healthy | ExitSuccess | Stopped)
                && matches!(job.lifecycle().spec().trigger, Trigger::Once(_));
            assert!(is_dependency || !is_answered, "{name} runs a second time for one `{}`", event.kind);
        }
        let has_finished = job.member.status().outlook.ending().is_some_and(|ending| ending.code.is_some());
        if has_finished && !is_answered {
            job.seen.answered.push(event);
        }
    }

    pub fn observe_effect(&mut self, position: usize, effect: &Effect) {
        match effect {
            Effect::Signal(id, Signal::SIGKILL, _) => self.observe_kill(&self.jobs[position], *id),
            Effect::Emit(EventKind::Stopping, why) if why == "shutdown" || why == "reload" => {
                self.observe_stop_order(&self.jobs[position]);
            }
            _ => {}
        }
        let (millis, job) = (self.millis(), &mut self.jobs[position]);
        let (name, seen) = (job.member.lifecycle().spec().name.clone(), &mut job.seen);
        match effect {
            Effect::Spawn(_) => {
                assert!(!seen.is_stopping, "{name} starts a process while it stops");
                assert!(!seen.is_stopped_by_hand, "{name} runs although it was stopped by hand");
                seen.spawns.push(millis);
                seen.owes_run = false;
            }
            Effect::Signal(_, signal, _) => seen.signals.push((millis, signal.number())),
            Effect::Emit(kind, _) => {
                seen.events.push((millis, *kind));
                // A hook that has failed, because its check used up its restarts, no longer has to run.
                seen.owes_run &= *kind != EventKind::Failed;
                if matches!(kind, EventKind::Stopping | EventKind::Stopped) {
                    let was_stopping = std::mem::replace(&mut seen.is_stopping, *kind == EventKind::Stopping);
                    assert_ne!(was_stopping, seen.is_stopping, "{name} says `{kind}` out of turn");
                }
                let is_clear = job.processes.living.is_empty();
                assert!(*kind != EventKind::Stopped || is_clear, "{name} says `stopped` while a process is left");
            }
            Effect::RolloutEnded(result) => seen.rollouts.push(result.clone().map(drop)),
            Effect::Refused(_) => seen.refusals += 1,
            _ => {}
        }
    }

    /// Asserts that SIGKILL comes only a whole `killTimeout` after the stop signal, unless the job has a `timeout`.
    fn observe_kill(&self, job: &ModelJob, id: InstanceId) {
        let Some(process) = job.processes.living.get(&id) else { return };
        let spec = &job.lifecycle().instances().iter().find(|instance| instance.id == id).unwrap().spec;
        let time = spec.stop.kill_timeout.unwrap_or(self.supervision.config().stop_timeout);
        let waited = process.signalled_at.map_or(Duration::ZERO, |at| self.now - at);
        assert!(waited >= time || spec.timeout.is_some(), "{} is killed after {waited:?} of {time:?}", spec.name);
    }

    /// Asserts that no leaving job that depends on `stopping`, directly or not, still has a process. Hooks are exempt,
    /// because they may have started since.
    fn observe_stop_order(&self, stopping: &ModelJob) {
        let name = &stopping.lifecycle().spec().name;
        let mut needed = vec![name.clone()];
        while let Some(source) = needed.pop().filter(|_| !stopping.seen.is_hurried) {
            for (_, job) in self.in_force() {
                let (lifecycle, spec) = (job.lifecycle(), job.lifecycle().spec());
                if spec.depends_on.iter().any(|dependency| dependency.source == source) {
                    let is_done = job.processes.living.is_empty() || lifecycle.is_spared();
                    let stays = !lifecycle.is_closing() && !self.supervision.is_shutting_down();
                    // A shutdown can begin after a reload has already allowed `stopping` to stop.
                    let is_overtaken = self.supervision.is_shutting_down() && !stopping.lifecycle().is_shutting_down();
                    assert!(is_done || stays || is_overtaken, "{name} stops before {}", spec.name);
                    needed.push(spec.name.clone());
                }
            }
        }
    }

    /// Called when a shutdown begins. Asserts that it was asked for, or an essential job ended, or no work was left.
    pub fn observe_shutdown(&self, reload_waits: bool) {
        let has_ended =
            |job: &ModelJob| !job.seen.times_of(EventKind::Stopped).is_empty() || job.seen.spawns.is_empty();
        if self.was_asked
            || self.in_force().any(|(_, job)| job.lifecycle().spec().essential != Essential::No && has_ended(job))
        {
            return;
        }
        assert!(!reload_waits, "the supervisor exits before a reload");
        for (_, job) in self.in_force() {
            let (lifecycle, name) = (job.lifecycle(), &job.lifecycle().spec().name);
            let is_backing_off = job.current().any(|instance| instance.stage() == crate::api::Stage::Retrying);
            assert!(
                job.processes.living.is_empty() && !lifecycle.is_rolling(),
                "the supervisor exits while {name} runs"
            );
            assert!(!(is_backing_off || job.seen.owes_run), "the supervisor exits before {name} starts");
            assert!(!job.seen.is_stopped_by_hand, "the supervisor exits although {name} may be started again");
        }
    }

    pub fn observe_exit(&self, code: u8) {
        let mut codes = vec![0, 1];
        for (_, job) in self.in_force() {
            job.observe_end();
            let spec = job.lifecycle().spec();
            let exits = || job.current().filter_map(|instance| job.seen.exits.get(&instance.id));
            if spec.essential != Essential::No {
                codes.extend(exits().map(Exit::code));
            }
            // Hooks are exempt, because one that has not run in this shutdown does not affect the exit code.
            let counts = spec.essential == Essential::Always
                && !job.lifecycle().runs_for_deploy()
                && !job.seen.is_stopped_by_hand
                && !spec.is_hook();
            let failure = exits().find(|exit| matches!(exit, Exit::Code(1..128)));
            assert!(code != 0 || !counts || failure.is_none(), "we exit 0 although {} had {failure:?}", spec.name);
        }
        assert!(codes.contains(&code), "we exit {code}, which no essential job did");
    }

    /// Called when the queue is empty. Asserts that statuses and the results of `wait` agree with the processes.
    pub fn observe_rest(&mut self) {
        // These assertions take most of the simulation's time, so a random schedule runs them only one time in four.
        if self.exit_code.is_some() || self.scheduler.as_mut().is_some_and(|rng| rng.u8(..4) > 0) {
            return;
        }
        for position in self.in_force().map(|(position, _)| position).collect::<Vec<_>>() {
            let view = self.jobs[position].view(self);
            self.observe_status(&self.jobs[position], &view);
            self.observe_waits(position, &view);
        }
    }

    fn observe_status(&self, job: &ModelJob, view: &JobView) {
        let (lifecycle, name, living) = (job.lifecycle(), &view.name, &job.processes.living);
        let is_up = living.values().any(|process| process.is_up());
        assert_eq!(view.pid.is_some(), is_up, "{name} is {view:?}");
        match view.state {
            JobState::Waiting | JobState::Stopped | JobState::Finished | JobState::Failed => {
                assert!(living.is_empty(), "{name} is {} and has a process", view.state)
            }
            JobState::Running => assert!(is_up || lifecycle.is_rolling(), "{name} runs without a process"),
            JobState::Starting | JobState::Backoff | JobState::Stopping => {}
        }
        if job.seen.is_stopped_by_hand && lifecycle.phase() != Phase::New {
            assert!(
                matches!(view.state, JobState::Stopping | JobState::Stopped),
                "{name} is {}, not stopped",
                view.state
            );
        }
        let has_stopped = matches!(view.state, JobState::Stopped | JobState::Finished | JobState::Failed);
        let in_maintenance = self.supervision.in_maintenance();
        assert!(!(job.is_listed() && (has_stopped || in_maintenance)), "{name} is {} and in the catalog", view.state);

        let is_checked = !lifecycle.spec().checks.is_empty() || lifecycle.spec().deploy.is_some();
        let passes = health::problems(&[(lifecycle.spec(), view.clone())], &[], in_maintenance, false).is_empty();
        let is_resting = matches!(view.state, JobState::Finished | JobState::Waiting);
        assert!(!passes || !is_checked || is_resting || is_up, "`health` passes without {name}");
        assert!(view.health != Health::Healthy || is_up, "{name} is healthy without a process");
        let mut passing = job.current().filter(|instance| instance.health() == Some(crate::Status::Passing));
        let is_serving = view.state == JobState::Running && lifecycle.spec().service.is_some() && !in_maintenance;
        // While a rollout is undone, an instance can still be of a release that has no service.
        let is_due = |instance: &JobInstance| instance.spec.service.is_some() && !job.seen.has_had_maintenance;
        assert!(job.is_listed() || !is_serving || !passing.any(is_due), "{name} is healthy and not in the catalog");
    }

    fn observe_waits(&mut self, position: usize, view: &JobView) {
        let mut wait = |kind| {
            let waiter = Waiter::new(kind, true);
            let channels = waiter.channels(view.name.as_str().into());
            let probe = Arc::new(WaitProbe(Mutex::new((waiter, None, false))));
            self.broker.step(BusMessage::Subscribe(Subscription {
                id: serial(),
                subscriber: probe.clone(),
                channels,
                busy: None,
            }));
            let (_, result, is_gone) = &mut *probe.0.lock().unwrap();
            *is_gone = true;
            result.take().map(|result| matches!(result, WaitResult::Came(_)))
        };
        let [started, healthy, succeeded] =
            [EventKind::Started, EventKind::Healthy, EventKind::ExitSuccess].map(&mut wait);
        let (job, name) = (&self.jobs[position], &view.name);
        assert_eq!(
            started == Some(true),
            job.current().any(JobInstance::is_running),
            "`wait {name} started` on {view:?}"
        );
        if view.health != Health::Maintenance {
            assert_eq!(healthy == Some(true), view.health == Health::Healthy, "`wait {name} healthy` on {view:?}");
        }
        let all_succeeded = job.current().all(|instance| job.seen.exits.get(&instance.id) == Some(&Exit::Code(0)));
        let was_stopped = !job.seen.signals.is_empty() || !job.seen.times_of(EventKind::Stopping).is_empty();
        assert!(succeeded != Some(true) || all_succeeded || was_stopped, "`wait {name} exitSuccess` on {view:?}");
        assert!(
            succeeded != Some(true) || view.state != JobState::Failed || was_stopped,
            "{name} has failed and succeeded"
        );
        if !job.lifecycle().is_closing() {
            let is_over =
                matches!(view.state, JobState::Finished | JobState::Failed) || view.reason.contains("will never start");
            let is_undecided = view.state == JobState::Waiting && job.member.status().outlook == Outlook::MayRun;
            assert!(
                is_undecided || (started == Some(false)) == is_over,
                "`wait {name} started` is {started:?} on {view:?}"
            );
        }
    }
}
