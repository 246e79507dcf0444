//! What should be registered, what the catalog holds, and the next call that brings the two closer.
//!
//! It does no I/O and takes the time as an argument.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::catalog::{CatalogError, Pulse, Service, ServiceCheck};
use crate::rules::pacing::doubled;
use crate::vocabulary::health::Status;
use crate::vocabulary::limits;

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(3);
/// A deregistration is given up after so many failures. The service's TTL has lapsed by then.
const DEREGISTER_ATTEMPTS: u32 = 100;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum CatalogCall {
    Register(Service),
    /// Reports the status of the service's check at this position.
    Report(Service, usize),
    Deregister(Service),
}

impl CatalogCall {
    pub fn service(&self) -> &Service {
        match self {
            Self::Register(service) | Self::Report(service, _) | Self::Deregister(service) => service,
        }
    }
}

#[derive(Default)]
struct Entry {
    /// The service as it should be registered, before the `shared` checks are added. `None` once it is withdrawn.
    wanted: Option<Service>,
    held: Held,
    in_flight: Option<CatalogCall>,
    queued: bool,
    failures: u32,
    /// The position of the check whose report was tried last.
    reported_last: Option<usize>,
    /// When to retry after a failure, or otherwise when to renew the TTLs of the steady checks.
    wake_at: Option<Instant>,
}

#[derive(Default)]
enum Held {
    #[default]
    Nothing,
    /// A call failed or was lost, so the catalog may or may not hold the service.
    Perhaps(Service),
    /// Each check is stored as it was last reported. `Pulse::Silent` marks a check that has yet to be reported.
    Registered(Service),
    /// The catalog removed the service for being critical too long. It is registered again once it has recovered.
    Reaped,
}

pub(crate) struct Reconciler {
    entries: HashMap<String, Entry>,
    /// The checks of the whole container. A copy of each is added to every service.
    shared: Vec<ServiceCheck>,
    queue: VecDeque<String>,
    timers: BTreeSet<(Instant, String)>,
    in_flight: usize,
    registering: usize,
    /// The withdrawn services whose first attempt at deregistration has not finished.
    leaving: BTreeSet<String>,
    jitter: fastrand::Rng,
}

impl Reconciler {
    pub fn new(seed: u64) -> Self {
        Self {
            entries: HashMap::new(),
            shared: Vec::new(),
            queue: VecDeque::new(),
            timers: BTreeSet::new(),
            in_flight: 0,
            registering: 0,
            leaving: BTreeSet::new(),
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn advertise(&mut self, service: Service) {
        let id = service.id.clone();
        self.leaving.remove(&id);
        self.entries.entry(id.clone()).or_default().wanted = Some(service);
        self.enqueue(id);
    }

    pub fn withdraw(&mut self, id: String) {
        let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.wanted.is_some()) else { return };
        // Resetting `failures` lets the deregistration go out at once, even if failed heartbeats built up a back-off.
        (entry.wanted, entry.failures) = (None, 0);
        self.leaving.insert(id.clone());
        self.enqueue(id);
    }

    pub fn share(&mut self, checks: Vec<ServiceCheck>) {
        self.shared = checks;
        self.enqueue_all();
    }

    pub fn reshare(&mut self, check: ServiceCheck) {
        if let Ok(position) = self.shared.binary_search_by_key(&&check.id, |shared| &shared.id) {
            self.shared[position] = check;
            self.enqueue_all();
        }
    }

    /// Forgets the calls under way and treats the catalog's contents as unknown. Returns the services that it may hold.
    pub fn start_over(&mut self) -> Vec<Service> {
        (self.in_flight, self.registering) = (0, 0);
        let mut held = Vec::new();
        for entry in self.entries.values_mut() {
            let sent = entry.in_flight.take().map(|call| call.service().clone());
            let known = match std::mem::take(&mut entry.held) {
                Held::Perhaps(service) | Held::Registered(service) => Some(service),
                Held::Nothing | Held::Reaped => sent,
            };
            held.extend(known.clone());
            (entry.held, entry.failures) = (known.map_or(Held::Nothing, Held::Perhaps), 0);
        }
        self.enqueue_all();
        held
    }

    pub fn is_leaving(&self) -> bool {
        !self.leaving.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    fn enqueue_all(&mut self) {
        let ids: BTreeSet<String> = self.entries.keys().cloned().collect();
        for id in ids {
            self.enqueue(id);
        }
    }

    fn enqueue(&mut self, id: String) {
        if let Some(entry) = self.entries.get_mut(&id).filter(|entry| !entry.queued) {
            entry.queued = true;
            self.queue.push_back(id);
        }
    }

    fn set_timer(&mut self, id: &str, at: Option<Instant>) {
        let earlier = self.entries.get_mut(id).and_then(|entry| std::mem::replace(&mut entry.wake_at, at));
        if let Some(earlier) = earlier {
            let _ = self.timers.remove(&(earlier, id.to_owned()));
        }
        self.timers.extend(at.map(|at| (at, id.to_owned())));
    }

    fn fire_timers(&mut self, now: Instant) {
        while let Some((_, id)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            self.timers.pop_first();
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.wake_at = None;
            if let Held::Registered(held) = &mut entry.held {
                for check in held.checks.iter_mut().filter(|check| check.pulse == Pulse::Steady) {
                    check.pulse = Pulse::Silent;
                }
            }
            self.enqueue(id);
        }
    }

    /// The next call to make now, if any.
    pub fn next_call(&mut self, now: Instant) -> Option<CatalogCall> {
        self.fire_timers(now);
        while self.in_flight < limits::CATALOG_CALLS {
            let id = self.queue.pop_front()?;
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            let waits = entry.in_flight.is_some() || (entry.failures > 0 && entry.wake_at.is_some());
            let call = if waits { None } else { entry.plan(&self.shared) };
            // Deregistrations wait for registrations under way, so a replacement is listed before the old service goes.
            if matches!(call, Some(CatalogCall::Deregister(_))) && self.registering > 0 {
                self.queue.push_front(id);
                return None;
            }
            entry.queued = false;
            match call {
                Some(call) => {
                    entry.in_flight = Some(call.clone());
                    self.in_flight += 1;
                    self.registering += usize::from(matches!(call, CatalogCall::Register(_)));
                    return Some(call);
                }
                None if !waits && entry.wanted.is_none() => {
                    self.set_timer(&id, None);
                    self.entries.remove(&id);
                    self.leaving.remove(&id);
                }
                None => {}
            }
        }
        None
    }

    pub fn finished(&mut self, id: &str, result: &Result<(), CatalogError>, now: Instant) {
        let Some((call, entry)) = self.entries.get_mut(id).and_then(|entry| Some((entry.in_flight.take()?, entry)))
        else {
            return;
        };
        self.in_flight -= 1;
        self.registering -= usize::from(matches!(call, CatalogCall::Register(_)));
        let (was_failing, withdrawn_meanwhile) =
            (entry.failures > 0, entry.wanted.is_none() && !matches!(call, CatalogCall::Deregister(_)));
        if matches!(call, CatalogCall::Deregister(_)) {
            self.leaving.remove(id);
        }
        let wake_at = match entry.absorb(call, result) {
            _ if withdrawn_meanwhile => {
                entry.failures = 0;
                // Keep the renewal timer, because the service may be advertised again before it is deregistered.
                entry.renewal().map(|period| now + period)
            }
            Retry::Later => {
                let longest = doubled(FIRST_RETRY, entry.failures.saturating_sub(1), LONGEST_RETRY);
                Some(now + longest.mul_f64(0.5 + self.jitter.f64() / 2.0))
            }
            Retry::No => entry
                .wake_at
                .filter(|_| !was_failing)
                .into_iter()
                .chain(entry.renewal().map(|period| now + period))
                .min(),
        };
        self.set_timer(id, wake_at);
        self.enqueue(id.to_owned());
    }
}

enum Retry {
    No,
    Later,
}

impl Entry {
    fn plan(&self, shared: &[ServiceCheck]) -> Option<CatalogCall> {
        let Some(mut wanted) = self.wanted.clone() else {
            return match &self.held {
                Held::Perhaps(held) | Held::Registered(held) => Some(CatalogCall::Deregister(held.clone())),
                Held::Nothing | Held::Reaped => None,
            };
        };
        // Each service gets its own copy of the shared checks, because a failing check on the Consul node would also
        // take down other containers' services.
        let own_copy =
            |check: &ServiceCheck| ServiceCheck { id: format!("service:{}:{}", wanted.id, check.id), ..check.clone() };
        let copies: Vec<ServiceCheck> = shared.iter().map(own_copy).collect();
        wanted.checks.extend(copies);
        match &self.held {
            Held::Reaped if is_reapable(&wanted) => None,
            Held::Registered(held) if held.has_definition_of(&wanted) => {
                let is_news = |(wanted, held): (&ServiceCheck, &ServiceCheck)| match wanted.pulse {
                    Pulse::Silent => false,
                    Pulse::Beat(_) | Pulse::Steady => {
                        (wanted.pulse, wanted.status) != (held.pulse, held.status)
                            || (wanted.pulse == Pulse::Steady && wanted.output != held.output)
                    }
                };
                // The checks take turns, so that a report that is always refused does not starve the others.
                let news = || {
                    (0..wanted.checks.len())
                        .filter(|position| is_news((&wanted.checks[*position], &held.checks[*position])))
                };
                let position =
                    news().find(|position| Some(*position) > self.reported_last).or_else(|| news().next())?;
                Some(CatalogCall::Report(wanted, position))
            }
            Held::Nothing | Held::Perhaps(_) | Held::Registered(_) | Held::Reaped => {
                Some(CatalogCall::Register(wanted))
            }
        }
    }

    fn absorb(&mut self, call: CatalogCall, result: &Result<(), CatalogError>) -> Retry {
        let mut failed = result.is_err();
        match (call, result) {
            (CatalogCall::Register(mut service), Ok(())) => {
                // A Consul agent keeps the old status of checks that it already knew, so each must be reported again.
                let reports_follow = service.checks.iter().any(|check| check.pulse != Pulse::Silent);
                for check in service.checks.iter_mut() {
                    check.pulse = Pulse::Silent;
                }
                (self.held, self.reported_last) = (Held::Registered(service), None);
                // `failures` is not reset until a report succeeds. Otherwise a catalog that accepts registrations and
                // then forgets them would be called in a tight loop.
                if reports_follow {
                    return Retry::No;
                }
            }
            (CatalogCall::Register(service), Err(_)) => self.held = Held::Perhaps(service),
            (CatalogCall::Report(service, _), Err(CatalogError::Forgotten)) => {
                failed = !is_reapable(&service);
                self.held = if failed { Held::Perhaps(service) } else { Held::Reaped };
            }
            (CatalogCall::Report(mut service, position), result) => {
                self.reported_last = Some(position);
                if let Some(held) = self.held_check(position) {
                    *held = service.checks.swap_remove(position);
                    // A failed report may still have arrived, so the next status is sent even if it looks unchanged.
                    if result.is_err() {
                        held.pulse = Pulse::Silent;
                    }
                }
            }
            (CatalogCall::Deregister(service), Err(CatalogError::Failed(_))) if self.failures < DEREGISTER_ATTEMPTS => {
                self.held = Held::Perhaps(service)
            }
            (CatalogCall::Deregister(_), _) => (self.held, failed) = (Held::Nothing, false),
        }
        self.failures = if failed { self.failures.saturating_add(1) } else { 0 };
        if failed { Retry::Later } else { Retry::No }
    }

    fn held_check(&mut self, position: usize) -> Option<&mut ServiceCheck> {
        if let Held::Registered(held) = &mut self.held { held.checks.get_mut(position) } else { None }
    }

    /// How often the steady checks must be reported.
    fn renewal(&self) -> Option<Duration> {
        let Held::Registered(held) = &self.held else { return None };
        held.checks.iter().filter(|check| check.pulse == Pulse::Steady).map(|check| check.ttl / 3).min()
    }
}

fn is_reapable(service: &Service) -> bool {
    service.checks.iter().any(|check| check.status == Status::Critical && check.deregister_critical_after.is_some())
}

#[cfg(test)]
mod tests;
