//! What each signal to the supervisor means.

use std::collections::BTreeSet;

use actix::{ActorFutureExt, AsyncContext, Context, Handler, fut};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::{Core, Supervisor};
use crate::actors::ask::ask;
use crate::actors::job::SendSignal;
use crate::actors::services::Reload;
use crate::actors::signals::Signalled;
use crate::config::blocks::job::{JobSpec, OutputMode};
use crate::config::{Conventions, SignalAction};
use crate::logs::Destination;
use crate::rules::supervision::SupervisionInput;
use crate::system::process::Signal;
use crate::vocabulary::event::{Event, EventKind};

const ALWAYS_STOPPING: [Signal; 3] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT];

/// Signals that can be caught, but concern the supervisor's own process and so are never forwarded.
const NEVER_FORWARDED: [i32; 7] =
    [libc::SIGABRT, libc::SIGTRAP, libc::SIGSYS, libc::SIGPIPE, libc::SIGTTIN, libc::SIGTTOU, libc::SIGTSTP];

/// The signals that begin a shutdown unless a job has them in `forwardSignals`: the stop signals of LXC and of systemd,
/// and the warning that our CPU time is about to run out.
fn stopping_unless_forwarded() -> [Signal; 3] {
    [Signal::SIGPWR, Signal::halt(), Signal::SIGXCPU]
}

pub(super) fn caught<'a>(conventions: &Conventions, jobs: impl Iterator<Item = &'a JobSpec>) -> BTreeSet<Signal> {
    let mut signals: BTreeSet<Signal> = if conventions.only_wraps_command {
        Signal::all().filter(|signal| !NEVER_FORWARDED.contains(&signal.number())).collect()
    } else {
        let of_jobs =
            jobs.flat_map(|job| job.forward_signals.iter().copied().chain(job.stop.signal.filter(|_| job.is_wrapped)));
        let others = [Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2];
        [ALWAYS_STOPPING, stopping_unless_forwarded(), others].into_iter().flatten().chain(of_jobs).collect()
    };
    signals.retain(|signal| signal.can_be_caught());
    signals
}

impl Core {
    fn begins_shutdown(&self, signal: Signal) -> bool {
        let directory = &self.directory;
        let is_wrapped_commands = || directory.wrapped().is_some_and(|app| app.spec.stop.signal == Some(signal));
        ALWAYS_STOPPING.contains(&signal)
            || (directory.listening_for(signal).next().is_none()
                && (stopping_unless_forwarded().contains(&signal) || (is_wrapped_commands() && !self.acts_on(signal))))
    }

    /// Whether this configuration has a use for the signal, besides forwarding it and shutting down.
    fn acts_on(&self, signal: Signal) -> bool {
        let (config, name) = (&self.directory.config, signal.to_string());
        let is_awaited = || {
            let mut topics = config.jobs.iter().filter_map(|job| job.trigger.topic());
            !config.extensions.is_empty() || topics.any(|topic| *topic.source == name)
        };
        match config.conventions.action_for(signal) {
            Some(SignalAction::Restart | SignalAction::ToggleMaintenance) => true,
            Some(SignalAction::RereadChecks) => is_awaited() || !self.loader.check_folders.is_empty(),
            Some(SignalAction::ReopenLogs) => {
                matches!(config.logging.destination, Destination::File { .. })
                    || config.jobs.iter().any(|job| matches!(job.output, OutputMode::Routed(_)))
            }
            Some(SignalAction::Publish) => is_awaited(),
            None => false,
        }
    }
}

impl Handler<Signalled> for Supervisor {
    type Result = ();

    fn handle(&mut self, Signalled(signal): Signalled, ctx: &mut Context<Self>) {
        let directory = self.core.directory.clone();
        let (conventions, stops) = (&directory.config.conventions, self.core.begins_shutdown(signal));
        if conventions.only_wraps_command && !self.core.rules.is_shutting_down() {
            let forward =
                async move { join_all(directory.jobs.iter().map(|job| ask(&*job.address, SendSignal(signal)))).await };
            ctx.spawn(fut::wrap_future(forward).map(move |reached, supervisor: &mut Self, ctx| {
                // If the command is not running, a stop signal shuts the supervisor itself down.
                if stops && reached.iter().flatten().all(Result::is_err) {
                    supervisor.advance(SupervisionInput::ShutDown(None), ctx);
                }
            }));
            return;
        }
        // SIGXCPU is about our own CPU time, so it is never the wrapped command's stop signal.
        let for_wrapped = Some(signal)
            .filter(|signal| *signal != Signal::SIGXCPU && (*signal != Signal::SIGINT || conventions.passes_on_sigint));
        let is_first = stops && !self.core.rules.is_shutting_down();
        for job in directory.listening_for(signal) {
            let will_be_stopped_by_it = is_first && job.spec.is_wrapped && job.spec.stop_signal(for_wrapped) == signal;
            if !will_be_stopped_by_it {
                job.address.do_send(SendSignal(signal));
            }
        }
        let event = || Event::new(signal.to_string(), EventKind::Signal, "");
        match conventions.action_for(signal) {
            _ if signal == Signal::SIGINT && self.core.rules.was_asked_to_stop() => {
                self.advance(SupervisionInput::Kill, ctx)
            }
            _ if stops => self.advance(SupervisionInput::ShutDown(for_wrapped), ctx),
            Some(SignalAction::Publish) => self.core.services.publish(event()),
            Some(SignalAction::RereadChecks) => {
                self.reread_check_folders(ctx);
                self.core.services.publish(event());
            }
            Some(SignalAction::ReopenLogs) => self.core.services.logger.reopen(),
            Some(SignalAction::Restart) => self.request_reload(Reload::Restart(oneshot::channel().0), ctx),
            Some(SignalAction::ToggleMaintenance) => _ = self.set_maintenance(!self.core.rules.in_maintenance(), ctx),
            None => {}
        }
    }
}
