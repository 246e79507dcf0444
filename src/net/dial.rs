//! Resolves a name and connects to whichever of its addresses answers first.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use futures_util::future::select_ok;
use tokio::net::{TcpStream, UnixStream};

use crate::system::safe_path::check_socket;

/// How long a connection attempt runs alone before the next address is tried in parallel.
const HEAD_START: Duration = Duration::from_millis(100);

pub(crate) async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut addresses = resolve(host).await?;
    for address in addresses.iter_mut() {
        address.set_port(port);
    }
    // A refusal is usually immediate, so trying in turn is enough until an address stays silent.
    let mut silent = Vec::new();
    let mut failure = None;
    let mut addresses = addresses.into_iter().peekable();
    while let Some(address) = addresses.next() {
        let mut attempt = Box::pin(TcpStream::connect(address));
        let head_start = if addresses.peek().is_some() { HEAD_START } else { Duration::ZERO };
        let early = if silent.is_empty() && head_start.is_zero() {
            Ok((&mut attempt).await)
        } else {
            tokio::time::timeout(head_start, &mut attempt).await
        };
        match early {
            Ok(Ok(stream)) => return Ok(without_delay(stream)),
            Ok(Err(error)) => _ = failure.get_or_insert(error),
            Err(_) => silent.push(attempt),
        }
    }
    if silent.is_empty() {
        return Err(failure.unwrap_or_else(|| io::Error::other(format!("{host} has no address"))));
    }
    select_ok(silent).await.map(|(stream, _)| without_delay(stream))
}

pub(crate) async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    // The path may be on a mount that hangs, so `check_socket` runs on another thread, if a thread can be made.
    let check = |path: &Path| check_socket(path).map_err(|error| (error.kind(), error.to_string()));
    let own_path = path.to_owned();
    let checked = crate::system::thread::share(format!("socket {}", path.display()), move || check(&own_path)).await;
    checked.unwrap_or_else(|_| check(path)).map_err(|(kind, why)| io::Error::new(kind, why))?;
    UnixStream::connect(path).await
}

fn without_delay(stream: TcpStream) -> TcpStream {
    let _ = stream.set_nodelay(true);
    stream
}

pub(crate) async fn resolve(host: &str) -> io::Result<Vec<SocketAddr>> {
    let host = host.trim_start_matches('[').trim_end_matches(']');
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, 0).into()]);
    }
    // An image from scratch may have no /etc/hosts.
    if host.eq_ignore_ascii_case("localhost") {
        return Ok(vec![(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()]);
    }
    crate::system::process::own::avoid_name_service_modules();
    let name = host.to_owned();
    let ask = move || (name, 0).to_socket_addrs().map(Vec::from_iter).map_err(|error| error.to_string());
    let answer = crate::system::thread::share(format!("name {host}"), ask).await?;
    answer.map_err(|cause| io::Error::other(format!("cannot resolve {host}: {cause}")))
}
