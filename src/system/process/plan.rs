//! Turns the description of a process into the plan that its child follows.

use std::ffi::{CString, OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Once};

use super::child::{ChildPid, ExecPlan, StringList};
use super::credentials::UserChange;
use super::mark::Mark;
use super::{Environment, Fingerprints, Settings, dispositions, own, preparation, streams, terminal};
use crate::system::accounts::Identity;

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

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
    pub settings: &'a Arc<Settings>,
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
    pub inherited: &'static [RawFd],
    /// Hands over our stdin and the terminal.
    pub foreground: bool,
    pub mark: Option<Mark>,
    pub child: &'a ChildPid,
    /// Is told what the start has read from the env files of `settings`.
    pub fingerprints: Option<&'a Fingerprints>,
}

/// Pipes that take the place of the supervisor's stdout and stderr for a job of another user.
pub(super) type Relays = [Option<Arc<OwnedFd>>; 2];

impl Launch<'_> {
    /// The spawner fills in the plan's `descriptors`, `unshare_from` and `report`.
    pub(super) fn plan(&mut self) -> Result<(ExecPlan, Relays), String> {
        let settings = self.settings;
        let identity = settings.job_user().map(|user| user.resolve()).transpose()?;
        self.complete_environment(identity.as_ref())?;
        let user = identity.as_ref().map(UserChange::to).unwrap_or_default();
        let relays = identity.filter(|_| user.uid.is_some()).map(|user| self.share_streams(&user)).unwrap_or_default();
        let words = self.words();
        let mut variables = self.environment.iter().map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()]);
        let plan = ExecPlan {
            programs: search_path(words.first().copied().unwrap_or_default(), &self.environment),
            argv: argument_list(&words),
            envp: StringList::new(&mut variables, self.pid_variables),
            descriptors: [None; 4],
            unshare_from: None,
            kept: self.inherited,
            leave_terminal: !self.foreground && terminal::may_have_one(),
            take_terminal: self.foreground && terminal::is_ours(),
            optional_rlimits: [Some(own::raise_descriptor_limit()), self.mark.map(Mark::as_limit)],
            attributes: settings.attributes.clone(),
            user,
            workdir: settings.workdir.as_ref().and_then(|folder| CString::new(folder.as_os_str().as_bytes()).ok()),
            signals_to_reset: dispositions::to_reset(),
            failure: None.into(),
            report: None,
        };
        Ok((plan, relays))
    }

    /// The program and its arguments, after the shell that sources the profile if there is one.
    pub(super) fn words(&self) -> Vec<&OsStr> {
        let shell =
            self.settings.profile.then(|| [profile_shell(&self.environment), "-c", PROFILE_SCRIPT, "pilotlight"]);
        shell.into_iter().flatten().map(OsStr::new).chain(self.argv.iter().map(OsString::as_os_str)).collect()
    }

    /// Lets the user open /dev/stdout and /dev/stderr, and returns the relay pipes, if any, that must replace our streams
    /// for that. If this fails the job starts all the same, since it can write to the descriptors that it is given.
    fn share_streams(&self, user: &Identity) -> Relays {
        static WARNING: Once = Once::new();
        [(self.stdout, io::stdout().as_fd()), (self.stderr, io::stderr().as_fd())].map(|(given, ours)| {
            let shared = match given {
                Some(terminal) if terminal.is_terminal() => streams::share_terminal(terminal, user).map(|()| None),
                Some(pipe) => streams::share_pipe(pipe).map(|()| None),
                None => streams::share(ours, user),
            };
            shared.unwrap_or_else(|error| {
                let uid = user.uid;
                WARNING
                    .call_once(|| tracing::warn!("uid {uid} can write its output, but not open /dev/stdout: {error}"));
                None
            })
        })
    }

    fn complete_environment(&mut self, identity: Option<&Identity>) -> Result<(), String> {
        let environment = &mut self.environment;
        if let Some(identity) = identity.filter(|_| !self.settings.keeps_user_variables) {
            environment.set("HOME", &identity.home);
            for variable in ["USER", "LOGNAME"] {
                match &identity.name {
                    Some(name) => environment.set(variable, name),
                    None => environment.remove(variable),
                }
            }
        }
        if let Some(folder) = &self.settings.workdir {
            environment.set("PWD", std::path::absolute(folder).unwrap_or_else(|_| folder.clone()));
        }
        let hashes = preparation::add_variables(self.settings, identity, environment)?;
        if let Some(fingerprints) = self.fingerprints {
            fingerprints.record(hashes);
        }
        environment.extend(self.variables.iter().map(|(name, value)| (name, value.replace('\0', ""))));
        for name in self.pid_variables.iter() {
            environment.remove(name);
        }
        Ok(())
    }
}

pub(super) fn argument_list(words: &[&OsStr]) -> StringList {
    StringList::new(&mut words.iter().map(|word| [word.as_bytes(), b"", b""]), &[])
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
