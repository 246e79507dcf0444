//! The enums that appear as strings in the JSON. The command line prints the same strings.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::vocabulary::health::Status;

macro_rules! words {
    ($($(#[$about:meta])* $set:ident { $($(#[$meaning:meta])* $variant:ident = $word:literal,)* })*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub(crate) enum $set {
            $($(#[$meaning])* #[serde(rename = $word)] $variant,)*
        }

        impl $set {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }

        impl fmt::Display for $set {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }
    )*};
}

words! {
    JobState {
        Waiting = "waiting",
        Starting = "starting",
        Running = "running",
        Backoff = "backoff",
        Stopping = "stopping",
        /// Stopped by hand, or by a shutdown.
        Stopped = "stopped",
        Finished = "finished",
        Failed = "failed",
    }

    Health {
        Unknown = "unknown",
        Healthy = "healthy",
        Unhealthy = "unhealthy",
        Maintenance = "maintenance",
    }

    /// The set that an instance belongs to. Outside a rollout all are current.
    Release {
        Current = "current",
        New = "new",
        Old = "old",
    }

    /// An instance's progress during a command that replaces it.
    Stage {
        Starting = "starting",
        Ready = "ready",
        Retrying = "retrying",
        Draining = "draining",
        Stopping = "stopping",
        Stopped = "stopped",
    }

    /// How a command on a job ended.
    Conclusion {
        Ok = "ok",
        /// Nothing was done.
        Refused = "refused",
        /// The process could not be started or signalled, or a job that the rollout needs has failed.
        Error = "error",
        /// The command was cut short, for example by a stop, a reload or a shutdown.
        Aborted = "aborted",
        /// A new instance was not ready in time.
        TimedOut = "timeout-error",
        /// A new instance ended, or became critical after it had taken the traffic.
        Crashed = "crashed-error",
    }
}

impl Health {
    pub fn of(status: Option<Status>) -> Self {
        match status {
            None => Self::Unknown,
            Some(Status::Passing) => Self::Healthy,
            Some(Status::Warning | Status::Critical) => Self::Unhealthy,
        }
    }
}
