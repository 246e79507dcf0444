//! Small servers for checks to aim at, and certificates for real ones.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use crate::support::{Sandbox, eventually};

/// An HTTP server on loopback that keeps each request, and lets a function answer it.
pub struct Server {
    pub port: u16,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Server {
    pub fn new(answer: impl Fn(&str, &mut TcpStream) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let shared = Arc::new((answer, server.requests.clone()));
        thread::spawn(move || {
            for mut connection in listener.incoming().flatten() {
                let shared = shared.clone();
                thread::spawn(move || {
                    if let Some(request) = read_request(&connection) {
                        shared.1.lock().unwrap().push(request.clone());
                        shared.0(&request, &mut connection);
                    }
                });
            }
        });
        server
    }

    /// Answers `/404` with 404, and so on.
    pub fn echoing_codes() -> Self {
        Self::new(|request, connection| respond(connection, &path_of(request)[1..4], "", "the body"))
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_requests(&self, count: usize) -> Vec<String> {
        eventually(&format!("{count} requests have come"), || self.requests.lock().unwrap().len() >= count);
        self.requests()
    }
}

fn read_request(connection: &TcpStream) -> Option<String> {
    let (mut reader, mut request) = (BufReader::new(connection), String::new());
    while !request.ends_with("\r\n\r\n") {
        reader.read_line(&mut request).ok().filter(|count| *count > 0)?;
    }
    let length = request.lines().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    reader.take(length.unwrap_or(0)).read_to_string(&mut request).ok()?;
    Some(request)
}

pub fn path_of(request: &str) -> &str {
    request.split(' ').nth(1).unwrap()
}

/// Each line of `headers` ends in CRLF.
pub fn respond(connection: &mut TcpStream, code: &str, headers: &str, body: &str) {
    let head = format!("HTTP/1.1 {code} X\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
    let _ = connection.write_all((head + body).as_bytes());
}

/// Keeps the connection open and silent until the client leaves.
pub fn hang(connection: &mut TcpStream) {
    let _ = std::io::copy(connection, &mut std::io::sink());
}

/// Writes `ca.pem`, and `cert.pem` with `key.pem` for the name `localhost` alone.
pub fn issue_certificate(sandbox: &Sandbox) {
    let (authority_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    sandbox.write("ca.pem", authority.self_signed(&authority_key).unwrap().pem());
    let leaf = CertificateParams::new(["localhost".to_owned()]).unwrap();
    sandbox.write("cert.pem", leaf.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap().pem());
    sandbox.write("key.pem", key.serialize_pem());
}
