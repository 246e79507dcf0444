//! The command line: running the supervisor, working on files, and steering a running one.

mod arguments;
pub(crate) mod client;
mod files;
mod graph;
mod legacy;
pub(crate) mod locate;
mod operate;
mod progress;
mod render;
mod screen;
mod status;
mod top;

use std::ffi::OsString;
use std::io::Write;

use crate::config::{BareCommand, ConfigError, Loader, Origin, Registered};
use crate::system::process::own;
use arguments::{Arguments, Command};
use locate::Naming;

/// Why a command did not succeed.
#[derive(Debug)]
pub(crate) enum Failure {
    /// Exit code 1, with a message.
    Error(String),
    /// Exit code 1; the cause has been printed.
    Reported,
    /// Exit code 2.
    Usage(String),
    /// Exit code 0: the reader of stdout has closed it, as `head` does, or `--help` has been printed.
    OutputClosed,
}

pub(crate) type CliResult = Result<(), Failure>;

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Error(error.to_string())
    }
}

fn complain(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Writes to stdout and flushes, since the output of `--follow` may go to a pipe.
pub(crate) fn print(text: impl AsRef<str>) -> CliResult {
    print_bytes(text.as_ref().as_bytes())
}

fn print_bytes(bytes: &[u8]) -> CliResult {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        std::io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Error(format!("cannot write the output: {error}")),
    })
}

fn print_json(value: &impl serde::Serialize) -> CliResult {
    print(serde_json::to_string_pretty(value).unwrap_or_default() + "\n")
}

/// What the command line needs from the builder: the registered plugins, formats and commands.
pub(crate) struct CommandLine {
    pub registered: Registered,
    /// Commands that replace the usual command line when the binary is called by their name.
    pub commands: Vec<(&'static str, NamedCommand)>,
    /// Runs a supervisor in this process, and gives its exit code or the reason why it did not start.
    pub supervise: fn(Loader) -> Result<u8, String>,
}

/// A command that takes the arguments, starting with the binary's name, and returns the exit code.
pub(crate) type NamedCommand = fn(&[OsString], &CommandLine) -> Result<u8, Failure>;

pub(crate) fn main(words: Vec<OsString>, cli: &CommandLine) -> u8 {
    own::tune_c_library();
    let name = words.first().and_then(|path| std::path::Path::new(path).file_name()?.to_str());
    let result = match cli.commands.iter().find(|(known, _)| Some(*known) == name) {
        Some((_, command)) => command(&words, cli),
        None => Arguments::read(words).and_then(|arguments| dispatch(arguments, cli)),
    };
    let (code, message) = match result {
        Ok(code) => return code,
        Err(Failure::OutputClosed) => return 0,
        Err(Failure::Reported) => return 1,
        Err(Failure::Error(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    let message = message.trim_end();
    complain(format_args!("{}{message}", if message.starts_with("error: ") { "" } else { "error: " }));
    code
}

fn dispatch(mut arguments: Arguments, cli: &CommandLine) -> Result<u8, Failure> {
    let naming = if arguments.is_containerpilot {
        Naming::SocketOnly
    } else if arguments.config.is_some() || arguments.procfile.is_some() {
        Naming::Exact
    } else {
        Naming::Implied
    };
    let named =
        arguments.config.take().or_else(|| std::env::var_os("CONTAINERPILOT")).filter(|value| !value.is_empty());
    let origin =
        arguments.procfile.take().map(Origin::Procfile).or(named.map(Origin::from_flag)).unwrap_or(Origin::Nothing);
    let loader = Loader {
        command: std::mem::take(&mut arguments.words),
        bare_command: if arguments.words_are_bare { BareCommand::RunWithVersion2 } else { BareCommand::Run },
        check_folders: std::mem::take(&mut arguments.config_dir),
        is_containerpilot: arguments.is_containerpilot,
        socket: arguments.socket.take(),
        ..Loader::new(origin, cli.registered.clone())
    };
    if arguments.legacy.out.is_some() && !arguments.legacy.template {
        complain("warning: `-out` has no effect without `-template`");
    }
    let connect = || client::Client::new(&loader, naming);
    match arguments.command.take() {
        Some(Command::Local(command)) => files::run(command, loader)?,
        Some(Command::Remote(command)) => operate::run(command, &connect())?,
        None if arguments.legacy.version => {
            print(format!("Version: {}\nGitHash: {}\n", env!("CARGO_PKG_VERSION"), env!("PILOTLIGHT_GIT_HASH")))?
        }
        None if arguments.legacy.template => files::template(&loader, arguments.legacy.out.as_deref())?,
        None if arguments.legacy.is_request() => legacy::run(&arguments.legacy, &connect())?,
        None => return supervise(loader, cli),
    }
    Ok(0)
}

fn supervise(mut loader: Loader, cli: &CommandLine) -> Result<u8, Failure> {
    match (&loader.origin, loader.command.first()) {
        (_, Some(word)) if word.is_empty() => return Err(Failure::Usage("the command is empty".to_owned())),
        (Origin::Nothing, None) if loader.check_folders.is_empty() => {
            return Err(Failure::Error("there is nothing to run: give `-config FILE`, set CONTAINERPILOT, or put a command after `--`; see --help".to_owned()));
        }
        // With check folders, use an empty configuration, since `Origin::Nothing` only wraps a command.
        (Origin::Nothing, _) if !loader.check_folders.is_empty() => {
            loader.origin = Origin::Values(serde_json::json!({}))
        }
        _ => {}
    }
    (cli.supervise)(loader).map_err(Failure::Error)
}
