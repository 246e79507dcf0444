//! `start`, `stop`, `restart` and `signal`.

use std::time::Duration;

use super::processes::{covers, whole_group};
use super::{Console, DEAD, FAILED, INVALID};
use crate::api::{JobState, JobView, Overview, Progress};
use crate::cli::client::{Ask, Client, parse};
use crate::cli::{CliResult, Failure};
use crate::net::escape;
use crate::system::process::Signal;

const POLL: Duration = Duration::from_millis(50);
/// How many commands are under way at once. The control socket takes only so many connections.
const AT_ONCE: usize = 64;

/// Sends `verb` to each job, and returns for each whether it succeeded.
fn command_all(client: &Client, jobs: &[&str], verb: &str) -> Result<Vec<bool>, Failure> {
    let command = |job: &str| {
        let (ask, mut succeeded) = (Ask::post(format!("/v3/jobs/{}/{verb}", escape(job))).unhurried(), false);
        client.lines(ask, |line| parse(line).map(|step: Progress| succeeded = step.is_success())).map(|()| succeeded)
    };
    // Only stops run in parallel. Other commands return quickly, and starts must keep their order.
    let batches = jobs.chunks(if verb == "stop" { AT_ONCE } else { 1 }).flat_map(|batch| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = batch.iter().map(|job| scope.spawn(|| command(job))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap_or(Ok(false))).collect::<Vec<_>>()
        })
    });
    batches.collect()
}

impl Console {
    /// Calls `act` for each argument, with its processes in the order of starting and with whether it named a single process.
    /// `no_group` is the exit code for an unknown group.
    fn each(
        &mut self,
        arguments: &[&str],
        no_group: u8,
        act: impl Fn(&mut Self, Vec<JobView>, bool) -> CliResult,
    ) -> CliResult {
        let order = self.client.start_order()?;
        for argument in if arguments.contains(&"all") { &["all"] } else { arguments } {
            let mut jobs = self.processes()?;
            jobs.retain(|job| covers(argument, &job.name));
            crate::system::sort::by_key(&mut jobs, |job| order.get(&job.name));
            match whole_group(argument) {
                group if !jobs.is_empty() || *argument == "all" => {
                    act(self, jobs, group.is_none() && *argument != "all")?
                }
                Some(group) => self.fail(no_group, format!("{group}: ERROR (no such group)")),
                None => self.fail(FAILED, format!("{argument}: ERROR (no such process)")),
            }
        }
        Ok(())
    }

    fn lacks_names(&mut self, arguments: &[&str], command: &str, code: u8) -> bool {
        if arguments.is_empty() {
            self.fail(code, format!("Error: {command} requires a process name"));
        }
        arguments.is_empty()
    }

    pub(super) fn start(&mut self, arguments: &[&str]) -> CliResult {
        if self.lacks_names(arguments, "start", INVALID) {
            return Ok(());
        }
        self.each(arguments, INVALID, |console, jobs, is_named| {
            let mut chosen = Vec::new();
            for job in &jobs {
                match job.state {
                    _ if job.is_started() && is_named => console.say(format!("{}: ERROR (already started)", job.name)),
                    _ if job.is_started() => {}
                    JobState::Stopping => console.fail(DEAD, format!("{}: ERROR (abnormal termination)", job.name)),
                    _ => chosen.push(job.name.as_str()),
                }
            }
            command_all(&console.client, &chosen, "start")?;
            console.await_starts(chosen)
        })
    }

    fn await_starts(&mut self, mut awaited: Vec<&str>) -> CliResult {
        while !awaited.is_empty() {
            let jobs = self.client.json::<Overview>(Ask::get("/v3/status?usage=false"))?.jobs;
            for name in std::mem::take(&mut awaited) {
                let job = jobs.iter().find(|job| job.name == name);
                let cause = job.and_then(|job| job.start_error.as_deref()).unwrap_or_default();
                let (code, complaint) = match job.map(|job| (job, job.process_state())) {
                    Some((job, _)) if job.failed_starts > 0 && job.missing_program().is_some() => {
                        (FAILED, "no such file")
                    }
                    Some((job, _))
                        if job.failed_starts > 0
                            && (cause.contains("not executable") || cause.ends_with("it is a folder")) =>
                    {
                        (FAILED, "file is not executable")
                    }
                    Some((job, _)) if job.failed_starts > 0 => (DEAD, "spawn error"),
                    Some((_, "STARTING")) => {
                        awaited.push(name);
                        continue;
                    }
                    Some((_, "RUNNING" | "EXITED")) => {
                        self.say(format!("{name}: started"));
                        continue;
                    }
                    _ => (DEAD, "abnormal termination"),
                };
                // supervisord does not retry a missing or non-executable file, so stop the job's retries.
                if code == FAILED {
                    command_all(&self.client, &[name], "stop")?;
                }
                self.fail(code, format!("{name}: ERROR ({complaint})"));
            }
            std::thread::sleep(if awaited.is_empty() { Duration::ZERO } else { POLL });
        }
        Ok(())
    }

    pub(super) fn stop(&mut self, arguments: &[&str]) -> CliResult {
        if self.lacks_names(arguments, "stop", FAILED) {
            return Ok(());
        }
        self.each(arguments, FAILED, |console, jobs, is_named| {
            let chosen: Vec<&str> = jobs.iter().filter(|job| job.is_started()).map(|job| job.name.as_str()).collect();
            if is_named && chosen.is_empty() {
                console.say(format!("{}: ERROR (not running)", jobs[0].name));
            }
            for (name, has_stopped) in chosen.iter().zip(command_all(&console.client, &chosen, "stop")?) {
                if has_stopped {
                    console.say(format!("{name}: stopped"))
                } else {
                    console.fail(FAILED, format!("{name}: ERROR (failed)"))
                }
            }
            Ok(())
        })
    }

    pub(super) fn restart(&mut self, arguments: &[&str]) -> CliResult {
        if self.lacks_names(arguments, "restart", FAILED) {
            Ok(())
        } else {
            self.stop(arguments).and_then(|()| self.start(arguments))
        }
    }

    pub(super) fn signal(&mut self, arguments: &[&str]) -> CliResult {
        let [signal, names @ ..] = arguments else { return self.signal(&[""]) };
        if names.is_empty() {
            self.fail(FAILED, "Error: signal requires a signal name and a process name");
        }
        let verb =
            signal.to_ascii_uppercase().parse::<Signal>().map(|signal| format!("signal?signal={}", signal.number()));
        self.each(names, FAILED, |console, jobs, is_named| {
            for JobView { name, .. } in jobs.iter().filter(|job| is_named || job.pid.is_some()) {
                match &verb {
                    Err(_) => console.fail(FAILED, format!("{name}: ERROR (bad signal name)")),
                    Ok(verb) if command_all(&console.client, &[name], verb)? == [true] => {
                        console.say(format!("{name}: signalled"))
                    }
                    Ok(_) => console.fail(DEAD, format!("{name}: ERROR (not running)")),
                }
            }
            Ok(())
        })
    }
}
