//! The observer's own record of a job: the commands, exits and verdicts that it was given, and what it did.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use crate::api::Stage;
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::restart::RestartPolicy;
use crate::rules::job::{InstanceId, JobInstance, News, Role, RolloutFailure};
use crate::system::process::Exit;
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::health::Status;

/// What one job has been seen to do. Times in `u128` are milliseconds.
#[derive(Default)]
pub(super) struct Observations {
    pub spawns: Vec<u128>,
    pub signals: Vec<(u128, i32)>,
    pub events: Vec<(u128, EventKind)>,
    pub rollouts: Vec<Result<(), RolloutFailure>>,
    pub refusals: Vec<String>,
    pub instances: BTreeMap<InstanceId, SeenInstance>,
    pub attached: Vec<Arc<CheckSpec>>,
    /// Whether the job should begin stopped, until it has begun. `None` where that depends on a race.
    pub begins_held: Option<bool>,
    pub has_begun: bool,
    /// The last stop or start command that the job accepted was a stop, or `autostart` keeps it back.
    pub is_held: bool,
    /// A deploy has asked for a run since the job was last stopped by hand.
    pub may_be_rerun: bool,
    pub was_ever_rerun: bool,
    /// The job has run, or `start` has been given, so that its dependencies no longer gate it.
    pub is_past_gate: bool,
    /// A reload has replaced it, it has `before` jobs, and no deploy has succeeded since.
    pub is_unprepared: bool,
    /// Its trigger has fired or it was restarted, and it has not started since.
    pub is_due: bool,
    /// A command has made it start anew, and the runs before that no longer count.
    pub starts_anew: bool,
    /// A `restart` has been accepted, and has neither begun nor been given up.
    pub awaits_restart: bool,
    /// Since when `status` has said that a rollout waits for another job.
    pub waits_since: Option<Instant>,
    pub has_started: bool,
    /// The job has emitted `stopping`, and not yet `stopped`.
    pub is_stopping: bool,
    pub closed_at: Option<Instant>,
    pub is_hurried: bool,
    pub in_maintenance: bool,
    pub has_had_maintenance: bool,
    /// At some time each of its instances had been healthy.
    pub has_been_whole: bool,
    pub was_scaled: bool,
    /// The definition that the job had when its rollout began.
    pub before_rollout: Option<Arc<JobSpec>>,
    /// When the deploy under way was accepted, and its `before` jobs.
    pub deploy: Option<(Instant, Vec<Name>)>,
    /// The job is a hook that has received its trigger, and has not yet run for it.
    pub owes_run: bool,
    /// The events for which this job, or a job that it replaces, has finished a run.
    pub answered: Vec<Arc<Event>>,
}

/// What is kept by a job's name, and so outlasts a reload.
#[derive(Default)]
pub(super) struct SharedObservations {
    /// The last time at which each condition may have held, by `Condition::strength`.
    pub last_held: HashMap<Name, [Option<Instant>; 4]>,
    /// When the latest process that ended with a good code was asked for.
    pub last_good_run: HashMap<Name, Instant>,
    /// The jobs' definitions when the shutdown began.
    pub at_shutdown: Vec<Arc<JobSpec>>,
    /// Whether the end of an essential job may have begun the shutdown.
    pub has_essential_end: bool,
}

pub(super) struct SeenInstance {
    pub index: u32,
    pub spec: Arc<JobSpec>,
    /// From its spawn until all of its group is gone.
    pub process: Option<SeenProcess>,
    pub verdicts: BTreeMap<Name, Status>,
    pub has_passed_since_spawn: bool,
    pub has_ever_passed: bool,
    pub result: Option<SeenResult>,
    pub last_exit: Option<Exit>,
    pub codes: Vec<u8>,
}

pub(super) struct SeenProcess {
    pub asked_at: Instant,
    pub started_at: Option<Instant>,
    pub has_leader: bool,
    pub is_listening: bool,
    pub signalled_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SeenResult {
    Good,
    Bad,
    NotStarted,
    /// It was stopped, or a command has come since.
    Unsure,
}

impl SeenProcess {
    pub fn is_up(&self) -> bool {
        self.has_leader && self.started_at.is_some()
    }
}

impl Observations {
    pub fn times_of(&self, kind: EventKind) -> Vec<u128> {
        self.events.iter().filter(|(_, emitted)| *emitted == kind).map(|(time, _)| *time).collect()
    }

    /// The record for a new job. `earlier` is the job that it replaces, and `keeps_hold` whether a stop by hand outlasts
    /// this kind of reload.
    pub fn of_new_job(spec: &JobSpec, earlier: Option<(&Self, &JobSpec)>, keeps_hold: bool) -> Self {
        let begins_held = match earlier.filter(|(_, old)| keeps_hold && old.autostart == spec.autostart) {
            Some((seen, _)) if spec.autostart => Some(seen.is_held),
            Some(_) => None,
            None => Some(!spec.autostart),
        };
        let answered = earlier.filter(|(_, old)| old.trigger == spec.trigger).map(|(seen, _)| seen.answered.clone());
        let has_before = spec.deploy.as_ref().is_some_and(|deploy| !deploy.before.is_empty());
        let is_unprepared = earlier.is_some() && keeps_hold && has_before;
        Self { begins_held, is_unprepared, answered: answered.unwrap_or_default(), ..Self::default() }
    }

    pub fn processes(&self) -> impl Iterator<Item = (&SeenInstance, &SeenProcess)> {
        self.instances.values().filter_map(|seen| Some((seen, seen.process.as_ref()?)))
    }

    pub fn of_instance(&mut self, instance: &JobInstance) -> &mut SeenInstance {
        self.instances.entry(instance.id).or_insert_with(|| SeenInstance {
            index: instance.index,
            spec: instance.spec.clone(),
            process: None,
            verdicts: BTreeMap::new(),
            has_passed_since_spawn: false,
            has_ever_passed: false,
            result: self.was_scaled.then_some(SeenResult::Unsure),
            last_exit: None,
            codes: Vec::new(),
        })
    }

    pub fn start_anew(&mut self) {
        self.is_due |= self.is_held && (self.is_stopping || self.processes().next().is_none());
        (self.is_held, self.has_started, self.starts_anew) = (false, false, true);
        self.doubt_results();
    }

    pub fn doubt_results(&mut self) {
        for seen in self.instances.values_mut() {
            seen.result = seen.result.map(|_| SeenResult::Unsure);
        }
    }

    /// Returns when the process was asked for, if it has ended with a good code.
    pub fn note_news(&mut self, instance: &JobInstance, news: &News, now: Instant) -> Option<Instant> {
        let may_give_up = !matches!(
            instance.spec.restart_policy(instance.checks.iter().map(|check| &check.spec)),
            RestartPolicy::Count(_)
        );
        self.has_started |= matches!(news, News::Spawned { .. }) && !self.is_held && !self.starts_anew;
        let seen = self.of_instance(instance);
        let process = seen.process.as_mut()?;
        match news {
            News::Spawned { .. } => process.started_at = Some(now),
            News::Listening => process.is_listening = true,
            News::Cleared { .. } => seen.process = None,
            News::Exited { exit, group_remains } => {
                let (spec, code, asked_at) = (&seen.spec, exit.code(), process.asked_at);
                let is_good_code =
                    exit.ran() && ((code == 0 && spec.zero_is_success) || spec.success_codes.contains(&code));
                let has_lasted = process.started_at.is_some_and(|at| now - at >= spec.min_uptime());
                let is_left_alone =
                    instance.role == Role::Current && matches!(instance.stage(), Stage::Starting | Stage::Ready);
                seen.result = Some(match exit {
                    _ if !is_left_alone || process.signalled_at.is_some() => SeenResult::Unsure,
                    Exit::NotStarted { .. } => SeenResult::NotStarted,
                    _ if !(is_good_code && has_lasted) => SeenResult::Bad,
                    _ if may_give_up => SeenResult::Unsure,
                    _ => SeenResult::Good,
                });
                (seen.last_exit, process.has_leader) = (Some(exit.clone()), false);
                seen.codes.push(code);
                seen.process.take_if(|_| !group_remains);
                return (is_good_code || code == 0).then_some(asked_at);
            }
            _ => {}
        }
        None
    }
}
