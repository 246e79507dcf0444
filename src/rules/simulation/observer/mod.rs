//! Checks the invariants against what has really happened.
//!
//! The observer reads none of the rules' latches. `truth` works out what is true from the commands, exits and verdicts
//! that a job was given. That is compared with what the rules put out: their effects, `status`, `wait`, the catalog's
//! entries, and the list of instances by which the job's actor goes.

mod ending;
mod rest;
mod steps;
mod truth;

use super::world::{ModelJob, World};
use crate::api::JobView;
use crate::config::blocks::job::JobSpec;
use crate::rules::job::{JobInstance, Role};

/// A message takes no longer than this to have all its effects.
const DELIVERY: std::time::Duration = std::time::Duration::from_millis(1);

impl ModelJob {
    pub fn view(&self, world: &World) -> JobView {
        self.lifecycle().describe(world.now, jiff::Timestamp::UNIX_EPOCH, |_| Some(1))
    }

    fn spec(&self) -> &JobSpec {
        self.lifecycle().spec()
    }

    fn current(&self) -> impl Iterator<Item = &JobInstance> {
        self.lifecycle().instances().iter().filter(|instance| instance.role == Role::Current)
    }

    fn is_listed(&self) -> bool {
        !self.lifecycle().registrations("host", std::net::Ipv4Addr::LOCALHOST.into(), |_| Some(1)).is_empty()
    }
}
