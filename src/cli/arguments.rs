//! The flags and subcommands.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};

use super::{Failure, complain, print};
use crate::config::blocks::values::parse_duration;
use crate::system::text::suggestion;
use crate::vocabulary::limits;

const SHARED: &str = "Options of every command";
const AFTER_HELP: &str = "\
Long flags also work with one dash, as in `-config FILE`.

Environment:
  CONTAINERPILOT     The configuration, where --config is not given
  PILOTLIGHT_SOCKET  Where commands find the supervisor, without --socket

Exit codes: 0 success, 1 failure, 2 wrong usage; or an essential job's own.";

/// A container init and process supervisor that runs ContainerPilot configurations
#[derive(Debug, Default, Parser)]
#[command(name = "pilotlight", after_help = AFTER_HELP, args_override_self = true, subcommand_value_name = "SUBCOMMAND")]
#[command(override_usage = "pilotlight [--config FILE] [-- COMMAND...]\n       pilotlight SUBCOMMAND [ARGUMENTS]")]
pub(super) struct Arguments {
    /// The configuration: a path, file:// URL or inline JSON
    #[arg(long, value_name = "FILE", global = true, help_heading = SHARED)]
    pub config: Option<OsString>,
    /// Load checks from a folder's .json and .hcl files
    #[arg(long, value_name = "DIR", global = true, help_heading = SHARED)]
    pub config_dir: Vec<PathBuf>,
    /// Run a Procfile in place of a configuration
    #[arg(long, value_name = "FILE", global = true, help_heading = SHARED, conflicts_with = "config")]
    pub procfile: Option<PathBuf>,
    /// The control socket, to talk to or to listen at
    #[arg(long, value_name = "PATH", global = true, help_heading = SHARED)]
    pub socket: Option<PathBuf>,
    /// Run this as the essential job `app`
    #[arg(last = true, value_name = "COMMAND")]
    pub words: Vec<OsString>,
    /// No `--` came before `words`.
    #[arg(skip)]
    pub words_are_bare: bool,
    #[arg(skip)]
    pub is_containerpilot: bool,
    #[command(flatten)]
    pub legacy: LegacyFlags,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "ContainerPilot's flags")]
pub(super) struct LegacyFlags {
    /// Print the version
    #[arg(long, short = 'V')]
    pub version: bool,
    /// Print the configuration as its template renders
    #[arg(long)]
    pub template: bool,
    /// With --template, write to a file
    #[arg(long, value_name = "FILE")]
    pub out: Option<String>,
    /// Print `ok` if the supervisor answers
    #[arg(long)]
    pub ping: bool,
    /// Read the file again, then stop and start every job
    #[arg(long)]
    pub reload: bool,
    /// `enable` unlists the services, `disable` lists them
    #[arg(long, value_name = "MODE", value_parser = ["enable", "disable"], hide_possible_values = true)]
    pub maintenance: Option<String>,
    /// Set a variable for later processes; repeatable
    #[arg(long, value_name = "K=V", value_parser = parse_pair)]
    pub putenv: Vec<(String, String)>,
    /// Record a value for a metric; repeatable
    #[arg(long, value_name = "K=V", value_parser = parse_pair)]
    pub putmetric: Vec<(String, String)>,
}

impl LegacyFlags {
    pub fn is_request(&self) -> bool {
        self.ping || self.reload || self.maintenance.is_some() || !self.putenv.is_empty() || !self.putmetric.is_empty()
    }
}

fn parse_pair(typed: &str) -> Result<(String, String), &'static str> {
    typed.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or("expected KEY=VALUE")
}

fn parse_replicas(typed: &str) -> Result<u32, String> {
    let replicas = typed.parse().ok().filter(|replicas| (1..=limits::REPLICAS).contains(replicas));
    replicas.ok_or_else(|| format!("expected a number from 1 to the limit of {}; `stop` stops a job", limits::REPLICAS))
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    #[command(flatten)]
    Remote(Remote),
    #[command(flatten)]
    Local(Local),
}

#[derive(Clone, Copy, Debug, Args)]
pub(super) struct Shape {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// The subcommands that need a running supervisor.
#[derive(Debug, Subcommand)]
pub(super) enum Remote {
    /// Show each job's state, and why it is not running
    Status {
        /// Show this job in detail
        job: Option<String>,
        #[command(flatten)]
        shape: Shape,
    },
    /// Show what each job costs, live, and act on it
    Top,
    /// Print the jobs' recent lines
    Logs {
        /// Keep printing new lines
        #[arg(short, long)]
        follow: bool,
        /// Print only the last N
        #[arg(short = 'n', long, value_name = "N")]
        lines: Option<usize>,
        /// Only these jobs
        #[arg(value_name = "JOB")]
        jobs: Vec<String>,
        #[command(flatten)]
        shape: Shape,
    },
    /// Print the recent lifecycle events
    Events {
        /// Keep printing new events
        #[arg(short, long)]
        follow: bool,
        #[command(flatten)]
        shape: Shape,
    },
    /// Start a job now, whatever it waits for
    Start(Targets),
    /// Stop a job until it is started again
    Stop(Targets),
    /// Stop and start a job, or roll a `deploy` job
    Restart(Targets),
    /// Replace a job by the file's current one, with no downtime
    Deploy {
        #[command(flatten)]
        target: Target,
        /// Give up the rollout that is under way
        #[arg(long)]
        cancel: bool,
    },
    /// Roll out a job's earlier definition; files are not restored
    Rollback(Target),
    /// Change the number of a job's instances
    Scale {
        #[command(flatten)]
        target: Target,
        /// The new number
        #[arg(value_name = "N", value_parser = parse_replicas)]
        replicas: u32,
    },
    /// Send a signal to jobs' main processes
    #[command(override_usage = "pilotlight signal JOB... SIGNAL\n       pilotlight signal --all SIGNAL")]
    Signal {
        /// The jobs' names, and last a signal such as HUP, or its number
        #[arg(required = true, value_name = "JOB")]
        words: Vec<String>,
        /// Every job that runs
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        shape: Shape,
    },
    /// Fill a template from the environment and the watches
    Render {
        /// The template, or - for stdin
        source: PathBuf,
        /// The file to replace. Without it, the result is printed
        #[arg(value_name = "DEST")]
        destination: Option<PathBuf>,
    },
    /// Read the file again and apply only the difference
    Reload {
        /// Print the difference and change nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        shape: Shape,
    },
    /// Wait for an event, unless its state already holds
    Wait {
        /// A job, or any other source of events
        job: String,
        /// Such as started, healthy or exitSuccess
        event: String,
        /// Give up after this long, such as 30s
        #[arg(long, value_parser = parse_duration)]
        timeout: Option<Duration>,
        #[command(flatten)]
        shape: Shape,
    },
    /// Exit 0 only if all checks pass and no service is dead
    Health {
        /// Also count any job that has failed or can never start
        #[arg(long)]
        strict: bool,
        #[command(flatten)]
        shape: Shape,
    },
    /// Print a watch's passing addresses
    Instances {
        /// The watched service
        name: String,
        #[command(flatten)]
        shape: Shape,
    },
    /// Report to a TTL check
    Check {
        /// The status
        verdict: ReportedStatus,
        /// The check's id, or its name
        id: String,
        /// The check's output
        note: Option<String>,
    },
}

#[derive(Debug, Args)]
pub(super) struct Target {
    /// The job's name
    pub job: String,
    #[command(flatten)]
    pub shape: Shape,
}

#[derive(Debug, Args)]
pub(super) struct Targets {
    /// The jobs' names
    #[arg(value_name = "JOB", required_unless_present = "all")]
    pub jobs: Vec<String>,
    /// Every job that the command makes sense for
    #[arg(long, conflicts_with = "jobs")]
    pub all: bool,
    #[command(flatten)]
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum ReportedStatus {
    Pass,
    Warn,
    Fail,
}

/// The subcommands that work on files alone.
#[derive(Debug, Subcommand)]
pub(super) enum Local {
    /// Check a configuration, and start nothing
    Validate {
        /// The configuration, in place of --config
        file: Option<OsString>,
        #[command(flatten)]
        shape: Shape,
    },
    /// Print a version 2 or supervisord file as version 3
    Migrate {
        /// The configuration, in place of --config
        file: Option<OsString>,
    },
    /// Show what starts what
    Graph {
        /// The configuration, in place of --config
        file: Option<OsString>,
        /// Draw it as a `tree`, or for `mermaid` or `dot`
        #[arg(
            long,
            hide_possible_values = true,
            hide_default_value = true,
            default_value = "tree",
            conflicts_with = "json"
        )]
        format: GraphFormat,
        #[command(flatten)]
        shape: Shape,
    },
    /// Print the configuration's JSON Schema, for editors
    Schema {
        #[command(flatten)]
        _shape: Shape,
    },
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum GraphFormat {
    Tree,
    Mermaid,
    Dot,
}

/// The flags alone, for the name `containerpilot`, under which every word is part of a command.
#[derive(Parser)]
#[command(name = "containerpilot", after_help = AFTER_HELP, args_override_self = true)]
#[command(about = "A container init and process supervisor. Run it as `pilotlight` for its subcommands")]
struct Flags {}

impl Arguments {
    pub fn read(mut words: Vec<OsString>) -> Result<Self, Failure> {
        // Building the parser would be a noticeable part of wrapping a short command.
        if words.get(1).is_some_and(|word| word == "--") {
            return Ok(Self { words: words.split_off(2), ..Self::default() });
        }
        let is_containerpilot =
            words.first().is_some_and(|name| Path::new(name).file_name().is_some_and(|name| name == "containerpilot"));
        // The usual way to start a supervisor, `-config FILE`, skips building the parser for the same reason.
        if let [_, flag, file] = &words[..]
            && (flag == "-config" || flag == "--config")
            && !file.as_encoded_bytes().starts_with(b"-")
        {
            return Ok(Self { config: Some(file.clone()), is_containerpilot, ..Self::default() });
        }
        let mut parser = Self::command();
        let first_operand = widen_flags(&mut words, &parser, is_containerpilot);
        let words_are_bare = is_containerpilot && words.get(first_operand).is_some_and(|word| word != "--");
        if words_are_bare {
            words.insert(first_operand, "--".into());
        }
        if is_containerpilot {
            parser = Flags::command().args(parser.get_arguments().cloned());
        }
        let operand = words
            .get(first_operand)
            .filter(|word| parser.find_subcommand(word).is_none())
            .map(|word| ContextValue::String(word.to_string_lossy().into_owned()));
        let parsed = parser.try_get_matches_from_mut(words).and_then(|matches| Self::from_arg_matches(&matches));
        match parsed {
            Ok(arguments) => Ok(Self { words_are_bare, is_containerpilot, ..arguments }),
            Err(ref error)
                if let Some(typed) =
                    error.get(ContextKind::InvalidSubcommand).or(error.get(ContextKind::InvalidArg))
                    && Some(typed) == operand.as_ref() =>
            {
                let nearest = suggestion(&typed.to_string(), parser.get_subcommands().map(clap::Command::get_name));
                Err(Failure::Usage(format!(
                    "`{typed}` is not a subcommand{nearest}\n  tip: to run a program, put `--` before it; see --help"
                )))
            }
            Err(error) if error.use_stderr() => Err(Failure::Usage(error.to_string())),
            Err(help) => print(help.to_string()).and(Err(Failure::OutputClosed)),
        }
    }
}

/// Gives Go's `-flag` its second dash. Returns the position of the first word that is neither a flag
/// nor a flag's value.
fn widen_flags(words: &mut Vec<OsString>, parser: &clap::Command, stop_at_operand: bool) -> usize {
    let (mut position, mut first_operand, mut given) = (1, None, Vec::new());
    while let Some(word) = words.get(position).filter(|word| *word != "--") {
        let text = word.to_string_lossy().into_owned();
        let (name, value) = text
            .trim_start_matches('-')
            .split_once('=')
            .map_or((text.trim_start_matches('-'), None), |(name, value)| (name, Some(value)));
        let flag: Option<&Arg> = parser.get_arguments().find(|flag| flag.get_long() == Some(name));
        if !text.starts_with('-') && *first_operand.get_or_insert(position) == position && stop_at_operand {
            break;
        }
        // An unknown long flag gets its second dash too, so that clap suggests the right spelling. Short flags do not
        // match, since they have at most two letters (`-fn`) or contain a number.
        let is_long = flag.is_some() || (name.len() > 2 && name.chars().all(|c| c.is_ascii_alphabetic() || c == '-'));
        if text.starts_with('-') && !text.starts_with("--") && is_long {
            words[position] = [OsString::from("-"), word.clone()].into_iter().collect();
        }
        let action = flag.filter(|_| text.starts_with('-')).map(Arg::get_action);
        if matches!(action, Some(ArgAction::Set)) {
            if given.contains(&name.to_owned()) {
                complain(format_args!("warning: `-{name}` is given again, and replaces the one before"));
            }
            given.push(name.to_owned());
        }
        match (action, value) {
            (Some(ArgAction::SetTrue), Some("true" | "1")) => words[position] = format!("--{name}").into(),
            (Some(ArgAction::SetTrue), Some("false" | "0")) => {
                words.remove(position);
                continue;
            }
            (Some(ArgAction::Set | ArgAction::Append), None) => position += 1,
            _ => {}
        }
        position += 1;
    }
    first_operand.unwrap_or(position)
}
