//! Checks a valid configuration against this machine, before anything is started or changed.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use crate::config::blocks::interfaces::Addresses;
use crate::config::blocks::job::{JobSpec, OutputMode};
use crate::config::blocks::trigger::Trigger;
use crate::config::{CatalogSpec, Config};
use crate::system::accounts::Identity;
use crate::system::process::own;

/// Descriptors for the supervisor's own sockets, files and connections.
const OWN_DESCRIPTORS: u64 = 48;

/// A configuration that can run here.
#[derive(Clone)]
pub(crate) struct Prepared {
    pub config: Arc<Config>,
    pub addresses: Arc<Addresses>,
    /// How many descriptors it needs with every job running.
    pub descriptors: u64,
}

impl Prepared {
    pub fn new(config: Config) -> Result<Self, String> {
        // Do this first, because the log and the sockets are opened next and must not follow links of the jobs' users.
        crate::system::safe_path::distrust(config.jobs.iter().filter_map(|job| job.settings.job_user()));
        let services = config
            .jobs
            .iter()
            .filter_map(|job| Some((format!("job `{}`", job.name), &job.service.as_ref()?.interfaces)));
        let advertised: Vec<_> = services
            .chain(config.telemetry.iter().map(|telemetry| ("telemetry".to_owned(), &telemetry.interfaces)))
            .collect();
        let is_embedded = config.catalog == CatalogSpec::Embedded;
        // List the addresses for a `deploy` job too, since a deploy can add a service without a reload.
        let listed = if advertised.is_empty() && config.jobs.iter().all(|job| job.deploy.is_none()) {
            Ok(Addresses::default())
        } else {
            Addresses::of_this_machine(is_embedded)
        };
        // A sandbox may refuse to list the interfaces. That is an error only if an address must be chosen from them.
        let cause = listed.as_ref().err().map(|error| format!("; cannot list the network interfaces: {error}"));
        let (addresses, cause) =
            (listed.unwrap_or_else(|_| Addresses::new(std::iter::empty(), is_embedded)), cause.unwrap_or_default());
        let mut problems: Vec<String> = advertised
            .iter()
            .filter_map(|(who, asked)| Some(format!("{who}: {}{cause}", addresses.choose(asked).err()?)))
            .collect();

        // Check only the jobs that start at once. An earlier job may yet create the user of a job that waits.
        let at_startup =
            || config.jobs.iter().filter(|job| job.trigger == Trigger::Startup && job.depends_on.is_empty());
        let mut users = HashSet::new();
        for (job, user) in at_startup()
            .filter_map(|job| Some((job, job.settings.user.as_deref()?)))
            .filter(|(_, user)| users.insert(*user))
        {
            problems.extend(Identity::resolve(user).err().map(|why| format!("job `{}`: user: {why}", job.name)));
        }

        let at_once = OWN_DESCRIPTORS + at_startup().map(|job| descriptors(job)).sum::<u64>();
        if at_once > own::descriptor_limit() {
            problems.push(too_few_descriptors(at_once));
        }
        problems.truncate(crate::vocabulary::limits::DIAGNOSTICS);
        if !problems.is_empty() {
            return Err(problems.join("\n"));
        }
        let descriptors = OWN_DESCRIPTORS + config.jobs.iter().map(|job| descriptors(job)).sum::<u64>();
        Ok(Self { config: Arc::new(config), addresses: Arc::new(addresses), descriptors })
    }

    pub fn log_warnings(&self) {
        for warning in self.config.warnings.iter() {
            tracing::warn!("{}", warning.summary());
        }
        if self.descriptors > own::descriptor_limit() {
            tracing::warn!("if all jobs run at once, {}", too_few_descriptors(self.descriptors));
        }
    }

    pub fn telemetry_address(&self) -> Option<(IpAddr, u16)> {
        let telemetry = self.config.telemetry.as_ref()?;
        Some((self.addresses.choose(&telemetry.interfaces).ok()?, telemetry.port))
    }
}

/// Two pipes for the output, and about one for each check and for `deploy`.
fn descriptors(job: &JobSpec) -> u64 {
    let pipes = if job.output != OutputMode::Raw && job.command.is_some() { 2 } else { 0 };
    u64::from(job.replicas) * (pipes + job.checks.len() as u64 + u64::from(job.deploy.is_some()))
}

fn too_few_descriptors(needed: u64) -> String {
    format!(
        "this configuration needs about {needed} open files, but the hard limit is {}; raise it, for example with `docker run --ulimit nofile={needed}`",
        own::descriptor_limit()
    )
}
