//! What starts a job: the `when` and `dependsOn` blocks.

use std::time::Duration;

use croner::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::Span;
use crate::config::document::Place;
use crate::config::plugins::Plugins;
use crate::system::text::suggestion;
use crate::vocabulary::event::{EventKind, GLOBAL, Name};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Trigger {
    Startup,
    Once(Topic),
    Each(Topic),
    /// Every `period`, and first at startup if `immediate`.
    Interval {
        period: Duration,
        immediate: bool,
    },
    Cron(Box<CronSchedule>),
}

impl Trigger {
    pub fn topic(&self) -> Option<&Topic> {
        match self {
            Self::Once(topic) | Self::Each(topic) => Some(topic),
            Self::Startup | Self::Interval { .. } | Self::Cron(_) => None,
        }
    }

    /// The condition of `dependsOn` that it amounts to, if it waits once for its source to start, be healthy or succeed.
    pub fn condition(&self) -> Option<Condition> {
        match self {
            Self::Once(Topic { kind: EventKind::Started, .. }) => Some(Condition::Started),
            Self::Once(Topic { kind: EventKind::Healthy, .. }) => Some(Condition::Healthy),
            Self::Once(Topic { kind: EventKind::ExitSuccess, .. }) => Some(Condition::ExitSuccess),
            _ => None,
        }
    }

    pub fn repeats(&self) -> bool {
        !matches!(self, Self::Startup | Self::Once(_))
    }

    pub fn is_scheduled(&self) -> bool {
        matches!(self, Self::Interval { .. } | Self::Cron(_))
    }
}

/// One kind of event from one source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Topic {
    pub source: Name,
    pub kind: EventKind,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CronSchedule {
    pub pattern: String,
    cron: Cron,
    zone: TimeZone,
}

impl CronSchedule {
    pub fn new(pattern: &str, zone: TimeZone) -> Result<Self, String> {
        let cron = pattern.parse().map_err(|error| format!("{pattern:?} is not a cron schedule: {error}"))?;
        let schedule = Self { pattern: pattern.to_owned(), cron, zone };
        match schedule.next_after(Timestamp::now()) {
            Some(_) => Ok(schedule),
            None => Err(format!("the schedule {pattern:?} never comes due")),
        }
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let whole_second = Timestamp::from_second(time.as_second()).ok()?;
        let next = self.cron.find_next_occurrence(&whole_second.to_zoned_datetime(self.zone.clone()), false).ok()?;
        Some(next.timestamp())
    }
}

/// The state that a dependency must reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Condition {
    /// Its process has been started.
    Started,
    /// Its checks pass.
    Healthy,
    /// Its process has ended with success.
    ExitSuccess,
    /// Its process has been started, or has failed to start.
    Attempted,
}

impl Condition {
    pub fn name(self) -> &'static str {
        match self {
            Self::Started => "started",
            Self::Healthy => "healthy",
            Self::ExitSuccess => "exitSuccess",
            Self::Attempted => "attempted",
        }
    }

    /// The later in a run the condition comes to hold, the stronger it is.
    pub fn strength(self) -> u8 {
        match self {
            Self::Attempted => 0,
            Self::Started => 1,
            Self::Healthy => 2,
            Self::ExitSuccess => 3,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Dependency {
    pub source: Name,
    pub condition: Condition,
}

/// What starts the job. Without it the job starts at startup.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "When")]
pub(in crate::config) struct RawWhen {
    /// Whose event: a job, `watch.NAME`, `check.ID`, an extension, `SIGHUP`, `SIGUSR2` or `global`.
    source: String,
    /// Starts the job the first time that this event occurs.
    once: String,
    /// Starts the job every time that this event occurs.
    each: String,
    /// Starts the job at startup and then at this interval.
    interval: Span,
    /// With `interval`, false leaves out the run at startup.
    immediate: Option<bool>,
    /// Starts the job on a cron schedule of five fields, or six with seconds first.
    cron: Option<String>,
    /// The schedule's IANA time zone, such as "Europe/Berlin". The default is the system's, else UTC.
    timezone: Option<String>,
    /// How long to wait for the first event before giving up and emitting `timerExpired`.
    timeout: Span,
}

impl RawWhen {
    /// Whether the file has the key `each`. A signal source also gives `Trigger::Each`, but without that key.
    pub fn says_each(&self) -> bool {
        !self.each.is_empty()
    }

    /// The trigger, and how long to wait for it.
    pub fn lower(self, place: Place<'_>, plugins: &Plugins) -> (Trigger, Option<Duration>) {
        let given = [!self.once.is_empty(), self.says_each(), self.interval.0.is_some(), self.cron.is_some()];
        if given.into_iter().filter(|given| *given).count() > 1 {
            place.error("give only one of `once`, `each`, `interval` and `cron`");
        }
        if self.timezone.is_some() && self.cron.is_none() {
            place.key("timezone").error("`timezone` belongs with `cron`");
        }
        if self.immediate.is_some() && !place.key("interval").exists() {
            place.key("immediate").error("`immediate` belongs with `interval`");
        }
        let scheduled = match (self.interval.period(place.key("interval")), &self.cron) {
            (Some(interval), _) => {
                Some(Trigger::Interval { period: interval, immediate: self.immediate.unwrap_or(true) })
            }
            (None, Some(pattern)) => Some(self.cron(pattern, place).unwrap_or(Trigger::Startup)),
            (None, None) => None,
        };
        match scheduled {
            Some(trigger) => {
                for key in ["source", "timeout"].into_iter().filter(|key| place.key(key).exists()) {
                    place.key(key).warn(|| format!("`{key}` has no effect on a job that runs on a schedule"));
                }
                (trigger, None)
            }
            None => (self.event(place, plugins), self.timeout.nonzero()),
        }
    }

    fn cron(&self, pattern: &str, place: Place<'_>) -> Option<Trigger> {
        let zone = match &self.timezone {
            Some(name) => {
                let unknown = |_| format!("{name:?} is not a time zone; write one like \"Europe/Berlin\"");
                place.key("timezone").check(TimeZone::get(name).map_err(unknown))?
            }
            None => TimeZone::try_system().unwrap_or_else(|_| {
                if let Some(zone) = std::env::var_os("TZ").filter(|zone| !zone.is_empty()) {
                    place
                        .key("cron")
                        .warn(|| format!("TZ names no time zone, so the schedule goes by UTC (found {zone:?})"));
                }
                TimeZone::UTC
            }),
        };
        place.key("cron").check(CronSchedule::new(pattern, zone)).map(|schedule| Trigger::Cron(schedule.into()))
    }

    fn event(&self, place: Place<'_>, plugins: &Plugins) -> Trigger {
        let (key, typed) = if self.says_each() { ("each", &self.each) } else { ("once", &self.once) };
        let is_signal = |name: &str| matches!(name, "SIGHUP" | "SIGUSR2");
        let source = if self.source.is_empty() { GLOBAL } else { &self.source };
        let signal = if source == GLOBAL { typed } else { source };
        if is_signal(signal) {
            if !typed.is_empty() && typed != signal && EventKind::parse(typed).is_none() {
                place.key(key).warn(|| format!("`{typed}` is not an event; the job runs at each {signal}"));
            }
            return Trigger::Each(Topic { source: signal.into(), kind: EventKind::Signal });
        }
        if typed.is_empty() && self.source.is_empty() {
            if place.exists() && !place.is_set_aside() {
                place.warn(|| {
                    "nothing here says when, so the job starts at once; ContainerPilot never starts it".to_owned()
                });
            }
            return Trigger::Startup;
        }
        let custom = plugins.events_of(source);
        let kind = match custom.iter().find(|name| *name == typed) {
            Some(name) => EventKind::named(name),
            None if typed.is_empty() => {
                place.warn(|| "there is no `once` or `each`, so the job will never start".to_owned());
                EventKind::Signal
            }
            None if is_signal(typed) => {
                place.warn(|| {
                    format!("`{source}` never emits a signal, so this job will wait; write `source: \"{typed}\"`")
                });
                EventKind::Signal
            }
            None => EventKind::parse(typed).unwrap_or_else(|| {
                let known = EventKind::built_in().map(EventKind::name).chain(custom.iter().copied());
                place.key(key).error(format!("`{typed}` is not an event{}", suggestion(typed, known)));
                EventKind::Signal
            }),
        };
        let topic = Topic { source: source.into(), kind };
        match kind {
            EventKind::Startup if source == GLOBAL => Trigger::Startup,
            _ if self.says_each() => Trigger::Each(topic),
            _ => Trigger::Once(topic),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(pattern: &str, from: &str, count: usize) -> Vec<String> {
        let schedule = CronSchedule::new(pattern, TimeZone::get("Europe/Berlin").unwrap()).unwrap();
        let times = std::iter::successors(from.parse().ok(), |time| schedule.next_after(*time));
        times.skip(1).take(count).map(|time| time.to_string()).collect()
    }

    #[test]
    fn a_daily_job_in_the_skipped_hour_runs_when_the_gap_ends() {
        assert_eq!(runs("30 2 * * *", "2027-03-27T12:00:00Z", 2), ["2027-03-28T01:00:00Z", "2027-03-29T00:30:00Z"]);
    }

    #[test]
    fn a_daily_job_in_the_repeated_hour_runs_once() {
        assert_eq!(runs("30 2 * * *", "2027-10-30T12:00:00Z", 2), ["2027-10-31T00:30:00Z", "2027-11-01T01:30:00Z"]);
    }

    #[test]
    fn a_frequent_job_keeps_its_pace_through_the_repeated_hour() {
        let expected = ["00:30", "01:00", "01:30", "02:00"].map(|time| format!("2027-10-31T{time}:00Z"));
        assert_eq!(runs("*/30 * * * *", "2027-10-31T00:00:00Z", 4), expected);
    }
}
