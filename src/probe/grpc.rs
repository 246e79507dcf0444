//! The gRPC check: one call of `grpc.health.v1.Health/Check`.
//!
//! Each of the two messages has a single field, so they are coded here and no protobuf library is needed.

use std::error::Error;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, Request};
use percent_encoding::percent_decode;

use super::{GrpcSpec, Probe, ProbeContext};
use crate::net::{self, Duplex};
use crate::vocabulary::health::Outcome;
use crate::vocabulary::limits;

type GrpcFailure = Box<dyn Error>;

const SERVING: u64 = 1;

#[async_trait(?Send)]
impl Probe for GrpcSpec {
    async fn probe(&self, context: &ProbeContext) -> Outcome {
        let address = context.expand(&self.socket.address);
        let subject = format!("gRPC {address}{}{}", if self.service.is_empty() { "" } else { "/" }, self.service);
        match self.ask(&address, context.timeout).await {
            Ok(SERVING) => Outcome::passing(format!("{subject}: SERVING")),
            Ok(2) => Outcome::critical(format!("{subject}: NOT_SERVING")),
            Ok(3) => Outcome::critical(format!("{subject}: SERVICE_UNKNOWN")),
            Ok(_) => Outcome::critical(format!("{subject}: UNKNOWN")),
            Err(cause) => Outcome::critical(format!("{subject}: {cause}")),
        }
    }
}

impl GrpcSpec {
    async fn ask(&self, address: &str, timeout: Duration) -> Result<u64, GrpcFailure> {
        let (host, port) = net::split_host_port(address)?;
        let uri = format!(
            "http{}://{}/grpc.health.v1.Health/Check",
            if self.socket.tls.is_some() { "s" } else { "" },
            net::join_host_port(&host, port)
        );
        let request = Request::post(uri).header("content-type", "application/grpc").header("te", "trailers");
        // `grpc-timeout` lets the server drop a call that we have given up on. The protocol allows it 8 digits.
        let request =
            request.header("grpc-timeout", format!("{}m", timeout.as_millis().clamp(1, 99_999_999))).body(())?;
        let stream = super::socket::connect(&self.socket, address, Some(b"h2")).await?;
        call(stream, request, encode(&self.service)).await
    }
}

async fn call(stream: Box<dyn Duplex>, request: Request<()>, message: Bytes) -> Result<u64, GrpcFailure> {
    let (client, connection) = h2::client::handshake(stream).await?;
    let exchange = async {
        let (response, mut body) = client.ready().await?.send_request(request, false)?;
        body.send_data(message, true)?;
        let (head, mut body) = response.await?.into_parts();
        if !head.status.is_success() {
            return Err(format!("HTTP status {}", head.status).into());
        }
        let mut reply = Vec::new();
        while let Some(chunk) = body.data().await {
            reply.extend_from_slice(&chunk?);
            if reply.len() > limits::CHECK_OUTPUT {
                return Err("the reply is too long to be a health status".into());
            }
        }
        // A call that fails at once has its status among the headers.
        call_succeeded(&body.trailers().await?.unwrap_or(head.headers))?;
        decode(&reply).ok_or_else(|| "the reply is not a health status".into())
    };
    // `drive` never finishes: if the connection ends, `exchange` fails with the cause.
    let drive = async {
        let _ = connection.await;
        std::future::pending().await
    };
    tokio::select! {
        result = exchange => result,
        never = drive => never,
    }
}

fn call_succeeded(trailers: &HeaderMap) -> Result<(), GrpcFailure> {
    let text = |name| trailers.get(name).map(|value| percent_decode(value.as_bytes()).decode_utf8_lossy());
    let message = text("grpc-message").unwrap_or_default();
    match text("grpc-status").as_deref() {
        Some("0") => Ok(()),
        Some("5") => Err(format!("NOT_FOUND: the server does not know the service {message}").trim_end().into()),
        Some("12") => Err("UNIMPLEMENTED: the server has no health service".into()),
        Some(code) => Err(format!("status {code} {message}").trim_end().into()),
        None => Err("the reply has no gRPC status".into()),
    }
}

/// An uncompressed frame that holds `service` as field 1.
fn encode(service: &str) -> Bytes {
    let mut message = Vec::new();
    if !service.is_empty() {
        message.push(0x0a);
        let mut length = service.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.push(length as u8);
        message.extend_from_slice(service.as_bytes());
    }
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into()
}

/// Field 1 of an uncompressed frame, which is 0 if it is absent. Other fields are skipped.
fn decode(frame: &[u8]) -> Option<u64> {
    let (length, message) = frame.strip_prefix(&[0])?.split_first_chunk()?;
    let mut message = message.get(..u32::from_be_bytes(*length) as usize)?;
    let mut status = 0;
    while !message.is_empty() {
        let key = varint(&mut message)?;
        let skipped = match key & 7 {
            0 if key >> 3 == 1 => varint(&mut message).map(|value| status = value).and(Some(0))?,
            0 => varint(&mut message).and(Some(0))?,
            1 => 8,
            2 => usize::try_from(varint(&mut message)?).ok()?,
            5 => 4,
            _ => return None,
        };
        message = message.get(skipped..)?;
    }
    Some(status)
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let last = bytes.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    let digits = bytes.split_off(..=last)?;
    Some(digits.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_status_is_found_among_unknown_fields() {
        assert_eq!(decode(b"\0\0\0\0\x06\x12\x02hi\x08\x01"), Some(SERVING));
        assert_eq!(decode(b"\0\0\0\0\0"), Some(0));
        assert_eq!(decode(b"\0\0\0\0\x02\x08"), None);
    }

    proptest! {
        #[test]
        fn a_request_is_a_frame_that_decodes(service in ".{0,300}") {
            prop_assert_eq!(decode(&encode(&service)), Some(0));
        }

        #[test]
        fn noise_without_the_field_is_never_serving(noise in prop::collection::vec(2u8.., 0..40)) {
            let frame = [&[0, 0, 0, 0, noise.len() as u8][..], &noise].concat();
            prop_assert!(noise.contains(&0x81) || decode(&frame) != Some(SERVING));
        }
    }
}
