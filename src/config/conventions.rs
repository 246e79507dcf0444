//! Behaviour of the whole supervisor that no key controls. A dialect may override the defaults.

use std::fmt::Debug;
use std::sync::Arc;

use crate::system::process::Signal;
use crate::system::process::daemon::Detaching;

#[derive(Clone, Debug)]
pub(crate) struct Conventions {
    pub on_sighup: SignalAction,
    pub on_sigusr1: SignalAction,
    pub on_sigusr2: SignalAction,
    /// A shutdown that SIGINT begins stops the wrapped command with SIGINT too. False stops it with SIGTERM.
    pub passes_on_sigint: bool,
    /// A reload that restarts every job also restarts the watches.
    pub restarts_watches: bool,
    /// There is a command and no file. Every signal is passed on to the command, and the log stays quiet.
    pub only_wraps_command: bool,
    pub setup: Option<Arc<dyn ProcessSetup>>,
}

/// What the supervisor does at a signal that does not stop it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SignalAction {
    /// Publishes it as an event, which jobs and extensions can wait for.
    Publish,
    /// Reads the check files again, and then publishes the signal as `Publish` does.
    RereadChecks,
    ReopenLogs,
    /// Reads the configuration again, and restarts every job.
    Restart,
    ToggleMaintenance,
}

/// Changes to the supervisor's own process, such as of its user. They are made once, before any thread starts.
pub(crate) trait ProcessSetup: Debug + Send + Sync {
    /// Returns `Some` if the process is going into the background.
    fn apply(&self) -> Result<Option<Detaching>, String>;
}

impl Default for Conventions {
    fn default() -> Self {
        Self {
            on_sighup: SignalAction::RereadChecks,
            on_sigusr1: SignalAction::ReopenLogs,
            on_sigusr2: SignalAction::Publish,
            passes_on_sigint: true,
            restarts_watches: true,
            only_wraps_command: false,
            setup: None,
        }
    }
}

impl Conventions {
    pub fn action_for(&self, signal: Signal) -> Option<SignalAction> {
        match signal {
            Signal::SIGHUP => Some(self.on_sighup),
            Signal::SIGUSR1 => Some(self.on_sigusr1),
            Signal::SIGUSR2 => Some(self.on_sigusr2),
            _ => None,
        }
    }
}
