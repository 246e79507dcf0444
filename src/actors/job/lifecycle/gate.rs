//! When a job's run may begin: its trigger, its schedule and its dependencies.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use super::SourceEnd;
use crate::config::job::JobSpec;
use crate::config::restart::RestartPolicy;
use crate::config::trigger::{Condition, Dependency, Trigger};
use crate::config::values::show_duration;
use crate::event::{Event, EventKind, Name};

/// What began a run.
#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Startup,
    Schedule,
    Hand,
    /// `from_hook` marks the events of a run that a shutdown has spared.
    Event {
        event: Arc<Event>,
        at: Instant,
        from_hook: bool,
    },
}

pub(super) struct Gate {
    /// Whether the trigger can fire again.
    armed: bool,
    /// Triggers that come before the next run merge into this one.
    pending: Option<Cause>,
    /// For each dependency. Emptied at the first run, since they gate only that.
    met: Vec<bool>,
    ended_sources: Vec<SourceEnd>,
    give_up_at: Option<Instant>,
    gave_up_at: Option<Instant>,
    next_tick: Option<Instant>,
    scheduled_runs: u64,
}

/// Why a job that has never run never will.
pub(super) struct Obstacle {
    source: Name,
    wanted: &'static str,
    ending: &'static str,
    /// The job needed success or health from a job that failed.
    pub is_failure: bool,
    pub at: Instant,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "will never start: it waits for `{}` from `{}`, which {}", self.wanted, self.source, self.ending)
    }
}

impl Gate {
    pub fn new(spec: &JobSpec) -> Self {
        Self {
            armed: true,
            pending: None,
            met: vec![false; spec.depends_on.len()],
            ended_sources: Vec::new(),
            give_up_at: None,
            gave_up_at: None,
            next_tick: None,
            scheduled_runs: 0,
        }
    }

    pub fn begin(&mut self, spec: &JobSpec, now: Instant) {
        self.give_up_at = spec.trigger_timeout.map(|timeout| now + timeout);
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

    pub fn note_event(&mut self, spec: &JobSpec, event: &Event) {
        self.ended_sources.retain(|end| end.source != event.source);
        for (met, dependency) in self.dependencies_on(spec, &event.source) {
            *met |= matches!(
                (dependency.condition, event.kind),
                (Condition::Started | Condition::Attempted, EventKind::Started)
                    | (Condition::Attempted, EventKind::Error)
                    | (Condition::ExitSuccess, EventKind::ExitSuccess)
            );
        }
    }

    /// Unlike the other conditions, health must hold at the moment of the start.
    pub fn note_health(&mut self, spec: &JobSpec, source: &Name, healthy: bool) {
        for (met, _) in
            self.dependencies_on(spec, source).filter(|(_, dependency)| dependency.condition == Condition::Healthy)
        {
            *met = healthy;
        }
    }

    fn dependencies_on<'a>(
        &'a mut self,
        spec: &'a JobSpec,
        source: &'a Name,
    ) -> impl Iterator<Item = (&'a mut bool, &'a Dependency)> {
        // They are sorted by name, and a job may have thousands.
        let first = spec.depends_on.partition_point(|dependency| dependency.source < *source);
        self.met
            .iter_mut()
            .zip(&spec.depends_on)
            .skip(first)
            .take_while(move |(_, dependency)| dependency.source == *source)
    }

    pub fn note_end(&mut self, end: SourceEnd) {
        self.ended_sources.retain(|earlier| earlier.source != end.source);
        self.ended_sources.push(end);
    }

    /// Fires the interval if it is due and `wanted`. Returns whether `when.timeout` has run out.
    pub fn tick(&mut self, spec: &JobSpec, now: Instant, wanted: bool) -> bool {
        if let (Some(due), Trigger::Interval { period, .. }) = (self.next_tick.filter(|due| *due <= now), &spec.trigger)
        {
            // Ticks that were missed are not made up for.
            self.next_tick = Some(if due + *period > now { due + *period } else { now + *period });
            if wanted {
                self.fire(Cause::Schedule);
            }
        }
        let expired = self.give_up_at.take_if(|at| *at <= now).is_some();
        if expired {
            self.gave_up_at = Some(now);
        }
        expired
    }

    /// Takes the pending trigger, if the dependencies allow.
    pub fn pass(&mut self, spec: &JobSpec) -> Option<Cause> {
        let cause = self.pending.take_if(|_| self.met.iter().all(|met| *met))?;
        self.open();
        if let (Cause::Schedule, RestartPolicy::Count(limit)) = (&cause, &spec.restart) {
            if !limit.allows_more_than(self.scheduled_runs) {
                self.disarm();
            }
            self.scheduled_runs += 1;
        }
        Some(cause)
    }

    /// A start by hand stands for the trigger and overrides the dependencies.
    pub fn force(&mut self, spec: &JobSpec) {
        self.open();
        self.pending = None;
        self.armed &= spec.trigger.repeats();
    }

    fn open(&mut self) {
        self.met = Vec::new();
        self.give_up_at = None;
    }

    pub fn disarm(&mut self) {
        self.armed = false;
        self.next_tick = None;
    }

    /// Ends the timers. Events can still trigger a hook.
    pub fn close(&mut self) {
        self.pending = None;
        self.next_tick = None;
        self.give_up_at = None;
    }

    pub fn drop_pending(&mut self) {
        self.pending = None;
    }

    pub fn cancel_timeout(&mut self) {
        self.give_up_at = None;
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    pub fn gave_up_at(&self) -> Option<Instant> {
        self.gave_up_at
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.give_up_at.into_iter().chain(self.next_tick).min()
    }

    /// Whether time alone will bring the job something to do.
    pub fn has_timer(&self, spec: &JobSpec) -> bool {
        self.give_up_at.is_some() || (self.armed && spec.trigger.is_scheduled())
    }

    fn end_of(&self, source: &Name) -> Option<&SourceEnd> {
        self.ended_sources.iter().find(|end| end.source == *source)
    }

    /// Whether no further trigger will come.
    pub fn is_spent(&self, spec: &JobSpec) -> bool {
        !self.armed || spec.trigger.topic().is_some_and(|topic| self.end_of(&topic.source).is_some())
    }

    /// Each source that has yet to do its part, with the name of that part and whether it is a success.
    fn awaited<'a>(&'a self, spec: &'a JobSpec) -> impl Iterator<Item = (&'a Name, &'static str, bool)> {
        let topic = spec.trigger.topic().filter(|_| self.pending.is_none());
        let is_success = |kind| matches!(kind, EventKind::Started | EventKind::Healthy | EventKind::ExitSuccess);
        let unmet = spec.depends_on.iter().zip(&self.met).filter(|(_, met)| !**met);
        let dependencies = unmet.map(|(dependency, _)| (&dependency.source, dependency.condition.name(), true));
        dependencies.chain(topic.map(|topic| (&topic.source, topic.kind.name(), is_success(topic.kind))))
    }

    pub fn obstacle(&self, spec: &JobSpec) -> Option<Obstacle> {
        if self.ended_sources.is_empty() {
            return None;
        }
        let obstacles = self.awaited(spec).filter_map(|(source, wanted, needs_success)| {
            let end = self.end_of(source)?;
            let ending = match (end.ran, end.failed) {
                (false, _) => "never ran",
                (true, true) => "has failed",
                (true, false) => "has finished",
            };
            Some(Obstacle {
                source: source.clone(),
                wanted,
                ending,
                is_failure: end.failed && needs_success,
                at: end.at,
            })
        });
        obstacles.min_by_key(|obstacle| !obstacle.is_failure)
    }

    pub fn describe(&self, spec: &JobSpec, now: Instant) -> String {
        if let Some(obstacle) = self.obstacle(spec) {
            return obstacle.to_string();
        }
        let describe = |(source, wanted, _): (&Name, &str, bool)| match wanted {
            "signal" => source.to_string(),
            _ => format!("{source} {wanted}"),
        };
        let awaited: Vec<String> = self.awaited(spec).take(8).map(describe).collect();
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
