//! The HTTP check. Each attempt makes a new connection, which is part of what it checks.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use http::{StatusCode, Uri};
use percent_encoding::percent_decode_str;

use super::{Probe, ProbeContext};
use crate::config::check::HttpSpec;
use crate::health::{Outcome, Status};
use crate::limits;
use crate::net::{Endpoint, HttpClient, TlsSettings, describe_send_error, read_up_to};

/// The status decides, so a body that is slow to come is not waited for beyond this.
const BODY_PATIENCE: Duration = Duration::from_secs(1);

#[async_trait(?Send)]
impl Probe for HttpSpec {
    async fn probe(&self, context: &ProbeContext) -> Outcome {
        let uri = match context.expand(&self.url).parse::<Uri>() {
            Ok(uri) => uri,
            Err(error) => return Outcome::critical(format!("the address is not valid: {error}")),
        };
        let tls = uri.scheme_str() == Some("https");
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let endpoint = Endpoint::Tcp { host, port: uri.port_u16().unwrap_or(if tls { 443 } else { 80 }), tls };
        // Without the password and the query, where secrets travel.
        let subject = format!("HTTP {} {endpoint}{}", self.method, uri.path());

        let client = HttpClient::new(endpoint, TlsSettings::verifying(self.verify));
        let target = uri.query().map_or_else(|| uri.path().to_owned(), |query| format!("{}?{query}", uri.path()));
        let mut request = client
            .request(self.method.clone(), &target)
            .force_close()
            .insert_header(("Accept", "text/plain, text/*, */*"));
        if let Some((credentials, _)) = uri.authority().and_then(|authority| authority.as_str().rsplit_once('@')) {
            let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
            request = request.basic_auth(
                percent_decode_str(user).decode_utf8_lossy(),
                percent_decode_str(password).decode_utf8_lossy(),
            );
        }
        for (name, _) in self.headers.iter() {
            let _ = request.headers_mut().remove(name);
        }
        for (name, value) in self.headers.iter() {
            request.headers_mut().append(name.clone(), value.clone());
        }

        let sent = if self.body.is_empty() && self.method.is_safe() {
            request.send()
        } else {
            request.send_body(self.body.clone())
        };
        let response = match sent.await {
            Ok(response) => response,
            Err(error) => return Outcome::critical(format!("{subject}: {}", describe_send_error(&error))),
        };
        let code = response.status();
        let status = match code {
            _ if code.is_success() => Status::Passing,
            StatusCode::TOO_MANY_REQUESTS => Status::Warning,
            _ => Status::Critical,
        };
        let mut body = std::pin::pin!(response.take_until(tokio::time::sleep(BODY_PATIENCE.min(context.timeout / 4))));
        let (body, _) = read_up_to(&mut body, limits::CHECK_OUTPUT).await;
        Outcome::new(status, format!("{subject}: {code} Output: {}", String::from_utf8_lossy(&body)))
    }
}
