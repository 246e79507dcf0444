//! A model of one job's processes, in place of the reaper and the kernel.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::config::blocks::job::JobSpec;
use crate::rules::job::{InstanceId, News};
use crate::system::process::{Exit, Signal};

/// How a job's processes behave.
#[derive(Clone, Copy)]
pub(super) struct Manners {
    /// The delay between a spawn and its `News::Spawned`.
    pub starts_in: Duration,
    /// Every start fails, as when the program does not exist.
    pub is_missing: bool,
    /// How long a process takes to obey the stop signal. With `None` it ignores the signal.
    pub obeys_after: Option<Duration>,
    /// The code with which a process exits after the stop signal. With `None` it dies of the signal.
    pub stop_code: Option<u8>,
    /// How long a process runs and its exit code, if it ends by itself.
    pub runs_for: Option<(Duration, u8)>,
}

impl Manners {
    /// Processes that start at once, run until they are stopped, and obey the stop signal at once.
    pub const PROMPT: Self = Self {
        starts_in: Duration::ZERO,
        is_missing: false,
        obeys_after: Some(Duration::ZERO),
        stop_code: None,
        runs_for: None,
    };

    /// The programs `true` and `false` end after 100 ms.
    pub fn of(spec: &JobSpec) -> Self {
        let code = ["true", "false"]
            .iter()
            .position(|name| spec.command.as_ref().is_some_and(|command| command.words()[0] == *name));
        Self { runs_for: code.map(|code| (Duration::from_millis(100), code as u8)), ..Self::PROMPT }
    }
}

pub(super) struct ModelProcess {
    /// False once only the rest of its group is left.
    has_leader: bool,
    ends: Option<(Instant, Exit)>,
    /// When its start will be reported, if that is still to come.
    reported_at: Option<Instant>,
}

pub(super) struct ModelProcesses {
    pub manners: Manners,
    pub living: BTreeMap<InstanceId, ModelProcess>,
    /// The news still to be delivered to the job, in order.
    pub news: Vec<(InstanceId, News)>,
}

impl ModelProcesses {
    pub fn spawn(&mut self, id: InstanceId, now: Instant) {
        if self.manners.is_missing {
            return self
                .news
                .push((id, News::Exited { exit: Exit::not_started("it is missing"), group_remains: false }));
        }
        let ends = self.manners.runs_for.map(|(time, code)| (now + time, Exit::Code(code)));
        self.living
            .insert(id, ModelProcess { has_leader: true, ends, reported_at: Some(now + self.manners.starts_in) });
        if self.manners.starts_in.is_zero() {
            self.report_start(id);
        }
    }

    fn report_start(&mut self, id: InstanceId) {
        if self.living.get_mut(&id).and_then(|process| process.reported_at.take()).is_some() {
            self.news.push((id, News::Spawned { pid: 1 }));
        }
    }

    /// Cancels an unreported start if `is_queued`. Otherwise the start is too far along to cancel, and is reported.
    pub fn call_off(&mut self, id: InstanceId, is_queued: bool) {
        if is_queued && self.living.get(&id).is_some_and(|process| process.reported_at.is_some()) {
            self.living.remove(&id);
            self.news.push((id, News::Exited { exit: Exit::Cancelled, group_remains: false }));
        }
        self.report_start(id);
    }

    pub fn signal(&mut self, id: InstanceId, signal: Signal, now: Instant) {
        let Some(process) = self.living.get_mut(&id) else { return };
        let died = Exit::Signal(signal.number() as u8);
        let ends = match signal {
            Signal::SIGKILL => Some((now, died)),
            _ => self.manners.obeys_after.map(|delay| (now + delay, self.manners.stop_code.map_or(died, Exit::Code))),
        };
        process.ends = process.ends.take().into_iter().chain(ends).min_by_key(|(at, _)| *at);
    }

    pub fn exit(&mut self, id: InstanceId, exit: Exit, group_remains: bool) {
        self.report_start(id);
        match self.living.remove(&id) {
            Some(process) if process.has_leader => {
                self.living
                    .extend(group_remains.then_some((id, ModelProcess { has_leader: false, ends: None, ..process })));
                self.news.push((id, News::Exited { exit, group_remains }));
            }
            Some(_) => self.news.push((id, News::Cleared { leftover: None })),
            None => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.living
            .values()
            .flat_map(|process| [process.ends.as_ref().map(|(at, _)| *at), process.reported_at])
            .flatten()
            .min()
    }

    pub fn tick(&mut self, now: Instant) {
        for id in self.living.keys().copied().collect::<Vec<_>>() {
            if self.living[&id].reported_at.is_some_and(|at| at <= now) {
                self.report_start(id);
            }
            if let Some((_, exit)) = self.living[&id].ends.clone().filter(|(at, _)| *at <= now) {
                self.exit(id, exit, false);
            }
        }
    }
}
