//! A job's `health` block.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::target::{HttpKeys, warn_of_unread_keys};
use super::{CheckKind, CheckRole, CheckSpec, ProbeSpec, RawCheckRestart};
use crate::config::blocks::values::{Argv, RawCommand, Scalar, Span};
use crate::config::document::Place;
use crate::config::plugins::{PluginKind, Plugins};
use crate::probe::{GrpcSpec, HealthOutput, HttpSpec, ProbeTls, SocketSpec};

/// A check whose passes are heartbeats. Anything but a pass is a failure.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename = "Health")]
pub(crate) struct RawHealth {
    /// A command that exits 0 when the job is healthy.
    exec: Option<RawCommand>,
    /// A command line for `/bin/sh -c`, in place of `exec`.
    shell: Option<String>,
    /// An address that answers 2xx when the job is healthy.
    http: Option<String>,
    /// The HTTP method. The default is GET.
    method: String,
    /// HTTP headers, each with a list of values.
    header: BTreeMap<String, Vec<String>>,
    /// The HTTP request's body.
    body: String,
    /// `host:port` that accepts connections when the job is healthy.
    #[schemars(with = "Option<Scalar>")]
    tcp: Option<String>,
    /// `host:port[/service]` that speaks the gRPC health protocol.
    grpc: Option<String>,
    /// Uses TLS for gRPC.
    grpc_use_tls: bool,
    /// Accepts any certificate.
    tls_skip_verify: bool,
    /// The name that the certificate must have. The default is the address's host.
    tls_server_name: String,
    /// Judges a redirect itself, and so fails.
    disable_redirects: bool,
    /// false probes only at each interval, and not sooner after a start.
    eager: Option<bool>,
    /// The time between probes.
    interval: Span,
    /// How long a heartbeat lasts in the catalog. The default is three intervals.
    ttl: Span,
    /// How long a probe may take. The default is the interval; 0 is no limit.
    timeout: Span,
    /// What becomes of the command's output.
    logging: RawHealthLogging,
    /// Restarts the job when this check keeps failing.
    check_restart: Option<RawCheckRestart>,
}

/// What becomes of the output of a `health` command.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "OutputLogging")]
struct RawHealthLogging {
    /// Hands the process the supervisor's own stdout and stderr instead of logging its lines.
    raw: bool,
    /// Logs its lines only when it fails.
    quiet: bool,
}

impl RawHealth {
    /// The name under which plugins add keys to this block.
    pub(in crate::config) const BLOCK: &str = "Health";

    pub(in crate::config) fn lower(self, job: &str, place: Place<'_>, plugins: &Plugins) -> Option<CheckSpec> {
        let has_command = self.exec.is_some() || self.shell.is_some();
        let interval = self.interval.required(place.key("interval"), "`health` needs an `interval`");
        let ttl = self.ttl.period(place.key("ttl"));
        let custom: Vec<&str> = plugins.names(PluginKind::Check).filter(|kind| place.key(kind).exists()).collect();
        let tls = ProbeTls::new(self.tls_skip_verify, &self.tls_server_name);
        let probe = match (has_command, self.http, self.tcp, self.grpc) {
            (false, None, None, None) if custom.len() == 1 => {
                ProbeSpec::Custom(plugins.build(PluginKind::Check, custom[0], place.key(custom[0]))?)
            }
            _ if !custom.is_empty() => {
                return place.check(Err(format!("`{}` is a kind of check, and cannot go with another", custom[0])));
            }
            (false, None, None, None) => ProbeSpec::Alive,
            (true, None, None, None) => {
                let output = match (self.logging.raw, self.logging.quiet) {
                    (false, false) => HealthOutput::Logged,
                    (false, true) => HealthOutput::Quiet,
                    (true, false) => HealthOutput::Raw,
                    (true, true) => return place.key("logging").check(Err("give `raw` or `quiet`, not both")),
                };
                ProbeSpec::Exec { command: Argv::from_keys(self.exec, self.shell, place)?, output }
            }
            (false, Some(url), None, None) => {
                let keys = HttpKeys {
                    method: self.method,
                    header: self.header,
                    body: self.body,
                    disable_redirects: self.disable_redirects,
                    tls,
                };
                ProbeSpec::Http(HttpSpec::new(url, keys, place)?)
            }
            (false, None, Some(address), None) => ProbeSpec::Tcp(SocketSpec::tcp(&address, None, place.key("tcp"))?),
            (false, None, None, Some(target)) => {
                ProbeSpec::Grpc(GrpcSpec::new(&target, self.grpc_use_tls.then_some(tls), place)?)
            }
            _ => return place.check(Err("give only one of `exec`, `shell`, `http`, `tcp` and `grpc`")),
        };
        let interval = interval?;
        let timeout =
            self.timeout.0.map_or(interval, |_| self.timeout.nonzero().unwrap_or(crate::vocabulary::limits::DURATION));
        let kind = CheckKind::Polled { probe, interval, timeout };
        warn_of_unread_keys(kind.name(), place);
        let role = CheckRole::Health { ttl: ttl.unwrap_or(3 * interval) };
        Some(CheckSpec {
            name: format!("Service '{job}' check"),
            restart: self.check_restart.map(RawCheckRestart::lower),
            is_eager: self.eager.unwrap_or(true),
            ..CheckSpec::new(&format!("service:{job}"), role, kind)
        })
    }
}
