//! When a job's run may begin: its trigger, its schedule and its dependencies.

use std::fmt;
use std::time::Instant;

use super::dependencies::{Dependencies, Renewal, Tracked, final_ending};
use super::{Cause, Timer};
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::restart::RestartPolicy;
use crate::config::blocks::trigger::{Condition, Dependency, Topic, Trigger};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::status::{Ending, Grade, JobStatus};

pub(super) struct Gate {
    /// Whether the trigger can fire again.
    armed: bool,
    /// The trigger that the next run will answer. A later trigger replaces it, so several triggers cause one run.
    pending: Option<Cause>,
    dependencies: Dependencies,
    /// Whether a run has begun, or `start` was given. Dependencies and `when.timeout` gate only the first run.
    has_opened: bool,
    /// Keeps back the first run. Set for a job with `before` jobs that a reload has replaced, and cleared by a rollout
    /// that succeeds, or by `start`.
    is_unprepared: bool,
    /// How the trigger's source has ended, if its latest status says that it has.
    source_ending: Option<Ending>,
    give_up_at: Option<Instant>,
    next_tick: Option<Instant>,
    scheduled_runs: u64,
}

/// Why a job that has never run never will.
pub(super) struct Obstacle {
    pub lack: String,
    /// The blocked job's own ending. It is a failure if the job needed a start, health or success from a failed source.
    pub result: Ending,
}

impl Obstacle {
    pub fn of_dependency(needed: &Dependency, end: Ending) -> Self {
        Self::new(&needed.source, needed.condition.name(), true, end)
    }

    fn new(source: &Name, wanted: &'static str, needs_success: bool, end: Ending) -> Self {
        let ending = match (end.code, end.grade) {
            (None, _) => "never ran",
            (Some(_), Grade::Failure | Grade::Interrupted) => "has failed",
            (Some(_), Grade::Success) => "has finished",
        };
        let grade = if end.grade != Grade::Success && needs_success { Grade::Failure } else { Grade::Success };
        let lack = format!("it waits for `{wanted}` from `{source}`, which {ending}");
        Self { lack, result: Ending { code: None, grade, was_for_deploy: false, ..end } }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "will never start: {}", self.lack)
    }
}

impl Gate {
    pub fn new(spec: &JobSpec, is_unprepared: bool) -> Self {
        Self {
            armed: true,
            pending: None,
            dependencies: Dependencies::new(&spec.depends_on),
            has_opened: false,
            is_unprepared,
            source_ending: None,
            give_up_at: None,
            next_tick: None,
            scheduled_runs: 0,
        }
    }

    pub fn begin(&mut self, spec: &JobSpec, now: Instant) {
        self.start_timeout(spec, now);
        match spec.trigger {
            Trigger::Startup => {
                self.fire(Cause::Startup);
                self.armed = false;
            }
            Trigger::Interval { period, immediate } => {
                self.next_tick = Some(now + period);
                if immediate {
                    self.fire(Cause::Schedule);
                }
            }
            Trigger::Once(_) | Trigger::Each(_) | Trigger::Cron(_) => {}
        }
    }

    pub fn fire(&mut self, cause: Cause) {
        if self.armed {
            self.pending = Some(cause);
        }
    }

    pub fn is_triggered_by(&self, spec: &JobSpec, event: &Event) -> bool {
        self.armed && spec.trigger.topic().is_some_and(|topic| topic.source == event.source && topic.kind == event.kind)
    }

    pub fn fire_event(&mut self, spec: &JobSpec, cause: Cause) {
        self.fire(cause);
        self.armed = spec.trigger.repeats();
    }

    pub fn note_status(&mut self, spec: &JobSpec, source: &Name, status: &JobStatus) {
        self.dependencies.note(&spec.depends_on, source, status);
        if spec.trigger.topic().is_some_and(|topic| topic.source == *source) {
            self.source_ending = final_ending(status);
        }
    }

    pub fn start_timeout(&mut self, spec: &JobSpec, now: Instant) {
        self.give_up_at = spec.trigger_timeout.filter(|_| !self.has_opened).map(|timeout| now + timeout);
    }

    /// Sets the next time of an interval that is due. Runs that were missed are not made up for.
    pub fn advance_interval(&mut self, spec: &JobSpec, now: Instant) {
        if let (Some(due), Trigger::Interval { period, .. }) = (self.next_tick, &spec.trigger) {
            self.next_tick = Some(if due + *period > now { due + *period } else { now + *period });
        }
    }

    /// Takes the pending trigger, if the dependencies allow.
    pub fn pass(&mut self, spec: &JobSpec) -> Option<Cause> {
        let may_pass = self.has_opened || (self.dependencies.are_met() && !self.is_unprepared);
        let cause = self.pending.take_if(|_| may_pass)?;
        self.open();
        if let (Cause::Schedule, Some(RestartPolicy::Count(limit))) = (&cause, &spec.restart) {
            if !limit.allows_more_than(self.scheduled_runs) {
                self.disarm();
            }
            self.scheduled_runs += 1;
        }
        Some(cause)
    }

    /// A start by hand counts as the trigger.
    pub fn fire_by_hand(&mut self, spec: &JobSpec) {
        self.pending = Some(Cause::Hand);
        self.armed &= spec.trigger.repeats();
    }

    /// Takes the place of `pass` for a run that another job's deploy asks for.
    pub fn pass_for_deploy(&mut self, spec: &JobSpec) {
        self.fire_by_hand(spec);
        self.pending = None;
        self.open();
    }

    /// Lets the next run begin whatever its dependencies do.
    pub fn open(&mut self) {
        self.has_opened = true;
        self.give_up_at = None;
        self.prepare();
    }

    pub fn prepare(&mut self) {
        self.is_unprepared = false;
    }

    pub fn is_unprepared(&self) -> bool {
        self.is_unprepared
    }

    pub fn has_opened(&self) -> bool {
        self.has_opened
    }

    fn disarm(&mut self) {
        self.armed = false;
        self.next_tick = None;
    }

    /// Cancels the interval and `when.timeout`. Events can still trigger a hook.
    pub fn close(&mut self) {
        self.next_tick = None;
        self.give_up_at = None;
    }

    pub fn drop_pending(&mut self) {
        self.pending = None;
    }

    pub fn cancel_timeout(&mut self) {
        self.give_up_at = None;
    }

    pub fn pending(&self) -> Option<&Cause> {
        self.pending.as_ref()
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    pub fn timers(&self) -> [(Timer, Option<Instant>); 2] {
        [(Timer::IntervalDue, self.next_tick), (Timer::TriggerTimedOut, self.give_up_at)]
    }

    /// Whether a schedule or `when.timeout` is still to fire.
    pub fn has_timer(&self, spec: &JobSpec) -> bool {
        self.give_up_at.is_some() || (self.armed && spec.trigger.is_scheduled())
    }

    /// Whether no further trigger will come.
    pub fn is_spent(&self) -> bool {
        !self.armed || self.source_ending.is_some()
    }

    fn awaited_topic<'a>(&self, spec: &'a JobSpec) -> Option<&'a Topic> {
        spec.trigger.topic().filter(|_| self.pending.is_none())
    }

    pub fn dependencies<'a>(&self, spec: &'a JobSpec) -> impl Iterator<Item = (&'a Dependency, Tracked)> {
        self.dependencies.all(&spec.depends_on)
    }

    /// Each dependency with how far it is being run again. None is for a job that has never run, which waits at this
    /// gate instead. In maintenance checks are paused, so no health is to come.
    pub fn renewals<'a>(
        &self,
        spec: &'a JobSpec,
        in_maintenance: bool,
    ) -> impl Iterator<Item = (&'a Dependency, Renewal)> {
        self.dependencies(spec).filter(|_| self.has_opened).map(move |(needed, tracked)| match tracked.renewal {
            Renewal::Ahead if in_maintenance && needed.condition == Condition::Healthy => (needed, Renewal::None),
            renewal => (needed, renewal),
        })
    }

    pub fn obstacle(&self, spec: &JobSpec) -> Option<Obstacle> {
        let hopeless = self.dependencies.hopeless(&spec.depends_on).filter(|_| !self.has_opened);
        let of_dependency = hopeless.map(|(needed, end)| Obstacle::of_dependency(needed, end));
        let of_trigger = self.awaited_topic(spec).zip(self.source_ending).map(|(Topic { source, kind }, end)| {
            let needs_success = matches!(kind, EventKind::Started | EventKind::Healthy | EventKind::ExitSuccess);
            Obstacle::new(source, kind.name(), needs_success, end)
        });
        of_dependency.into_iter().chain(of_trigger).max_by_key(|obstacle| obstacle.result.grade)
    }

    pub fn describe_wait(&self, spec: &JobSpec, now: Instant) -> String {
        let needed = self
            .dependencies
            .unmet(&spec.depends_on)
            .filter(|_| !self.has_opened)
            .map(|needed| format!("{} {}", needed.source, needed.condition.name()));
        let trigger = self.awaited_topic(spec).map(|Topic { source, kind }| match kind {
            EventKind::Signal => source.to_string(),
            _ => format!("{source} {kind}"),
        });
        let before = self.is_unprepared.then(|| "its `before` jobs to succeed in a deploy".to_owned());
        let awaited: Vec<String> = before.into_iter().chain(needed).chain(trigger).take(8).collect();
        match (&spec.trigger, self.next_tick) {
            _ if !awaited.is_empty() => format!("waiting for {}", awaited.join(", ")),
            (Trigger::Cron(schedule), _) => format!("waiting for the schedule {}", schedule.pattern),
            (_, Some(due)) => format!("next run in {}", show_wait(due, now)),
            (_, None) => "waiting for startup".to_owned(),
        }
    }
}

/// The time until `due`, in whole seconds unless it is shorter than one.
pub(crate) fn show_wait(due: Instant, now: Instant) -> impl fmt::Display {
    let left = due.saturating_duration_since(now);
    show_duration(if left.as_secs() == 0 {
        left
    } else {
        std::time::Duration::from_secs(left.as_secs_f64().round() as u64)
    })
}
