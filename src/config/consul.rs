//! The top-level `consul` key, and the environment variables that override it.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::document::Place;
use super::values::{Secret, TextOr};
use crate::net::{Endpoint, TlsSettings};
use crate::process::Environment;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ConsulSpec {
    pub endpoint: Endpoint,
    pub token: Option<Token>,
    pub tls: TlsSettings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Given(Secret),
    /// Read at each request, so that a job may write or rotate it.
    File(PathBuf),
}

/// How to reach the Consul agent.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Consul")]
pub(super) struct RawConsul {
    /// `host:port`, or an `http://`, `https://` or `unix://` address.
    address: String,
    /// "http" or "https", for an address without a scheme.
    scheme: String,
    /// The ACL token.
    token: String,
    /// Certificates.
    tls: RawTls,
}

/// Certificates for the connection to Consul.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "ConsulTls")]
struct RawTls {
    /// A PEM file of certificate authorities to trust.
    cafile: String,
    /// A folder of such files.
    capath: String,
    /// Our certificate, in PEM.
    clientcert: String,
    /// Its key, in PEM.
    clientkey: String,
    /// The name that the agent's certificate must have. The default is the address's host.
    servername: String,
    /// Whether to verify the agent's certificate. The default is true.
    verify: Option<bool>,
}

pub(super) fn lower(raw: TextOr<RawConsul>, place: Place<'_>, environment: &Environment) -> Option<ConsulSpec> {
    let (raw, address_place) = match raw {
        TextOr::Text(address) => (RawConsul { address, ..RawConsul::default() }, place),
        TextOr::Full(raw) => (raw, place.key("address")),
    };
    let variable = |name| {
        environment.get(name).map(|value| value.to_string_lossy().into_owned()).filter(|value| !value.is_empty())
    };
    let setting = |name, in_file: String| variable(name).or(Some(in_file).filter(|value| !value.is_empty()));
    let flag = |name| {
        variable(name).and_then(|value| match value.to_ascii_lowercase().as_str() {
            "true" | "t" | "1" => Some(true),
            "false" | "f" | "0" => Some(false),
            _ => place.check(Err(format!("the environment variable {name} must be true or false, not {value:?}"))),
        })
    };

    let address = Some(raw.address).filter(|address| !address.is_empty()).or_else(|| variable("CONSUL_HTTP_ADDR"));
    let secure = match raw.scheme.to_ascii_lowercase().as_str() {
        "" => flag("CONSUL_HTTP_SSL").unwrap_or(false),
        "http" => false,
        "https" => true,
        other => place.key("scheme").check(Err(format!("expected \"http\" or \"https\", found {other:?}")))?,
    };
    let endpoint = address_place.check(Endpoint::parse(address.as_deref().unwrap_or("127.0.0.1:8500"), secure));

    let given = |token: &str| Secret::new(token).map(Token::Given);
    let token = variable("CONSUL_HTTP_TOKEN")
        .and_then(|token| given(&token))
        .or_else(|| variable("CONSUL_HTTP_TOKEN_FILE").map(|path| Token::File(path.into())))
        .or_else(|| given(&raw.token));

    let identity =
        match (setting("CONSUL_CLIENT_CERT", raw.tls.clientcert), setting("CONSUL_CLIENT_KEY", raw.tls.clientkey)) {
            (Some(certificate), Some(key)) => Some((certificate.into(), key.into())),
            (None, None) => None,
            _ => place.key("tls").check(Err("a client certificate and its key go together, but only one is set")),
        };
    let tls = TlsSettings {
        ca_file: setting("CONSUL_CACERT", raw.tls.cafile).map(Into::into),
        ca_folder: setting("CONSUL_CAPATH", raw.tls.capath).map(Into::into),
        identity,
        server_name: setting("CONSUL_TLS_SERVER_NAME", raw.tls.servername),
        skip_verify: !flag("CONSUL_HTTP_SSL_VERIFY").or(raw.tls.verify).unwrap_or(true),
    };
    Some(ConsulSpec { endpoint: endpoint?, token, tls })
}
