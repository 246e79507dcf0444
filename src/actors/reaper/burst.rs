//! Starts a long queue of processes from two threads.
//!
//! A start suspends its thread until the child has executed its program, so one thread cannot keep
//! two cores busy. Both are joined before anything is reaped, so no exit comes before its pid is known.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::{Processes, Started};
use crate::process::Spawner;

/// Fewer starts than this do not pay for a thread.
const WORTHWHILE: usize = 32;
const TURN: Duration = Duration::from_millis(8);

impl Processes {
    /// Where processes are told of all other jobs, each start must see the one before it.
    pub(super) fn is_in_burst(&self) -> bool {
        self.queued.len() >= WORTHWHILE && !self.setting.tells_of_all_jobs() && self.sweep.is_none()
    }

    pub(super) fn start_burst(&mut self) -> Vec<Started> {
        let Self { queue, queued, setting, running_jobs, logger, spawners: [first, second], .. } = self;
        let (waiting, deadline) = (Mutex::new((queue, queued)), Instant::now() + TURN);
        let take = || {
            let (queue, queued) = &mut *waiting.lock().ok()?;
            // A change of user, or of the terminal, touches state that the two threads share.
            let id = queue.pop_front_if(|id| {
                Instant::now() < deadline && queued.get(id).is_none_or(|(order, _)| order.is_self_contained())
            })?;
            Some(queued.remove_entry(&id))
        };
        let log = tracing::dispatcher::get_default(Clone::clone);
        let work = |spawner: &mut Spawner| {
            let start = |(id, (order, owner))| {
                Started::new(id, order, owner, |order| order.fulfil(setting, running_jobs, spawner, logger))
            };
            tracing::dispatcher::with_default(&log, || {
                std::iter::from_fn(take).flatten().map(start).collect::<Vec<_>>()
            })
        };
        std::thread::scope(|scope| {
            let helper = std::thread::Builder::new().name("spawn".into()).spawn_scoped(scope, || work(second));
            let mut started = work(first);
            started.extend(helper.ok().and_then(|helper| helper.join().ok()).into_iter().flatten());
            started
        })
    }
}
