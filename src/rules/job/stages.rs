//! How long each stage of a job's stop may take. Both the stop and the window around it take their times from here.

use std::time::Duration;

use super::Wiring;
use crate::config::blocks::job::{JobSpec, StopSpec};

/// The longest wait for the catalog before a stop goes on.
const WITHDRAWAL: Duration = Duration::from_secs(1);

/// In their order. Each begins when the one before it has ended, however long that took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StopStages {
    /// For the runs that `stopping` triggers. `None` where no job hooks it.
    pub hooks: Option<Duration>,
    /// For leaving the catalog.
    pub withdrawal: Duration,
    /// `shutdownDelay`.
    pub delay: Duration,
    /// For open connections, counted from the same moment as `delay`.
    pub drain: Duration,
    /// From the stop signal to SIGKILL.
    pub kill: Duration,
}

impl StopStages {
    pub fn of(spec: &JobSpec, wiring: &Wiring, is_shutdown: bool) -> Self {
        // With no `..` here or in `total`, a new key or stage does not compile until it is counted.
        let StopSpec { hook_timeout, delay, kill_timeout, signal: _, whole_group: _, extent: _, even_if_unstarted: _ } =
            spec.stop;
        let usual = wiring.stop_timeout;
        let hooks = |longest: Duration| hook_timeout.unwrap_or(if is_shutdown { usual.max(longest) } else { usual });
        Self {
            hooks: wiring.longest_stopping_hook.map(hooks),
            withdrawal: if usual.is_zero() { Duration::ZERO } else { WITHDRAWAL },
            delay,
            drain: spec.deploy.as_ref().map_or(Duration::ZERO, |deploy| deploy.drain),
            kill: kill_timeout.unwrap_or(usual),
        }
    }

    pub fn total(self) -> Duration {
        let Self { hooks, withdrawal, delay, drain, kill } = self;
        hooks.unwrap_or_default() + withdrawal + delay.max(drain) + kill
    }
}
