//! How long each stage of a job's stop may take. Both the stop itself and the supervisor's `Window` use these times.

use std::time::Duration;

use super::Wiring;
use crate::config::blocks::job::{JobSpec, StopSpec};

/// The longest wait for the catalog before a stop goes on.
const WITHDRAWAL: Duration = Duration::from_secs(1);

/// The time limits of the stages, in order. Each is counted from the end of the stage before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StopStages {
    /// For the runs that `stopping` triggers. `None` if no job is triggered by this job's `stopping`.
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
        // This pattern and the one in `total` have no `..`, so a new key or stage fails to compile until it is counted.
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
