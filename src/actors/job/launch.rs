//! Turns the decision to start an instance into a request for the reaper.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{JobState, traffic};
use crate::actors::messages::{CheckCommand, RecordValues};
use crate::actors::reaper::{OutputTarget, Owner, ReaperRequest, RunId, RunNews, SpawnRequest};
use crate::config::blocks::check::CheckKind;
use crate::config::blocks::deploy::Traffic;
use crate::config::blocks::job::OutputMode;
use crate::logs::{Route, Speaker};
use crate::probe::notify::{Notification, NotifySocket};
use crate::probe::{capture_pipe, expand_command};
use crate::rules::job::{Cause, InstanceId, News};
use crate::system::accounts::Identity;
use crate::system::process::{self, Exit};
use crate::system::task::Task;

/// After exit code 127, how long the actors' thread may block while the program is checked for a CRLF shebang line.
const SHEBANG_PATIENCE: Duration = Duration::from_millis(200);

type Variables = Vec<(&'static str, String)>;

impl JobState {
    pub(super) fn launch(&mut self, id: InstanceId) {
        let Ok(position) = self.slots.binary_search_by_key(&id, |slot| slot.id) else { return };
        let run = self.slots[position].run;
        match self.request(position) {
            Ok(request) => self.links.reaper.do_send(ReaperRequest::Spawn(
                run,
                Box::new(request),
                Owner::Job(self.post_for_reaper()),
            )),
            Err(cause) => self
                .address
                .do_send(RunNews(run, News::Exited { exit: Exit::not_started(cause), group_remains: false })),
        }
    }

    fn request(&mut self, position: usize) -> Result<SpawnRequest, String> {
        let instance = &self.member.lifecycle().instances()[position];
        let (spec, index, port) = (instance.spec.clone(), instance.index, self.slots[position].port);
        let mut variables = vec![("PILOTLIGHT_INSTANCE", instance.index.to_string())];
        if let Some(Cause::Event { event, .. }) = self.member.lifecycle().cause() {
            let parts = [
                ("PILOTLIGHT_EVENT", event.kind.name()),
                ("PILOTLIGHT_EVENT_SOURCE", event.source()),
                ("PILOTLIGHT_EVENT_DETAIL", event.detail()),
            ];
            variables.extend(parts.map(|(name, value)| (name, value.to_owned())));
        }

        let mut listener = None;
        if let Some(traffic) = spec.traffic() {
            let port = port.ok_or("no port is free for it")?;
            variables.push(("PORT", port.to_string()));
            listener = self.open_public_port(traffic)?;
            if matches!(traffic, Traffic::Socket(_)) {
                variables.push(("LISTEN_FDS", "1".to_owned()));
            } else {
                let advertised = spec.service.as_ref().and_then(|service| self.links.address(&service.interfaces));
                let slot = &mut self.slots[position];
                let waiting = traffic::await_listening(self.address.clone(), slot.run, port, advertised);
                slot.extras().tasks.push(waiting);
            }
        }
        variables.extend(self.listen_for_notifications(position)?);

        let to_log = |route: &Route| {
            OutputTarget::Log(Speaker::Job(spec.name.clone(), (spec.replicas > 1).then_some(index)), route.clone())
        };
        let (mut stdout, mut stderr, is_terminal) = match &spec.output {
            OutputMode::Logged => (to_log(&Route::Log), Some(to_log(&Route::Log)), false),
            OutputMode::Routed(routing) => {
                (to_log(&routing.stdout), routing.stderr.as_ref().map(to_log), routing.is_terminal)
            }
            OutputMode::Raw => (OutputTarget::Inherit, Some(OutputTarget::Inherit), false),
        };
        if spec.sensor.is_some() {
            let (write_end, read_end) = capture_pipe().map_err(|error| format!("no pipe for its output: {error}"))?;
            self.slots[position].extras().sensor = Some(read_end);
            stderr.get_or_insert(std::mem::replace(&mut stdout, OutputTarget::Pipe(write_end)));
        }
        let no_pipe = |error| format!("no pipe for its input: {error}");
        let mut stdin =
            spec.settings.keeps_stdin_open.then(process::streams::silent_input).transpose().map_err(no_pipe)?;
        if let Some((input, output)) = self.links.attachments.connect(&spec.name).map_err(no_pipe)? {
            stdin = Some(Arc::new(input));
            stderr.get_or_insert(std::mem::replace(&mut stdout, OutputTarget::Pipe(Arc::new(output))));
        }
        let fingerprints = process::Fingerprints::of(&spec.settings);
        if fingerprints.is_some() {
            self.slots[position].extras().fingerprints = fingerprints.clone();
        }
        Ok(SpawnRequest {
            fingerprints,
            stdin,
            argv: spec.command.as_ref().map(|command| expand_command(command.words(), port)).unwrap_or_default(),
            foreground: spec.is_foreground,
            is_terminal,
            job: Some(spec),
            is_check: false,
            variables,
            stdout,
            stderr,
            listener,
        })
    }

    fn listen_for_notifications(&mut self, position: usize) -> Result<Variables, String> {
        let slot = &mut self.slots[position];
        let notified = slot.checks.iter().filter_map(|check| match check.spec.kind {
            CheckKind::Notify { ttl } => Some((check.address.clone(), ttl)),
            _ => None,
        });
        let (checks, ttls): (Vec<_>, Vec<_>) = notified.unzip();
        if checks.is_empty() {
            return Ok(Vec::new());
        }
        let user = self.member.lifecycle().instances()[position]
            .spec
            .settings
            .user
            .as_deref()
            .map(Identity::resolve)
            .transpose()?;
        let socket = NotifySocket::bind(user.map(|user| user.uid))
            .map_err(|error| format!("no socket for its notifications: {error}"))?;
        let mut variables = vec![("NOTIFY_SOCKET", socket.address().to_owned())];
        variables.extend(ttls.into_iter().flatten().min().map(|ttl| ("WATCHDOG_USEC", ttl.as_micros().to_string())));
        let ((tell_pid, pid), job, run) = (tokio::sync::oneshot::channel(), self.address.clone(), slot.run);
        slot.extras().pid_listener = Some(tell_pid);
        slot.extras().tasks.push(Task::spawn(async move {
            let Ok(pid) = pid.await else { return };
            while let Ok(notifications) = socket.receive(pid).await {
                for notification in &notifications {
                    if let Notification::Extend(time) = notification {
                        let _ = job.send(RunNews(run, News::NeedsTime(*time))).await;
                    }
                }
                for (check, notification) in
                    notifications.iter().flat_map(|notification| checks.iter().map(move |check| (check, notification)))
                {
                    // Awaiting each send makes a flood of notifications queue in the socket instead of the check's
                    // mailbox.
                    let _ = check.send(CheckCommand::Notified(notification.clone())).await;
                }
            }
        }));
        Ok(variables)
    }

    /// After exit code 127, reports a CRLF shebang line, which that code alone does not reveal. After a sensor's
    /// successful exit, records the value that it printed.
    pub(super) fn look_into_exit(&mut self, run: RunId, exit: &Exit) {
        let spec = self.member.lifecycle().spec();
        let program = spec.command.iter().flat_map(|command| command.words().first()).map(Path::new);
        for program in program.filter(|_| *exit == Exit::Code(Exit::NOT_FOUND)) {
            let path = spec.settings.within_workdir(program);
            if crate::system::thread::within(SHEBANG_PATIENCE, "script", move || process::has_crlf_shebang(&path))
                == Some(true)
            {
                tracing::error!(job = %spec.name, "{}: {}", program.display(), process::CRLF_SHEBANG);
            }
        }

        let Some(metric) = spec.sensor.as_ref().filter(|_| *exit == Exit::Code(0)) else { return };
        let slot = self.slots.iter_mut().find(|slot| slot.run == run);
        let Some(pipe) = slot.and_then(|slot| slot.extras().sensor.take()) else { return };
        let mut printed = [0; 256];
        let length = nix::unistd::read(&pipe, &mut printed).unwrap_or(0);
        let printed = String::from_utf8_lossy(&printed[..length]);
        match printed.trim().parse() {
            Ok(value) => self.links.metrics.do_send(RecordValues(vec![(metric.clone(), value)])),
            Err(_) => {
                tracing::warn!(job = %spec.name, "a sensor must print one number, but this one printed {:?}", printed.trim())
            }
        }
    }
}
