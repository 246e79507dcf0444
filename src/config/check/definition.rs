//! A check in Consul's form, in a file or in a request to the agent's routes.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::target::{DockerSpec, GrpcSpec, HttpKeys, HttpSpec, TcpSpec};
use super::{CheckKind, CheckRole, CheckSpec, ProbeSpec, RawCheckRestart};
use crate::config::document::Place;
use crate::config::plugins::{PluginKind, Plugins};
use crate::config::values::{Argv, Scalar, Secret, Span};
use crate::health::Status;

const SCRIPT_TIMEOUT: Duration = Duration::from_secs(30);
const NETWORK_TIMEOUT: Duration = Duration::from_secs(10);

/// A check in Consul's form. One key picks its kind.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename = "Check")]
pub(crate) struct RawCheck {
    /// The check's identity. The default is its name, or a generated one inside a job.
    #[serde(alias = "check_id")]
    id: String,
    /// A name for people.
    name: String,
    /// A description for people.
    notes: String,
    /// The job that a top-level check belongs to. Without it the check is the whole container's.
    service_id: String,
    /// The status before the first result. The default is "critical".
    status: Option<InitialCheckStatus>,
    /// The ACL token for this check's requests to Consul.
    token: String,
    /// Makes Consul remove the service once this check has been critical for this long.
    deregister_critical_service_after: Span,
    /// The time between probes.
    interval: Span,
    /// How long a probe may take.
    timeout: Span,
    /// Script: the program and its arguments. Exit 0 is passing, 1 a warning, all else critical.
    #[serde(alias = "script_args")]
    args: Vec<String>,
    /// Script: a command line for the shell, in place of `args`.
    script: String,
    /// The shell that runs `script`. The default is /bin/sh.
    shell: String,
    /// HTTP: an address. 2xx is passing, 429 a warning, all else critical.
    http: String,
    /// The HTTP method. The default is GET.
    method: String,
    /// HTTP headers, each with a list of values.
    header: BTreeMap<String, Vec<String>>,
    /// The HTTP request's body.
    body: String,
    /// Accepts any certificate.
    tls_skip_verify: bool,
    /// TCP: `host:port` to connect to. The default host is localhost.
    #[schemars(with = "Scalar")]
    tcp: String,
    /// TTL: how long a report lasts. With `notify`, how long WATCHDOG=1 lasts.
    ttl: Span,
    /// Docker: the container in which `args` or `script` runs.
    docker_container_id: String,
    /// gRPC: `host:port[/service]` that speaks the health protocol.
    grpc: String,
    /// Uses TLS for gRPC.
    grpc_use_tls: bool,
    /// Alias: the service whose health this check follows.
    alias_service: String,
    /// Alias: the Consul node of that service, or whose own health this check follows.
    alias_node: String,
    /// Notify: passing once the job sends READY=1 through sd_notify.
    notify: bool,
    /// Restarts the job when this check keeps failing.
    check_restart: Option<RawCheckRestart>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum InitialCheckStatus {
    Passing,
    Warning,
    #[serde(alias = "")]
    Critical,
}

impl RawCheck {
    /// The name under which plugins add keys to this block.
    pub(in crate::config) const BLOCK: &str = "Check";

    pub(in crate::config) fn lower_in_job(
        mut self,
        generated_id: String,
        place: Place<'_>,
        plugins: &Plugins,
    ) -> Option<CheckSpec> {
        if !self.service_id.is_empty() {
            place.key("service_id").error("a check inside a job belongs to that job; leave `service_id` out");
        }
        if self.id.is_empty() {
            self.id = generated_id;
        }
        self.lower(CheckRole::OfJob, place, plugins)
    }

    pub(in crate::config) fn lower_top_level(mut self, place: Place<'_>, plugins: &Plugins) -> Option<CheckSpec> {
        if self.id.is_empty() {
            self.id.clone_from(&self.name);
        }
        if self.id.is_empty() {
            place.key("name").error("a check needs a `name` or an `id`");
        }
        let service = Some(self.service_id.as_str()).filter(|id| !id.is_empty()).map(Into::into);
        if self.notify {
            place
                .key("notify")
                .error("a notify check listens to one job's process, so it belongs in that job's `checks`");
        }
        if service.is_none() && self.check_restart.is_some() {
            place.key("check_restart").error("there is no job to restart; name one in `service_id`");
        }
        self.lower(CheckRole::TopLevel { service }, place, plugins)
    }

    fn lower(mut self, role: CheckRole, place: Place<'_>, plugins: &Plugins) -> Option<CheckSpec> {
        Some(CheckSpec {
            kind: self.kind(place, plugins)?,
            name: if self.name.is_empty() { self.id.clone() } else { self.name },
            id: self.id.into(),
            notes: self.notes,
            role,
            initial: match self.status {
                Some(InitialCheckStatus::Passing) => Status::Passing,
                Some(InitialCheckStatus::Warning) => Status::Warning,
                Some(InitialCheckStatus::Critical) | None => Status::Critical,
            },
            token: Secret::new(&self.token),
            deregister_critical_after: self.deregister_critical_service_after.nonzero(),
            restart: self.check_restart.map(RawCheckRestart::lower),
        })
    }

    /// The one key that picks the kind.
    fn kind_key(&self, place: Place<'_>, plugins: &Plugins) -> Option<&'static str> {
        let in_docker = !self.docker_container_id.is_empty();
        let built_in = [
            ("args", !self.args.is_empty() && !in_docker),
            ("script", !self.script.is_empty() && !in_docker),
            ("http", !self.http.is_empty()),
            ("tcp", !self.tcp.is_empty()),
            ("ttl", self.ttl.nonzero().is_some() && !self.notify),
            ("docker_container_id", in_docker),
            ("grpc", !self.grpc.is_empty()),
            ("alias_service", !self.alias_service.is_empty() || !self.alias_node.is_empty()),
            ("notify", self.notify),
        ];
        let custom = plugins.names(PluginKind::Check).map(|name| (name, place.key(name).exists()));
        let all: Vec<(&str, bool)> = built_in.into_iter().chain(custom).collect();
        let given: Vec<&str> = all.iter().filter(|(_, given)| *given).map(|(key, _)| *key).collect();
        match given[..] {
            [key] => Some(key),
            [] => {
                let keys: Vec<&str> = all.iter().map(|(key, _)| *key).collect();
                let blamed = keys.iter().map(|key| place.key(key)).find(|place| place.exists()).unwrap_or(place);
                blamed.check(Err(format!("a check needs one of {}", keys.join(", "))))
            }
            _ => place.check(Err(format!("a check has one kind, but this one has {}", given.join(" and ")))),
        }
    }

    fn kind(&mut self, place: Place<'_>, plugins: &Plugins) -> Option<CheckKind> {
        let take = std::mem::take::<String>;
        let shell = if self.shell.is_empty() { "/bin/sh" } else { &self.shell };
        let probe = match self.kind_key(place, plugins)? {
            "ttl" => return self.ttl.period(place.key("ttl")).map(CheckKind::Ttl),
            "notify" => return Some(CheckKind::Notify { ttl: self.ttl.period(place.key("ttl")) }),
            "alias_service" if self.alias_node.is_empty() => {
                return Some(CheckKind::LocalAlias { service: self.alias_service.as_str().into() });
            }
            "alias_service" => {
                let service = Some(take(&mut self.alias_service)).filter(|id| !id.is_empty());
                return Some(CheckKind::RemoteAlias { node: take(&mut self.alias_node), service });
            }
            "args" => {
                place.key("args").check(Argv::new(&self.args).ok_or("the command is empty")).map(ProbeSpec::Script)
            }
            "script" => Some(ProbeSpec::Script(Argv::shell(shell, &self.script))),
            "http" => {
                let header = std::mem::take(&mut self.header);
                let keys = HttpKeys {
                    method: take(&mut self.method),
                    header,
                    body: take(&mut self.body),
                    tls_skip_verify: self.tls_skip_verify,
                };
                HttpSpec::new(take(&mut self.http), keys, place).map(ProbeSpec::Http)
            }
            "tcp" => TcpSpec::new(take(&mut self.tcp), place).map(ProbeSpec::Tcp),
            "grpc" => GrpcSpec::new(&self.grpc, self.grpc_use_tls, self.tls_skip_verify, place).map(ProbeSpec::Grpc),
            "docker_container_id" => {
                let command = match (self.args.is_empty(), self.script.is_empty()) {
                    (false, true) => Ok(self.args.clone()),
                    (true, false) => Ok([shell, "-c", &self.script].map(str::to_owned).into()),
                    _ => Err("a Docker check needs either `args` or `script`"),
                };
                let container = self.docker_container_id.clone();
                place.key("args").check(command).map(|command| ProbeSpec::Docker(DockerSpec { container, command }))
            }
            custom => plugins.build(PluginKind::Check, custom, place.key(custom)).map(ProbeSpec::Custom),
        };
        let interval = self.interval.required(place.key("interval"), "this kind of check needs an `interval`")?;
        let probe = probe?;
        let usual = match probe {
            ProbeSpec::Script(_) | ProbeSpec::Docker(_) => SCRIPT_TIMEOUT,
            ProbeSpec::Grpc(_) => NETWORK_TIMEOUT,
            _ => interval.min(NETWORK_TIMEOUT),
        };
        Some(CheckKind::Polled { probe, interval, timeout: self.timeout.nonzero().unwrap_or(usual) })
    }
}
