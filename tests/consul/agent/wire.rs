//! HTTP/1 as the double speaks it.

use std::collections::HashMap;
use std::io::Read;
use std::time::Instant;

use serde_json::Value;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// Without its escapes.
    pub path: String,
    pub query: HashMap<String, String>,
    pub token: Option<String>,
    pub body: Value,
    pub keep_alive: bool,
    pub at: Instant,
}

impl Request {
    /// `None` once the client has gone, or if it speaks something else.
    pub fn read(connection: &mut impl Read) -> Option<Self> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            connection.read_exact(&mut byte).ok()?;
            head.extend(byte);
            head[0].is_ascii_uppercase().then_some(())?;
        }
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Request::new(&mut headers);
        parsed.parse(&head).ok()?;
        let header = |name: &str| {
            let found = parsed.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
            Some(String::from_utf8_lossy(found.value).into_owned())
        };
        let mut body = vec![0; header("Content-Length").map_or(0, |length| length.parse().unwrap())];
        connection.read_exact(&mut body).ok()?;
        let (path, query) = parsed.path?.split_once('?').unwrap_or((parsed.path?, ""));
        Some(Self {
            method: parsed.method?.to_owned(),
            path: percent_encoding::percent_decode_str(path).decode_utf8_lossy().into_owned(),
            query: form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
            token: header("X-Consul-Token"),
            body: serde_json::from_slice(&body).unwrap_or_default(),
            keep_alive: parsed.version == Some(1),
            at: Instant::now(),
        })
    }

    /// The index that a blocking query waits at.
    pub fn index(&self) -> Option<u64> {
        self.query.get("index").map(|index| index.parse().unwrap())
    }
}

/// An answer. Each of `headers` is a whole line, without its end.
pub fn reply(status: u16, headers: &[&str], body: &str) -> Vec<u8> {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    format!("HTTP/1.1 {status} Answer\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()).into_bytes()
}
