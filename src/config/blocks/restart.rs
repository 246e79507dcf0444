//! When a job runs again: the `restarts` and `restart` keys.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::trigger::Trigger;
use super::values::{Scalar, Span, TextOr};
use crate::config::document::Place;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RestartPolicy {
    /// A limit on the restarts in the job's whole life. On a schedule, it limits the runs after the first.
    Count(Limit),
    /// A limit on the restarts in each interval, with a delay before each restart.
    Paced(Box<Pacing>),
}

/// A number of restarts, "unlimited" or "never".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "Scalar", !try_from, rename = "Restarts")]
pub(crate) enum Limit {
    AtMost(u64),
    Unlimited,
}

impl Limit {
    pub fn allows_more_than(self, used: u64) -> bool {
        match self {
            Self::AtMost(limit) => used < limit,
            Self::Unlimited => true,
        }
    }
}

impl TryFrom<String> for Limit {
    type Error = String;

    fn try_from(typed: String) -> Result<Self, String> {
        match (typed.trim(), typed.trim().parse::<f64>()) {
            ("unlimited", _) => Ok(Self::Unlimited),
            ("never", _) => Ok(Self::AtMost(0)),
            (_, Ok(count)) if count >= 0.0 && count.is_finite() => Ok(Self::AtMost(count as u64)),
            _ => Err(format!("expected a number from 0 up, \"unlimited\" or \"never\", found {typed:?}")),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pacing {
    pub attempts: Limit,
    pub interval: Duration,
    pub delay: Duration,
    pub max_delay: Option<Duration>,
    pub mode: RestartMode,
    pub on: RestartOn,
}

/// What happens past `attempts` restarts in one interval.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "RestartMode")]
pub(crate) enum RestartMode {
    /// The job gives up and emits `failed`.
    #[default]
    Fail,
    /// The job waits for the next interval.
    Delay,
}

/// Which exits lead to a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RestartOn {
    /// Every exit.
    Exit,
    /// Only a failure.
    Failure,
}

/// Restarts with a delay and a budget.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Restart")]
pub(in crate::config) struct RawRestart {
    /// Restarts allowed in one interval, or "unlimited". The default is 2.
    attempts: Option<Limit>,
    /// The period over which attempts are counted. The default is "30m".
    interval: Span,
    /// The wait before each restart, plus up to 25% of jitter. The default is "15s".
    delay: Span,
    /// Makes the delay double up to this cap. A stable run resets it.
    max_delay: Span,
    /// What happens when the attempts are spent. The default is "fail".
    mode: RestartMode,
    /// The default is "exit", or "failure" for a job that runs repeatedly.
    on: Option<RestartOn>,
}

/// The keys of a job that decide its policy.
pub(in crate::config) struct RestartKeys {
    pub restarts: Option<Limit>,
    pub restart: Option<TextOr<RawRestart>>,
    pub says_each: bool,
}

impl RestartKeys {
    pub fn lower(self, trigger: &Trigger, job: Place<'_>) -> Option<RestartPolicy> {
        let place = job.key("restart");
        match (self.restart, self.restarts) {
            (Some(TextOr::Text(typed)), _) => {
                let word = if typed == "always" { "unlimited" } else { &typed };
                place.check(Err(format!("`restart` takes an object; did you mean `restarts: {word:?}`?")))
            }
            (Some(_), Some(_)) => place.check(Err("give `restart` or `restarts`, not both")),
            (Some(TextOr::Full(block)), None) => Some(RestartPolicy::Paced(Box::new(block.lower(trigger, place)))),
            (None, Some(Limit::Unlimited)) if self.says_each => job
                .key("restarts")
                .check(Err("\"unlimited\" cannot go with `when.each`: the first run would never end")),
            (None, limit) => limit.map(RestartPolicy::Count),
        }
    }
}

impl RestartPolicy {
    /// The policy of a job that states none. It is worked out at each exit, since checks come and go at run time.
    pub fn default_for(trigger: &Trigger, has_check_restart: bool) -> Self {
        match (has_check_restart, trigger.is_scheduled()) {
            (true, _) => Self::Paced(Box::new(Pacing::default_for(trigger))),
            (false, true) => Self::Count(Limit::Unlimited),
            (false, false) => Self::Count(Limit::AtMost(0)),
        }
    }
}

impl Pacing {
    fn default_for(trigger: &Trigger) -> Self {
        Self {
            attempts: Limit::AtMost(2),
            interval: Duration::from_secs(30 * 60),
            delay: Duration::from_secs(15),
            max_delay: None,
            mode: RestartMode::Fail,
            on: if trigger.repeats() { RestartOn::Failure } else { RestartOn::Exit },
        }
    }
}

impl RawRestart {
    fn lower(self, trigger: &Trigger, place: Place<'_>) -> Pacing {
        let usual = Pacing::default_for(trigger);
        let delay = self.delay.0.unwrap_or_else(|| self.max_delay.0.map_or(usual.delay, |cap| cap.min(usual.delay)));
        if self.max_delay.0.is_some_and(|cap| cap < delay) {
            place.key("maxDelay").error("`maxDelay` is shorter than `delay`");
        }
        Pacing {
            attempts: self.attempts.unwrap_or(usual.attempts),
            interval: self.interval.period(place.key("interval")).unwrap_or(usual.interval),
            delay,
            max_delay: self.max_delay.0,
            mode: self.mode,
            on: self.on.unwrap_or(usual.on),
        }
    }
}
