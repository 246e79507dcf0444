//! `tail`: reads a process's log file or, if it has none, the lines that the supervisor keeps.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::processes::parts;
use super::{Console, FAILED};
use crate::api::LogLine;
use crate::cli::client::{Ask, parse};
use crate::cli::{CliResult, Failure, print};
use crate::net::escape;

const USUAL_BYTES: u64 = 1600;
const POLL: Duration = Duration::from_millis(100);

/// Returns the number of bytes (`None` for `-f`), the process's name, and whether stderr is wanted.
fn read_arguments<'a>(arguments: &[&'a str]) -> Result<(Option<u64>, &'a str, bool), String> {
    let (bytes, rest) = match arguments {
        [] => return Err("too few arguments".to_owned()),
        [_, _, _, _, ..] => return Err("too many arguments".to_owned()),
        ["-f", rest @ ..] => (None, rest),
        [flag, rest @ ..] if flag.starts_with('-') => {
            (Some(flag[1..].parse().map_err(|_| format!("bad argument {flag}"))?), rest)
        }
        rest => (Some(USUAL_BYTES), rest),
    };
    match rest {
        [] => Err("tail requires process name".to_owned()),
        [name] | [name, "stdout"] => Ok((bytes, name, false)),
        [name, "stderr"] => Ok((bytes, name, true)),
        [.., channel] => Err(format!("bad channel '{channel}'")),
    }
}

impl Console {
    pub(super) fn tail(&mut self, arguments: &[&str]) -> CliResult {
        let Ok((bytes, name, is_stderr)) =
            read_arguments(arguments).map_err(|why| self.fail(FAILED, format!("Error: {why}")))
        else {
            return Ok(());
        };
        let Some(job) = self.client.definitions(false)?.into_iter().find(|job| parts(&job.name) == parts(name)) else {
            self.fail(FAILED, format!("{name}: ERROR (no such process name)"));
            return Ok(());
        };
        let Some(place) = if is_stderr { job.error_output } else { Some(job.output) }.filter(|place| place != "none")
        else {
            self.fail(FAILED, format!("{name}: ERROR (no log file)"));
            return Ok(());
        };
        if bytes.is_none() {
            self.say("==> Press Ctrl-C to exit <==");
        }
        let is_file = place.starts_with('/') && std::fs::metadata(&place).is_ok_and(|file| file.is_file());
        match is_file.then(|| File::open(&place)) {
            Some(Ok(file)) => {
                copy_end(file, &place, bytes).map_err(|error| Failure::Error(format!("{place}: {error}")))?
            }
            _ => {
                let ask = Ask::get(format!("/v3/logs?job={}&lines=20&follow={}", escape(&job.name), bytes.is_none()));
                self.client.lines(ask.unhurried(), |line| print(parse::<LogLine>(line)?.msg + "\n"))?;
            }
        }
        print("\n")
    }
}

fn copy_end(mut file: File, path: &str, bytes: Option<u64>) -> io::Result<()> {
    let wanted = Some(bytes.unwrap_or(1024)).filter(|bytes| *bytes > 0).unwrap_or(u64::MAX);
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(wanted)))?;
    loop {
        let rotated = File::open(path)
            .ok()
            .filter(|next| next.metadata().ok().map(|next| next.ino()) != file.metadata().ok().map(|file| file.ino()));
        io::copy(&mut (&file).take(bytes.map_or(u64::MAX, |_| wanted)), &mut io::stdout())?;
        io::Write::flush(&mut io::stdout())?;
        match rotated {
            _ if bytes.is_some() => return Ok(()),
            Some(next) => file = next,
            None if file.stream_position()? > file.metadata()?.len() => file.rewind()?,
            None => std::thread::sleep(POLL),
        }
    }
}
