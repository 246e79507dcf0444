//! The closed sets of words in the JSON. People are shown the same words.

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
        /// By hand, or by a shutdown.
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

    /// How far an instance is in a command that replaces it.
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
        /// The process could not start.
        Error = "error",
        /// A stop, a reload or a shutdown overtook it.
        Aborted = "aborted",
        /// A new instance was not ready in time.
        TimedOut = "timeout-error",
        /// A new instance ended.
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
