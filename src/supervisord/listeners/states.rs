//! supervisord's states of a process, as they follow from its job's events.

use std::fmt;
use std::time::{Duration, SystemTime};

use crate::{Event, EventKind};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ProcessState {
    #[default]
    Stopped,
    Starting,
    Running,
    Backoff,
    Stopping,
    Exited,
    Fatal,
}

impl fmt::Display for ProcessState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_uppercase())
    }
}

pub(super) struct ProcessChange {
    pub from: ProcessState,
    pub to: ProcessState,
    /// The end of the event's payload, with a leading space, such as ` pid:42`.
    pub detail: String,
}

#[derive(Default)]
pub(super) struct TrackedProcess {
    state: ProcessState,
    pid: u32,
    tries: u32,
    /// When the process will have been up for its `min_uptime`.
    lasts_at: Option<SystemTime>,
}

impl TrackedProcess {
    fn enter(&mut self, to: ProcessState, detail: String) -> ProcessChange {
        ProcessChange { from: std::mem::replace(&mut self.state, to), to, detail }
    }

    /// Moves a `Starting` process to `Running`. Call this once it has been up for its `min_uptime`.
    pub fn has_lasted(&mut self) -> Option<ProcessChange> {
        (self.state == ProcessState::Starting).then(|| {
            self.tries = 0;
            self.enter(ProcessState::Running, format!(" pid:{}", self.pid))
        })
    }

    /// Applies an event and returns the changes of state. The event may arrive before the timer that calls `has_lasted`
    /// fires, so that change is made first if it is due.
    pub fn hear(&mut self, event: &Event, min_uptime: Duration) -> Vec<ProcessChange> {
        let lasted = self.lasts_at.filter(|at| *at <= event.time()).and_then(|_| self.has_lasted());
        if event.kind() == EventKind::Started {
            self.lasts_at = Some(event.time() + min_uptime);
        } else if event.kind() == EventKind::Error {
            self.lasts_at = None;
        }
        lasted.into_iter().chain(self.follow(event)).collect()
    }

    fn follow(&mut self, event: &Event) -> Vec<ProcessChange> {
        use ProcessState::{Backoff, Exited, Fatal, Running, Starting, Stopped, Stopping};
        let pid = format!(" pid:{}", self.pid);
        match (event.kind(), self.state) {
            (EventKind::Started | EventKind::Error, _) => {
                self.pid = event.pid().unwrap_or(0);
                vec![self.enter(Starting, format!(" tries:{}", self.tries))]
            }
            (EventKind::ExitFailed, Starting) => {
                (self.tries, self.pid) = (self.tries + 1, 0);
                vec![self.enter(Backoff, format!(" tries:{}", self.tries))]
            }
            (kind @ (EventKind::ExitSuccess | EventKind::ExitFailed), Starting | Running) => {
                let (lasted, expected) = (self.has_lasted(), u8::from(kind == EventKind::ExitSuccess));
                lasted.into_iter().chain([self.enter(Exited, format!(" expected:{expected}{pid}"))]).collect()
            }
            (EventKind::Failed, Backoff) => {
                self.tries = 0;
                vec![self.enter(Fatal, String::new())]
            }
            (EventKind::Stopping, Starting | Running) => vec![self.enter(Stopping, pid)],
            (EventKind::Stopped, Stopping | Backoff) => vec![self.enter(Stopped, pid)],
            _ => Vec::new(),
        }
    }
}
