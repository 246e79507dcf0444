//! The command line under the name `supervisord`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::file::Invocation;
use super::getopt::{Flag, ParsedFlags};
use crate::cli::{Failure, print};
use crate::config::{Loader, Origin, Plugins};
use crate::run::{Tenancy, run};
use crate::system::process::startup;

/// That of the supervisord whose behaviour this is. Scripts compare it.
pub(super) const VERSION: &str = "4.2.5";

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

/// The first file that exists where supervisord looks, or else the list of those places.
pub(crate) fn default_file(program: &Path) -> Result<PathBuf, String> {
    let in_path = || {
        std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(program)).find(|path| path.is_file())
    };
    let program = if program.components().count() > 1 { Some(program.to_owned()) } else { in_path() };
    let prefix = program.and_then(|program| Some(std::path::absolute(program).ok()?.parent()?.parent()?.to_owned()));
    let beside =
        prefix.iter().flat_map(|prefix| [prefix.join("etc/supervisord.conf"), prefix.join("supervisord.conf")]);
    let usual =
        ["supervisord.conf", "etc/supervisord.conf", "/etc/supervisord.conf", "/etc/supervisor/supervisord.conf"];
    let places: Vec<PathBuf> = beside.chain(usual.map(Into::into)).collect();
    let listed = || places.iter().map(|place| place.display().to_string()).collect::<Vec<_>>().join(", ");
    places.iter().find(|place| place.exists()).cloned().ok_or_else(listed)
}

pub(crate) fn main(words: &[OsString], plugins: Plugins) -> Result<u8, Failure> {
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
    // A reload must find it from another working folder.
    let origin = Origin::File(invocation.folder.join(file));
    startup::defer_signals();
    run(Loader { invocation, ..Loader::new(origin, plugins) }, Tenancy::Whole, drop)
        .map_err(|error| Failure::Usage(error.to_string()))
}
