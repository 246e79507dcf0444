//! The sockets that a configuration asks us to listen on.

use std::collections::HashSet;
use std::net::{SocketAddr, TcpListener};

use super::{Core, Prepared};
use crate::actors::control::{self, Socket};
use crate::actors::telemetry;
use crate::config::Config;
use crate::proxy::bind_listener;
use crate::system::task::detach;

fn public_addresses(config: &Config) -> impl Iterator<Item = (&str, SocketAddr)> {
    config.jobs.iter().filter_map(|job| Some((&*job.name, job.traffic()?.listen()?)))
}

/// Checks that each socket which `next` needs and `running` does not hold can be bound. Returns the telemetry port's
/// listeners, and closes the other sockets again.
pub(super) fn check_free(next: &Prepared, running: Option<&Prepared>) -> Result<Vec<TcpListener>, String> {
    let held_by_jobs =
        running.iter().flat_map(|running| public_addresses(&running.config)).map(|(_, address)| address.port());
    let held: HashSet<u16> =
        held_by_jobs.chain(running.and_then(Prepared::telemetry_address).map(|(_, port)| port)).collect();
    let mut bound = Vec::new();
    for (job, address) in public_addresses(&next.config).filter(|(_, address)| !held.contains(&address.port())) {
        bound.push(
            bind_listener(address)
                .map_err(|error| format!("job `{job}`: deploy.listen: cannot listen on {address}: {error}"))?,
        );
    }
    let address = next.telemetry_address().filter(|(_, port)| !held.contains(port));
    let listeners = address.map(|(address, port)| telemetry::bind(address, port)).transpose()?;
    if let (Some(path), Some(running)) = (&next.config.control.socket, running)
        && running.config.control.socket.as_ref() != Some(path)
        && path != std::path::Path::new(crate::api::DEFAULT_SOCKET)
    {
        Socket::configured(path, next.config.control.access.as_ref())?;
    }
    Ok(listeners.unwrap_or_default())
}

/// An embedded supervisor has a control socket only where its configuration names one.
pub(super) fn control_socket(config: &Config, embedded: bool) -> Result<Option<Socket>, String> {
    match &config.control.socket {
        Some(path) => Socket::configured(path, config.control.access.as_ref()).map(Some),
        None if embedded => Ok(None),
        None => {
            let socket = Socket::usual(config.jobs.iter().any(|job| job.settings.user.is_some()));
            match &socket {
                _ if config.conventions.only_wraps_command => {}
                Err(error) => tracing::warn!(
                    "running without a control socket, since neither its default path nor a temporary folder will do: {error}; set `control.socket`"
                ),
                Ok(Socket { is_second: true, path, .. }) => tracing::warn!(
                    "another supervisor has the usual control socket; to be sure of reaching this one, give commands `--socket {}`",
                    path.display()
                ),
                Ok(_) => {}
            }
            Ok(socket.ok())
        }
    }
}

impl Core {
    pub(super) fn serve_control(&mut self, socket: Option<Socket>) {
        match &socket {
            Some(socket) => self.environment.set("PILOTLIGHT_SOCKET", &socket.path),
            None => self.environment.remove("PILOTLIGHT_SOCKET"),
        }
        self.control.do_send(control::ControlRequest::Serve(socket));
    }

    /// Moves the control socket and the telemetry port, if `next` has them elsewhere.
    pub(super) fn move_ports(&mut self, next: &Prepared) {
        let serving = self.environment.get("PILOTLIGHT_SOCKET").map(std::path::Path::new);
        let wanted = next.config.control.socket.as_deref().unwrap_or(crate::api::DEFAULT_SOCKET.as_ref());
        if next.config.control.socket != self.prepared.config.control.socket && serving != Some(wanted) {
            match control_socket(&next.config, self.embedded) {
                Ok(socket) => self.serve_control(socket),
                Err(why) => tracing::error!("{why}; the old socket stays"),
            }
        }
        if next.config.control.socket == self.prepared.config.control.socket
            && next.config.control.access != self.prepared.config.control.access
        {
            tracing::warn!("the control socket's new mode or owner takes effect when the supervisor next starts");
        }
        if next.telemetry_address() != self.prepared.telemetry_address() {
            let (telemetry, address) = (self.telemetry.clone(), next.telemetry_address());
            detach(async move {
                // The old listeners may be on the same port, and close a turn after they are told.
                let _ = telemetry.send(telemetry::TelemetryRequest::Serve(Vec::new())).await;
                tokio::task::yield_now().await;
                match address.map(|(address, port)| telemetry::bind(address, port)) {
                    Some(Ok(listeners)) => telemetry.do_send(telemetry::TelemetryRequest::Serve(listeners)),
                    Some(Err(why)) => tracing::error!("{why}"),
                    None => {}
                }
            });
        }
    }
}
