//! Carries out each `SupervisionEffect` that `Supervision` returns.

use super::Core;
use crate::actors::control::ControlRequest;
use crate::actors::discovery::DiscoveryRequest;
use crate::actors::reaper::ReaperRequest;
use crate::actors::registry::RegistryRequest;
use crate::actors::telemetry::TelemetryRequest;
use crate::config::blocks::job::OutputMode;
use crate::rules::supervision::{SupervisionEffect, SupervisionInput};
use crate::system::process::streams;
use crate::system::task::Task;
use crate::vocabulary::tokens::Hold;

impl Core {
    pub(super) fn carry_out(&mut self, effect: SupervisionEffect) {
        match effect {
            SupervisionEffect::Job(key, message) => {
                if let Some((job, _)) = self.jobs.get(&key) {
                    job.do_send(message);
                }
            }
            SupervisionEffect::Bus(message) => self.services.bus.do_send(message),
            SupervisionEffect::Install(jobs, scope) => self.install(jobs, scope),
            SupervisionEffect::Deploy(key, name, deploy, busy) => self.deploy_for_reload(key, name, deploy, busy),
            SupervisionEffect::Redefined => self.publish_directory(),
            SupervisionEffect::Maintenance(on) => {
                tracing::info!("maintenance is {}", if on { "on" } else { "off" });
                self.set_in_service(!on);
            }
            SupervisionEffect::RetireExtensions(busy) => self.retire_extensions(&busy),
            SupervisionEffect::DropExtensions => self.finishing.clear(),
            SupervisionEffect::Reloaded(difference) => self.answer_reload(difference),
            SupervisionEffect::ShutdownBegun(why) => {
                match &*self.prepared.config {
                    // Log nothing for a command that is only wrapped, since the streams are its own. A raw job's output
                    // may be piped to another program, so the `ASIDE` target keeps the message out of it.
                    config if config.conventions.only_wraps_command => {}
                    config if config.jobs.iter().any(|job| job.output == OutputMode::Raw) => {
                        tracing::info!(target: crate::logs::ASIDE, "shutting down: {why}")
                    }
                    _ => tracing::info!("shutting down: {why}"),
                }
                self.reloads.refuse_all();
                self.watches.clear();
                self.set_in_service(false);
            }
            SupervisionEffect::FinishExtensions(time, busy) => {
                for (_, extension) in self.extensions.drain(..) {
                    let (finish, busy) = (tokio::time::timeout(time, extension.finish()), busy.clone());
                    self.finishing.push(Task::spawn(async move { _ = (finish.await, busy) }));
                }
                self.services.discovery.do_send(DiscoveryRequest::AwaitWithdrawals(Hold::of(busy)));
            }
            // An embedding program's other children are not ours to end.
            SupervisionEffect::Sweep(_, busy) if self.embedded => {
                self.services.reaper.do_send(ReaperRequest::Settle(busy))
            }
            SupervisionEffect::Sweep(signal, busy) => self.services.reaper.do_send(ReaperRequest::Sweep(signal, busy)),
            SupervisionEffect::FinishAnswers(busy) => self.control.do_send(ControlRequest::Finish(busy)),
            SupervisionEffect::LeaveProcesses => {
                tracing::error!("some processes could not be killed, and are left behind");
                self.control.do_send(ControlRequest::Serve(None));
            }
            SupervisionEffect::Flush => {
                let (flushed, supervisor) = (self.services.logger.close(), self.services.supervisor.clone());
                self.finishing.push(Task::spawn(async move {
                    tokio::join!(flushed, streams::finish());
                    supervisor.do_send(SupervisionInput::Flushed);
                }));
            }
            SupervisionEffect::Exit(code) => {
                if let Some(exited) = self.exited.take() {
                    let _ = exited.send(code);
                }
            }
        }
    }

    /// Turns on or off both the telemetry service's entry in the catalog and the checks of the whole container.
    fn set_in_service(&self, on: bool) {
        self.telemetry.do_send(TelemetryRequest::List(on));
        self.services.registry.do_send(RegistryRequest::Maintenance(!on));
    }
}
