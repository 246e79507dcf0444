//! The command line under the name `supervisorctl`. Output and exit codes match the original's, as scripts parse them.

mod addressee;
mod groups;
mod processes;
mod steering;
mod tail;

use std::ffi::OsString;
use std::io::{ErrorKind, IsTerminal};
use std::os::unix::net::UnixStream;

use super::VERSION;
use super::format::default_file;
use super::getopt::{Flag, ParsedFlags};
use crate::cli::client::{Ask, Client};
use crate::cli::{CliResult, CommandLine, Failure, print};
use crate::config::{Loader, Origin};

const FLAGS: [Flag; 7] = [
    ('c', "configuration", true),
    ('s', "serverurl", true),
    ('u', "username", true),
    ('p', "password", true),
    ('i', "interactive", false),
    ('r', "history_file", true),
    ('h', "help", false),
];

const HELP: &str = "\
Usage: supervisorctl [-c FILE] [-s unix://SOCKET] COMMAND

  status [NAME...]          start NAME...      stop NAME...      restart NAME...
  signal SIGNAL NAME...     pid [NAME...]      tail [-f|-BYTES] NAME [stderr]
  reread                    update [GROUP...]  avail             add GROUP...
  remove GROUP...           reload             shutdown          version

A NAME is a process, GROUP:PROCESS, GROUP:* or all.
";

const FAILED: u8 = 1;
const INVALID: u8 = 2;
const NOT_RUNNING: u8 = 3;
const UNKNOWN: u8 = 4;
const DEAD: u8 = 7;

/// Runs commands. All that they say goes to stdout, and the last failure gives the exit code.
struct Console {
    client: Client,
    code: u8,
}

pub(super) fn main(words: &[OsString], cli: &CommandLine) -> Result<u8, Failure> {
    let parsed = ParsedFlags::read(words, &FLAGS)?;
    if parsed.get("help").is_some() {
        return print(HELP).map(|()| 0);
    }
    let file = parsed.get("configuration").map(Into::into).or_else(|| default_file(words[0].as_ref()).ok());
    if let Some(file) = file.as_ref().filter(|file| !file.exists()) {
        return Err(Failure::Usage(format!("{} does not exist", file.display())));
    }
    let loader = Loader::new(file.map_or(Origin::Nothing, Origin::File), cli.registered.clone());
    let mut console = Console { client: addressee::client_for(&parsed, loader)?, code: 0 };
    if !parsed.operands.is_empty() {
        console.run(&parsed.operands.join(" "))?;
        if parsed.get("interactive").is_none() {
            return Ok(console.code);
        }
    }
    console.run("status")?;
    let prompt = || if std::io::stdin().is_terminal() { print("supervisor> ") } else { Ok(()) };
    prompt()?;
    for line in
        std::io::stdin().lines().map_while(Result::ok).take_while(|line| !["exit", "quit"].contains(&line.trim()))
    {
        console.run(&line).and_then(|()| prompt())?;
    }
    Ok(0)
}

impl Console {
    fn say(&self, line: impl std::fmt::Display) {
        // Ignore a closed stdout, which must not leave a command half done.
        let _ = print(format!("{line}\n"));
    }

    fn fail(&mut self, code: u8, line: impl std::fmt::Display) {
        self.code = code;
        self.say(line);
    }

    fn run(&mut self, line: &str) -> CliResult {
        let words: Vec<&str> = line.split_whitespace().collect();
        let Some((&command, names)) = words.split_first() else { return Ok(()) };
        let action: fn(&mut Self, &[&str]) -> CliResult = match command {
            "help" => return print(HELP),
            "reread" | "avail" | "reload" | "shutdown" | "version" if !names.is_empty() => {
                self.fail(FAILED, format!("Error: {command} accepts no arguments"));
                return Ok(());
            }
            "status" => Self::status,
            "pid" => Self::pid,
            "start" => Self::start,
            "stop" => Self::stop,
            "restart" => Self::restart,
            "signal" => Self::signal,
            "tail" => Self::tail,
            "reread" => Self::reread,
            "update" => Self::update,
            "avail" => Self::avail,
            "add" => Self::add,
            "remove" => Self::remove,
            "reload" => {
                |console, _| console.client.send(Ask::post("/v3/reload")).map(|()| console.say("Restarted supervisord"))
            }
            "shutdown" => {
                |console, _| console.client.send(Ask::post("/v3/shutdown")).map(|()| console.say("Shut down"))
            }
            "version" => |_, _| print(format!("{VERSION}\n")),
            _ => {
                self.fail(FAILED, format!("*** Unknown syntax: {line}"));
                return Ok(());
            }
        };
        match self.is_reachable(command).then(|| action(self, names)) {
            Some(Err(Failure::Error(why))) => self.fail(
                if command == "status" { UNKNOWN } else { FAILED },
                format!("error: {}", why.trim_start_matches("error: ")),
            ),
            Some(result) => return result,
            None => {}
        }
        Ok(())
    }

    /// The exit code and the line for a supervisor that cannot be reached.
    fn obstacle(&self) -> Option<(u8, String)> {
        let socket = match self.client.socket() {
            Ok(socket) => socket,
            Err(why) => return Some((UNKNOWN, why.replace("--socket", "-s unix://PATH"))),
        };
        let error = UnixStream::connect(&socket).err()?;
        let (code, cause) = match error.kind() {
            ErrorKind::NotFound => (DEAD, "no such file".to_owned()),
            ErrorKind::ConnectionRefused => (UNKNOWN, "refused connection".to_owned()),
            _ => (FAILED, error.to_string()),
        };
        Some((code, format!("unix://{} {cause}", socket.display())))
    }

    fn is_reachable(&mut self, command: &str) -> bool {
        let Some((code, line)) = self.obstacle() else { return true };
        match command {
            "status" if code != FAILED => self.fail(UNKNOWN, line),
            "shutdown" => self.fail(FAILED, format!("ERROR: {line} (already shut down?)")),
            "avail" | "reread" | "update" | "add" | "remove" | "reload" => self.fail(FAILED, format!("error: {line}")),
            _ => self.fail(code, line),
        }
        false
    }
}
