//! The reconciler against a model catalog that fails, loses answers and forgets.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

const TTL: Duration = Duration::from_secs(15);

fn service(id: &str, port: u16, status: Status, pulse: Pulse) -> Service {
    let check = ServiceCheck { pulse, ..ServiceCheck::new(format!("service:{id}"), TTL, status) };
    Service { checks: vec![check], ..Service::new(id, "web", [127, 0, 0, 1].into(), port) }
}

/// A reconciler and a model catalog. Like Consul, the catalog keeps the status of a check that is registered again.
struct Model {
    reconciler: Reconciler,
    now: Instant,
    catalog: BTreeMap<String, Service>,
    under_way: Vec<CatalogCall>,
    calls: usize,
}

impl Model {
    fn new(seed: u64) -> Self {
        Self {
            reconciler: Reconciler::new(seed),
            now: Instant::now(),
            catalog: BTreeMap::new(),
            under_way: Vec::new(),
            calls: 0,
        }
    }

    fn dial(&mut self) {
        while let Some(call) = self.reconciler.next_call(self.now) {
            assert!(
                self.under_way.iter().all(|other| other.service().id != call.service().id),
                "two calls at once for one service"
            );
            self.under_way.push(call);
            self.calls += 1;
        }
        assert!(self.under_way.len() <= limits::CATALOG_CALLS);
    }

    fn apply(&mut self, call: &CatalogCall) -> Result<(), CatalogError> {
        let id = &call.service().id;
        match call {
            CatalogCall::Register(service) => {
                let (mut service, known) =
                    (service.clone(), self.catalog.remove(id).map(|known| known.checks).unwrap_or_default());
                for check in &mut service.checks {
                    check.status =
                        known.iter().find(|known| known.id == check.id).map_or(check.status, |known| known.status);
                }
                self.catalog.insert(id.clone(), service);
            }
            CatalogCall::Report(service, position) => {
                let mut checks = self.catalog.get_mut(id).into_iter().flat_map(|known| &mut known.checks);
                let reported = &service.checks[*position];
                checks.find(|known| known.id == reported.id).ok_or(CatalogError::Forgotten)?.status = reported.status;
            }
            CatalogCall::Deregister(_) => _ = self.catalog.remove(id),
        }
        Ok(())
    }

    fn answer(&mut self, index: usize, arrives: bool, answers: bool) {
        let call = self.under_way.remove(index);
        let result =
            arrives.then(|| self.apply(&call)).filter(|_| answers).unwrap_or(Err(CatalogError::Failed("down".into())));
        self.reconciler.finished(&call.service().id, &result, self.now);
        self.dial();
    }

    fn run_for(&mut self, time: Duration, reachable: bool) {
        let end = self.now + time;
        loop {
            self.dial();
            while !self.under_way.is_empty() {
                self.answer(0, reachable, reachable);
            }
            match self.reconciler.deadline().filter(|next| *next <= end) {
                Some(next) => self.now = next,
                None => return self.now = end,
            }
        }
    }
}

#[test]
fn what_replaces_a_service_is_registered_before_that_leaves() {
    let mut model = Model::new(0);
    model.reconciler.advertise(service("old", 1, Status::Passing, Pulse::Steady));
    model.run_for(Duration::ZERO, true);
    model.reconciler.advertise(service("new", 2, Status::Passing, Pulse::Steady));
    model.reconciler.withdraw("old".into());
    model.dial();
    assert!(matches!(model.under_way[..], [CatalogCall::Register(_)]) && model.reconciler.is_leaving());
    model.run_for(Duration::ZERO, true);
    assert_eq!(model.catalog.keys().collect::<Vec<_>>(), ["new"]);
}

#[test]
fn an_outage_is_retried_with_a_capped_pause_however_many_passes_come() {
    let mut model = Model::new(0);
    for beat in 0..600 {
        model.reconciler.advertise(service("a", 1, Status::Passing, Pulse::Beat(beat)));
        model.run_for(Duration::from_millis(100), false);
    }
    assert!((20..=45).contains(&model.calls), "{} calls in a minute", model.calls);
    model.run_for(LONGEST_RETRY, true);
    assert!(model.catalog["a"].is_passing());
}

#[test]
fn a_service_that_the_catalog_reaped_stays_out_until_it_passes() {
    let reapable = |status| {
        let mut service = service("a", 1, status, Pulse::Steady);
        service.checks[0].deregister_critical_after = Some(Duration::from_secs(60));
        service
    };
    let mut model = Model::new(0);
    model.reconciler.advertise(reapable(Status::Critical));
    model.run_for(TTL, true);
    model.catalog.clear();
    model.run_for(4 * TTL, true);
    assert!(model.catalog.is_empty());
    model.reconciler.advertise(reapable(Status::Passing));
    model.run_for(Duration::ZERO, true);
    assert!(model.catalog["a"].is_passing());
}

#[test]
fn the_catalog_converges_after_any_order_of_changes_and_faults() {
    for seed in 0..std::env::var("SCHEDULES").map_or(5000, |count| count.parse().unwrap()) {
        let (mut model, mut rng, mut wanted) = (Model::new(seed), Rng::with_seed(seed), BTreeMap::new());
        let mut shared = Vec::new();
        for _ in 0..rng.usize(..80) {
            let (id, status) =
                (format!("s{}", rng.u8(..12)), if rng.bool() { Status::Passing } else { Status::Critical });
            match rng.u8(..12) {
                0..4 => {
                    let service = service(&id, rng.u16(1..3), status, Pulse::Steady);
                    model.reconciler.advertise(service.clone());
                    wanted.insert(id, service);
                }
                4 => model.reconciler.withdraw(wanted.remove_entry(&id).map_or(id, |(id, _)| id)),
                5..9 if !model.under_way.is_empty() => {
                    model.answer(rng.usize(..model.under_way.len()), rng.u8(..4) > 0, rng.u8(..4) > 0)
                }
                9 => model.catalog.clear(),
                10 if !shared.is_empty() && rng.bool() => {
                    shared = vec![ServiceCheck::new("disk", TTL, status)];
                    model.reconciler.reshare(shared[0].clone());
                }
                10 => {
                    shared = Vec::from_iter(rng.bool().then(|| ServiceCheck::new("disk", TTL, status)));
                    model.reconciler.share(shared.clone());
                }
                // The Discovery actor is rebuilt, but the calls that it had under way may still reach the catalog.
                11 if rng.u8(..4) == 0 => {
                    for call in std::mem::take(&mut model.under_way).iter().filter(|_| rng.bool()) {
                        let _ = model.apply(call);
                    }
                    model.reconciler.start_over();
                }
                _ => model.now += Duration::from_millis(rng.u64(..3000)),
            }
            model.dial();
        }
        model.run_for(TTL, true);

        let summary = |service: &Service, extra: &[ServiceCheck]| {
            (
                service.id.clone(),
                service.port,
                service.checks.iter().chain(extra).map(|check| check.status).collect::<Vec<_>>(),
            )
        };
        let held: Vec<_> = model.catalog.values().map(|service| summary(service, &[])).collect();
        assert_eq!(held, wanted.values().map(|service| summary(service, &shared)).collect::<Vec<_>>(), "seed {seed}");
        assert!(!model.reconciler.is_leaving() && model.reconciler.is_empty() == wanted.is_empty(), "seed {seed}");
    }
}
