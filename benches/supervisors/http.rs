//! A minimal HTTP server on loopback: the target of checks, and the backend of the proxies.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::{Builder, Runtime};

use crate::Result;

/// The argument that makes this program a backend on `PORT`.
pub const BACKEND: &str = "--as-backend";
pub const SMALL_ANSWER: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const LAST_ANSWER: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok";
/// The size of the body at /bulk.
pub const BULK_BYTES: usize = 1 << 20;

static BULK_ANSWER: LazyLock<String> =
    LazyLock::new(|| format!("HTTP/1.1 200 OK\r\nContent-Length: {BULK_BYTES}\r\n\r\n{}", "x".repeat(BULK_BYTES)));

pub fn free_address() -> io::Result<SocketAddr> {
    std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()
}

pub fn run_backend() -> Result<()> {
    let server = Server::bind(std::env::var("PORT")?.parse()?)?;
    Ok(server.serve_until(std::future::pending(), |_| {})?)
}

pub struct Server {
    listener: TcpListener,
    runtime: Runtime,
}

impl Server {
    pub fn bind(port: u16) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let listener = runtime.block_on(async {
            let socket = TcpSocket::new_v4()?;
            socket.set_reuseaddr(true)?;
            socket.bind((Ipv4Addr::LOCALHOST, port).into())?;
            socket.listen(4096)
        })?;
        Ok(Self { listener, runtime })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Calls `observe` with the path of each request, before it is answered.
    pub fn serve_until(
        &self,
        end: impl Future<Output = ()>,
        observe: impl Fn(&str) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let observe = Arc::new(observe);
        self.runtime.block_on(async {
            let mut end = std::pin::pin!(end);
            loop {
                tokio::select! {
                    () = &mut end => return Ok(()),
                    accepted = self.listener.accept() => tokio::spawn(converse(accepted?.0, observe.clone())),
                };
            }
        })
    }
}

async fn converse(mut stream: TcpStream, observe: Arc<impl Fn(&str)>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut request = Vec::with_capacity(512);
    while stream.read_buf(&mut request).await? > 0 {
        if !request.ends_with(b"\r\n\r\n") {
            continue;
        }
        request.make_ascii_lowercase();
        let head = String::from_utf8_lossy(&request);
        let path = head.split(' ').nth(1).unwrap_or_default();
        observe(path);
        if head.contains("connection: close") {
            return stream.write_all(LAST_ANSWER).await;
        }
        stream.write_all(if path == "/bulk" { BULK_ANSWER.as_bytes() } else { SMALL_ANSWER }).await?;
        request.clear();
    }
    Ok(())
}
