//! What the catalog should say of a job.

use std::net::IpAddr;
use std::time::Duration;

use super::latches::Admission;
use super::{InstanceCheck, JobInstance, Lifecycle, Phase, Role, StopStep};
use crate::catalog::{Pulse, Service, ServiceCheck};
use crate::config::blocks::check::{self, CheckKind, CheckSpec};
use crate::config::blocks::job::ServiceSpec;
use crate::vocabulary::health::{Outcome, Status};

impl JobInstance {
    /// Whether the instance should be in the catalog, leaving the job's phase aside.
    pub(super) fn deserves_listing(&self) -> bool {
        self.spec.service.as_ref().is_some_and(|service| match self.latches.admission() {
            Admission::Earned => true,
            Admission::Unproven => service.initial_status.is_some() || (self.is_ready() && self.checks.is_empty()),
            Admission::Withdrawn => false,
        })
    }
}

impl Lifecycle {
    /// The services that should be registered for the job now. `port_of` maps an instance's position to its own port.
    pub fn registrations(
        &self,
        hostname: &str,
        address: IpAddr,
        port_of: impl Fn(usize) -> Option<u16>,
    ) -> Vec<Service> {
        let Some(spec) = self.spec.service.as_deref().filter(|_| self.may_be_listed()) else { return Vec::new() };
        let instances = self.instances.iter().enumerate();
        let listed = instances.filter(|(_, instance)| instance.role == Role::Current && instance.deserves_listing());
        let mut id = format!("{}-{hostname}", spec.name);
        if let ordinal @ 1.. = self.spec.ordinal {
            id.push_str(&format!("-{}", ordinal + 1));
        }
        match spec.port {
            // Replicas behind one port are registered as one service, with the checks of the healthiest replica.
            Some(port) => {
                let best = listed.min_by_key(|(_, instance)| {
                    (!instance.is_running(), instance.health().unwrap_or(Status::Critical))
                });
                best.and_then(|(_, instance)| service(id, address, port, spec, instance)).into_iter().collect()
            }
            None => {
                let with_ports = listed.filter_map(|(position, instance)| Some((port_of(position)?, instance)));
                with_ports
                    .filter_map(|(port, instance)| {
                        // During a rollout, each instance is registered with the tags of its own definition.
                        let spec = instance.spec.service.as_deref().unwrap_or(spec);
                        service(format!("{id}-{port}"), address, port, spec, instance)
                    })
                    .collect()
            }
        }
    }

    fn may_be_listed(&self) -> bool {
        let is_in_service = match self.phase {
            Phase::Waiting => !self.is_closing() && self.blocked.is_none(),
            Phase::Active | Phase::Stopping(StopStep::Dependents | StopStep::Hooks { .. }, _) => true,
            Phase::New | Phase::Stopping(StopStep::Instances, _) | Phase::Stopped(_) => false,
        };
        is_in_service && !self.maintenance
    }
}

fn service(id: String, address: IpAddr, port: u16, spec: &ServiceSpec, instance: &JobInstance) -> Option<Service> {
    let mut checks: Vec<ServiceCheck> =
        instance.checks.iter().map(|state| service_check(&id, spec, instance, state)).collect();
    if checks.is_empty() && instance.spec.deploy.is_some() {
        let status = if instance.is_ready() { Status::Passing } else { Status::Critical };
        let name = format!("Service '{}' check", spec.name);
        checks
            .push(ServiceCheck { name, ..ServiceCheck::new(format!("service:{id}"), Duration::from_secs(15), status) });
    }
    for check in &mut checks {
        check.deregister_critical_after = check.deregister_critical_after.or(spec.deregister_critical_after);
    }
    let service = Service::new(id, &*spec.name, address, port);
    let (tags, meta) = (spec.tags.clone(), spec.meta.clone());
    // A service with no check is not registered, because nothing would take it out if the supervisor died.
    (!checks.is_empty()).then_some(Service {
        tags,
        meta,
        checks,
        weights: spec.weights,
        enable_tag_override: spec.enable_tag_override,
        ..service
    })
}

fn service_check(
    service_id: &str,
    service: &ServiceSpec,
    instance: &JobInstance,
    state: &InstanceCheck,
) -> ServiceCheck {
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
    if let check::CheckRole::Health { ttl } = state.spec.role {
        let tells = state.status() == Some(Status::Passing)
            || (state.outcome.is_some() && !instance.is_probed_by(&state.spec))
            || (state.outcome.is_none() && instance.starts > 1);
        (check.ttl, check.pulse) = (ttl, if tells { Pulse::Beat(state.beats) } else { Pulse::Silent });
        check.notes = format!("TTL for {} set by containerpilot", service.name);
    }
    check
}

/// A check whose status goes to the catalog when it changes, and is renewed meanwhile.
pub(crate) fn steady_check(id: String, spec: &CheckSpec, outcome: Option<&Outcome>) -> ServiceCheck {
    let interval = if let CheckKind::Polled { interval, .. } = spec.kind { interval } else { Duration::ZERO };
    // The TTL matters only if the supervisor dies, so it is kept short even for a check that rarely probes.
    let ttl = Duration::from_secs((3 * interval.as_secs()).clamp(15, 60));
    ServiceCheck {
        name: spec.name.clone(),
        notes: spec.notes.clone(),
        output: outcome.map(|outcome| outcome.output.clone()).unwrap_or_default(),
        deregister_critical_after: spec.deregister_critical_after,
        token: spec.token.clone(),
        ..ServiceCheck::new(id, ttl, outcome.map_or(Status::Critical, Outcome::status))
    }
}
