//! Keeps one instance for each of a job's replicas, outside a rollout.

use std::sync::Arc;
use std::time::Instant;

use super::latches::{InstanceLatches, RunResult};
use super::{InstanceId, InstanceState, JobInstance, Lifecycle, Phase, Role};
use crate::config::blocks::job::JobSpec;

impl Lifecycle {
    pub(super) fn add_instance(&mut self, spec: &Arc<JobSpec>, index: u32, role: Role) -> &mut JobInstance {
        let id = InstanceId(self.instances_made);
        self.instances_made = self.instances_made.wrapping_add(1);
        self.instances.push_mut(JobInstance::new(id, index, spec.clone(), role, &self.attached))
    }

    /// Adds or retires instances, and leaves the others as they are.
    pub(super) fn scale(&mut self, spec: Arc<JobSpec>, now: Instant) {
        let (earlier, has_ended) = (std::mem::replace(&mut self.spec, spec), matches!(self.phase, Phase::Stopped(_)));
        for instance in self.instances.iter_mut().filter(|instance| Arc::ptr_eq(&instance.spec, &earlier)) {
            instance.spec = self.spec.clone();
            // An instance that has failed stays until the next run, since it shows why its job has ended.
            let explains_end =
                has_ended && instance.latches.result().is_some_and(|result| result != RunResult::Succeeded);
            if instance.index >= self.spec.replicas && !explains_end {
                instance.role = Role::Retiring;
            }
        }
        self.stop_instances(|instance| instance.role == Role::Retiring, now);
        self.fill_instances();
    }

    /// Leaves one instance of `self.spec` for each number. Call this only while no process runs.
    pub(super) fn restore_instances(&mut self) {
        self.instances.retain(|instance| instance.index < self.spec.replicas);
        self.fill_instances();
    }

    /// Adds the instances that are missing. In a run they are queued to start.
    pub(super) fn fill_instances(&mut self) {
        let (spec, is_active) = (self.spec.clone(), self.phase == Phase::Active);
        // A rollout that was cut short can leave instances of another definition.
        self.instances.retain(|instance| is_active || Arc::ptr_eq(&instance.spec, &spec));
        let mut is_present = vec![false; spec.replicas as usize];
        for instance in self.current().filter(|instance| instance.index < spec.replicas) {
            is_present[instance.index as usize] = true;
        }
        let latches = InstanceLatches::joining(&mut self.current().map(|instance| &instance.latches));
        for index in (0..spec.replicas).filter(|index| !is_present[*index as usize]) {
            let instance = self.add_instance(&spec, index, Role::Current);
            instance.latches = latches;
            if is_active {
                instance.state = InstanceState::Queued;
            }
        }
    }

    /// Starts each queued instance whose number is free.
    pub(super) fn start_queued(&mut self, now: Instant) {
        for position in 0..self.instances.len() {
            let queued = &self.instances[position];
            if matches!(queued.state, InstanceState::Queued)
                && !self.instances.iter().any(|other| other.index == queued.index && other.role == Role::Retiring)
            {
                self.start_instance(position, now);
            }
        }
    }
}
