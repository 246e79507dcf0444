//! Turns a failed start into a cause that tells the operator what to mend.

use std::ffi::{CString, OsStr};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::OFlag;

use super::child::SpawnStep;
use super::{Exit, Settings};
use crate::system::safe_path;

pub(crate) const CRLF_SHEBANG: &str =
    "its #! line ends in a carriage return; convert the file's Windows (CRLF) line ends to LF";

/// Looks for the cause in no file but those in `tried`.
pub(super) fn failure(step: SpawnStep, errno: Errno, program: &Path, tried: &[CString], settings: &Settings) -> Exit {
    let why = errno.desc().to_lowercase();
    let workdir = settings.workdir.as_deref().unwrap_or(Path::new(""));
    let paths: Vec<PathBuf> = tried.iter().map(|path| workdir.join(OsStr::from_bytes(path.as_bytes()))).collect();
    Exit::not_started(match step {
        SpawnStep::Clone => return Exit::no_process(errno.into()),
        SpawnStep::UnshareDescriptors | SpawnStep::Descriptors => {
            format!("its standard streams cannot be set up: {why}")
        }
        SpawnStep::Attribute(refused) => refused.explain(&why),
        SpawnStep::User(call) => {
            let advice = match (errno, call) {
                (Errno::EPERM, "setresuid") => "; the supervisor needs to be root, with CAP_SETUID",
                (Errno::EPERM, _) => {
                    "; the supervisor needs to be root, with CAP_SETGID, and not be denied it by a user namespace"
                }
                (Errno::EINVAL, _) => "; the user namespace may have no such id",
                _ => "",
            };
            let user = settings.user.as_deref().unwrap_or_default();
            format!("the user cannot be changed to `{user}`: the kernel refused {call}: {why}{advice}")
        }
        SpawnStep::Workdir => format!("the working folder {} cannot be entered: {why}", workdir.display()),
        // A folder in PATH that cannot be searched gives EACCES for a program that is nowhere.
        SpawnStep::Exec(_)
            if errno == Errno::ENOENT || (tried.len() > 1 && !paths.iter().any(|path| path.exists())) =>
        {
            let cause = match paths.iter().find(|path| path.is_file()) {
                Some(present) => format!("{}: {}", present.display(), missing_interpreter(present)),
                None if program.as_os_str().as_bytes().contains(&b'/') => format!("{}: not found", program.display()),
                None => format!("{}: not found in PATH", program.display()),
            };
            return Exit::NotStarted { code: Exit::NOT_FOUND, cause: cause.into() };
        }
        SpawnStep::Exec(index) => {
            let path = paths.get(index).map(PathBuf::as_path);
            let cause = path.and_then(|path| not_executable(path, errno)).unwrap_or(&why);
            format!("{}: {cause}", path.unwrap_or(program).display())
        }
    })
}

fn first_bytes(path: &Path) -> Vec<u8> {
    let mut head = Vec::new();
    let _ = safe_path::read(path, OFlag::O_NONBLOCK, None).and_then(|file| file.take(256).read_to_end(&mut head));
    head
}

/// Explains ENOENT for a file that exists, which means that its interpreter or dynamic loader is missing.
fn missing_interpreter(path: &Path) -> String {
    let head = first_bytes(path);
    let Some(line) = head.strip_prefix(b"#!").and_then(|rest| rest.split(|byte| *byte == b'\n').next()) else {
        return "the dynamic loader that it needs is missing; it may be built for another C library".to_owned();
    };
    if line.ends_with(b"\r") {
        return CRLF_SHEBANG.to_owned();
    }
    format!("the interpreter on its #! line, `{}`, does not exist", String::from_utf8_lossy(line).trim())
}

fn not_executable(path: &Path, errno: Errno) -> Option<&'static str> {
    let metadata = path.metadata().ok()?;
    match errno {
        Errno::EACCES if metadata.is_dir() => Some("it is a folder"),
        Errno::EACCES if metadata.permissions().mode() & 0o111 == 0 => {
            Some("permission denied: it is not executable; give it the run bit with `chmod +x`")
        }
        Errno::ENOEXEC if first_bytes(path).starts_with(b"\xef\xbb\xbf#!") => {
            Some("a byte-order mark hides its #! line; save it as UTF-8 without one")
        }
        Errno::ENOEXEC => Some("exec format error: it has no #! line, or is built for another machine"),
        _ => None,
    }
}

/// A script whose `#!/usr/bin/env sh` ends in a carriage return does start, but then exits 127 with an obscure message.
pub(crate) fn has_crlf_shebang(path: &Path) -> bool {
    let head = if path.is_file() { first_bytes(path) } else { Vec::new() };
    head.starts_with(b"#!") && head.split(|byte| *byte == b'\n').next().is_some_and(|line| line.ends_with(b"\r"))
}
