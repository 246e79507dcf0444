//! The top-level `consul` key, and the environment variables that override it.

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::TextOr;
use crate::catalog::{ConsulSpec, Token};
use crate::config::document::Place;
use crate::net::{Endpoint, HTTP_PORTS, TlsSettings, split_host_port};
use crate::system::process::Environment;
use crate::vocabulary::secret::Secret;

/// How to reach the Consul agent.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Consul")]
pub(in crate::config) struct RawConsul {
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

pub(in crate::config) fn lower(raw: TextOr<RawConsul>, place: Place<'_>, environment: &Environment) -> ConsulSpec {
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
            _ => {
                place.warn(|| format!("{name} must be true or false, so {value:?} is ignored"));
                None
            }
        })
    };

    let address = Some(raw.address).filter(|address| !address.is_empty()).or_else(|| variable("CONSUL_HTTP_ADDR"));
    let mut address = address.unwrap_or_else(|| "127.0.0.1:8500".to_owned());
    let secure = match raw.scheme.to_ascii_lowercase().as_str() {
        "" => flag("CONSUL_HTTP_SSL").unwrap_or(false),
        "http" => false,
        "https" => true,
        other => {
            if other != "unix" || address.contains("://") {
                place.key("scheme").hazard(format!("expected \"http\" or \"https\", found {other:?}"));
            }
            if !address.contains("://") {
                address = format!("{other}://{address}");
            }
            false
        }
    };
    let (address, prefix, in_address) = split_address(&address);
    let endpoint = Endpoint::parse(&address, secure, HTTP_PORTS).unwrap_or_else(|why| {
        let why = why.replace(address.trim(), &without_credentials(address.trim()));
        address_place.hazard(format!("{why}; nothing will be advertised or watched"));
        Endpoint::Unusable(why)
    });
    if variable("CONSUL_HTTP_TOKEN").is_some() && variable("CONSUL_HTTP_TOKEN_FILE").is_some() {
        place.warn(|| {
            "CONSUL_HTTP_TOKEN and CONSUL_HTTP_TOKEN_FILE are both set; the first counts here, \
             but Consul's own client takes the file"
                .to_owned()
        });
    }

    let given = |token: &str| Secret::new(token).map(Token::Given);
    let token = variable("CONSUL_HTTP_TOKEN")
        .and_then(|token| given(&token))
        .or_else(|| variable("CONSUL_HTTP_TOKEN_FILE").map(|path| Token::File(path.into())))
        .or_else(|| given(&raw.token));

    let identity =
        match (setting("CONSUL_CLIENT_CERT", raw.tls.clientcert), setting("CONSUL_CLIENT_KEY", raw.tls.clientkey)) {
            (Some(certificate), Some(key)) => Some((certificate.into(), key.into())),
            (None, None) => None,
            _ => {
                place
                    .key("tls")
                    .warn(|| "a client certificate and its key go together; the one that is set is ignored".to_owned());
                None
            }
        };
    let tls = TlsSettings {
        ca_file: setting("CONSUL_CACERT", raw.tls.cafile).map(Into::into),
        ca_folder: setting("CONSUL_CAPATH", raw.tls.capath).map(Into::into),
        identity,
        server_name: setting("CONSUL_TLS_SERVER_NAME", raw.tls.servername).map(|name| {
            split_host_port(&name).ok().filter(|_| name.matches(':').count() == 1).map_or(name, |(host, _)| host)
        }),
        skip_verify: !flag("CONSUL_HTTP_SSL_VERIFY").or(raw.tls.verify).unwrap_or(true),
    };
    warn_of_unused_tls(&endpoint, secure, &tls, place);
    let scope = [("ns", "CONSUL_NAMESPACE"), ("partition", "CONSUL_PARTITION")];
    ConsulSpec {
        endpoint,
        prefix,
        scope: scope.into_iter().filter_map(|(key, name)| Some((key, variable(name)?))).collect(),
        credentials: variable("CONSUL_HTTP_AUTH").or(in_address).and_then(|credentials| Secret::new(&credentials)),
        token,
        tls,
    }
}

/// Masks everything before the last `@` with `***`, so that the address can appear in a message.
pub(in crate::config) fn without_credentials(address: &str) -> String {
    address.rsplit_once('@').map_or_else(|| address.to_owned(), |(_, host)| format!("***@{host}"))
}

/// Splits an HTTP address into `scheme://host`, the path and the credentials. Any other address is returned whole.
fn split_address(address: &str) -> (String, String, Option<String>) {
    let Some((scheme @ ("http" | "https"), rest)) = address.trim().split_once("://") else {
        return (address.to_owned(), String::new(), None);
    };
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (credentials, host) = authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
    let credentials = credentials.map(|escaped| percent_decode_str(escaped).decode_utf8_lossy().into_owned());
    (format!("{scheme}://{host}"), path.trim_end_matches('/').to_owned(), credentials)
}

fn warn_of_unused_tls(endpoint: &Endpoint, was_asked: bool, tls: &TlsSettings, place: Place<'_>) {
    let files =
        || tls.ca_file.iter().chain(&tls.ca_folder).chain(tls.identity.iter().flat_map(|(file, key)| [file, key]));
    match endpoint {
        Endpoint::Unix(_) if was_asked => {
            place.warn(|| "TLS was asked for, but is not used on a Unix socket".to_owned())
        }
        Endpoint::Tcp { tls: false, .. } if files().next().is_some() => place
            .warn(|| "certificates are set, but the connection is plain; begin the address with https://".to_owned()),
        Endpoint::Unix(_) | Endpoint::Tcp { .. } | Endpoint::Unusable(_) => {}
    }
}
