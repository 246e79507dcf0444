//! The checks that do not probe but wait for a report: TTL checks and sd_notify checks.

use std::time::{Duration, Instant};

use super::{HealthCheck, SILENCE};
use crate::config::blocks::check::{CheckKind, CheckSpec};
use crate::probe::notify::Notification;
use crate::vocabulary::health::{Outcome, Status};

impl HealthCheck {
    pub(super) fn expire(&mut self, spec: &CheckSpec, now: Instant) {
        let (ttl, output) = match spec.kind {
            CheckKind::Notify { ttl } if self.state.ready => {
                (self.watchdog_period(ttl), "no WATCHDOG=1 came in time".to_owned())
            }
            CheckKind::Notify { ttl } => (ttl, "no READY=1 has come".to_owned()),
            CheckKind::Ttl(ttl) => (Some(ttl), "TTL expired".to_owned()),
            CheckKind::LocalAlias { ref service } => (None, super::alias::absent(service).output),
            CheckKind::Polled { .. } | CheckKind::RemoteAlias { .. } => return,
        };
        // Each further TTL without a report counts as one more failure toward `check_restart`.
        if spec.restarts_job() && self.state.subject.is_some() {
            self.state.expires = Some(now + ttl.unwrap_or(SILENCE));
        }
        self.conclude(Outcome::critical(output));
    }

    fn watchdog_period(&self, ttl: Option<Duration>) -> Option<Duration> {
        self.state.watchdog.or(ttl).filter(|period| !period.is_zero())
    }

    pub(super) fn notified(&mut self, notification: Notification) {
        let CheckKind::Notify { ttl } = self.spec().kind else { return };
        let ttl = self.watchdog_period(ttl);
        match notification {
            Notification::Extend(time) => {
                self.state.expires = self.state.expires.map(|expires| expires.max(Instant::now() + time));
            }
            Notification::WatchdogPeriod(period) => {
                self.state.watchdog = Some(period);
                if self.state.ready {
                    self.state.expires = (!period.is_zero()).then(|| Instant::now() + period);
                }
            }
            Notification::Status(text) => {
                let is_outdated = |known: &Outcome| known.status == Status::Passing && known.output != text;
                if self.state.outcome.as_ref().is_some_and(is_outdated) {
                    self.conclude(Outcome::passing(&text));
                }
                self.state.said = text;
            }
            Notification::Watchdog if !self.state.ready => {}
            Notification::Ready | Notification::Watchdog => {
                (self.state.ready, self.state.expires) = (true, ttl.map(|ttl| Instant::now() + ttl));
                self.conclude(Outcome::passing(&self.state.said));
            }
            // Only READY=1 makes the check pass again. Clearing `ready` keeps a thread that still sends WATCHDOG=1 from
            // doing so.
            Notification::Unfit(reason) => {
                let next_failure = self.spec().restarts_job().then(|| Instant::now() + ttl.unwrap_or(SILENCE));
                (self.state.ready, self.state.expires) = (false, next_failure);
                self.conclude(Outcome::critical(reason));
            }
        }
    }
}
