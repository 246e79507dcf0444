//! A job's `health` block.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::target::{GrpcSpec, HttpKeys, HttpSpec, TcpSpec};
use super::{CheckKind, CheckRole, CheckSpec, ProbeSpec, RawCheckRestart};
use crate::config::document::Place;
use crate::config::plugins::{PluginKind, Plugins};
use crate::config::values::{Argv, RawCommand, RawOutput, Scalar, Span};
use crate::health::Status;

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
    /// The time between probes.
    interval: Span,
    /// How long a heartbeat lasts in the catalog. The default is three intervals.
    ttl: Span,
    /// How long a probe may take. The default is the interval.
    timeout: Span,
    /// What becomes of the command's output.
    logging: RawOutput,
    /// Restarts the job when this check keeps failing.
    check_restart: Option<RawCheckRestart>,
}

impl RawHealth {
    /// The name under which plugins add keys to this block.
    pub(in crate::config) const BLOCK: &str = "Health";

    pub(in crate::config) fn lower(self, job: &str, place: Place<'_>, plugins: &Plugins) -> Option<CheckSpec> {
        let has_command = self.exec.is_some() || self.shell.is_some();
        let interval = self.interval.required(place.key("interval"), "`health` needs an `interval`");
        let ttl = self.ttl.period(place.key("ttl"));
        let custom: Vec<&str> = plugins.names(PluginKind::Check).filter(|kind| place.key(kind).exists()).collect();
        let probe = match (has_command, self.http, self.tcp, self.grpc) {
            (false, None, None, None) if custom.len() == 1 => {
                ProbeSpec::Custom(plugins.build(PluginKind::Check, custom[0], place.key(custom[0]))?)
            }
            _ if !custom.is_empty() => {
                return place.check(Err(format!("`{}` is a kind of check, and cannot go with another", custom[0])));
            }
            (false, None, None, None) => ProbeSpec::Alive,
            (true, None, None, None) => {
                ProbeSpec::Exec { command: Argv::from_keys(self.exec, self.shell, place)?, raw: self.logging.raw }
            }
            (false, Some(url), None, None) => {
                let keys = HttpKeys {
                    method: self.method,
                    header: self.header,
                    body: self.body,
                    tls_skip_verify: self.tls_skip_verify,
                };
                ProbeSpec::Http(HttpSpec::new(url, keys, place)?)
            }
            (false, None, Some(address), None) => ProbeSpec::Tcp(TcpSpec::new(address, place)?),
            (false, None, None, Some(target)) => {
                ProbeSpec::Grpc(GrpcSpec::new(&target, self.grpc_use_tls, self.tls_skip_verify, place)?)
            }
            _ => return place.check(Err("give only one of `exec`, `shell`, `http`, `tcp` and `grpc`")),
        };
        let interval = interval?;
        Some(CheckSpec {
            id: format!("service:{job}").into(),
            name: format!("Service '{job}' check"),
            notes: String::new(),
            role: CheckRole::Health { ttl: ttl.unwrap_or(3 * interval) },
            kind: CheckKind::Polled { probe, interval, timeout: self.timeout.nonzero().unwrap_or(interval) },
            initial: Status::Critical,
            token: None,
            deregister_critical_after: None,
            restart: self.check_restart.map(RawCheckRestart::lower),
        })
    }
}
