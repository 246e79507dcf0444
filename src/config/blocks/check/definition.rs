//! A check in Consul's form, in a file or in a request to the agent's routes.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::nomad::{NomadKeys, NomadTarget};
use super::target::{HttpKeys, warn_of_unread_keys};
use super::{CheckKind, CheckRole, CheckSpec, ProbeSpec, RawCheckRestart, Thresholds};
use crate::config::blocks::values::{Argv, Scalar, Span};
use crate::config::document::Place;
use crate::config::plugins::{PluginKind, Plugins};
use crate::probe::{DockerSpec, GrpcSpec, HttpSpec, ProbeTls, SocketSpec};
use crate::vocabulary::health::Status;
use crate::vocabulary::limits;
use crate::vocabulary::secret::Secret;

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
    #[serde(alias = "initial_status")]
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
    /// The name that the certificate must have. The default is the address's host.
    tls_server_name: String,
    /// Judges a redirect itself, and so is critical.
    disable_redirects: bool,
    /// TCP: `host:port` to connect to, or `unix://PATH`. The default host is localhost.
    #[schemars(with = "Scalar")]
    tcp: String,
    /// Completes a TLS handshake too.
    tcp_use_tls: bool,
    /// UDP: `host:port` that does not refuse a datagram.
    #[schemars(with = "Scalar")]
    udp: String,
    /// HTTP/2: `host:port` that answers a ping.
    h2ping: String,
    /// Uses TLS for that. The default is true.
    h2ping_use_tls: Option<bool>,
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
    /// Memory: critical while the job's instance has more than this, such as "512MB".
    #[schemars(with = "Scalar")]
    memory: String,
    /// Restarts the job when this check keeps failing.
    check_restart: Option<RawCheckRestart>,
    /// Passes in a row that make it passing.
    success_before_passing: i32,
    /// Failures in a row that make it a warning. The default is `failures_before_critical`.
    failures_before_warning: i32,
    /// Failures in a row that make it critical.
    failures_before_critical: i32,
    /// The most bytes of output that are kept, up to the default of 4096.
    output_max_size: u32,
    /// false probes only at each interval, and not sooner after a start.
    eager: Option<bool>,
    /// Nomad's spelling: "script", "http", "tcp" or "grpc".
    r#type: String,
    /// With `type: "script"`: the program, whose arguments are `args`.
    command: String,
    /// With `type: "http"`: the path.
    path: String,
    /// With `type: "http"`: "http" (the default) or "https".
    protocol: String,
    /// With `type`: the port on localhost. The default is the job's.
    #[schemars(with = "Scalar")]
    port: String,
    /// With `type: "grpc"`: the service to ask for.
    grpc_service: String,
    #[schemars(skip)]
    #[serde(alias = "namespace", alias = "partition", alias = "expose", alias = "task")]
    #[serde(alias = "address_mode", alias = "on_update")]
    os_service: Option<IgnoredAny>,
}

/// Keys of Consul and Nomad that are not supported, each with the advice that its error gives.
const REFUSED: [(&str, &str); 7] = [
    ("os_service", "it asks Windows or systemd; use a script check, or make the service a job"),
    ("namespace", "set CONSUL_NAMESPACE, which holds for all services"),
    ("partition", "set CONSUL_PARTITION, which holds for all services"),
    ("expose", "there is no service mesh here; leave it out"),
    ("task", "put the check into the job that it is about"),
    ("address_mode", "a check with `type` goes to localhost; for another address use `http`, `tcp` or `grpc`"),
    ("on_update", "a rollout waits for every check of the job; leave it out"),
];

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
        job_port: Option<&str>,
        place: Place<'_>,
        plugins: &Plugins,
    ) -> Option<CheckSpec> {
        if !self.service_id.is_empty() {
            place.key("service_id").error("a check inside a job belongs to that job; leave `service_id` out");
        }
        if self.id.is_empty() {
            self.id = generated_id;
        }
        self.lower(CheckRole::OfJob, job_port, place, plugins)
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
        if service.is_none() && !self.memory.is_empty() {
            place.key("memory").error("a memory check measures one job, so it belongs in that job's `checks`");
        }
        if service.is_none() && self.check_restart.is_some() {
            place.key("check_restart").error("there is no job to restart; name one in `service_id`");
        }
        self.lower(CheckRole::TopLevel { service }, None, place, plugins)
    }

    fn lower(
        mut self,
        role: CheckRole,
        job_port: Option<&str>,
        place: Place<'_>,
        plugins: &Plugins,
    ) -> Option<CheckSpec> {
        let mut refused = REFUSED.iter().filter(|(key, _)| self.os_service.is_some() && place.key(key).exists());
        if let Some((key, advice)) = refused.next() {
            return place.key(key).check(Err(format!("`{key}` is not supported: {advice}")));
        }
        self.translate_nomad(job_port, place)?;
        let kind = self.kind(place, plugins)?;
        warn_of_unread_keys(kind.name(), place);
        let spec = CheckSpec::new(&self.id, role, kind);
        Some(CheckSpec {
            thresholds: self.thresholds(place),
            is_eager: self.eager.unwrap_or(true),
            output_limit: self.output_limit(place),
            name: if self.name.is_empty() { self.id } else { self.name },
            notes: self.notes,
            initial: match self.status {
                Some(InitialCheckStatus::Passing) => Status::Passing,
                Some(InitialCheckStatus::Warning) => Status::Warning,
                Some(InitialCheckStatus::Critical) | None => Status::Critical,
            },
            token: Secret::new(&self.token),
            deregister_critical_after: self.deregister_critical_service_after.nonzero(),
            restart: self.check_restart.map(RawCheckRestart::lower),
            ..spec
        })
    }

    fn translate_nomad(&mut self, job_port: Option<&str>, place: Place<'_>) -> Option<()> {
        let keys = NomadKeys {
            kind: &self.r#type,
            command: &self.command,
            path: &self.path,
            protocol: &self.protocol,
            port: Some(self.port.as_str()).filter(|port| !port.is_empty()).or(job_port),
            grpc_service: &self.grpc_service,
        };
        let (key, address) = match keys.target(place)? {
            NomadTarget::None => return Some(()),
            NomadTarget::Program(program) => {
                self.args.insert(0, program);
                return Some(());
            }
            NomadTarget::Http(address) => (&mut self.http, address),
            NomadTarget::Tcp(address) => (&mut self.tcp, address),
            NomadTarget::Grpc(address) => (&mut self.grpc, address),
        };
        let earlier = std::mem::replace(key, address);
        place.key("type").check(earlier.is_empty().then_some(()).ok_or("give the address, or `type`, but not both"))
    }

    fn thresholds(&self, place: Place<'_>) -> Thresholds {
        let [passing, warning, critical] =
            [self.success_before_passing, self.failures_before_warning, self.failures_before_critical]
                .map(|count| count.max(0).unsigned_abs());
        if warning > critical {
            place.key("failures_before_warning").error("this cannot be more than `failures_before_critical`");
        }
        Thresholds { passing, warning: if warning == 0 { critical } else { warning }, critical }
    }

    fn output_limit(&self, place: Place<'_>) -> usize {
        match self.output_max_size as usize {
            0 => limits::CHECK_OUTPUT,
            size if size <= limits::CHECK_OUTPUT => size,
            _ => {
                place
                    .key("output_max_size")
                    .warn_of_value(|| format!("as in Consul, at most {} bytes are kept", limits::CHECK_OUTPUT));
                limits::CHECK_OUTPUT
            }
        }
    }

    /// Returns the key that picks the check's kind. Reports an error unless exactly one such key is given.
    fn kind_key(&self, place: Place<'_>, plugins: &Plugins) -> Option<&'static str> {
        let in_docker = !self.docker_container_id.is_empty();
        let built_in = [
            ("args", !self.args.is_empty() && !in_docker),
            ("script", !self.script.is_empty() && !in_docker),
            ("http", !self.http.is_empty()),
            ("tcp", !self.tcp.is_empty()),
            ("udp", !self.udp.is_empty()),
            ("h2ping", !self.h2ping.is_empty()),
            ("ttl", self.ttl.nonzero().is_some() && !self.notify),
            ("docker_container_id", in_docker),
            ("grpc", !self.grpc.is_empty()),
            ("alias_service", !self.alias_service.is_empty() || !self.alias_node.is_empty()),
            ("notify", self.notify),
            ("memory", !self.memory.is_empty()),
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
        let (key, tls) = (self.kind_key(place, plugins)?, ProbeTls::new(self.tls_skip_verify, &self.tls_server_name));
        if matches!(key, "ttl" | "notify" | "alias_service") {
            for key in ["interval", "timeout"].into_iter().filter(|key| place.key(key).exists()) {
                place.key(key).warn(|| format!("`{key}` has no effect on a check that does not probe"));
            }
        }
        let probe = match key {
            // Plugins are matched first, since a plugin may have used its name before a built-in kind got that name.
            custom if plugins.names(PluginKind::Check).any(|name| name == custom) => {
                plugins.build(PluginKind::Check, custom, place.key(custom)).map(ProbeSpec::Custom)
            }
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
            "memory" => {
                place.key(key).check(crate::config::blocks::logging::parse_size(&self.memory)).map(ProbeSpec::Memory)
            }
            "script" => Some(ProbeSpec::Script(Argv::shell(shell, &self.script))),
            "http" => {
                let header = std::mem::take(&mut self.header);
                let keys = HttpKeys {
                    method: take(&mut self.method),
                    header,
                    body: take(&mut self.body),
                    disable_redirects: self.disable_redirects,
                    tls,
                };
                HttpSpec::new(take(&mut self.http), keys, place).map(ProbeSpec::Http)
            }
            "tcp" => SocketSpec::tcp(&self.tcp, self.tcp_use_tls.then_some(tls), place.key(key)).map(ProbeSpec::Tcp),
            "udp" => SocketSpec::new(&self.udp, None, place.key(key)).map(ProbeSpec::Udp),
            "h2ping" => {
                let tls = self.h2ping_use_tls.unwrap_or(true).then_some(tls);
                SocketSpec::new(&self.h2ping, tls, place.key(key)).map(ProbeSpec::H2Ping)
            }
            "grpc" => GrpcSpec::new(&self.grpc, self.grpc_use_tls.then_some(tls), place).map(ProbeSpec::Grpc),
            _docker => {
                let command = match (self.args.is_empty(), self.script.is_empty()) {
                    (false, true) => Ok(self.args.clone()),
                    (true, false) => Ok([shell, "-c", &self.script].map(str::to_owned).into()),
                    _ => Err("a Docker check needs either `args` or `script`"),
                };
                let container = self.docker_container_id.clone();
                place.key("args").check(command).map(|command| ProbeSpec::Docker(DockerSpec { container, command }))
            }
        };
        let interval = self.interval.required(place.key("interval"), "this kind of check needs an `interval`")?;
        let probe = probe?;
        let usual = match probe {
            ProbeSpec::Script(_) | ProbeSpec::Docker(_) => SCRIPT_TIMEOUT,
            ProbeSpec::Custom(_) => interval.min(NETWORK_TIMEOUT),
            _ => NETWORK_TIMEOUT,
        };
        Some(CheckKind::Polled { probe, interval, timeout: self.timeout.nonzero().unwrap_or(usual) })
    }
}
