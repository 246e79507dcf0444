//! The catalog built into the supervisor, in which watches see the supervisor's own services. It uses no network.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use async_trait::async_trait;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::{Catalog, CatalogError, Instance, Query, Service, ServiceCheck, Snapshot};
use crate::vocabulary::health::Status;

#[derive(Default)]
pub(crate) struct Embedded {
    /// By name, then by id.
    services: RefCell<HashMap<String, HashMap<String, Listing>>>,
    changed: Notify,
}

struct Listing {
    instance: Instance,
    tags: Vec<String>,
    /// Until when each check passes.
    checks: HashMap<String, Option<Instant>>,
}

impl Listing {
    fn passing_until(&self, now: Instant) -> Option<Instant> {
        let forever = Some(now + crate::vocabulary::limits::DURATION);
        self.checks.values().copied().min().unwrap_or(forever).filter(|until| *until > now)
    }
}

fn passing_until(check: &ServiceCheck) -> Option<Instant> {
    (check.status == Status::Passing).then(|| Instant::now() + check.ttl)
}

impl Embedded {
    /// The current answer, and the earliest time at which the TTL of one of its instances runs out.
    fn look_up(&self, query: &Query) -> (Snapshot, Option<Instant>) {
        let (services, now) = (self.services.borrow(), Instant::now());
        let named = services.get(&query.service).into_iter().flat_map(HashMap::values);
        let tagged = named.filter(|listing| query.tag.as_ref().is_none_or(|tag| listing.tags.contains(tag)));
        let (instances, lapses): (Vec<_>, Vec<_>) =
            tagged.filter_map(|listing| Some((listing.instance.clone(), listing.passing_until(now)?))).unzip();
        let mut snapshot = Snapshot::new(0, instances);
        let mut hasher = DefaultHasher::new();
        snapshot.instances.hash(&mut hasher);
        snapshot.version = hasher.finish().max(1);
        (snapshot, lapses.into_iter().min())
    }
}

#[async_trait(?Send)]
impl Catalog for Embedded {
    async fn register(&self, service: &Service) -> Result<(), CatalogError> {
        let listing = Listing {
            instance: Instance::new(service.address.to_string(), service.port),
            tags: service.tags.clone(),
            checks: service.checks.iter().map(|check| (check.id.clone(), passing_until(check))).collect(),
        };
        self.services.borrow_mut().entry(service.name.clone()).or_default().insert(service.id.clone(), listing);
        self.changed.notify_waiters();
        Ok(())
    }

    async fn report(&self, service: &Service, check: &ServiceCheck) -> Result<(), CatalogError> {
        let (mut services, now) = (self.services.borrow_mut(), Instant::now());
        let listing = services
            .get_mut(&service.name)
            .and_then(|named| named.get_mut(&service.id))
            .ok_or(CatalogError::Forgotten)?;
        let was_passing = listing.passing_until(now).is_some();
        listing.checks.insert(check.id.clone(), passing_until(check));
        if was_passing != listing.passing_until(now).is_some() {
            self.changed.notify_waiters();
        }
        Ok(())
    }

    async fn deregister(&self, service: &Service) -> Result<(), CatalogError> {
        let mut services = self.services.borrow_mut();
        if services.get_mut(&service.name).is_some_and(|named| named.remove(&service.id).is_some() && named.is_empty())
        {
            services.remove(&service.name);
        }
        self.changed.notify_waiters();
        Ok(())
    }

    async fn instances(&self, query: &Query, after: u64) -> Result<Snapshot, CatalogError> {
        loop {
            match self.look_up(query) {
                (snapshot, _) if snapshot.version != after => return Ok(snapshot),
                (_, Some(lapse)) => _ = tokio::time::timeout_at(lapse, self.changed.notified()).await,
                (_, None) => self.changed.notified().await,
            }
        }
    }
}
