//! What the catalog should say of a job.

use std::time::Duration;

use super::JobState;
use super::lifecycle::{CheckState, Instance, Role};
use crate::actors::discovery::{Request, steady_check};
use crate::catalog::{Pulse, Service, ServiceCheck};
use crate::config::check;
use crate::config::job::ServiceSpec;
use crate::health::Status;

impl JobState {
    /// Tells discovery what has changed: first what is new, so that it is there before the old leaves.
    pub(super) fn sync_adverts(&mut self) {
        if self.lifecycle.spec().service.is_none() && self.adverts.is_empty() {
            return;
        }
        let wanted = self.wanted_services();
        for (position, service) in wanted.iter().enumerate() {
            if self.adverts.get(position) != Some(service) {
                self.links.discovery.do_send(Request::Advertise(Box::new(service.clone())));
            }
        }
        let earlier = std::mem::replace(&mut self.adverts, wanted);
        if !earlier.iter().map(|service| &service.id).eq(self.adverts.iter().map(|service| &service.id)) {
            let gone = earlier.into_iter().filter(|old| !self.adverts.iter().any(|service| service.id == old.id));
            gone.for_each(|service| self.links.discovery.do_send(Request::Withdraw(service.id)));
        }
    }

    fn wanted_services(&self) -> Vec<Service> {
        let Some(spec) = self.lifecycle.spec().service.as_deref().filter(|_| !self.lifecycle.in_maintenance()) else {
            return Vec::new();
        };
        // A job that waits for its trigger at a shutdown goes through no stop that would unlist it.
        let done = self.lifecycle.is_closing() && !self.lifecycle.keeps_alive();
        let instances = self.lifecycle.instances().iter().zip(&self.slots);
        let listed = instances.filter(|(instance, _)| instance.role == Role::Current && instance.advertised && !done);
        let mut id = format!("{}-{}", spec.name, self.links.hostname);
        if let ordinal @ 1.. = self.lifecycle.spec().ordinal {
            id.push_str(&format!("-{}", ordinal + 1));
        }
        match spec.port {
            // Replicas behind one port are one service, which is as well as the best of them.
            Some(port) => {
                let best = listed.min_by_key(|(instance, _)| {
                    (!instance.is_running(), instance.health().unwrap_or(Status::Critical))
                });
                best.and_then(|(instance, _)| self.service(id, port, spec, instance)).into_iter().collect()
            }
            None => listed
                .filter_map(|(instance, slot)| self.service(format!("{id}-{}", slot.port?), slot.port?, spec, instance))
                .collect(),
        }
    }

    fn service(&self, id: String, port: u16, spec: &ServiceSpec, instance: &Instance) -> Option<Service> {
        let mut checks: Vec<ServiceCheck> =
            instance.checks.iter().map(|state| service_check(&id, spec, instance, state)).collect();
        if checks.is_empty() && instance.spec.deploy.is_some() {
            let status = if instance.ready { Status::Passing } else { Status::Critical };
            let name = format!("Service '{}' check", spec.name);
            checks.push(ServiceCheck {
                name,
                ..ServiceCheck::new(format!("service:{id}"), Duration::from_secs(15), status)
            });
        }
        for check in &mut checks {
            check.deregister_critical_after = check.deregister_critical_after.or(spec.deregister_critical_after);
        }
        let service = Service::new(id, &*spec.name, self.links.address(&spec.interfaces)?, port);
        let (tags, meta) = (spec.tags.clone(), spec.meta.clone());
        // With no check, nothing would take it out of the catalog if we died.
        (!checks.is_empty()).then_some(Service {
            tags,
            meta,
            checks,
            weights: spec.weights,
            enable_tag_override: spec.enable_tag_override,
            ..service
        })
    }
}

fn service_check(service_id: &str, service: &ServiceSpec, instance: &Instance, state: &CheckState) -> ServiceCheck {
    let id = match state.spec.id.strip_prefix("service:").and_then(|rest| rest.strip_prefix(&*instance.spec.name)) {
        Some(number) if state.spec.source().is_none() && (number.is_empty() || number.starts_with(':')) => {
            format!("service:{service_id}{number}")
        }
        _ => format!("service:{service_id}:{}", state.spec.id),
    };
    let mut check = steady_check(id, &state.spec, state.outcome.as_ref());
    if state.outcome.is_none() && instance.starts <= 1 {
        check.status = service.initial_status.unwrap_or(check.status);
    }
    if let check::Role::Health { ttl } = state.spec.role {
        let tells = state.status() == Some(Status::Passing)
            || (state.outcome.is_some() && !instance.is_running())
            || (state.outcome.is_none() && instance.starts > 1);
        (check.ttl, check.pulse) = (ttl, if tells { Pulse::Beat(state.beats) } else { Pulse::Silent });
        check.notes = format!("TTL for {} set by containerpilot", service.name);
    }
    check
}
