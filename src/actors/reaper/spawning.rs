//! A request for a process, and the environment that the supervisor gives it.

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Once};

use nix::unistd::Pid;

use super::RunId;
use crate::config::blocks::job::JobSpec;
use crate::logs::{Destination, LIFECYCLE, Logger, Route, Sink, Speaker, StreamKind, Voice, Withheld};
use crate::system::process::mark::{Mark, RUN_VARIABLE};
use crate::system::process::{self, ChildPid, Environment, Exit, Launch, job_variable};
use crate::vocabulary::event::Name;

/// With more jobs than this, a process gets the `PID` and `IP` variables only of its own job and of the jobs that its
/// job names. Otherwise the environments' total size would be quadratic in the number of jobs.
const ALL_TOLD_UP_TO: usize = 100;

/// Set for some processes only, and so never passed on from our own environment.
const PER_PROCESS: [&str; 8] = [
    RUN_VARIABLE,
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
    /// The job that the process belongs to or, if `is_check` is set, the job that it checks.
    pub job: Option<Arc<JobSpec>>,
    pub is_check: bool,
    pub variables: Vec<(&'static str, String)>,
    pub stdin: Option<Arc<OwnedFd>>,
    pub stdout: OutputTarget,
    /// `None` makes it the same stream as stdout.
    pub stderr: Option<OutputTarget>,
    /// Whether a stream to the log is a pseudo-terminal, and not a pipe.
    pub is_terminal: bool,
    pub listener: Option<Arc<OwnedFd>>,
    pub foreground: bool,
    pub fingerprints: Option<Arc<process::Fingerprints>>,
}

#[derive(Clone)]
pub(crate) enum OutputTarget {
    Log(Speaker, Route),
    Withheld(Speaker, Arc<Withheld>),
    /// The process inherits the supervisor's own stream.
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
    /// Whether the jobs differ in `priority`, or in having one.
    pub has_ranks: bool,
}

impl SharedEnvironment {
    /// The priority by which the request is ordered among others, if any.
    pub(super) fn priority_of<'a>(&self, request: &'a SpawnRequest) -> Option<&'a [i64]> {
        let job = request.job.as_ref().filter(|job| self.has_ranks && !request.is_check && !job.priority.is_empty());
        job.map(|job| &*job.priority)
    }

    /// The entries of `table`, keyed by job name, that go into the environment of the requested process.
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

    /// If the supervisor was socket-activated, copies `LISTEN_FDS` and `LISTEN_FDNAMES` into `environment`. Returns
    /// whether it was.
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

/// One stream of a process that is about to start.
#[derive(Default)]
struct OpenStream {
    /// `None` lets the process inherit the supervisor's own stream.
    write_end: Option<Arc<OwnedFd>>,
    to_log: Option<(OwnedFd, Speaker, Sink)>,
}

impl OutputTarget {
    fn open(&self, is_terminal: bool, has_user: bool, logger: &Logger) -> Result<OpenStream, Exit> {
        let (speaker, sink) = match self {
            Self::Inherit => return Ok(OpenStream::default()),
            Self::Pipe(end) => return Ok(OpenStream { write_end: Some(end.clone()), to_log: None }),
            Self::Log(speaker, route) => (speaker, logger.open(route).map_err(Exit::not_started)?),
            Self::Withheld(speaker, withheld) => (speaker, Sink::Withheld(withheld.clone())),
        };
        let terminal = is_terminal.then(process::terminal::open_pair).and_then(|pair| {
            static WARNING: Once = Once::new();
            let warn = |error| tracing::warn!("`tty` has no effect, since no pseudo-terminal can be made: {error}");
            pair.map_err(|error| WARNING.call_once(|| warn(error))).ok()
        });
        let ends = match terminal {
            Some(ends) => Ok(ends),
            None if has_user => process::streams::shareable_pipe(),
            None => std::io::pipe().map(|(reader, writer)| (reader.into(), writer.into())),
        };
        let (reader, writer) = ends.map_err(|error| Exit::not_started(format!("no pipe for its output: {error}")))?;
        Ok(OpenStream { write_end: Some(Arc::new(writer)), to_log: Some((reader, speaker.clone(), sink)) })
    }
}

impl SpawnRequest {
    /// Whether the start must not be prepared on the actors' thread, mostly because it opens files that may hang.
    pub(super) fn needs_thread(&self) -> bool {
        let settings = self.job.as_ref().map(|job| &job.settings);
        let has_user = settings.is_some_and(|settings| settings.user.is_some());
        let may_block = |target: &OutputTarget| match target {
            OutputTarget::Log(_, route) => matches!(route.destination(), Some(Destination::File { .. })),
            // The supervisor's own stream has to be shared with the user.
            OutputTarget::Inherit => has_user,
            OutputTarget::Withheld(..) | OutputTarget::Pipe(_) => false,
        };
        settings.is_some_and(|settings| settings.needs_thread())
            || (has_user && !process::streams::can_share_pipes().unwrap_or(false))
            || [&self.stdout].into_iter().chain(&self.stderr).any(may_block)
    }
}

/// A request, with all else that its start needs.
pub(super) struct SpawnTask {
    pub id: RunId,
    pub request: SpawnRequest,
    pub mark: Option<Mark>,
    pub shared: Arc<SharedEnvironment>,
    /// The running jobs whose pids go into the process's environment.
    pub running: Vec<(Name, Pid)>,
    pub child: Arc<ChildPid>,
}

/// A new process whose output the log does not read yet.
pub(super) struct Launched {
    pid: Pid,
    /// The job's name if this is a job's main process.
    job: Option<Name>,
    /// Its stdout and its stderr.
    to_log: [Option<(OwnedFd, Speaker, Sink)>; 2],
}

impl Launched {
    /// Call it once the process has executed its program.
    pub fn announce(self, logger: &Logger) -> Pid {
        let Self { pid, job, to_log } = self;
        if let Some(job) = job {
            // Log this before the pipes are attached, so that it precedes the process's own first line.
            tracing::debug!(target: LIFECYCLE, %job, "started: pid {pid}");
        }
        for (stream, to_log) in [StreamKind::Stdout, StreamKind::Stderr].into_iter().zip(to_log) {
            if let Some((reader, speaker, sink)) = to_log {
                logger.attach(reader, Voice { speaker, pid: pid.as_raw(), stream }, sink);
            }
        }
        pid
    }
}

impl SpawnTask {
    /// Opens the process's streams, and lets `spawn` make it.
    pub fn launch(
        &self,
        logger: &Logger,
        spawn: &mut dyn FnMut(Launch<'_>) -> Result<Pid, Exit>,
    ) -> Result<Launched, Exit> {
        let Self { request, mark, shared, running, child, .. } = self;
        let job = request.job.as_deref();
        if let Some(job) = job.filter(|_| !request.is_check) {
            // Make the folders first, since the job's log files may be in them.
            process::make_folders(&job.settings).map_err(Exit::not_started)?;
        }
        let has_user = job.is_some_and(|job| job.settings.user.is_some());
        let stdout = request.stdout.open(request.is_terminal, has_user, logger)?;
        let stderr = match &request.stderr {
            Some(target) => target.open(request.is_terminal, has_user, logger)?,
            None => OpenStream { write_end: stdout.write_end.clone(), to_log: None },
        };
        if let Some(job) = job.filter(|_| !request.is_check) {
            logger.introduce(child, || {
                stdout.to_log.as_ref().map_or(Speaker::Job(job.name.clone(), None), |(_, speaker, _)| speaker.clone())
            });
        }
        let own_pid = job.filter(|_| !request.is_check).map(|job| job_variable(&job.name, "PID"));
        let is_wrapped = job.is_some_and(|job| job.is_wrapped) && !request.is_check;
        let mut environment = shared.environment_for(request, running);
        let has_listeners = request.listener.is_some() || (is_wrapped && shared.pass_on_listeners(&mut environment));
        // Leave out `WATCHDOG_PID` if a shell stays between us and the program. It would hold the shell's pid, and the
        // program would conclude that the watchdog is meant for another process.
        let has_watchdog = request.variables.iter().any(|(name, _)| *name == "WATCHDOG_USEC")
            && !job.and_then(|job| job.command.as_ref()).is_some_and(|command| command.keeps_shell());
        let pid_variables = [
            own_pid.as_deref(),
            own_pid.is_some().then_some(RUN_VARIABLE),
            has_listeners.then_some("LISTEN_PID"),
            has_watchdog.then_some("WATCHDOG_PID"),
        ];
        let pid_variables: Vec<&str> = pid_variables.into_iter().flatten().collect();
        // A profile may be slow and have side effects, so it is not sourced for each probe.
        let settings = match job.map(|job| &job.settings) {
            Some(settings) if !(request.is_check && settings.profile) => settings.clone(),
            settings => Arc::new(process::Settings {
                profile: false,
                ..settings.map(|settings| (**settings).clone()).unwrap_or_default()
            }),
        };
        let pid = spawn(Launch {
            argv: &request.argv,
            settings: &settings,
            environment,
            variables: &request.variables,
            pid_variables: &pid_variables,
            stdin: request.stdin.as_deref().map(AsFd::as_fd),
            stdout: stdout.write_end.as_deref().map(AsFd::as_fd),
            stderr: stderr.write_end.as_deref().map(AsFd::as_fd),
            listener: request.listener.as_deref().map(AsFd::as_fd),
            inherited: if is_wrapped { process::own::inherited_descriptors() } else { &[] },
            foreground: request.foreground,
            mark: *mark,
            child,
            fingerprints: request.fingerprints.as_deref(),
        })?;
        let job = job.filter(|_| !request.is_check).map(|job| job.name.clone());
        Ok(Launched { pid, job, to_log: [stdout.to_log, stderr.to_log] })
    }
}
