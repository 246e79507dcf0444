//! A request for a process, and the environment that the supervisor gives it.

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::unistd::Pid;

use crate::config::job::JobSpec;
use crate::event::Name;
use crate::logs::{LIFECYCLE, Logger, Speaker};
use crate::process::{self, ChildPid, Environment, Exit, Launch, Spawner, job_variable};

/// With more jobs than this, a process learns only of its own job and of those that it names.
/// Otherwise the environments would grow with the square of their number.
const ALL_TOLD_UP_TO: usize = 100;

/// Set for some processes only, and so never passed on from our own environment.
const PER_PROCESS: [&str; 7] = [
    "PILOTLIGHT_EVENT",
    "PILOTLIGHT_EVENT_SOURCE",
    "PILOTLIGHT_EVENT_DETAIL",
    "PILOTLIGHT_INSTANCE",
    "LISTEN_FDS",
    "LISTEN_PID",
    "LISTEN_FDNAMES",
];

pub(crate) struct SpawnRequest {
    pub argv: Vec<OsString>,
    /// The job that it is, or that it checks.
    pub job: Option<Arc<JobSpec>>,
    pub is_check: bool,
    pub variables: Vec<(&'static str, String)>,
    pub stdout: OutputTarget,
    pub stderr: OutputTarget,
    pub listener: Option<Arc<OwnedFd>>,
    pub foreground: bool,
}

#[derive(Clone)]
pub(crate) enum OutputTarget {
    Log(Speaker),
    /// Our own stream.
    Inherit,
    Pipe(Arc<OwnedFd>),
}

/// What goes into the environment of every process.
#[derive(Default)]
pub(crate) struct SharedEnvironment {
    pub environment: Environment,
    /// By job: the service's name and address.
    pub addresses: HashMap<Name, (Name, IpAddr)>,
    pub job_count: usize,
}

impl SharedEnvironment {
    /// The entries of a table by job that a process is told of.
    fn told<'a, T>(&self, request: &'a SpawnRequest, table: &'a HashMap<Name, T>) -> Vec<(&'a Name, &'a T)> {
        if self.job_count <= ALL_TOLD_UP_TO {
            return table.iter().collect();
        }
        let named = request.job.iter().flat_map(|job| job.sources().chain([&job.name]));
        named.filter_map(|name| table.get_key_value(name)).collect()
    }

    pub(super) fn running_for(&self, request: &SpawnRequest, running: &HashMap<Name, Vec<Pid>>) -> Vec<(Name, Pid)> {
        self.told(request, running)
            .into_iter()
            .filter_map(|(name, pids)| Some((name.clone(), *pids.first()?)))
            .collect()
    }

    /// Describes the sockets with which we were activated, and returns whether there are any.
    fn pass_on_listeners(&self, environment: &mut Environment) -> bool {
        let ours = &self.environment;
        let is_activated = ours.get("LISTEN_PID").is_none_or(|pid| *pid == *std::process::id().to_string())
            && ours.get("LISTEN_FDS").is_some();
        if is_activated {
            environment
                .extend(["LISTEN_FDS", "LISTEN_FDNAMES"].into_iter().filter_map(|name| Some((name, ours.get(name)?))));
        }
        is_activated
    }

    fn environment_for(&self, request: &SpawnRequest, running: &[(Name, Pid)]) -> Environment {
        let mut environment = self.environment.clone();
        for name in PER_PROCESS.iter() {
            environment.remove(name);
        }
        environment.extend(running.iter().map(|(job, pid)| (job_variable(job, "PID"), pid.to_string())));
        let services = self.told(request, &self.addresses).into_iter();
        environment.extend(services.map(|(_, (service, address))| (job_variable(service, "IP"), address.to_string())));
        environment
    }
}

impl OutputTarget {
    /// The end to write to, and for the log the end to read from.
    fn open(&self) -> Result<(Option<Arc<OwnedFd>>, Option<OwnedFd>), Exit> {
        Ok(match self {
            Self::Inherit => (None, None),
            Self::Pipe(end) => (Some(end.clone()), None),
            Self::Log(_) => {
                let (reader, writer) =
                    std::io::pipe().map_err(|error| Exit::not_started(format!("no pipe for its output: {error}")))?;
                (Some(Arc::new(writer.into())), Some(reader.into()))
            }
        })
    }
}

impl SpawnRequest {
    pub(super) fn start(
        self,
        shared: &SharedEnvironment,
        running: &[(Name, Pid)],
        child: &ChildPid,
        spawner: &mut Spawner,
        logger: &Logger,
    ) -> Result<Pid, Exit> {
        let job = self.job.as_deref();
        let ((stdout, stdout_reader), (stderr, stderr_reader)) = (self.stdout.open()?, self.stderr.open()?);
        let own_pid = job.filter(|_| !self.is_check).map(|job| job_variable(&job.name, "PID"));
        let is_wrapped = job.is_some_and(|job| job.is_wrapped) && !self.is_check;
        let mut environment = shared.environment_for(&self, running);
        let has_listeners = self.listener.is_some() || (is_wrapped && shared.pass_on_listeners(&mut environment));
        // A shell's pid there would tell its program that the watchdog is another's.
        let has_watchdog = self.variables.iter().any(|(name, _)| *name == "WATCHDOG_USEC")
            && !job.and_then(|job| job.command.as_ref()).is_some_and(|command| command.keeps_shell());
        let pid_variables =
            [own_pid.as_deref(), has_listeners.then_some("LISTEN_PID"), has_watchdog.then_some("WATCHDOG_PID")];
        let pid_variables: Vec<&str> = pid_variables.into_iter().flatten().collect();
        // A profile may be slow and have side effects, so it is not sourced for each probe.
        let settings = match job.map(|job| &job.settings) {
            Some(settings) if !(self.is_check && settings.profile) => settings.clone(),
            settings => Arc::new(process::Settings {
                profile: false,
                ..settings.map(|settings| (**settings).clone()).unwrap_or_default()
            }),
        };
        let pid = spawner.spawn(Launch {
            argv: &self.argv,
            settings: &settings,
            environment,
            variables: &self.variables,
            pid_variables: &pid_variables,
            stdout: stdout.as_deref().map(AsFd::as_fd),
            stderr: stderr.as_deref().map(AsFd::as_fd),
            listener: self.listener.as_deref().map(AsFd::as_fd),
            inherited: if is_wrapped { process::own::inherited_descriptors() } else { &[] },
            foreground: self.foreground,
            child,
        })?;
        if let Some(job) = job.filter(|_| !self.is_check) {
            // Here, so that it comes before the process's own first line.
            tracing::debug!(target: LIFECYCLE, job = %job.name, "started: pid {pid}");
        }
        for (sink, reader) in [(self.stdout, stdout_reader), (self.stderr, stderr_reader)] {
            if let (OutputTarget::Log(speaker), Some(reader)) = (sink, reader) {
                logger.attach(reader, speaker, pid.as_raw());
            }
        }
        Ok(pid)
    }
}
