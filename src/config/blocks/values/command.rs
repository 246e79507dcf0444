//! Commands: the keys `exec` and `shell`.

use std::ffi::OsString;

use super::{TextOr, shell_line};
use crate::config::document::Place;
use crate::probe::substitute_port;

const RUN_PARTS: &str = r#"[ -e "$1" ] || exit 0
[ -d "$1" ] && [ -r "$1" ] || { echo "$1 is not a folder that can be read" >&2; exit 1; }
for part in "$1"/*; do
  case $part in *~ | *.dpkg-* | *.rpmsave | *.rpmnew) continue;; esac
  if [ ! -f "$part" ]; then :
  elif [ -x "$part" ]; then "$part" || { set -- $?; echo "$part failed with exit code $1" >&2; exit "$1"; }
  else echo "$part is not executable, so it is passed over" >&2
  fi
done"#;

/// A program and its arguments. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Argv(Box<[OsString]>);

pub(in crate::config) type RawCommand = TextOr<Vec<String>>;

impl Argv {
    pub fn new(words: impl IntoIterator<Item = impl Into<OsString>>) -> Option<Self> {
        let words: Box<[OsString]> = words.into_iter().map(Into::into).collect();
        words.first().is_some_and(|program| !program.is_empty()).then_some(Self(words))
    }

    pub fn shell(shell: &str, script: &str) -> Self {
        Self([shell, "-c", script].map(OsString::from).into())
    }

    pub(in crate::config) fn run_parts(folder: &str) -> Self {
        Self(["/bin/sh", "-c", RUN_PARTS, "runParts", folder].map(OsString::from).into())
    }

    /// The folder of a `runParts`.
    pub(in crate::config) fn parts_folder(&self) -> Option<&std::path::Path> {
        match &*self.0 {
            [_, _, script, _, folder] if script == RUN_PARTS => Some(folder.as_ref()),
            _ => None,
        }
    }

    pub fn words(&self) -> &[OsString] {
        &self.0
    }

    /// Whether this is a shell line without `exec`, so that the program runs as a child of the shell, with another pid.
    pub fn keeps_shell(&self) -> bool {
        matches!(&*self.0, [program, flag, line] if program == "/bin/sh" && flag == "-c" && !line.to_string_lossy().contains("exec "))
    }

    /// Lowers the pair of keys `exec` and `shell` of the block at `place`.
    pub(in crate::config) fn from_keys(
        exec: Option<RawCommand>,
        shell: Option<String>,
        place: Place<'_>,
    ) -> Option<Self> {
        Self::of_job(exec, shell, false, place)
    }

    /// As `from_keys`. With a profile, `PROFILE_EXEC` replaces `exec`, since the shell line may call a function that
    /// the profile defines.
    pub(in crate::config) fn of_job(
        exec: Option<RawCommand>,
        shell: Option<String>,
        has_profile: bool,
        place: Place<'_>,
    ) -> Option<Self> {
        let exec_word = if has_profile { crate::system::process::PROFILE_EXEC } else { "exec" };
        match (exec, shell) {
            (None, None) => None,
            (Some(exec), None) => Self::from_exec(exec, place.key("exec")),
            (None, Some(script)) if !script.trim().is_empty() => {
                Some(Self::shell("/bin/sh", &shell_line::with_exec(&script, exec_word).unwrap_or(script)))
            }
            (None, Some(_)) => place.key("shell").check(Err("the command is empty")),
            (Some(_), Some(_)) => place.key("shell").check(Err("give `exec` or `shell`, not both")),
        }
    }

    pub(in crate::config) fn from_exec(exec: RawCommand, place: Place<'_>) -> Option<Self> {
        let argv = match exec {
            TextOr::Full(words) => Self::new(words),
            TextOr::Text(line) => {
                warn_of_shell_syntax(&line, place);
                Self::new(line.trim().split(' '))
            }
        };
        if argv.iter().flat_map(Self::words).any(|word| word.to_string_lossy().trim().contains('\u{a0}')) {
            place.warn(|| "this holds a no-break space, which does not separate words".to_owned());
        }
        place.check(argv.ok_or("the command is empty"))
    }
}

fn warn_of_shell_syntax(line: &str, place: Place<'_>) {
    // `$PORT` is not shell syntax: the supervisor replaces it under `deploy`.
    let line = substitute_port(line, 0);
    if let Some(found) = line.chars().find(|c| "|&;<>`$\"'“”‘’".contains(*c)) {
        place.warn(|| {
            format!(
                "`{found}` looks like shell syntax, but the command is only split at spaces; \
                 use `shell: \"…\"` to run it through /bin/sh, or give a list of arguments"
            )
        });
    }
}
