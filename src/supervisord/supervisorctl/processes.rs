//! Jobs as supervisord's processes: their names and states, and the commands that only show them.

use jiff::tz::TimeZone;

use super::{Console, DEAD, FAILED, NOT_RUNNING, UNKNOWN};
use crate::api::{JobState, JobView, Overview};
use crate::cli::client::Ask;
use crate::cli::{CliResult, Failure};

/// Splits a job's name or an argument into group and process. A name without `:` is both.
pub(super) fn parts(name: &str) -> (&str, &str) {
    name.split_once(':').unwrap_or((name, name))
}

/// The group, if the argument stands for all of its processes.
pub(super) fn whole_group(argument: &str) -> Option<&str> {
    argument.strip_suffix(":*").or(argument.strip_suffix(':'))
}

pub(super) fn covers(argument: &str, job: &str) -> bool {
    argument == "all" || whole_group(argument).map_or(parts(argument) == parts(job), |group| group == parts(job).0)
}

impl JobView {
    pub(super) fn process_state(&self) -> &'static str {
        match self.state {
            JobState::Starting => "STARTING",
            JobState::Running => "RUNNING",
            JobState::Stopping => "STOPPING",
            JobState::Waiting | JobState::Stopped => "STOPPED",
            JobState::Backoff if self.failed_starts > 0 => "BACKOFF",
            JobState::Failed if self.failed_starts > 0 => "FATAL",
            JobState::Backoff | JobState::Failed | JobState::Finished => "EXITED",
        }
    }

    /// Whether it runs, or is about to.
    pub(super) fn is_started(&self) -> bool {
        matches!(self.state, JobState::Starting | JobState::Running | JobState::Backoff)
    }

    /// The program that its last start did not find.
    pub(super) fn missing_program(&self) -> Option<&str> {
        Some(self.start_error.as_ref()?.split_once(": not found")?.0)
    }

    fn description(&self) -> String {
        match (self.process_state(), self.ended_at) {
            ("RUNNING", _) => {
                let seconds = self.uptime_seconds.unwrap_or(0);
                let days = match seconds / 86_400 {
                    0 => String::new(),
                    1 => "1 day, ".to_owned(),
                    days => format!("{days} days, "),
                };
                format!(
                    "pid {}, uptime {days}{}:{:02}:{:02}",
                    self.pid.unwrap_or(0),
                    seconds / 3600 % 24,
                    seconds / 60 % 60,
                    seconds % 60
                )
            }
            ("BACKOFF" | "FATAL", _) => match self.missing_program() {
                Some(program) => format!("can't find command '{program}'"),
                None => {
                    self.start_error.clone().unwrap_or("Exited too quickly (process log may have details)".to_owned())
                }
            },
            ("STOPPED" | "EXITED", Some(time)) => {
                time.to_zoned_datetime(TimeZone::system()).strftime("%b %d %I:%M %p").to_string()
            }
            ("STOPPED" | "EXITED", None) => "Not started".to_owned(),
            _ => String::new(),
        }
    }
}

impl Console {
    /// All jobs, sorted by group and then by process name.
    pub(super) fn processes(&self) -> Result<Vec<JobView>, Failure> {
        let mut jobs = self.client.json::<Overview>(Ask::get("/v3/status?usage=false"))?.jobs;
        crate::system::sort::by(&mut jobs, |a, b| parts(&a.name).cmp(&parts(&b.name)));
        Ok(jobs)
    }

    pub(super) fn status(&mut self, arguments: &[&str]) -> CliResult {
        let (all, mut shown) = (self.processes()?, Vec::new());
        for argument in if arguments.is_empty() || arguments.contains(&"all") { &["all"] } else { arguments } {
            let before = shown.len();
            shown.extend(all.iter().filter(|job| covers(argument, &job.name)));
            match whole_group(argument) {
                _ if shown.len() > before || *argument == "all" => {}
                Some(group) => self.fail(UNKNOWN, format!("{group}: ERROR (no such group)")),
                None => self.fail(UNKNOWN, format!("{argument}: ERROR (no such process)")),
            }
        }
        let width = shown.iter().map(|job| job.name.chars().count()).fold(30, usize::max) + 3;
        for job in shown {
            self.say(format!("{:width$}{:10}{}", job.name, job.process_state(), job.description()));
            if ["STOPPED", "EXITED", "FATAL"].contains(&job.process_state()) {
                self.code = NOT_RUNNING;
            }
        }
        Ok(())
    }

    pub(super) fn pid(&mut self, arguments: &[&str]) -> CliResult {
        if arguments.is_empty() {
            return self
                .client
                .json(Ask::get("/v3/status?usage=false"))
                .map(|overview: Overview| self.say(overview.pid));
        }
        let all = self.processes()?;
        if arguments.contains(&"all") {
            all.iter().for_each(|job| self.say(job.pid.unwrap_or(0)));
            return Ok(());
        }
        for argument in arguments {
            match all.iter().find(|job| parts(&job.name) == parts(argument)).map(|job| job.pid) {
                Some(Some(pid)) => self.say(pid),
                Some(None) => self.fail(DEAD, 0),
                None => self.fail(FAILED, format!("No such process {argument}")),
            }
        }
        Ok(())
    }
}
