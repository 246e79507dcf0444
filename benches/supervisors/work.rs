//! The work that the peers are given, and how each is told to do it.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::Result;
use crate::http::free_address;
use crate::peers::Peer;
use crate::rig::Trial;

#[derive(Clone, Copy)]
pub enum Work {
    /// This many jobs that run until they are killed, and are then restarted.
    Serve(usize),
    /// This many jobs that exit, each started by the exit of the one before.
    Chain(usize),
    /// This many jobs that keep running, each started when the one before is healthy.
    Gated(usize),
    /// One job that prints this many lines.
    Print(usize),
}

impl Work {
    fn jobs(self) -> usize {
        match self {
            Self::Serve(jobs) | Self::Chain(jobs) | Self::Gated(jobs) => jobs,
            Self::Print(_) => 1,
        }
    }

    fn words(self, job: &str) -> Vec<String> {
        match self {
            Self::Serve(_) | Self::Gated(_) => vec![job.into(), "serve".into()],
            Self::Chain(_) => vec![job.into(), "once".into()],
            Self::Print(lines) => vec![job.into(), "print".into(), lines.to_string()],
        }
    }

    fn shell_line(self, job: &str) -> String {
        self.words(&format!("'{job}'")).join(" ")
    }

    /// The `jobs` of Pilotlight and of ContainerPilot.
    pub fn job_list(self, job: &str) -> Vec<Value> {
        let describe = |index: usize| {
            let mut entry = json!({"name": format!("job{index}"), "exec": self.words(job)});
            match self {
                Self::Serve(_) => entry["restarts"] = json!("unlimited"),
                Self::Gated(_) => entry["health"] = json!({"exec": "true", "interval": 2, "ttl": 10}),
                Self::Chain(_) | Self::Print(_) => {}
            }
            if let (Self::Chain(_) | Self::Gated(_), Some(previous)) = (self, index.checked_sub(1)) {
                let event = if matches!(self, Self::Chain(_)) { "exitSuccess" } else { "healthy" };
                entry["when"] = json!({"source": format!("job{previous}"), "once": event});
            }
            entry
        };
        (0..self.jobs()).map(describe).collect()
    }
}

/// Writes the peer's configuration, and gives the command that runs it.
pub fn configure(trial: &Trial, work: Work) -> Result<Command> {
    match trial.peer {
        Peer::Floor => floor(trial, work),
        Peer::Pilotlight | Peer::Containerpilot => pilot(trial, json!({"jobs": work.job_list(&trial.rig.job)})),
        Peer::S6 | Peer::Runit | Peer::Nitro => service_folders(trial, work),
        Peer::Supervisord => supervisord(trial, work),
        Peer::Horust => horust(trial, work),
        Peer::Tini | Peer::Haproxy => Err("it supervises no jobs".into()),
    }
}

fn with(mut command: Command, arguments: &[&str]) -> Result<Command> {
    command.args(arguments);
    Ok(command)
}

fn floor(trial: &Trial, work: Work) -> Result<Command> {
    match work {
        Work::Serve(jobs) => with(trial.program(), &["spawn", &jobs.to_string()]),
        Work::Chain(jobs) | Work::Gated(jobs) => with(trial.program(), &["chain", &jobs.to_string()]),
        Work::Print(_) => with(trial.command("sh"), &["-c", &format!("{} | cat", work.shell_line(&trial.rig.job))]),
    }
}

pub fn pilot(trial: &Trial, mut config: Value) -> Result<Command> {
    config["control"] = json!({"socket": trial.path("socket")});
    if trial.peer == Peer::Containerpilot {
        // ContainerPilot requires a Consul address. Nothing listens at this one.
        config["consul"] = json!(free_address()?);
    } else {
        config["stateDir"] = json!(trial.path("state"));
    }
    fs::write(trial.path("config.json5"), config.to_string())?;
    with(trial.program(), &["-config", "config.json5"])
}

fn service_folders(trial: &Trial, work: Work) -> Result<Command> {
    for index in 0..work.jobs() {
        let folder = trial.path(&format!("services/job{index}"));
        fs::create_dir_all(&folder)?;
        if let Work::Print(_) = work {
            fs::create_dir(folder.join("log"))?;
            for (name, line) in [("run", work.shell_line(&trial.rig.job)), ("log/run", "s6-log -b T 1".into())] {
                fs::write(folder.join(name), format!("#!/bin/sh\nexec {line}\n"))?;
                fs::set_permissions(folder.join(name), fs::Permissions::from_mode(0o755))?;
            }
        } else {
            // A symlink, since a script would make these peers pay for a shell that the other peers do not start.
            symlink(&trial.rig.job, folder.join("run"))?;
        }
    }
    // runsvdir sleeps for a second before it reads a folder that has just changed.
    fs::File::open(trial.path("services"))?.set_modified(SystemTime::now() - Duration::from_secs(60))?;
    match trial.peer {
        Peer::S6 => with(trial.program(), &["-c", &(work.jobs() + 10).to_string(), "services"]),
        Peer::Nitro => {
            let mut command = trial.program();
            command.env("NITRO_SOCK", trial.path("socket"));
            with(command, &["services"])
        }
        _ => with(trial.program(), &["services"]),
    }
}

fn supervisord(trial: &Trial, work: Work) -> Result<Command> {
    let mut text = "[supervisord]\nnodaemon=true\nsilent=true\nlogfile=/dev/null\nlogfile_maxbytes=0\n".to_owned();
    let log = if matches!(work, Work::Print(_)) { "/dev/stdout" } else { "NONE" };
    for index in 0..work.jobs() {
        writeln!(text, "[program:job{index}]\ncommand={}", work.shell_line(&trial.rig.job))?;
        writeln!(text, "startsecs=0\nautorestart=true\nredirect_stderr=true")?;
        writeln!(text, "stdout_logfile={log}\nstdout_logfile_maxbytes=0")?;
    }
    fs::write(trial.path("supervisord.conf"), text)?;
    with(trial.program(), &["-c", "supervisord.conf"])
}

fn horust(trial: &Trial, work: Work) -> Result<Command> {
    fs::create_dir(trial.path("services"))?;
    let is_chain = matches!(work, Work::Chain(_));
    for index in 0..work.jobs() {
        let mut text = format!("command = {:?}\n", work.shell_line(&trial.rig.job));
        if is_chain && index > 0 {
            writeln!(text, "start-after = [\"job{}.toml\"]", index - 1)?;
        }
        writeln!(text, "[restart]\nstrategy = {:?}", if is_chain { "never" } else { "always" })?;
        writeln!(text, "[environment]\nkeep-env = true")?;
        fs::write(trial.path(&format!("services/job{index}.toml")), text)?;
    }
    with(trial.program(), &["--services-path", "services", "--uds-folder-path", "."])
}
