//! Starts processes at a cost that does not grow with the number of open descriptors.
//!
//! A child normally copies the whole descriptor table and closes it again at exec, which makes starting n jobs
//! quadratic. A child of `Spawner` shares the table, and then copies only its lowest entries, where a few reserved
//! slots hold the child's standard streams.

use std::ffi::{CString, OsStr, OsString, c_char};
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, Once};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{Pid, pipe2};

use super::child::{self, ExecPlan, PID_ROOM, SpawnStep};
use super::credentials::{DumpableGuard, UserChange};
use super::mark::Mark;
use super::{Environment, Exit, Fingerprints, Rlimit, Settings, explain, own, preparation, streams, terminal};
use crate::system::accounts::Identity;

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const STACK_BYTES: usize = 64 * 1024;

/// The shell function that replaces `exec` in a shell line that runs after a profile. Unlike `exec`, it can also run a
/// function that the profile defines.
pub(crate) const PROFILE_EXEC: &str = "__pilotlight_exec";

/// Sources the profiles and then runs the command. Each is sourced inside a function, so that its `set --` or `shift`
/// cannot change the command's arguments.
const PROFILE_SCRIPT: &str = r#"__pilotlight() { if [ -r "$1" ]; then . "$1"; fi; }
for __pilotlight in "$PWD"/.profile.d/*.sh "$PWD"/.profile; do __pilotlight "$__pilotlight"; done
__pilotlight_exec() { case $(command -v -- "$1") in "" | */*) exec "$@";; *) "$@";; esac; }
case $#:$1:${2-} in 3:/bin/sh:-c) __pilotlight=$3; set --; eval "$__pilotlight";; *) exec "$@";; esac"#;

/// One process to start.
pub(crate) struct Launch<'a> {
    pub argv: &'a [OsString],
    pub settings: &'a Settings,
    /// The base environment, to which the variables of `settings` are added.
    pub environment: Environment,
    /// Variables that win over `settings`.
    pub variables: &'a [(&'static str, String)],
    /// Variables that receive the new process's own pid.
    pub pid_variables: &'a [&'a str],
    /// `None` gives the process an empty file, or the supervisor's stdin if `foreground` is set.
    pub stdin: Option<BorrowedFd<'a>>,
    /// `None` leaves our own stream in place.
    pub stdout: Option<BorrowedFd<'a>>,
    pub stderr: Option<BorrowedFd<'a>>,
    /// A listening socket, which becomes descriptor 3.
    pub listener: Option<BorrowedFd<'a>>,
    /// Descriptors of the supervisor that the process keeps under the same numbers.
    pub inherited: &'a [RawFd],
    /// Hands over our stdin and the terminal.
    pub foreground: bool,
    pub mark: Option<Mark>,
    pub child: &'a ChildPid,
    /// Is told what the start has read from the env files of `settings`.
    pub fingerprints: Option<&'a Fingerprints>,
}

/// The kernel writes a child's pid here before the child runs, so other threads can see the pid during the start.
#[derive(Default)]
pub(crate) struct ChildPid(AtomicI32);

impl ChildPid {
    pub fn pid(&self) -> Option<Pid> {
        Some(self.0.load(Ordering::Acquire)).filter(|pid| *pid > 0).map(Pid::from_raw)
    }
}

pub(crate) struct Spawner {
    /// A descriptor that reads as an empty file. It is the jobs' default stdin, and fills `slots` between starts.
    empty: OwnedFd,
    slots: [OwnedFd; 4],
    stack: Box<[u8]>,
    descriptor_limit: Rlimit,
    shares_table: bool,
    /// Set under QEMU, which forks when it is asked to share memory, and does not suspend the parent.
    is_emulated: bool,
}

fn duplicate_low(descriptor: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let raw = fcntl(descriptor, FcntlArg::F_DUPFD_CLOEXEC(4))?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(raw) })
}

fn fill(slot: &OwnedFd, content: BorrowedFd<'_>) -> Result<(), Errno> {
    // SAFETY: both are open, and the slot's number stays owned by `slot`.
    Errno::result(unsafe { libc::dup3(content.as_raw_fd(), slot.as_raw_fd(), libc::O_CLOEXEC) }).map(drop)
}

impl Spawner {
    /// Call it before many descriptors are open, so that the slots get low numbers.
    pub fn new() -> io::Result<Self> {
        // An image from scratch may have no /dev/null.
        let source: OwnedFd = match std::fs::File::open("/dev/null") {
            Ok(file) => file.into(),
            Err(_) => io::pipe()?.0.into(),
        };
        let low = || duplicate_low(source.as_fd());
        Ok(Self {
            empty: low()?,
            slots: [low()?, low()?, low()?, low()?],
            stack: vec![0; STACK_BYTES].into(),
            descriptor_limit: own::raise_descriptor_limit(),
            shares_table: true,
            is_emulated: false,
        })
    }

    /// Starts the process in a group of its own. It has executed its program when this returns.
    pub fn spawn(&mut self, mut launch: Launch<'_>) -> Result<Pid, Exit> {
        let settings = launch.settings;
        let identity = settings.job_user().map(|user| user.resolve()).transpose().map_err(Exit::not_started)?;
        let environment = complete_environment(&mut launch, identity.as_ref()).map_err(Exit::not_started)?;
        let user = identity.as_ref().map(UserChange::to).unwrap_or_default();
        let [stdout, stderr] = match identity.filter(|_| user.uid.is_some()) {
            Some(identity) => share_streams(&launch, &identity),
            None => [None, None],
        };
        let launch = Launch {
            stdout: stdout.as_deref().map(AsFd::as_fd).or(launch.stdout),
            stderr: stderr.as_deref().map(AsFd::as_fd).or(launch.stderr),
            ..launch
        };

        let mut words: Vec<&OsStr> = launch.argv.iter().map(OsString::as_os_str).collect();
        if settings.profile {
            words.splice(..0, [profile_shell(&environment), "-c", PROFILE_SCRIPT, "pilotlight"].map(OsStr::new));
        }
        let program = words.first().copied().unwrap_or_default();
        let programs = search_path(program, &environment);

        let mut result = self.start(&launch, &programs, &words, &environment, &user);
        if let (Err((SpawnStep::Exec(index), Errno::ENOEXEC)), true) = (result, launch.foreground)
            && let Some(script) = programs.get(index)
        {
            // As execvp does, and so tini: a file with no `#!` line is a shell script.
            let words = [&["sh".as_ref(), OsStr::from_bytes(script.as_bytes())], &words[1..]].concat();
            result = self.start(&launch, &[c"/bin/sh".into()], &words, &environment, &user);
        }
        result.map_err(|(step, errno)| explain::failure(step, errno, Path::new(program), &programs, settings))
    }

    fn start(
        &mut self,
        launch: &Launch<'_>,
        programs: &[CString],
        words: &[&OsStr],
        environment: &Environment,
        user: &UserChange,
    ) -> Result<Pid, (SpawnStep, Errno)> {
        let settings = launch.settings;
        let terminated = |parts: &[&[u8]]| [parts, &[b"\0"]].concat().concat();
        let arguments: Vec<Vec<u8>> = words.iter().map(|word| terminated(&[word.as_bytes()])).collect();
        let variables: Vec<Vec<u8>> =
            environment.iter().map(|(name, value)| terminated(&[name.as_bytes(), b"=", value.as_bytes()])).collect();
        let mut with_pid: Vec<Vec<u8>> =
            launch.pid_variables.iter().map(|name| [name.as_bytes(), b"=", &[0; PID_ROOM]].concat()).collect();
        let starts: Vec<(*mut u8, usize)> =
            with_pid.iter_mut().map(|variable| (variable.as_mut_ptr(), variable.len())).collect();
        let pid_slots: Vec<*mut u8> = starts.iter().map(|(start, len)| start.wrapping_add(len - PID_ROOM)).collect();
        let pointers =
            |strings: &[Vec<u8>]| strings.iter().map(|string| string.as_ptr().cast::<c_char>()).collect::<Vec<_>>();
        let (mut argv, mut envp) = (pointers(&arguments), pointers(&variables));
        argv.push(std::ptr::null());
        envp.extend(starts.iter().map(|(start, _)| start.cast_const().cast()).chain([std::ptr::null()]));

        let workdir = settings.workdir.as_ref().and_then(|folder| CString::new(folder.as_os_str().as_bytes()).ok());
        let handed = [launch.stdout, launch.stderr, launch.listener, launch.stdin];
        let slot = |index: usize| handed[index].map(|_| self.slots[index].as_raw_fd());
        let mut plan = ExecPlan {
            programs,
            argv: &argv,
            envp: &envp,
            pid_slots: &pid_slots,
            descriptors: [slot(3).or((!launch.foreground).then(|| self.empty.as_raw_fd())), slot(0), slot(1), slot(2)],
            unshare_from: None,
            kept: launch.inherited,
            leave_terminal: !launch.foreground && terminal::may_have_one(),
            take_terminal: launch.foreground && terminal::is_ours(),
            optional_rlimits: &[Some(self.descriptor_limit), launch.mark.map(Mark::as_limit)],
            attributes: &settings.attributes,
            user,
            workdir: workdir.as_deref(),
            failure: None,
            report: None,
        };

        let filled = self
            .slots
            .iter()
            .zip(handed)
            .try_for_each(|(slot, content)| content.map_or(Ok(()), |content| fill(slot, content)));
        let mut result = filled
            .map_err(|errno| (SpawnStep::Descriptors, errno))
            .and_then(|()| self.clone_and_exec(&mut plan, launch.child));
        if matches!(result, Err((SpawnStep::UnshareDescriptors, _) | (SpawnStep::Clone, Errno::EINVAL))) {
            // Old kernels and some seccomp profiles refuse close_range, and QEMU refuses CLONE_FILES.
            self.shares_table = false;
            self.is_emulated |= matches!(result, Err((SpawnStep::Clone, _)));
            own::close_descriptors_on_exec();
            result = self.clone_and_exec(&mut plan, launch.child);
        }
        for (slot, _) in self.slots.iter().zip(handed).filter(|(_, content)| content.is_some()) {
            let _ = fill(slot, self.empty.as_fd());
        }
        if result.is_err() && plan.take_terminal {
            terminal::give_to(nix::unistd::getpgrp());
        }
        result
    }

    fn clone_and_exec(&mut self, plan: &mut ExecPlan<'_>, child: &ChildPid) -> Result<Pid, (SpawnStep, Errno)> {
        let highest = self
            .slots
            .iter()
            .chain([&self.empty])
            .map(AsRawFd::as_raw_fd)
            .chain(plan.kept.last().copied())
            .max()
            .unwrap_or(0);
        plan.unshare_from = self.shares_table.then_some(highest.unsigned_abs() + 1);
        let report = self.is_emulated.then(|| pipe2(OFlag::O_CLOEXEC)).transpose();
        let report = report.map_err(|errno| (SpawnStep::Descriptors, errno))?;
        (plan.failure, plan.report) = (None, report.as_ref().map(|(_, writer)| writer.as_raw_fd()));
        let sharing = if self.shares_table { libc::CLONE_FILES } else { 0 };
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_PARENT_SETTID | libc::SIGCHLD | sharing;
        let stack_top = self.stack.as_mut_ptr_range().end.map_addr(|address| address & !15);
        let _change_of_user = (*plan.user != UserChange::default()).then(DumpableGuard::begin);

        // All signals are blocked, since our handlers must never run in the child, which shares our memory.
        let mask =
            SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK).map_err(|errno| (SpawnStep::Clone, errno))?;
        // SAFETY: CLONE_VFORK suspends this thread until the child has executed or exited, so only the child uses the
        // plan and the stack, and `child::run` does only what is safe in shared memory.
        let pid = Errno::result(unsafe {
            libc::clone(child::run, stack_top.cast(), flags, std::ptr::from_mut(plan).cast(), child.0.as_ptr())
        });
        let _ = mask.thread_set_mask();
        // QEMU forks instead, and writes the pid only into the child's copy of our memory.
        if let Ok(pid) = pid {
            child.0.store(pid, Ordering::Release);
        }

        // A child that failed is left to be reaped like an orphan.
        let pid = pid.map_err(|errno| (SpawnStep::Clone, errno))?;
        if let Some((reader, writer)) = report {
            drop(writer);
            plan.failure = child::read_report(&reader);
        }
        plan.failure.map_or(Ok(Pid::from_raw(pid)), Err)
    }
}

/// Lets the user open /dev/stdout and /dev/stderr, and returns the relay pipes, if any, that must replace our streams
/// for that. If this fails the job starts all the same, since it can write to the descriptors that it is given.
fn share_streams(launch: &Launch<'_>, user: &Identity) -> [Option<Arc<OwnedFd>>; 2] {
    static WARNING: Once = Once::new();
    [(launch.stdout, io::stdout().as_fd()), (launch.stderr, io::stderr().as_fd())].map(|(given, ours)| {
        let shared = match given {
            Some(terminal) if terminal.is_terminal() => streams::share_terminal(terminal, user).map(|()| None),
            Some(pipe) => streams::share_pipe(pipe).map(|()| None),
            None => streams::share(ours, user),
        };
        shared.unwrap_or_else(|error| {
            let uid = user.uid;
            WARNING.call_once(|| tracing::warn!("uid {uid} can write its output, but not open /dev/stdout: {error}"));
            None
        })
    })
}

fn complete_environment(launch: &mut Launch<'_>, identity: Option<&Identity>) -> Result<Environment, String> {
    let mut environment = std::mem::take(&mut launch.environment);
    if let Some(identity) = identity.filter(|_| !launch.settings.keeps_user_variables) {
        environment.set("HOME", &identity.home);
        for variable in ["USER", "LOGNAME"] {
            match &identity.name {
                Some(name) => environment.set(variable, name),
                None => environment.remove(variable),
            }
        }
    }
    if let Some(folder) = &launch.settings.workdir {
        environment.set("PWD", std::path::absolute(folder).unwrap_or_else(|_| folder.clone()));
    }
    let hashes = preparation::add_variables(launch.settings, identity, &mut environment)?;
    if let Some(fingerprints) = launch.fingerprints {
        fingerprints.record(hashes);
    }
    environment.extend(launch.variables.iter().map(|(name, value)| (name, value.replace('\0', ""))));
    for name in launch.pid_variables.iter() {
        environment.remove(name);
    }
    Ok(environment)
}

/// Prefers bash, and calls each shell by its own name, since BusyBox chooses its applet by the name that it is run as.
fn profile_shell(environment: &Environment) -> &'static str {
    let exists = |path: &CString| Path::new(OsStr::from_bytes(path.as_bytes())).is_file();
    let is_installed = |shell: &&str| search_path(shell.as_ref(), environment).iter().any(exists);
    ["bash", "/bin/bash"].into_iter().find(is_installed).unwrap_or("/bin/sh")
}

fn search_path(program: &OsStr, environment: &Environment) -> Vec<CString> {
    let c_string = |path: &Path| CString::new(path.as_os_str().as_bytes()).ok();
    if program.as_bytes().contains(&b'/') {
        return c_string(Path::new(program)).into_iter().collect();
    }
    let folders = std::env::split_paths(environment.get("PATH").unwrap_or(DEFAULT_PATH.as_ref()));
    folders.filter_map(|folder| c_string(&folder.join(program))).collect()
}
