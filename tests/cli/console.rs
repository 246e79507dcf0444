//! Runs commands on a terminal or in the background, and masks what varies in their output.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use regex_lite::Regex;
use serde_json::Value;

use crate::support::*;

pub const NO_COLOR: &[(&str, &str)] = &[("NO_COLOR", "1")];

/// What a command writes to a terminal. One that has been given no size counts as 80 by 24.
pub fn on_terminal(sandbox: &Sandbox, variables: &[(&str, &str)], arguments: &[&str]) -> String {
    let mut master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    grantpt(&master).and(unlockpt(&master)).unwrap();
    let terminal = File::options().write(true).custom_flags(libc::O_NOCTTY).open(ptsname_r(&master).unwrap()).unwrap();
    let mut command = sandbox.command(under_test());
    command.env("PILOTLIGHT_SOCKET", "control.sock").env("TZ", "UTC").envs(variables.iter().copied());
    let mut child = command.args(arguments).stdout(terminal).spawn().unwrap();
    drop(command);
    let mut written = Vec::new();
    // A terminal ends with an error.
    let _ = master.read_to_end(&mut written);
    child.wait().unwrap();
    String::from_utf8(written).unwrap().replace("\r\n", "\n")
}

/// A command that talks to this sandbox's supervisor, and has a sandbox of its own for its output.
pub fn in_background(sandbox: &Sandbox, arguments: &[&str]) -> Supervisor {
    let mut command = sandbox.command(under_test());
    Sandbox::new().launch(command.env("PILOTLIGHT_SOCKET", "control.sock").args(arguments), |_| {})
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn replace(text: &str, pattern: &str, by: &str) -> String {
    Regex::new(pattern).unwrap().replace_all(text, by).into_owned()
}

/// Hides times, pids and sizes, and the padding that depends on their widths.
pub fn masked(text: &str) -> String {
    let masks = [
        (r"\d{4}-\d\d-\d\dT[\d:.]+Z", "[time]"),
        (r"[\d.]+ MiB", "[memory]"),
        (r"[\d.]+%", "[cpu]"),
        (r"pid \d+", "pid [pid]"),
        (r"\d+( \+\d)? +(\d+m)?\d+s  ", "[pid]$1  [uptime]  "),
        (r"(?m)^(\[time\] \S+) \d+ ", "$1 [pid] "),
        (r" in (\d+[hms] ?)+", " in [wait] "),
        (r"(\S) {2,}", "$1  "),
        (r"(?m) +$", ""),
    ];
    masks.iter().fold(text.to_owned(), |text, (pattern, by)| replace(&text, pattern, by))
}
