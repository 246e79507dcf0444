//! Nomad's spelling of a check, which names a `type` and leaves the address to the job.

use crate::config::document::Place;

pub(super) struct NomadKeys<'a> {
    pub kind: &'a str,
    pub command: &'a str,
    pub path: &'a str,
    pub protocol: &'a str,
    /// The check's port, or else the job's. It may be `$PORT`.
    pub port: Option<&'a str>,
    pub grpc_service: &'a str,
}

/// The target that `NomadKeys` describe, in the form that Consul's keys take.
pub(super) enum NomadTarget {
    /// The check is not in Nomad's spelling.
    None,
    Program(String),
    Http(String),
    Tcp(String),
    Grpc(String),
}

impl NomadKeys<'_> {
    pub fn target(&self, check: Place<'_>) -> Option<NomadTarget> {
        let kind = self.kind.to_ascii_lowercase();
        let owners =
            [("command", self.command, "script"), ("path", self.path, "http"), ("protocol", self.protocol, "http")];
        if let Some((key, _, owner)) = owners.into_iter().find(|(_, value, owner)| !value.is_empty() && kind != *owner)
        {
            return check.key(key).check(Err(format!("`{key}` belongs with `type: \"{owner}\"`")));
        }
        let address = || match self.port {
            Some(port) if port == "$PORT" || port.parse::<u16>().is_ok() => Some(format!("localhost:{port}")),
            Some(label) => check
                .key("port")
                .check(Err(format!("expected a number, since ports have no labels here; found {label:?}"))),
            None => check.key("port").check(Err("this check needs a `port`, or a job that has one")),
        };
        Some(match &*kind {
            "" => NomadTarget::None,
            "script" if self.command.is_empty() => {
                return check.key("command").check(Err("a script check needs a `command`"));
            }
            "script" => NomadTarget::Program(self.command.to_owned()),
            "http" if self.path.is_empty() || self.path.contains("://") => {
                return check.key("path").check(Err("expected a path such as \"/health\""));
            }
            "http" => {
                let protocol = if self.protocol.is_empty() { "http" } else { self.protocol };
                NomadTarget::Http(format!("{protocol}://{}/{}", address()?, self.path.trim_start_matches('/')))
            }
            "tcp" => NomadTarget::Tcp(address()?),
            "grpc" => NomadTarget::Grpc(format!("{}/{}", address()?, self.grpc_service)),
            _ => return check.key("type").check(Err(format!("`{}` is not one of script, http, tcp, grpc", self.kind))),
        })
    }
}
