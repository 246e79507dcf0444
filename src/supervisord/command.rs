//! The command line under the name `supervisord`.

use std::ffi::OsString;

use super::VERSION;
use super::file::Invocation;
use super::format::{SupervisordFormat, default_file};
use super::getopt::{Flag, ParsedFlags};
use crate::cli::{CommandLine, Failure, print};
use crate::config::{Loader, Origin};

/// Each long name but the first three is a key of `[supervisord]`.
const FLAGS: [Flag; 19] = [
    ('c', "configuration", true),
    ('h', "help", false),
    ('v', "version", false),
    ('n', "nodaemon", false),
    ('s', "silent", false),
    ('u', "user", true),
    ('m', "umask", true),
    ('d', "directory", true),
    ('l', "logfile", true),
    ('y', "logfile_maxbytes", true),
    ('z', "logfile_backups", true),
    ('e', "loglevel", true),
    ('j', "pidfile", true),
    ('i', "identifier", true),
    ('q', "childlogdir", true),
    ('k', "nocleanup", false),
    ('a', "minfds", true),
    ('t', "strip_ansi", false),
    ('\0', "minprocs", true),
];

const HELP: &str = "\
Pilotlight, running a configuration of supervisord

Usage: supervisord [OPTIONS]

  -c, --configuration FILE  The file; otherwise supervisord.conf is searched for
  -n, --nodaemon            Stay in the foreground
  -s, --silent              Do not copy the log to stdout
  -u, --user USER           Run as this user
  -d, --directory DIR       Change to this folder when detaching
  -l, --logfile FILE        The supervisor's log
  -e, --loglevel LEVEL      critical, error, warn, info or debug
  -j, --pidfile FILE        Write the pid here
  -v, --version             Print the version of supervisord that this stands for

The other keys of [supervisord] are long flags too.
";

pub(super) fn main(words: &[OsString], cli: &CommandLine) -> Result<u8, Failure> {
    let parsed = ParsedFlags::read(words, &FLAGS)?;
    if parsed.get("help").is_some() {
        return print(HELP).map(|()| 0);
    } else if parsed.get("version").is_some() {
        return print(format!("{VERSION}\n")).map(|()| 0);
    } else if let Some(operand) = parsed.operands.first() {
        return Err(Failure::Usage(format!("`{operand}` is not a flag; name the file with -c")));
    }
    let file = parsed.get("configuration").map(Into::into).map_or_else(|| default_file(words[0].as_ref()), Ok);
    let file =
        file.map_err(|places| Failure::Usage(format!("there is no configuration at {places}; name one with -c")))?;
    let invocation = Invocation { is_by_name: true, flags: parsed.flags, ..Invocation::default() };
    // The path is made absolute, since the working folder may have changed by the time of a reload.
    let origin = Origin::File(invocation.folder.join(file));
    let mut loader = Loader::new(origin, cli.registered.clone());
    SupervisordFormat(invocation).put_into(&mut loader);
    (cli.supervise)(loader).map_err(Failure::Usage)
}
